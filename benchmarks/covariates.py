"""The rows for networks with a field for each person, each over the same network without it.

Each side is one chain of plain pm.sample, tuning included, with J ~ N(0, 1).
"""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_exchange as px
from benchmarks.measure import (
    Result,
    data_file,
    sample_with_cpu_time,
    seconds_of_each_draw,
    worst_ess,
)


def network(y, field=lambda: None, couplings=lambda J: J):
    graph, top = px.complete(y.shape[1]), int(y.max())
    with pm.Model() as model:
        J = pm.Normal("J", shape=len(graph.edges))
        thresholds = pm.Normal("thresholds", 0, 10, shape=(graph.n, top))
        options = {"graph": graph, "categories": range(top + 1), "observed": y}
        px.OrdinalMRF("y", couplings(J), thresholds, h=field(), **options)
    return model


def regression(y, covariates, sd):
    """Return the answers, and what makes a field of the standardised covariates."""
    x = ((covariates - covariates.mean()) / covariates.std()).values
    return y, lambda: x @ pm.Normal("effects", 0, sd, shape=(x.shape[1], y.shape[1]))


def bfi(items, people):
    table = pd.read_csv(data_file("bfi.csv")).drop(columns="education").dropna()[:people]
    y = table.filter(regex=rf"^[{items}]\d").values.astype(int) - 1
    return regression(y, table[["age", "gender"]], 1.0)


def second_wave():
    first, second = (pd.read_csv(data_file(f"phq_gad_t{wave}.csv")) for wave in (1, 2))
    return regression(second.values, first, 0.25)


def diary(people=100, days=30, items=8):
    rng, person = np.random.default_rng(0), np.arange(people).repeat(days)
    family = px.OrdinalMRFFamily(px.complete(items), 5)
    J, s = rng.normal(0.05, 0.08, len(family.graph.edges)), np.arange(1, 5)
    y = family.sample(rng, J, -0.15 * s**2, h=rng.normal(0, 0.5, (people, items))[person] - 0.1)

    def field():
        sd = pm.HalfNormal("sd", shape=items)
        return pm.Normal("levels", 0, sd, shape=(people, items))[person]

    return y, field


def effective_sample(model):
    """Return the CPU seconds for the worst parameter's effective sample, and a note."""
    idata, seconds = sample_with_cpu_time(1000, chains=1, model=model)
    ess = worst_ess(idata, [variable.name for variable in model.free_RVs])
    return seconds / ess, f"ESS {ess:.0f} in {seconds:.1f} s"


def over_plain(case, limit):
    y, field = case()
    (ours, note), (peer, theirs) = map(effective_sample, (network(y, field), network(y)))
    return Result(ours / peer, "times", f"<= {limit}", f"{note}; without h {theirs}")


def move_with_slopes():
    """Time a few moves where J is linear in a covariate, over those of the network without it."""
    y, _ = bfi("EN", 600)
    x = np.random.default_rng(0).normal(size=(len(y), 1))

    def with_slopes(J):
        return J + x * pm.Normal("slopes", 0, 0.1, shape=J.type.shape)

    models = network(y, couplings=with_slopes), network(y)
    ours, peer = (np.median(seconds_of_each_draw(10, 20, model)[-9:]) for model in models)
    return Result(ours / peer, "times", "", f"{ours:.2g} s a draw")


#: Each case, and its target.
CASES = {
    "covariates: 10 items of bfi, age and gender": (partial(bfi, "EN", 600), 2.5),
    "covariates: all of bfi, age and gender": (partial(bfi, "ACENO", None), 2.5),
    "covariates: a second wave given the first": (second_wave, 10),
    "covariates: a diary, with a random field for each person": (diary, 10),
}
ROWS = {f"{name}, over no field": partial(over_plain, *case) for name, case in CASES.items()}
ROWS["covariates: a draw with a slope on each J, over none"] = move_with_slopes
