"""The look-ahead sampler, its ratio and its gradient, against sums over all the states."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import comb, logsumexp

import pymc_exchange as px
from pymc_exchange.families.fields import network_draws
from pymc_exchange.families.fields.look_ahead import ratio, rows, slices, trials
from pymc_exchange.families.fields.look_ahead.order import drawing_order
from pymc_exchange.families.fields.look_ahead.plans import Network
from pymc_exchange.families.fields.sharing import whole
from pymc_exchange.families.simulator import Simulator
from tests import oracles
from tests.networks import Summed

pytestmark = pytest.mark.no_pymc

MIXED = Summed([3, 2, 4, 3, 2], [-1.0, 0.5, 1.0, 3.0])
FAMILY = px.OrdinalMRFFamily(MIXED.graph, MIXED.counts, scores=MIXED.scores, method="rejection")
COUPLINGS = {
    "weak": (0.05, 0),
    "strong": (0.7, 0),
    "attractive": (0.1, 0.6),
    "repulsive": (0.1, -0.6),
}
each_strength = pytest.mark.parametrize("coupling", COUPLINGS.values(), ids=COUPLINGS)


def rejection(family, size=()):
    [sampler] = Simulator(family, size).samplers
    return sampler


def row_of(family, params, fitted_at=None):
    """Return the plans at some parameters, with the slices of others if those are given."""
    sampler = rejection(family)
    given = fitted_at and row_of(family, fitted_at).slices
    return sampler.rows.at(whole(family, family.checked(params, ())[0]), [0], given)


def log_weights(plans, each=100):
    """Try every slice, however unlikely, unless its plan has run away and so is never used."""
    return trials.simulate(plans, each * (abs(plans.log_scales) < 1e6), 1)[1]


def p_of_draws(params, rng, size=200_000):
    x = rejection(FAMILY, (size,)).draw(rng, FAMILY.checked(params, (size,))[0], 1.0)
    return oracles.p_value(MIXED.index(x), np.exp(MIXED.log_p(MIXED.theta(*params))))


@each_strength
def test_ordinal_draws_match_enumeration(coupling):
    params = MIXED.random_params(rng := np.random.default_rng(1), *coupling)
    assert p_of_draws(params, rng) > oracles.P_LIMIT


@each_strength
def test_ising_draws_match_enumeration(coupling):
    rng, graph = np.random.default_rng(2), px.complete(9)
    J, h = rng.normal(coupling[1], coupling[0], 36), rng.normal(0, 0.4, 9)
    x = px.IsingFamily(graph, method="rejection").sample(rng, J, h, size=200_000)
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(9), J, h))
    assert oracles.p_value(oracles.state_index(x, 9), right) > oracles.P_LIMIT


def test_trials_without_their_weights_are_wrong(monkeypatch):
    def accept_all(*arguments):
        plans = slices.fit_bound(*arguments)
        return plans._replace(parabolas=plans.parabolas - np.float32([[1e3], [0], [0]]))

    monkeypatch.setattr(rows, "fit_bound", accept_all)
    params = MIXED.random_params(rng := np.random.default_rng(3), 0.7)
    assert p_of_draws(params, rng) < oracles.P_LIMIT


@pytest.mark.parametrize("has_cover", [True, False])
def test_centres_that_are_far_apart_need_the_cover(has_cover, monkeypatch):
    def without_cover(*arguments):  # The cover counts only where it exceeds its least value.
        plans = slices.fit_bound(*arguments)
        return plans._replace(cut=plans.cut._replace(least_cover=100.0))

    monkeypatch.setattr(slices, "_SPACING", 4.0)
    if not has_cover:
        monkeypatch.setattr(rows, "fit_bound", without_cover)
    params = MIXED.random_params(rng := np.random.default_rng(3), 0.1, 0.2)
    assert (p_of_draws(params, rng) > oracles.P_LIMIT) == has_cover


def test_slices_from_other_parameters_give_exact_draws():
    rng, size = np.random.default_rng(10), (100_000,)
    here, there = MIXED.random_params(rng, 0.3), MIXED.random_params(rng, 0.1, 0.6)
    sampler = rejection(FAMILY, size)
    assert sampler.adapt(FAMILY.checked(there, size)[0])
    x = sampler.draw(rng, FAMILY.checked(here, size)[0], 1.0)
    right = np.exp(MIXED.log_p(MIXED.theta(*here)))
    assert oracles.p_value(MIXED.index(x), right) > oracles.P_LIMIT


def test_the_sum_score_of_a_large_network_with_two_modes():
    """With equal couplings, log f is a sum over sites plus J S^2 / 2, for the sum score S.

    Half of the items are keyed in reverse.
    """
    n, J, s, graph = 50, 0.016, np.arange(4) - 1.5, px.complete(50)
    table, signs = np.array([0.7, 0.0, -0.3, 0.75]), np.where(np.arange(n) % 2, 1, -1)
    log_ways = np.zeros(1)
    for _ in range(n):
        log_ways = np.log(np.convolve(np.exp(log_ways), np.exp(table - J * s**2 / 2)))
    right = oracles.normalise(log_ways + J * (np.arange(3 * n + 1) - 1.5 * n) ** 2 / 2)
    assert 10 * right[70:81].max() < min(right[:70].max(), right[81:].max())

    family = px.OrdinalMRFFamily(graph, 4, scores=s, max_sweeps=5)
    tables = np.where(signs[:, None] > 0, table, table[::-1])
    couplings, thresholds = J * signs[graph.edges].prod(axis=1), tables[:, 1:] - tables[:, :1]
    x = family.sample(np.random.default_rng(11), couplings, thresholds, size=40_000)
    assert oracles.p_value(np.where(signs > 0, x, 3 - x).sum(axis=1), right) > oracles.P_LIMIT


def test_an_item_keeps_its_impossible_category_unused():
    J, thresholds = MIXED.random_params(rng := np.random.default_rng(12), 0.3)
    thresholds[2, 1], thresholds[0, 0] = -1e4, -40.0
    assert p_of_draws((J, thresholds), rng, 50_000) > oracles.P_LIMIT


@each_strength
def test_every_plan_gives_z_to_within_rounding(coupling):
    """Sum a trial's chance times its weight over all states, in double precision."""
    params = MIXED.random_params(np.random.default_rng(13), *coupling)
    row = row_of(FAMILY, params)
    log_z = MIXED.log_z(MIXED.theta(*params)) - rejection(FAMILY).rows.offset(row.network)
    sites, cut = np.arange(MIXED.n), row.slices.cut
    states = MIXED.states[:, cut.order]
    u = row.network.scores[cut.order, states] @ cut.a
    log_cover = logsumexp(-(np.subtract.outer(u, cut.centres) ** 2) / 2, axis=1, keepdims=True)
    for plans in (row.close, row.bound):
        s = plans.scores[sites, states].astype(float)
        t = np.einsum("kjg,xjg->xkg", plans.W, s)
        value, slope, curvature = plans.parabolas.transpose(1, 0, 2)
        terms = plans.table[sites, states] + t * s - value - (slope + curvature * t / 2) * t
        log_f = (terms.sum(axis=1) + plans.log_scales)[:, : len(cut.centres)]
        found = logsumexp(log_f - log_cover) + np.log(cut.least_cover)
        assert found == pytest.approx(log_z, abs=2e-5)


