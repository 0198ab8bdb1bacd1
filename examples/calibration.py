"""Simulation-based calibration of the three methods, on a Dask cluster.

Parameters are drawn from the prior and data from the model. If the posterior is right, the true
value's rank among the posterior draws is uniform. Run as ``python -m examples.calibration``, with
a scheduler's address if you have one.
"""

import logging

import numpy as np
import pymc as pm
from scipy import stats

import pymc_exchange as px
from examples.dask_chains import connect, run_chain

GRAPH = px.lattice((6, 6), periodic=True)
STEPS = (px.ExchangeStep, px.SAVMStep, px.MAVMStep)
DRAWS, THIN, BINS = 99, 3, 10


def ranks(seeds, step_class):
    """Return the ranks of the true J and h, for one simulated data set from each seed."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    family, result = px.IsingFamily(GRAPH), []
    with pm.Model() as model:
        J, h = pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1)
        px.Ising("y", J, h, graph=GRAPH, observed=pm.Data("data", np.ones(GRAPH.shape)))
        step = step_class()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        truth = {"J": rng.uniform(0, 1), "h": rng.uniform(-1, 1)}
        pm.set_data({"data": family.sample(rng, *truth.values())}, model=model)
        posterior = run_chain(rng, model, step=step, tune=200, draws=DRAWS * THIN)["posterior"]
        result.append([(posterior[n].values[0, ::THIN] < truth[n]).sum() for n in truth])
    return np.array(result)


def uniformity(ranks):
    """Return the p-value of a chi-square test that the ranks are uniform."""
    return stats.chisquare(np.bincount(ranks * BINS // (DRAWS + 1), minlength=BINS)).pvalue


def calibrate(client, simulations=100, tasks=4):
    """Return, for each method, an array of ranks with a column for J and one for h."""
    batches = np.array_split(np.arange(simulations), tasks)
    futures = {step.__name__: client.map(ranks, batches, step_class=step) for step in STEPS}
    return {name: np.vstack(client.gather(parts)) for name, parts in futures.items()}


if __name__ == "__main__":
    with connect() as client:
        results = calibrate(client)
    print("| method | p for J | p for h |\n|---|---|---|")
    for name, columns in results.items():
        print(f"| {name} | {uniformity(columns[:, 0]):.2f} | {uniformity(columns[:, 1]):.2f} |")
