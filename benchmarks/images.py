"""The rows for hidden Potts models of images."""

from functools import partial

import numpy as np
import pymc as pm

import pymc_exchange as px
from benchmarks.measure import (
    Result,
    beside_sweep,
    data_file,
    sample,
    sampling_seconds,
    worst_ess,
)


def menteith(side, limit, seeds, **lengths):
    """The image is 100 x 100. A larger one is that with its mirror images."""
    grey = np.pad(
        np.loadtxt(data_file("menteith.csv"), delimiter=","), (0, side - 100), "symmetric"
    )
    start = np.quantile(grey, (np.arange(6) + 0.5) / 6)
    with pm.Model():
        labels = np.abs(grey[..., None] - start).argmin(axis=-1)
        beta = pm.Uniform("beta", 0, 3, initval=1.0)
        x = px.Potts("x", beta, q=6, graph=px.lattice(grey.shape), initval=labels)
        means = pm.Normal("means", start, 20, initval=start)
        pm.Normal("y", means[x], pm.HalfNormal("sd", 10), observed=grey)
        runs = sorted(one_chain(x, grey.size, random_seed=seed, **lengths) for seed in range(seeds))
    cost, note = runs[seeds // 2]
    if seeds > 1:
        note += f"; the {seeds} seeds give {runs[0][0]:.0f} to {runs[-1][0]:.0f} sweeps"
    return Result(cost, "sweeps", limit, note)


def one_chain(field, sites, **options):
    """Return the sweeps for an effective sample of beta, and a note."""
    fit = partial(sample, chains=1, var_names=["beta"], callback=px.LabelCounter(field), **options)
    idata, sweep = beside_sweep(fit, sites)
    draws, failed = idata["posterior"]["beta"], idata["sample_stats"]["exchange_failures"]
    seconds, ess = sampling_seconds(idata), worst_ess(idata, ["beta"])
    note = (
        f"{seconds / ess:.2g} s; ESS {ess:.0f} in {seconds:.0f} s; beta {float(draws.mean()):.3f} "
        f"(sd {float(draws.std()):.4f}); {int(failed.sum())} failed draws"
    )
    return seconds / ess / sweep, note


ROWS = {
    "effective sample, Menteith hidden Potts": partial(
        menteith, 100, "<= 15,000", seeds=3, draws=500, tune=300
    ),
    "long: the same at 500 x 500": partial(menteith, 500, "", seeds=1, draws=200, tune=300),
}
