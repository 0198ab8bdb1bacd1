"""How each family's cost grows, from a usual size to ten times the data."""

from functools import partial

import numpy as np
import pymc as pm

import pymc_exchange as px
from benchmarks.measure import Result, sample, sampling_seconds, seconds, worst_ess

# Each case declares its model, and returns a function that makes one exact draw of the data.


def ising(rng, scale):
    graph = px.lattice((round(50 * scale**0.5),) * 2)
    draw = partial(px.IsingFamily(graph).sample, rng, 0.3, 0.0)
    px.Ising("y", pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1), graph=graph, observed=draw())
    return draw


def potts(rng, scale):
    graph = px.lattice((round(32 * scale**0.5),) * 2)
    draw = partial(px.PottsFamily(graph, 3).sample, rng, 0.8)
    px.Potts("y", pm.Uniform("beta", 0, 2), q=3, graph=graph, observed=draw())
    return draw


def com_poisson(rng, scale):
    x, b = rng.normal(size=400 * scale), pm.Normal("b", 0, 2, shape=2)
    draw = partial(px.COMPoissonFamily().sample, rng, np.exp(1.5 + 0.3 * x), 0.6)
    px.COMPoisson("y", pm.math.exp(b[0] + b[1] * x), pm.LogNormal("nu"), observed=draw())
    return draw


def strauss(rng, scale):
    shape = {"radius": 0.05, "window": ((0, scale**0.5),) * 2}
    draw = partial(px.StraussFamily(**shape).sample, rng, 100, 0.5)
    beta, gamma = pm.Uniform("beta", 50, 200), pm.Uniform("gamma", 0, 1)
    px.Strauss("y", beta, gamma, observed=draw(), **shape)
    return draw


def costs(case, scale):
    """Return the seconds for an exact draw, and for an effective sample."""
    with pm.Model() as model:
        draw = case(np.random.default_rng(0), scale)
        idata = sample(700, tune=300, chains=1)
    names = [variable.name for variable in model.free_RVs]
    return np.array([seconds(draw), sampling_seconds(idata) / worst_ess(idata, names)])


def growth(case):
    usual, large = 1e3 * costs(case, 1), 1e3 * costs(case, 10)
    note = (
        f"{usual[1]:.3g} and {large[1]:.3g} ms; "
        f"a draw {usual[0]:.3g} and {large[0]:.3g} ms, {large[0] / usual[0]:.3g} times"
    )
    return Result(large[1] / usual[1], "times", "", note)


ROWS = {
    f"ten times the data, effective sample: {name}": partial(growth, case)
    for name, case in {
        "Ising, 50 x 50": ising,
        "Potts, 32 x 32": potts,
        "COM-Poisson, 400 counts": com_poisson,
        "Strauss, 75 points": strauss,
    }.items()
}
