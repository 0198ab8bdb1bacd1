"""How near approximate="auto" comes to exact posteriors, and how often its check errs.

``python -m benchmarks.approximate`` runs the cases whose names hold any of its arguments, or all.
"""

import logging
import sys
import warnings
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import skimage
from scipy.spatial import KDTree

import pymc_exchange as px
from benchmarks.images import hidden_potts, menteith_image
from benchmarks.many import network, symptoms
from benchmarks.measure import data_file, lattice_model, sample, sampling_seconds


def hydrocotyle():
    cells = pd.read_csv(data_file("hydrocotyle.csv"))
    graph = px.Graph(KDTree(cells[["X", "Y"]]).query_pairs(1.01, output_type="ndarray"), len(cells))
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        h = b[0] + b[1] * cells.altitude.values + b[2] * cells.temperature.values
        px.Ising("y", pm.Uniform("J", 0, 1), h, graph=graph, observed=cells.obs)
    return model


def pines():
    points, window = pd.read_csv(data_file("swedish_pines.csv")), ((0, 96), (0, 100))
    with pm.Model() as model:
        beta, gamma = pm.Uniform("beta", 0, 0.05), pm.Uniform("gamma", 0, 1)
        px.Strauss("y", beta, gamma, radius=6.99, window=window, max_events=2**24, observed=points)
    return model


#: Each model, the variables that are compared, and the draws.
CASES = {
    "torus": (partial(lattice_model, "torus.csv", True), ["J", "h"], 10_000),
    "endive": (partial(lattice_model, "endive.csv", False), ["J", "h"], 10_000),
    "hydrocotyle": (hydrocotyle, ["J", "b"], 10_000),
    "ADHD": (lambda: network(symptoms()), ["J", "h"], 10_000),
    "pines": (pines, ["beta", "gamma"], 20_000),
    "Menteith": (lambda: hidden_potts(menteith_image(100), 6), ["beta"], 1500),
    "coins": (lambda: hidden_potts(skimage.data.coins()[90:170, 20:140], 3), ["beta"], 5000),
}


def compare(name):
    """Give the largest errors of the means and sds, with their own standard errors."""
    build, names, draws = CASES[name]
    runs = []
    for approximate in (None, "auto"):
        with build():
            # Bridges that are given keep a network from computing its Z.
            bridges = 100 if approximate and name == "ADHD" else None
            step = px.ExchangeStep(approximate=approximate, bridges=bridges)
            runs.append(sample(draws, tune=min(draws // 2, 1000), step=step, var_names=names))
    exact, found = (az.summary(run, round_to="none") for run in runs)
    shift, widening = (
        abs(found["mean"] - exact["mean"]) / exact["sd"],
        abs(found["sd"] / exact["sd"] - 1),
    )
    errors = [np.hypot(found[c], exact[c]) / exact["sd"] for c in ("mcse_mean", "mcse_sd")]
    report, n = px.diagnose(runs[1]), runs[1]["sample_stats"]["exchange_transitions"].values[:, 0]
    print(
        f"| {name} | {n.tolist()} | {shift.max():.3f} ({errors[0][shift.idxmax()]:.3f}) | "
        f"{widening.max():.3f} ({errors[1][widening.idxmax()]:.3f}) | {report.approximation:.3f} | "
        f"{[problem[:30] for problem in report.problems]} | "
        f"{sampling_seconds(runs[0]):.0f} s, {sampling_seconds(runs[1]):.0f} s |",
        flush=True,
    )


def rates(runs=100):
    """Two Normal means, of which the second's transition keeps a known correlation."""
    for n, kept in [("auto", 0.95), *((40, left ** (1 / 40)) for left in (0.005, 0.02, 0.1, 0.2))]:
        factors = np.array([0.0, kept])

        def transition(rng, x, mean, factors=factors):
            return mean + factors * (x - mean) + np.sqrt(1 - factors**2) * rng.standard_normal(2)

        with pm.Model():
            functions = {"statistics": np.copy, "transition": transition, "approximate": n}
            px.Intractable("y", pm.Normal("mean", shape=2), **functions, observed=np.ones(2))
            stats = sample(2, tune=80, chains=runs)["sample_stats"]
        left = kept ** stats["exchange_transitions"].values[:, 0]
        is_flagged = (stats["exchange_approximation"] > 0.05) | (stats["exchange_doubts"] > 1)
        flagged = is_flagged.values[:, 0].sum()
        print(
            f"| {n} | {np.median(left):.3f}, at most {left.max():.3f} | {flagged} of {runs} |",
            flush=True,
        )


if __name__ == "__main__":
    logging.getLogger("pymc_exchange").setLevel(logging.ERROR + 1)
    warnings.simplefilter("ignore", px.ExchangeWarning)
    for name, action in (
        {name: partial(compare, name) for name in CASES} | {"rates": rates}
    ).items():
        if any(word in name for word in sys.argv[1:] or [""]):
            action()
