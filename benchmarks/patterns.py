"""Point patterns: draws against an earlier release, two real patterns, and ten times the area."""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_exchange as px
from benchmarks.measure import Result, data_file, sample, worst_ess
from benchmarks.release import RELEASE, worker_at


def strauss_seconds(beta, gamma, seed):
    """Return the CPU seconds of 300 draws."""
    family, rng = px.StraussFamily(0.05, ((0, 1), (0, 1))), np.random.default_rng(seed)
    start = time.process_time()
    for _ in range(300):
        family.sample(rng, beta, gamma)
    return time.process_time() - start


def over_the_release(beta, gamma):
    with worker_at(RELEASE) as old:
        turns = [(beta, gamma, seed) for seed in range(26)]
        ratios = [strauss_seconds(*turn) / old.apply(strauss_seconds, turn) for turn in turns]
    return Result(np.median(ratios[1:]), "times", "<= 1.1")


def amacrine():
    cells, radius = pd.read_csv(data_file("amacrine.csv")), [[0.06, 0.03], [0.03, 0.06]]
    beta, gamma = pm.Uniform("beta", 0, 600, shape=2), pm.Uniform("gamma", 0, 1, shape=3)
    shape = {"radius": radius, "window": ((0, 1.60120846), (0, 1)), "types": ["off", "on"]}
    px.MultiStrauss("y", beta, gamma[np.array([[0, 1], [1, 2]])], observed=cells, **shape)
    return [276, 302, 0.114, 0.81, 0.142], [41, 45, 0.036, 0.11, 0.040]


def redwood():
    seedlings = pd.read_csv(data_file("redwood.csv"))
    beta, gamma = pm.Uniform("beta", 0, 200), pm.Uniform("gamma", 0, 4)
    shape = {"radius": 0.05, "saturation": 2, "window": ((0, 1), (-1, 0))}
    px.Geyer("y", beta, gamma, approximate="auto", observed=seedlings, **shape)
    return [17.0, 2.60], [4.5, 0.37]


def fit(build, draws, limit):
    """Return the CPU time of one chain, with its tuning and any compiling.

    If the ESS falls short of 400, the whole time is scaled up.
    """
    with pm.Model():
        means, sds = build()
        start = time.process_time()
        idata = sample(draws, tune=300, chains=1)
        seconds = time.process_time() - start
    found = np.column_stack([idata["posterior"][name].values[0] for name in ("beta", "gamma")])
    ratios, ess = found.std(axis=0) / sds, worst_ess(idata, ["beta", "gamma"])
    note = (
        f"ESS {ess:.0f}; means within {np.max(abs(found.mean(axis=0) - means) / sds):.2f} sd of "
        f"the reference's, and sds {ratios.min():.2f} to {ratios.max():.2f} times its"
    )
    return Result(seconds * max(1, 400 / ess), "s", f"<= {limit}", note)


def two_types(window):
    family = px.MultiStraussFamily([[0.06, 0.03], [0.03, 0.06]], window, ["off", "on"])
    return partial(family.sample, np.random.default_rng(0), [276, 302], [[0.11, 0.8], [0.8, 0.14]])


def two_radii(window):
    family = px.StraussFamily([0.03, 0.06], window)
    return partial(family.sample, np.random.default_rng(0), 200, [0.2, 0.7])


def clusters(window):
    """Return a draw as a model's predictions make it, with its checks."""
    shape = {"radius": 0.05, "saturation": 2, "window": window, "max_points": 3000}
    variable = px.Geyer.dist(17.0, 2.6, approximate="auto", **shape)
    return pm.compile([], variable, random_seed=0, mode="FAST_COMPILE")


def growth(case):
    """Return the greater of the ratios of a draw's time, and of the most memory that it holds."""
    draws = [case(((0, area**0.5),) * 2) for area in (1, 10)]

    def seconds(draw, calls):
        start = time.process_time()
        for _ in range(calls):
            draw()
        return (time.process_time() - start) / calls

    def peak(draw):
        tracemalloc.start()
        draw()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    turns = [(seconds(draws[0], 40), seconds(draws[1], 4)) for _ in range(11)]
    usual, large = np.mean(turns[1:], axis=0)
    memory = np.mean([peak(draws[1]) for _ in range(8)]) / np.mean(
        [peak(draws[0]) for _ in range(8)]
    )
    note = f"time {large / usual:.3g} times, from {1e3 * usual:.2g} ms; memory {memory:.3g} times"
    return Result(max(large / usual, memory), "times", "<= 15", note)


ROWS = {
    f"patterns: Strauss (100, 0.5), over {RELEASE}": partial(over_the_release, 100, 0.5),
    f"patterns: Strauss (200, 0.1), over {RELEASE}": partial(over_the_release, 200, 0.1),
    "patterns: amacrine, exact, to an ESS of 400": partial(fit, amacrine, 1800, 120),
    "patterns: redwood, auto, to an ESS of 400": partial(fit, redwood, 3000, 60),
    "patterns: ten times the area, two types": partial(growth, two_types),
    "patterns: ten times the area, two radii": partial(growth, two_radii),
    "patterns: ten times the area, Geyer": partial(growth, clusters),
}
