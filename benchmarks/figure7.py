"""The paper's figure 7: effective samples per site update on the 10 x 30 torus, over SAVM's."""

import numpy as np
import pymc as pm

import pymc_exchange as px
from benchmarks.measure import Result, data_file, sample, worst_ess

GRAPH = px.lattice((10, 30), periodic=True)
SEEDS, MOVES = 6, 20_000


def walk(rng, z):
    return z + 0.01 * rng.standard_normal(2), 0.0


def efficiencies(y, step, draws=MOVES, **options):
    """Return, for each seed, the effective samples per site update and per exact draw."""
    transform = {"default_transform": None} if options else {}
    with pm.Model():
        J, h = pm.Uniform("J", 0, 1, **transform), pm.Uniform("h", -1, 1, **transform)
        px.Ising("y", J, h, graph=GRAPH, observed=y)
        runs = [sample(draws, step=step(**options), chains=1, random_seed=s) for s in range(SEEDS)]
    return np.array(
        [
            [worst_ess(run, "Jh") / float(run["sample_stats"][name].sum()) for run in runs]
            for name in ("exchange_work", "exchange_draws")
        ]
    )


def over_savm():
    family, y = px.IsingFamily(GRAPH), np.loadtxt(data_file("torus.csv"), delimiter=",")
    fixed = {"proposal": walk, "theta_hat": list(family.pseudo_likelihood_estimate(y))}
    results = {"SAVM": efficiencies(y, px.SAVMStep, **fixed)}
    for k in (1, 3, 10):
        results[f"MAVM, K = {k}"] = efficiencies(y, px.MAVMStep, bridges=k, **fixed)
    for k in (0, 1, 3, 10):
        results[f"exchange, K = {k}"] = efficiencies(y, px.ExchangeStep, bridges=k, proposal=walk)
    results["exchange, default settings"] = efficiencies(y, px.ExchangeStep, draws=MOVES // 10)
    rows = {}
    for name, (per_update, per_draw) in results.items():
        ratio = per_update / results["SAVM"][0].mean()
        error = ratio.std(ddof=1) / np.sqrt(SEEDS)
        note = f"standard error {error:.1f}; {per_draw.mean():.4f} per exact draw"
        rows[f": {name}"] = Result(ratio.mean(), "times", "", note)
    return rows


ROWS = {"figure 7, ESS per site update over SAVM's": over_savm}
