"""Usage: against COMMIT [WORD ...]. Print the short rows' costs over those of an earlier commit.

The two versions take turns, so that both meet the same machine. Words select the rows whose names
contain any of them.
"""

import sys
import time

import numpy as np

from benchmarks.release import worker_at
from benchmarks.short_rows import ROWS

#: A row gets turns for this many seconds, and at least so many.
SECONDS, LEAST_TURNS = 45, 4


def run(name, seed):
    return ROWS[name](seed)


def compare(name, old):
    """Return the geometric mean of the ratios, its relative standard error, and the turns."""

    def log_ratio(seed):
        return np.log(run(name, seed) / old.apply(run, (name, seed)))

    log_ratio(0)  # which compiles
    logs, deadline = [], time.monotonic() + SECONDS
    while len(logs) < LEAST_TURNS or time.monotonic() < deadline:
        logs.append(log_ratio(1 + len(logs)))
    return np.exp(np.mean(logs)), np.std(logs, ddof=1) / len(logs) ** 0.5, len(logs)


if __name__ == "__main__":
    commit, *words = sys.argv[1:]
    with worker_at(commit) as old:
        print(f"| row | over {commit} | standard error | turns |\n|---|---|---|---|")
        for name in ROWS:
            if not words or any(word in name for word in words):
                ratio, error, turns = compare(name, old)
                print(f"| {name} | {ratio:.2f} | {ratio * error:.2f} | {turns} |", flush=True)
