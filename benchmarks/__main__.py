"""Print the table of ratios, and then the rows that miss their targets.

Arguments select the rows whose names contain any of them.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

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
    names = [name for name in ROWS if any(word in name for word in sys.argv[1:] or [""])]
    misses = []
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for lines in pool.map(run, names):
            for cells, is_miss in lines:
                print("|", " | ".join(cells), "|", flush=True)
                if is_miss:
                    misses.append("- {}: {}, where the target is {}".format(*cells))
    print(f"\nTargets missed: {len(misses)}", *misses, sep="\n")
