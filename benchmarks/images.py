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


def menteith_image(side):
    """The image is 100 x 100. A larger one is that with its mirror images."""
    grey = np.loadtxt(data_file("menteith.csv"), delimiter=",")
    return np.pad(grey, (0, side - 100), "symmetric")


def hidden_potts(grey, q, start=None, **options):
    start = np.quantile(grey, (np.arange(q) + 0.5) / q) if start is None else np.array(start)
    with pm.Model() as model:
        labels = np.abs(grey[..., None] - start).argmin(axis=-1)
        beta = pm.Uniform("beta", 0, 3, initval=1.0)
        x = px.Potts("x", beta, q=q, graph=px.lattice(grey.shape), initval=labels, **options)
        means = pm.Normal("means", start, 20, initval=start)
        pm.Normal("y", means[x], pm.HalfNormal("sd", 10), observed=grey.astype(float))
    return model


def simulated_image(side):
    """Four labels at beta = 1.05, just short of the transition, 2.5 sds of the noise apart."""
    x = px.Potts.dist(1.05, q=4, graph=px.lattice((side, side)), approximate=300)
    return np.random.default_rng(0).normal(30 + 30 * pm.draw(x, random_seed=0), 12)


def segment(image, side, q, limit, seeds=1, approximate=None, start=None, **lengths):
    with hidden_potts(image(side), q, start, approximate=approximate):
        runs = sorted(one_chain(side**2, random_seed=seed, **lengths) for seed in range(seeds))
    cost, note = runs[seeds // 2]
    if seeds > 1:
        note += f"; the {seeds} seeds give {runs[0][0]:.0f} to {runs[-1][0]:.0f} sweeps"
    return Result(cost, "sweeps", limit, note)


def one_chain(sites, **options):
    """Return the sweeps for an effective sample of the worst parameter, and a note."""
    names = ["beta", "means", "sd"]
    fit = partial(sample, chains=1, var_names=names, callback=px.LabelCounter("x"), **options)
    idata, sweep = beside_sweep(fit, sites)
    draws, failed = idata["posterior"]["beta"], idata["sample_stats"]["exchange_failures"]
    seconds, ess = sampling_seconds(idata), worst_ess(idata, names)
    note = (
        f"{seconds / ess:.2g} s; ESS {ess:.0f} in {seconds:.0f} s; beta {float(draws.mean()):.3f} "
        f"(sd {float(draws.std()):.4f}); {int(failed.sum())} failed draws; "
        f"ESS of beta {worst_ess(idata, ['beta']):.0f}; "
        f"n = {int(idata['sample_stats']['exchange_transitions'].max())}"
    )
    return seconds / ess / sweep, note


# NUTS, which moves the means, first learns their scales after 100 draws.
LARGE = partial(segment, side=500, q=4, limit="<= 1500", approximate="auto", tune=200)
ROWS = {
    "image: 100 x 100 with 6 labels, Menteith, exact": partial(
        segment, menteith_image, 100, 6, "<= 15000", seeds=3, draws=500, tune=300
    ),
    # From the quantiles, labels and means drift together for hundreds of draws. These are the means
    # that the small image gives.
    "image: 500 x 500 with 4 labels, Menteith, approximate='auto'": partial(
        LARGE, menteith_image, start=[34.0, 67, 86, 101], tune=250, draws=600
    ),
    "image: 500 x 500 with 4 labels, simulated, approximate='auto'": partial(
        LARGE, simulated_image, start=[30.0, 60, 90, 120], draws=600
    ),
}
