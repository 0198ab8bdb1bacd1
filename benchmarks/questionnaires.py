"""The rows for real questionnaires: plain pm.sample, with J ~ N(0, 1)."""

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
from benchmarks.measure import (
    Result,
    data_file,
    peak_bytes,
    sample_with_cpu_time,
    sampling_seconds,
    seconds_of_each_draw,
)
from benchmarks.release import RELEASE, worker_at


def table(name):
    return pd.read_csv(data_file(f"{name}.csv"))


def ordinal(y, top, group=None, selects=False, sd=1.0):
    """Return the network of answers from 1 to `top`, which is one number or one for each item."""
    graph, rows = px.complete(y.columns), () if group is None else (group.max() + 1,)
    tops = np.broadcast_to(top, graph.n)
    categories = {item: range(1, own + 1) for item, own in zip(y.columns, tops, strict=True)}
    with (
        pm.Model() as model,
        warnings.catch_warnings(action="ignore", category=ImputationWarning),
    ):
        J = pm.Normal("J", 0, sd, shape=(*rows, len(graph.edges)))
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


#: Each questionnaire's model, and any target in seconds for an effective sample.
SCALES = {
    "bdi": (partial(scale, "bdi"), 0.4),
    "bdi with gaps": (partial(scale, "bdi", keeps_gaps=True), 0.6),
    "rogers_ocd_dep": (lambda: ordinal(table("rogers_ocd_dep") + 1, [4] * 16 + [5] * 10), 0.6),
    # With an sd of 1 this chain hardly moves, and the fit warns of it.
    "rapi_alcohol at sd 0.1": (lambda: ordinal(table("rapi_alcohol") + 1, 4, sd=0.1), None),
    "adhd": (lambda: network(symptoms()), None),
}
for name in "cesd20", "promis_anxiety", "ptsd_armour", "youthdep_cdi":
    SCALES[name] = partial(scale, name), 0.6
for name in (
    "wenchuan",
    "anxiety",
    "ability",
    "lsat",
    "supreme_court",
    "phq_gad_t1",
    "phq_gad_t2",
    "bfi",
    "epi",
):
    SCALES[name] = partial(scale, name), None
for name in "dass42", "mcmi", "csws", "blot":
    SCALES[name] = partial(scale, name), 30 * 60 / 400  # an ESS of 400 within 30 minutes
#: Targets for an effective sample's time, over the release's.
OVER_RELEASE = {"wenchuan": 0.5, "anxiety": 0.5, "adhd": 1, "bfi": 1}


def whole(name):
    """Run one chain. Return CPU seconds for the worst effective sample, failed draws and a note."""
    idata, seconds = sample_with_cpu_time(1000, chains=1, model=SCALES[name][0]())
    entries = np.hstack([idata["posterior"][k].values.reshape(1000, -1) for k in "Jh"]).T[:, None]
    bulk = min(float(az.ess(x, method="bulk")) for x in entries)
    tail = min(float(az.ess(x, method="tail", prob=(0.05, 0.95))) for x in entries)
    failures = int(idata["sample_stats"]["exchange_failures"].sum())
    note = f"ESS {bulk:.0f} bulk and {tail:.0f} tail in {seconds:.0f} s"
    return seconds / min(bulk, tail), failures, note + against_reference(name, idata)


def effective_sample(name):
    (seconds, failures, note), limit = whole(name), SCALES[name][1]
    results = {
        "": Result(seconds, "s", f"<= {limit}" if limit else "", note),
        ": failed draws": Result(failures, "", "<= 0"),
        ": memory": Result(peak_bytes() / 1e9, "GB", "<= 2"),
    }
    if name in OVER_RELEASE:
        with worker_at(RELEASE) as old:
            theirs, _, note = old.apply(whole, (name,))
        limit = f"<= {OVER_RELEASE[name]}"
        results[f", over {RELEASE}"] = Result(seconds / theirs, "times", limit, note)
    return results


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


def selection():
    """Time one short chain, and scale it up to two whole ones. Indicators use all of tuning."""
    tune, model = 40, ordinal(table("wenchuan").dropna(), 5, selects=True)
    seconds = seconds_of_each_draw(30, tune, model)
    tuning, drawing = seconds[tune // 2 : tune].mean(), seconds[tune + 1 :].mean()
    return Result(2 * 1000 * (tuning + drawing) / 60, "minutes", "<= 20", "without the start")


ROWS = {
    "questionnaire: Wenchuan, over NUTS on its pseudo-likelihood": wenchuan,
    "questionnaire: Wenchuan with incomplete rows, over without": incomplete_rows,
    "questionnaire: boredom, a network for each language": boredom,
    "questionnaire: edge selection on Wenchuan, from 70 draws": selection,
}
for name in SCALES:
    ROWS[f"questionnaire: {name}, an effective sample"] = partial(effective_sample, name)
