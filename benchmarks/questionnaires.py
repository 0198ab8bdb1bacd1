"""The rows for real questionnaires: 2 chains of plain pm.sample, with J ~ N(0, 1).

The long fits are timed over a few draws.
``python -m benchmarks.questionnaires NAME ...`` runs any of `SCALES` and `LONG` whole.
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
from benchmarks.many import cost, network, symptoms
from benchmarks.measure import Result, data_file, peak_bytes, sample, sampling_seconds


def table(name):
    return pd.read_csv(data_file(f"{name}.csv"))


def ordinal(y, top, group=None, selects=False):
    """Return the network of answers from 1 to `top`, which is one number or one for each item."""
    graph, rows = px.complete(y.columns), () if group is None else (group.max() + 1,)
    tops = np.broadcast_to(top, graph.n)
    categories = {item: range(1, own + 1) for item, own in zip(y.columns, tops, strict=True)}
    with (
        pm.Model() as model,
        warnings.catch_warnings(action="ignore", category=ImputationWarning),
    ):
        J = pm.Normal("J", shape=(*rows, len(graph.edges)))
        h = pm.Normal("h", 0, 10, shape=(*rows, graph.n, tops.max() - 1))
        J = J * pm.Bernoulli("on", 0.5, shape=len(graph.edges)) if selects else J
        params = (J, h) if group is None else (J[group], h[group])
        px.OrdinalMRF("y", *params, graph=graph, categories=categories, observed=y)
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


def scale(name, keeps_gaps=False):
    """Return the network of a file's items, whose answers share one range."""
    y = table(name).iloc[:, : 25 if name == "bfi" else None]
    y = (y if keeps_gaps else y.dropna()) - y.min(axis=None)
    top = int(y.max(axis=None)) + 1
    return network(y.values) if top == 2 else ordinal(y + 1, top)


#: Each model, and its target in seconds for an effective sample.
SCALES = {
    "bdi": (partial(scale, "bdi"), 0.4),
    "bdi with gaps": (partial(scale, "bdi", keeps_gaps=True), 0.6),
    "wenchuan": (partial(scale, "wenchuan"), 0.04),
    "anxiety": (partial(scale, "anxiety"), 0.1),
    "adhd": (lambda: network(symptoms()), 0.01),
    "rogers_ocd_dep": (lambda: ordinal(table("rogers_ocd_dep") + 1, [4] * 16 + [5] * 10), 0.6),
} | {
    name: (partial(scale, name), 0.6)
    for name in ("cesd20", "promis_anxiety", "ptsd_armour", "youthdep_cdi")
}
#: Each model, and its target in minutes.
LONG = {
    "selection": (lambda: ordinal(table("wenchuan").dropna(), 5, selects=True), 20),
    "bfi": (partial(scale, "bfi"), 15),
} | {name: (partial(scale, name), 30) for name in ("epi", "dass42", "mcmi", "csws", "blot")}


def whole(model, **options):
    """Return CPU seconds for the worst effective sample, bulk or tail, a note and the trace."""
    clocks = []
    idata = sample(
        1000, lambda **_: clocks.append((time.process_time(), time.time())), model=model, **options
    )
    cpu, wall = np.subtract(clocks[-1], clocks[0])
    seconds = sampling_seconds(idata) * cpu / wall
    entries = np.concatenate(
        [np.reshape(x.values, (*x.shape[:2], -1)) for x in map(idata["posterior"].get, "Jh")], -1
    ).transpose(2, 0, 1)
    bulk = min(float(az.ess(x, method="bulk")) for x in entries)
    tail = min(float(az.ess(x, method="tail", prob=(0.05, 0.95))) for x in entries)
    failures = int(idata["sample_stats"]["exchange_failures"].sum())
    note = f"ESS {bulk:.0f} bulk and {tail:.0f} tail in {seconds:.0f} s; {failures} failed draws"
    return seconds / min(bulk, tail), note, idata


def effective_sample(name):
    model, limit = SCALES[name]
    seconds, note, idata = whole(model())
    return Result(seconds, "s", f"<= {limit}", note + against_reference(name, idata))


def against_reference(name, idata):
    """Say how far a fit is from the reference posterior, if there is one beside the data."""
    path = data_file(f"../reference/{name}_network.csv")
    if not path.exists():
        return ""
    right, posterior = pd.read_csv(path), idata["posterior"]
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    draws = np.hstack([posterior[k].values.reshape(count, -1) for k in "hJ"])
    errors, ratios = (draws.mean(0) - right["mean"]) / right["sd"], draws.std(0) / right["sd"]
    return (
        f"; means {np.sqrt(np.mean(errors**2)):.3f} sd from the reference in root mean square, "
        f"and sds {ratios.min():.2f} to {ratios.max():.2f} times its"
    )


def projected(name, tune=40, draws=30):
    """Time one short chain, and scale its draws up to two whole ones, with their tuning."""
    model, limit = LONG[name]
    times = []
    sample(draws, lambda **_: times.append(time.process_time()), tune=tune, chains=1, model=model())
    tuning = (times[tune - 1] - times[tune // 2 - 1]) / (tune - tune // 2)
    drawing = (times[-1] - times[tune]) / (draws - 1)
    moves = 1000 if name == "selection" else 200  # Only a plain posterior's tuning ends early.
    minutes = 2 * (moves * tuning + 1000 * drawing) / 60
    return Result(minutes, "minutes", f"<= {limit}", "without the start")


ROWS = (
    {
        "questionnaire: Wenchuan, over NUTS on its pseudo-likelihood": wenchuan,
        "questionnaire: Wenchuan with incomplete rows, over without": incomplete_rows,
        "questionnaire: boredom, a network for each language": boredom,
    }
    | {
        f"questionnaire: {name}, an effective sample": partial(effective_sample, name)
        for name in SCALES
    }
    | {f"questionnaire: {name}, from 70 draws": partial(projected, name) for name in LONG}
)

if __name__ == "__main__":
    for name in sys.argv[1:]:
        seconds, note, idata = whole((SCALES | LONG)[name][0]())
        note += against_reference(name, idata)
        if "on" in idata["posterior"]:
            shares = idata["posterior"]["on"].mean(("chain", "draw"))
            ess = az.ess(idata, var_names=["on"])["on"][abs(shares - 0.5) < 0.4]
            note += f"; undecided indicators' ESS {ess.min():.0f}"
        print(f"{name}: {seconds:.3f} s; {note}; peak {peak_bytes() / 1e6:.0f} MB", flush=True)
