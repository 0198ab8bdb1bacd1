"""The rows for models with many parameters. Each runs 2 chains of plain pm.sample."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_exchange as px
from benchmarks.measure import (
    Result,
    beside_sweep,
    data_file,
    sample,
    sampling_seconds,
    worst_ess,
)


def cost(model, names, draws=1000):
    """Return seconds for the worst effective sample, tuning included, a note and the trace."""
    idata = sample(draws, tune=1000, model=model, nuts_sampler="pymc")
    wall = sampling_seconds(idata)
    ess = worst_ess(idata, names)
    return wall / ess, f"ESS {ess:.0f} in {wall:.1f} s", idata


def symptoms(items=18):
    return pd.read_csv(data_file("adhd.csv")).drop(columns="group").values[:, :items]


def network(y, **options):
    graph = px.complete(y.shape[1])
    with pm.Model() as model:
        J, h = pm.Normal("J", shape=len(graph.edges)), pm.Normal("h", shape=graph.n)
        px.Ising("y", J, h, graph=graph, observed=y, **options)
    return model


def pseudo_network(y):
    n, spins = y.shape[1], 2.0 * y - 1
    with pm.Model() as model:
        upper = pt.zeros((n, n))[np.triu_indices(n, 1)].set(pm.Normal("J", shape=n * (n - 1) // 2))
        fields = spins @ (upper + upper.T) + pm.Normal("h", shape=n)
        pm.Bernoulli("y", logit_p=2 * fields, observed=y)
    return model


def adhd():
    y = symptoms()
    (peer, theirs, _), (ours, note, _), (tractable, other, _) = (
        cost(model, "Jh") for model in (pseudo_network(y), network(y), network(y, tractable=True))
    )
    return {
        "": Result(ours / peer, "times", "<= 4", f"{note}; peer {theirs}"),
        ", with tractable=True": Result(tractable / peer, "times", "<= 2", other),
    }


def edge_selection(items):
    graph = px.complete(items)
    with pm.Model() as model:
        on = pm.Bernoulli("on", 0.5, shape=len(graph.edges))
        J = on * pm.Normal("slab", 0, 0.5, shape=len(graph.edges))
        px.Ising("y", J, pm.Normal("h", shape=items), graph=graph, observed=symptoms(items))
    idata = cost(model, ["h"])[2]
    is_unsure = idata["posterior"]["on"].values.mean(axis=(0, 1)) < 0.9
    ess = az.ess(idata, var_names=["on"])["on"].values[is_unsure].min()
    seconds = sampling_seconds(idata)
    return Result(1e3 * seconds / ess, "ms", "", f"ESS {ess:.0f} in {seconds:.0f} s")


def regional_model(count):
    """Each region is 8 x 6 sites. All but the field of 64 are simulated like it."""
    row, column = np.indices((8, 6 * count))
    x, graph, rng = (
        np.sin(column / 9) + (row - 3.5) / 7,
        px.lattice(row.shape),
        np.random.default_rng(0),
    )
    if count == 64:
        y = np.loadtxt(data_file("regions.csv"), delimiter=",")
    else:
        y = px.IsingFamily(graph).sample(
            rng, 0.29, 0.16 * (x + rng.normal(size=count)[column // 6])
        )
    with pm.Model() as model:
        b, u = pm.Normal("b", shape=2), pm.Normal("u", shape=count)
        h = b[0] + b[1] * x + pm.HalfNormal("sd", 0.5) * u[column // 6]
        px.Ising("y", pm.Uniform("J", 0, 1), h, graph=graph, observed=y)
    return model


def regions(count):
    fit = partial(cost, regional_model(count), ["J", "b", "sd", "u"])
    (seconds, note, _), sweep = beside_sweep(fit, 48 * count)
    return Result(seconds / sweep, "sweeps", "<= 4000" * (count == 64), note)


def grouped_model(likelihood):
    """400 counts in 40 groups. `likelihood` takes a name, mu, nu and the data."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    t, offset = rng.normal(size=400), np.log(rng.uniform(0.5, 2, 400))
    mu = np.exp(offset + 1.5 + 0.3 * t + rng.normal(0, 0.4, 40)[group])
    y = px.COMPoissonFamily().sample(rng, mu, 0.6)
    with pm.Model() as model:
        b, u = pm.Normal("b", 0, 2, shape=2), pm.Normal("u", shape=40)
        mu = pt.exp(offset + b[0] + b[1] * t + pm.HalfNormal("sd") * u[group])
        likelihood("y", mu, pm.LogNormal("nu"), observed=y)
    return model


def grouped_counts():
    def negative_binomial(name, mu, nu, observed):
        return pm.NegativeBinomial(name, mu, 10 * nu, observed=observed)

    models = map(grouped_model, (negative_binomial, px.COMPoisson))
    costs = [cost(model, ["b", "u", "sd", "nu"]) for model in models]
    return Result(costs[1][0] / costs[0][0], "times", "<= 5", f"{costs[1][1]}; peer {costs[0][1]}")


ROWS = {
    "many: ADHD network, over NUTS on its pseudo-likelihood": adhd,
    "many: 6 regional effects": partial(regions, 6),
    "many: 64 regional effects": partial(regions, 64),
    "many: COM-Poisson groups, over a negative binomial": grouped_counts,
    "many: edge selection, 8 items": partial(edge_selection, 8),
}
