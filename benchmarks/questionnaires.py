"""The rows for real questionnaires: 2 chains of plain pm.sample, with J ~ N(0, 1).

The long fits are timed over a few draws.
``python -m benchmarks.questionnaires NAME`` runs one whole.
"""

import sys
import time
import warnings
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

import pymc_exchange as px
from benchmarks.many import cost, network
from benchmarks.measure import Result, data_file, peak_bytes, sample, sampling_seconds


def table(name):
    return pd.read_csv(data_file(f"{name}.csv"))


def ordinal(y, top, group=None, selects=False):
    graph, rows = px.complete(y.columns), () if group is None else (group.max() + 1,)
    with (
        pm.Model() as model,
        warnings.catch_warnings(action="ignore", category=ImputationWarning),
    ):
        J = pm.Normal("J", shape=(*rows, len(graph.edges)))
        h = pm.Normal("h", 0, 10, shape=(*rows, graph.n, top - 1))
        J = J * pm.Bernoulli("on", 0.5, shape=len(graph.edges)) if selects else J
        params = (J, h) if group is None else (J[group], h[group])
        px.OrdinalMRF("y", *params, graph=graph, categories=range(1, top + 1), observed=y)
    return model


def pseudo_ordinal(y, q):
    n = y.shape[1]
    with pm.Model() as model:
        upper = pt.zeros((n, n))[np.triu_indices(n, 1)].set(pm.Normal("J", shape=n * (n - 1) // 2))
        h = pt.concatenate([pt.zeros((n, 1)), pm.Normal("h", 0, 10, shape=(n, q - 1))], axis=1)
        fields = y @ (upper + upper.T)
        pm.Categorical("y", logit_p=h + fields[..., None] * np.arange(q), observed=y)
    return model


def wenchuan():
    y = table("wenchuan").dropna()
    ours, note, _ = cost(ordinal(y, 5), "Jh")
    peer, theirs, _ = cost(pseudo_ordinal(y.values.astype(int) - 1, 5), "Jh")
    return Result(ours / peer, "times", "<= 0.5", f"{note}; peer {theirs}")


def incomplete_rows():
    y = table("wenchuan")
    (ours, note, _), (peer, theirs, _) = (cost(ordinal(rows, 5), "Jh") for rows in (y, y.dropna()))
    return Result(ours / peer, "times", "<= 1.5", f"{note}; complete rows {theirs}")


def boredom():
    y = table("boredom")
    _, note, idata = cost(ordinal(y.iloc[:, 1:], 7, pd.factorize(y["language"])[0]), "Jh")
    return Result(sampling_seconds(idata) / 60, "minutes", "<= 5", note)


#: Each model, and its target in minutes.
LONG = {
    "selection": (lambda: ordinal(table("wenchuan").dropna(), 5, selects=True), 20),
    "bfi": (lambda: ordinal(table("bfi").iloc[:, :25].dropna(), 6), 15),
    "epi": (lambda: network(table("epi").dropna().values - 1), 30),
}


def projected(name, tune=150, draws=50):
    """Time one short chain, and scale its parts up to two whole ones."""
    model, limit = LONG[name]
    times = []
    sample(draws, lambda **_: times.append(time.perf_counter()), tune=tune, chains=1, model=model())
    tuning, drawing = (
        (times[tune - 1] - times[tune - 51]) / 50,
        (times[-1] - times[tune]) / (draws - 1),
    )
    return Result(2000 * (tuning + drawing) / 60, "minutes", f"<= {limit}", "without the start")


ROWS = {
    "questionnaire: Wenchuan, over NUTS on its pseudo-likelihood": wenchuan,
    "questionnaire: Wenchuan with incomplete rows, over without": incomplete_rows,
    "questionnaire: boredom, a network for each language": boredom,
} | {f"questionnaire: {name}, from 200 draws": partial(projected, name) for name in LONG}

if __name__ == "__main__":
    _, note, idata = cost(LONG[sys.argv[1]][0](), "Jh")
    if "on" in idata["posterior"]:
        shares, ess = (
            idata["posterior"]["on"].mean(("chain", "draw")),
            az.ess(idata, var_names=["on"]),
        )
        note += f"; undecided indicators' ESS {ess['on'][abs(shares - 0.5) < 0.4].min():.0f}"
    print(f"{note}; peak {peak_bytes() / 1e6:.0f} MB")
