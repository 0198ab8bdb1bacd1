"""A centred hierarchy, whose scale NUTS moves first, given couplings that are all exactly 0."""

import numpy as np
import pymc as pm

import pymc_exchange as px
from pymc_exchange.steps import base
from tests import oracles

GRAPH, SCALE = px.complete(8), 0.3


def first_scales():
    rng = np.random.default_rng(0)
    y = px.IsingFamily(GRAPH).sample(rng, rng.normal(0, SCALE, 28), 0.0, size=500)
    with pm.Model():
        tau = pm.HalfNormal("tau", 1)
        J = pm.Normal("J", 0, tau, shape=28)
        px.Ising("y", J, 0, graph=GRAPH, observed=y)
        # This long a first step takes tau as far as the default would with 450 edges.
        steps = [pm.NUTS([tau], step_scale=1.0), px.ExchangeStep()]
        idata = oracles.sample(2, 3, step=steps, discard_tuned_samples=False)
    return idata["warmup_posterior"]["tau"].values


def test_the_scale_does_not_collapse_at_the_start():
    assert first_scales().min() > SCALE / 10


def test_it_would_if_it_were_not_put_back(monkeypatch):
    monkeypatch.setattr(base, "out_of_the_neck", lambda posterior, point, start: point)
    assert first_scales().min() < SCALE / 1000
