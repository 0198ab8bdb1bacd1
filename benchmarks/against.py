"""Usage: against COMMIT [WORD ...]. Print the short rows' costs over those of an earlier commit.

Each version runs in a process of its own, and they take turns, so that both meet the same machine.
Words select the rows whose names contain any of them.
"""

import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from importlib import import_module

import numpy as np

#: A row gets turns for this many seconds, and at least so many.
SECONDS, LEAST_TURNS = 45, 4


def rows():
    """Import the rows late, once a worker has been told where the package is."""
    return import_module("benchmarks.short_rows").ROWS


def use_package_in(folder):
    sys.path.insert(0, folder)


def run(name, seed):
    return rows()[name](seed)


def compare(name, new, old):
    """Return the geometric mean of the ratios, its relative standard error, and the turns."""
    for pool in (new, old):
        pool.apply(run, (name, 0))  # which compiles
    logs, deadline = [], time.monotonic() + SECONDS
    while len(logs) < LEAST_TURNS or time.monotonic() < deadline:
        ours, theirs = (pool.apply(run, (name, 1 + len(logs))) for pool in (new, old))
        logs.append(np.log(ours / theirs))
    return np.exp(np.mean(logs)), np.std(logs, ddof=1) / len(logs) ** 0.5, len(logs)


if __name__ == "__main__":
    commit, *words = sys.argv[1:]
    archive = subprocess.check_output(["git", "archive", commit, "pymc_exchange"])
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with spawn.Pool(1) as new, spawn.Pool(1, use_package_in, (folder,)) as old:
            print(f"| row | over {commit} | standard error | turns |\n|---|---|---|---|")
            for name in rows():
                if not words or any(word in name for word in words):
                    ratio, error, turns = compare(name, new, old)
                    print(f"| {name} | {ratio:.2f} | {ratio * error:.2f} | {turns} |", flush=True)
