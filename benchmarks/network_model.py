"""The rows for `network_model`, against the same models written by hand.

A fit's time is all its CPU time: building the model, compiling it, tuning and drawing.
"""

import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_exchange as px
from benchmarks.measure import Result, data_file, sample, worst_ess

CONTINUOUS = ["IQ", "Workinghours", "Satisfaction: Treatment"]
CATEGORIES = {
    "Gender": range(1, 3),
    "Integration in Society": range(1, 4),
    "No of Comorbidities": range(5),
    "Type of Housing": range(1, 3),
}


def ordinal_by_hand(y):
    graph = px.complete(y.columns)
    with pm.Model() as model:
        J = pm.Normal("J", 0, 0.5, shape=len(graph.edges))
        thresholds = pm.Normal("t", 0, 10, shape=(graph.n, 4))
        px.OrdinalMRF("y", J, thresholds, graph=graph, categories=range(1, 6), observed=y)
    return model


def mixed_by_hand(data):
    """Leave the cut to MvNormal, which gives no density where P is not positive definite."""
    answers, y = data[list(CATEGORIES)], data[CONTINUOUS]
    s, y, steps = (answers - answers.min()).values, ((y - y.mean()) / y.std()).values, np.r_[1:5]
    with pm.Model() as model:
        J = pm.Bernoulli("on", 0.5, shape=21) * pm.Normal("slab", 0, 0.5, shape=21)
        upper = pt.zeros((7, 7))[np.triu_indices(7, 1)].set(pm.Deterministic("J", J))
        thresholds, G = pm.Normal("t", 0, 10, shape=(4, 4)), upper[:4, 4:]
        P = pt.diag(pm.Gamma("precision", 2, 1, shape=3)) - (upper + upper.T)[4:, 4:]
        slopes = G @ pt.linalg.inv(P)
        E = slopes @ G.T
        thresholds += pt.diag(E)[:, None] * steps**2 / 2 - (E @ s.mean(axis=0))[:, None] * steps
        J, graph = (upper[:4, :4] + E)[np.triu_indices(4, 1)], px.complete(answers.columns)
        px.OrdinalMRF("y", J, thresholds, graph=graph, categories=CATEGORIES, observed=answers)
        mean = pm.Normal("location", shape=3) + (s - s.mean(axis=0)) @ slopes
        pm.MvNormal("z", mean, pt.linalg.inv(P), observed=y)
    return model


def compared(ours, by_hand):
    """Time one chain of each, after a short run of each has compiled what is cached."""
    seconds, notes = [], []
    for build in ours, by_hand:
        with warnings.catch_warnings(action="ignore"):
            sample(5, tune=5, chains=1, model=build())
            start = time.process_time()
            idata = sample(500, tune=500, chains=1, model=build())
        seconds.append(time.process_time() - start)
        size = sum(values.nbytes for values in idata["posterior"].data_vars.values()) / 1e6
        notes.append(f"ESS {worst_ess(idata, 'J'):.0f} in {seconds[-1]:.0f} s, {size:.1f} MB")
    return Result(seconds[0] / seconds[1], "times", "<= 1.2", "; by hand ".join(notes))


def ordinal():
    y = pd.read_csv(data_file("wenchuan.csv")).iloc[:, :8]
    return compared(lambda: px.network_model(y, categories=range(1, 6)), lambda: ordinal_by_hand(y))


def mixed():
    data = pd.read_csv(data_file("autism.csv"))
    data["No of Comorbidities"] = data["No of Comorbidities"].clip(upper=4)
    return compared(
        lambda: px.network_model(data, categories=CATEGORIES, continuous=CONTINUOUS, select=True),
        lambda: mixed_by_hand(data),
    )


ROWS = {
    "network_model: 8 of Wenchuan's items, over by hand": ordinal,
    "network_model: autism, over by hand": mixed,
}
