"""The rows for a user's own model."""

import time
from functools import partial

import numba
import numpy as np
import pymc as pm

import pymc_exchange as px
from benchmarks.many import cost
from benchmarks.measure import Result, data_file, lattice_model, sample, worst_ess
from tests.own_models import LogLinear


def trivial_step():
    """Return a step of ten moves and its start. The functions do next to nothing."""
    log_density = numba.njit(lambda x, theta: (x * theta).sum())
    sampler = numba.njit(lambda rng, theta: theta + rng.standard_normal(5))
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=5)
        px.Intractable("y", theta, log_density=log_density, sampler=sampler, observed=np.ones(5))
        return px.ExchangeStep(updates_per_draw=10, rng=0), model.initial_point()


def own_time():
    ours, start = trivial_step()
    with pm.Model():
        pm.Normal("theta", shape=5)
        peer = pm.Metropolis(rng=0)

    def seconds(step, point, moves):
        before = time.perf_counter()
        for _ in range(1000):
            point, _ = step.step(point)
        return (time.perf_counter() - before) / 1000 / moves

    # Metropolis moves each of the five entries in turn.
    runs = (
        partial(seconds, ours, start, 10),
        partial(seconds, peer, start, 5),
    )
    for run, step in zip(runs, (ours, peer), strict=True):
        run(), step.stop_tuning()
    mine, theirs = np.median([[run() for run in runs] for _ in range(7)], axis=0)
    return Result(
        1e6 * mine, "microseconds", "<= 60", f"{mine / theirs:.1f} times a move of pm.Metropolis"
    )


def log_linear():
    own, rng = LogLinear(6), np.random.default_rng(0)
    y = own.sampler(rng, np.append(np.full(6, -0.7), rng.normal(0.3, 0.4, 15)), (300,))
    with pm.Model():
        px.Intractable("y", pm.Normal("theta", 0, 2, shape=21), **own.whole(300), observed=y)
        ess = worst_ess(sample(1000), ["theta"])
    return Result(own.calls / ess, "calls", "<= 200", f"ESS {ess:.0f}")


@numba.njit
def _statistics(x):
    (rows, columns), pairs = x.shape, 0.0
    for i in range(rows):
        for j in range(columns):
            pairs += x[i, j] * (x[i - 1, j] + x[i, j - 1])
    return np.array([pairs, x.sum()])


@numba.njit
def _sweep(x, chances, u, order):
    rows, columns = x.shape
    for i in range(rows) if order > 0 else range(rows - 1, -1, -1):
        for j in range(columns) if order > 0 else range(columns - 1, -1, -1):
            near = x[i - 1, j] + x[i + 1 - rows, j] + x[i, j - 1] + x[i, j + 1 - columns]
            x[i, j] = 1 if u[i, j] < chances[near + 4] else -1


@numba.njit
def _chances(theta):
    return 1 / (1 + np.exp(-2 * (theta[0] * np.arange(-4, 5) + theta[1])))


@numba.njit
def _transition(rng, x, theta):
    _sweep(x, _chances(theta), rng.random(x.shape), 1 if rng.random() < 0.5 else -1)
    return x


@numba.njit
def _sampler(rng, theta):
    past, chances = [rng.random((10, 30)) for _ in range(16)], _chances(theta)
    while len(past) < 100_000:
        high = np.ones((10, 30), np.int64)
        low = -high
        for u in past[::-1]:
            _sweep(high, chances, u, 1)
            _sweep(low, chances, u, 1)
        if (high == low).all():
            return high
        past += [rng.random((10, 30)) for _ in range(len(past))]
    raise px.ExactSamplingError("the chains did not meet")


def torus():
    y = np.loadtxt(data_file("torus.csv"), delimiter=",")
    with pm.Model() as model:
        theta = pm.math.stack([pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1)])
        functions = {"statistics": _statistics, "sampler": _sampler, "transition": _transition}
        px.Intractable("y", theta, **functions, observed=np.where(y > 0, 1, -1))
    (ours, note, _), (peer, theirs, _) = (
        cost(m, "Jh", 5000) for m in (model, lattice_model("torus.csv", True))
    )
    return Result(ours / peer, "times", "", f"{note}; built in {theirs}")


ROWS = {
    "own: our time for a move": own_time,
    "own: sampler calls for an effective sample, 21 parameters": log_linear,
    "own: the torus in numba, over the built-in family": torus,
}
