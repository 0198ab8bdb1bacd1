"""Measure how often the evidence's interval of two standard errors holds the exact value.

Run as ``python -m benchmarks.evidence``. Every fifth seed starts from a new fit.
"""

import argparse
import time
import warnings

import numpy as np

import pymc_exchange as px
from benchmarks.measure import Result, lattice_model, sample
from tests.comparison import cases


def over_the_fit(name, periodic):
    """Time both calls whole, as a user does. The first round only compiles."""
    times = []
    for seed in range(8):
        model, start = lattice_model(name, periodic), time.perf_counter()
        idata = sample(1000, model=model, random_seed=seed)
        middle = time.perf_counter()
        px.evidence(idata, model, random_seed=seed, progressbar=False)
        times.append((time.perf_counter() - middle, middle - start))
    ours, fit = np.array(times[1:]).T
    note = f"{np.median(ours):.1f} s; at worst {(ours / fit).max():.2f} times"
    return Result(np.median(ours / fit), "times", "<= 1", note)


def torus():
    return lattice_model("torus.csv", True), -168.980  # by a transfer matrix and quadrature


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = range(parser.parse_args().seeds)
    print("| model | intervals that hold it | mean error | sd of error | mean s.e. | warnings |")
    for case in [torus, *cases.CASES[1:]]:
        (model, exact), found = case(), []
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", px.ExchangeWarning)
            for seed in seeds:
                if seed % 5 == 0:
                    idata = sample(500, tune=300, model=model, random_seed=seed)
                found.append(px.evidence(idata, model, random_seed=seed, progressbar=False))
        errors, stated = np.array([(f.log_evidence - exact, f.standard_error) for f in found]).T
        figures = " | ".join(f"{x:.3f}" for x in (errors.mean(), errors.std(), stated.mean()))
        held = (abs(errors) <= 2 * stated).sum()
        print(f"| {case.__name__} | {held} | {figures} | {len(doubts)} |", flush=True)


if __name__ == "__main__":
    main()