@given(
    counts=st.lists(st.integers(2, 7), min_size=1, max_size=24),
    strength=st.sampled_from([0.0, 0.02, 0.2, 1.0]),
    pull=st.sampled_from([0.0, 1.0, 30.0]),
    offset=st.sampled_from([-3.0, 0.0, 50.0]),
    is_stale=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_no_weight_exceeds_one(counts, strength, pull, offset, is_stale, seed):
    rng, graph = np.random.default_rng(seed), px.complete(len(counts))
    scores = offset + rng.uniform(0.05, 1.5, (graph.n, max(counts))).cumsum(axis=1)
    family = px.OrdinalMRFFamily(graph, counts, scores=scores, method="rejection")
    J = rng.normal(strength * rng.normal(), strength, len(graph.edges))
    thresholds = rng.normal(0, pull, (graph.n, max(counts) - 1))
    row = row_of(family, (J, thresholds), (abs(J), -thresholds) if is_stale else None)
    assert log_weights(row.bound).max(initial=0) <= 0


def test_the_close_plan_is_no_bound():
    params = MIXED.random_params(np.random.default_rng(4), 0.3)
    assert log_weights(row_of(FAMILY, params).close).max() > 0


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


@pytest.mark.parametrize("borrowing", [100, 1])
def test_small_groups_draw_exactly_with_borrowed_slices_or_their_own(borrowing, monkeypatch):
    monkeypatch.setattr(network_draws, "_BORROWING", borrowing)
    monkeypatch.setattr(network_draws, "LEAST_SHARING", 10**6)
    monkeypatch.setattr(network_draws, "_FEW_ROWS", 1)
    rng, size = np.random.default_rng(15), (60_000,)
    given = [MIXED.random_params(rng, 0.1, 0.6), MIXED.random_params(rng, 0.7)]
    params = tuple(np.repeat(values, 30_000, axis=0) for values in zip(*given, strict=True))
    x = rejection(FAMILY, size).draw(rng, FAMILY.checked(params, size)[0], 1.0)
    for own, draws in zip(given, np.split(x, 2), strict=True):
        right = np.exp(MIXED.log_p(MIXED.theta(*own)))
        assert oracles.p_value(MIXED.index(draws), right) > oracles.P_LIMIT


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


@pytest.mark.parametrize("kind", ["close", "bound"])
def test_the_ratio_is_unbiased_and_its_noise_falls_with_the_keys(kind, monkeypatch):
    monkeypatch.setattr(rows.Row, "evenest", property(lambda row: getattr(row, kind)))
    monkeypatch.setattr(ratio, "_CHUNK", 200)
    rng, group = np.random.default_rng(8), np.arange(24) % 2
    J, thresholds = map(
        np.array, zip(*(MIXED.random_params(rng, 0.2) for _ in range(2)), strict=True)
    )
    ends = [(J, thresholds), (J + rng.normal(0, 0.08, J.shape), thresholds + 0.2)]
    log_z = [
        sum(12 * MIXED.log_z(MIXED.theta(a, b)) for a, b in zip(*end, strict=True)) for end in ends
    ]
    start, end = (FAMILY.checked((a[group], b[group]), (24,))[0] for a, b in ends)
    sampler = rejection(FAMILY, (24,))
    assert sampler.adapt(start)
    states = [MIXED.draw(rng, MIXED.theta(J[k], thresholds[k]), (1000, 12)) for k in range(2)]
    draws = iter(np.stack(states, axis=2).reshape(1000, 24, 5))
    few, many = (
        np.array([[sampler.log_weight(rng, draws.__next__, start, end, K) for _ in range(500)]])
        - (log_z[1] - log_z[0])
        for K in (0, 39)
    )
    assert max(oracles.z_of_mean(np.exp(w), 1.0) for w in (few, many)) < oracles.Z_LIMIT
    assert 0 < many.var() < few.var() / 20


def test_both_ends_of_a_move_get_the_same_plans_in_either_direction():
    rng, members = np.random.default_rng(14), np.arange(24)
    a, b = (
        whole(FAMILY, FAMILY.checked(MIXED.random_params(rng, 0.3, 0.2), (24,))[0]) for _ in "ab"
    )
    forth, back = (rejection(FAMILY, (24,))._ends(members, *ends) for ends in ((a, b), (b, a)))
    for first, second in zip(forth, back[::-1], strict=True):
        assert all(map(np.array_equal, first.evenest[:-1], second.evenest[:-1]))


@pytest.mark.parametrize("coupling", [(0.25, 0), (0.1, 0.3)], ids=["mixed", "attractive"])
def test_the_gradient_the_information_and_log_z_match_enumeration(coupling):
    rng, N = np.random.default_rng(9), 400
    params = FAMILY.checked(given := MIXED.random_params(rng, *coupling), (N,))[0]
    p = np.exp(MIXED.log_p(theta := MIXED.theta(*given)))
    mean, covariance = N * p @ MIXED.T, N * np.cov(MIXED.T.T, aweights=p, ddof=0)
    nearby = [FAMILY.checked((t[:10], t[10:].reshape(5, 3)), (N,))[0] for t in theta + np.eye(25)]
    sampler = rejection(FAMILY, (N,))
    assert sampler.adapt(params)
    # The mean of 3,200 weights, whose sd is under a third of it.
    assert sampler.rough_log_z(params) / N == pytest.approx(MIXED.log_z(theta), abs=0.025)
    found = sampler.information(rng, params, sampler.changes(params, nearby), 200, None)
    # 300,000 trials give each covariance to about 0.005 of its scale, and half a count is added.
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert (abs(found - covariance) <= 0.03 * scale + 0.5).all()

    gradients = np.array([np.append(*sampler.mean_gradient(rng, params, 40)) for _ in range(200)])
    is_used = covariance.diagonal() > 0
    assert np.allclose(gradients[:, ~is_used], 0, atol=0.01)
    for k in np.flatnonzero(is_used):
        assert oracles.z_of_mean(gradients[None, :, k], mean[k]) < oracles.Z_LIMIT
    plain = covariance.diagonal()[is_used] / 40  # for as many exact draws as there were trials
    assert np.median(gradients.var(axis=0)[is_used] / plain) < 0.2


def test_a_skewed_pair_with_a_strong_coupling_is_drawn_before_even_sites_with_more_neighbours():
    J = np.zeros((8, 8))
    J[:6, :6], J[6, 7], J[7, 6] = 0.25 * (1 - np.eye(6)), 0.9, 0.9
    scores, rng = np.tile(np.arange(5.0) - 2, (8, 1)), np.random.default_rng(0)
    even = rng.binomial(4, 0.5, (6, 2000))
    pilot = np.vstack([even, np.minimum(rng.geometric(0.7, (2, 2000)) - 1, 4)]) - 2.0
    network = Network(J, np.zeros((8, 5)), scores, np.full(8, 5), np.empty((0, 8)))
    found = drawing_order(network, np.zeros(8), pilot, np.cov(pilot))
    assert sorted(found) == list(range(8)) and found[0] in (6, 7) and found[-1] < 6
