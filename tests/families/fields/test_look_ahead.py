"""The look-ahead sampler, its ratio and its gradient, against sums over all the states."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import comb

import pymc_exchange as px
from pymc_exchange.families.fields import network
from pymc_exchange.families.fields.look_ahead import sampler, trials
from pymc_exchange.families.simulator import Simulator
from tests import oracles
from tests.moves import bridge
from tests.networks import Summed

MIXED = Summed([3, 2, 4, 3, 2], [-1.0, 0.5, 1.0, 3.0])
FAMILY = px.OrdinalMRFFamily(MIXED.graph, MIXED.counts, scores=MIXED.scores, method="rejection")
COUPLINGS = {
    "weak": (0.05, 0),
    "strong": (0.7, 0),
    "attractive": (0.1, 0.6),
    "repulsive": (0.1, -0.6),
}
each_strength = pytest.mark.parametrize("coupling", COUPLINGS.values(), ids=COUPLINGS)


def log_weights(family, params, is_bound, count):
    row = (
        family.simulator(())
        .samplers[0]
        .look_ahead.row(family.tabulate(family.checked(params, ())[0]), 0)
    )
    log_w, plan = np.empty((1, count), np.float32), row.plan(is_bound)
    trials.log_weights(plan, plan, np.empty((0, 0), np.int8), 1, log_w)
    return log_w[0]


@each_strength
def test_ordinal_draws_match_enumeration(coupling):
    params = MIXED.random_params(rng := np.random.default_rng(1), *coupling)
    x, right = FAMILY.sample(rng, *params, size=200_000), np.exp(MIXED.log_p(MIXED.theta(*params)))
    assert oracles.p_value(MIXED.index(x), right) > oracles.P_LIMIT


@each_strength
def test_ising_draws_match_enumeration(coupling):
    rng, graph = np.random.default_rng(2), px.complete(9)
    J, h = rng.normal(coupling[1], coupling[0], 36), rng.normal(0, 0.4, 9)
    x = px.IsingFamily(graph, method="rejection").sample(rng, J, h, size=200_000)
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(9), J, h))
    assert oracles.p_value(oracles.state_index(x, 9), right) > oracles.P_LIMIT


def test_trials_without_their_weights_are_wrong(monkeypatch):
    def accept_all(row):
        plan = sampler.plans.look_back(row.network, *row._moments, True)
        return plan._replace(parabolas=plan.parabolas - np.float32([1e3, 0, 0]))

    monkeypatch.setattr(sampler.Row, "bound", property(accept_all))
    params = MIXED.random_params(rng := np.random.default_rng(3), 0.3)
    x, right = FAMILY.sample(rng, *params, size=200_000), np.exp(MIXED.log_p(MIXED.theta(*params)))
    assert oracles.p_value(MIXED.index(x), right) < oracles.P_LIMIT


@given(
    counts=st.lists(st.integers(2, 7), min_size=1, max_size=24),
    strength=st.sampled_from([0.0, 0.02, 0.2, 1.0]),
    pull=st.sampled_from([0.0, 1.0, 30.0]),
    offset=st.sampled_from([-3.0, 0.0, 50.0]),
    seed=st.integers(0, 2**32),
)
def test_no_weight_exceeds_one(counts, strength, pull, offset, seed):
    rng, graph = np.random.default_rng(seed), px.complete(len(counts))
    scores = offset + rng.uniform(0.05, 1.5, (graph.n, max(counts))).cumsum(axis=1)
    family = px.OrdinalMRFFamily(graph, counts, scores=scores, method="rejection")
    J = rng.normal(strength * rng.normal(), strength, len(graph.edges))
    thresholds = rng.normal(0, pull, (graph.n, max(counts) - 1))
    assert log_weights(family, (J, thresholds), True, 3000).max() <= 0


def test_the_close_plan_is_no_bound():
    assert (
        log_weights(FAMILY, MIXED.random_params(np.random.default_rng(4), 0.3), False, 999).max()
        > 0
    )


def test_ising_takes_it_up_by_itself_on_60_items_with_couplings_of_both_signs():
    """Two blocks that each hold together, and repel each other, have a closed form."""
    graph, block = px.complete(60), np.arange(60) < 25
    ends = block[graph.edges].sum(axis=1)
    J, h = np.array([0.03, -0.02, -0.03])[ends], np.where(block, 0.2, -0.05)
    x = px.IsingFamily(graph, max_sweeps=200).sample(np.random.default_rng(5), J, h, size=40_000)
    up, other = np.indices((26, 36))
    a, b = 2 * up - 25, 2 * other - 35
    log_f = -0.015 * a**2 + 0.015 * b**2 - 0.02 * a * b + 0.2 * a - 0.05 * b
    right = oracles.normalise(log_f + np.log(comb(25, up) * comb(35, other))).ravel()
    found = 36 * (x[:, :25] > 0).sum(axis=1) + (x[:, 25:] > 0).sum(axis=1)
    assert oracles.p_value(found, right) > oracles.P_LIMIT
    with pytest.raises(px.ExactSamplingError):
        px.IsingFamily(graph, method="spins", max_sweeps=200).sample(
            np.random.default_rng(5), J, h, size=99
        )


def test_each_group_gets_its_own_parameters():
    rng = np.random.default_rng(6)
    J, thresholds = map(
        np.array, zip(*(MIXED.random_params(rng, 0.3) for _ in range(3)), strict=True)
    )
    x = FAMILY.sample(rng, J, thresholds, size=(20_000, 3))
    for k in range(3):
        right = np.exp(MIXED.log_p(MIXED.theta(J[k], thresholds[k])))
        assert oracles.p_value(MIXED.index(x[:, k]), right) > oracles.P_LIMIT


@pytest.mark.parametrize("scale", [2.0, 1e5], ids=["glassy", "beyond single precision"])
def test_it_fails_in_the_open(scale):
    rng, family = (
        np.random.default_rng(7),
        px.IsingFamily(px.complete(60), method="rejection", max_sweeps=99),
    )
    with pytest.raises(px.ExactSamplingError, match=r"99 sweeps.*prior.*approximate"):
        family.sample(rng, rng.normal(0, scale, 1770), 0.0, size=10)


@pytest.mark.parametrize("is_bound", [False, True])
def test_the_ratio_is_unbiased_and_its_noise_falls_with_the_keys(is_bound, monkeypatch):
    monkeypatch.setattr(sampler, "prefer_bound", lambda *_: is_bound)
    monkeypatch.setattr(sampler, "_CHUNK", 200)
    rng, group = np.random.default_rng(8), np.arange(24) % 2
    J, thresholds = map(
        np.array, zip(*(MIXED.random_params(rng, 0.2) for _ in range(2)), strict=True)
    )
    ends = [(J, thresholds), (J + rng.normal(0, 0.08, J.shape), thresholds + 0.2)]
    log_z = [
        sum(12 * MIXED.log_z(MIXED.theta(a, b)) for a, b in zip(*end, strict=True)) for end in ends
    ]
    start, end = (FAMILY.checked((a[group], b[group]), (24,))[0] for a, b in ends)
    y = FAMILY.any_field(rng, (24,))
    few, many = (
        np.array([[bridge(rng, FAMILY, y, start, end, K) for _ in range(1500)]])
        - (log_z[1] - log_z[0])
        for K in (0, 39)
    )
    assert max(oracles.z_of_mean(np.exp(w), 1.0) for w in (few, many)) < oracles.Z_LIMIT
    assert 0 < many.var() < few.var() / 20


def test_the_gradient_and_the_information_match_enumeration(monkeypatch):
    monkeypatch.setattr(network, "_FINE", 300)
    rng, N = np.random.default_rng(9), 400
    params = FAMILY.checked(given := MIXED.random_params(rng, 0.25), (N,))[0]
    p = np.exp(MIXED.log_p(theta := MIXED.theta(*given)))
    mean, covariance = N * p @ MIXED.T, N * np.cov(MIXED.T.T, aweights=p, ddof=0)
    nearby = [FAMILY.checked((t[:10], t[10:].reshape(5, 3)), (N,))[0] for t in theta + np.eye(25)]
    [rejection] = Simulator(FAMILY, (N,)).samplers
    found = rejection.information(rng, params, nearby, True)
    # 180,000 trials give each covariance to about 0.005 of its scale, and half a count is added.
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert (abs(found - covariance) <= 0.03 * scale + 0.5).all()

    gradients = [rejection.mean_gradient(rng, params, 4) for _ in range(400)]
    gradients = np.array([np.append(*gradient) for gradient in gradients])
    is_used = covariance.diagonal() > 0
    assert np.allclose(gradients[:, ~is_used], 0, atol=0.01)
    for k in np.flatnonzero(is_used):
        assert oracles.z_of_mean(gradients[None, :, k], mean[k]) < oracles.Z_LIMIT
    plain = covariance.diagonal()[is_used] / 3  # for as many exact draws as there were trials
    assert np.median(gradients.var(axis=0)[is_used] / plain) < 0.2
