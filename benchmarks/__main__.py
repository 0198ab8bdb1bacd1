"""Print the table of ratios.

Arguments select the rows whose names contain any of them. Without any, the rows that take many
minutes each are left out: "long" selects those.
"""

import multiprocessing
import sys

import llvmlite.binding
import numba
import pymc as pm

from benchmarks.measure import update_seconds
from benchmarks.rows import ROWS, run

if __name__ == "__main__":
    cpu = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    print(f"PyMC {pm.__version__}, numba {numba.__version__}, compiled for {cpu}.")
    print(f"One mcising update takes {update_seconds() * 1e9:.1f} ns.\n")
    print("| on one core | measured | target | peak MB | note |\n|---|---|---|---|---|")
    names = [name for name in ROWS if not name.startswith("long")]
    if words := sys.argv[1:]:
        names = [name for name in ROWS if any(word in name for word in words)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for cells in pool.imap(run, names):
            print("|", " | ".join(cells), "|", flush=True)
