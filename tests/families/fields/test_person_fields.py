"""Networks with a field for each person, against sums over all the states."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_exchange as px
from pymc_exchange.families.fields import network_draws, sharing
from pymc_exchange.families.fields.look_ahead import people, person_moments, rows, trials
from tests import oracles
from tests.families.fields.test_look_ahead import FAMILY, MIXED, rejection

pytestmark = pytest.mark.no_pymc

#: The sd of the fields, and how far one row is from the rest.
FIELDS = {"weak": (0.1, 0.0), "strong": (1.0, 0.0), "one far": (0.3, 12.0)}
each_field = pytest.mark.parametrize("field", FIELDS.values(), ids=FIELDS)
SCORES = MIXED.scores[np.arange(MIXED.n), MIXED.states]


def random_params(rng, count, sd, far=0.0):
    h = rng.normal(0, sd, (count, MIXED.n)) + rng.normal(0, sd / 2, (count, 1))
    h[3] += far * np.array([1, -1, 0, 0, 0])
    return *MIXED.random_params(rng, 0.25, 0.1), h


def log_z(params):
    theta, constants = MIXED.theta_by_row(*params)
    return (MIXED.log_z(theta) + constants).sum()


def chances(params):
    return np.exp(MIXED.log_p(MIXED.theta_by_row(*params)[0]))


def p_of_rows(rng, indices, p):
    """Test one draw from each row of p, by its place in that row's distribution function."""
    states = np.argsort(-p, axis=1)  # The likeliest go first, which suits every row alike.
    p, ranks = np.take_along_axis(p, states, 1), (states == indices[:, None]).argmax(axis=1)
    everyone = np.arange(len(p))
    u = p.cumsum(axis=1)[everyone, ranks] - rng.random(len(p)) * p[everyone, ranks]
    return oracles.p_value((20 * u).astype(int), np.full(20, 0.05))


def adapted(params, count):
    sampler, checked = rejection(FAMILY, (count,)), FAMILY.checked(params, (count,))[0]
    assert sampler.adapt(checked)
    return sampler, checked


@each_field
def test_draws_match_enumeration_with_a_field_in_every_row(field):
    params = random_params(rng := np.random.default_rng(1), 20_000, *field)
    x, p = FAMILY.sample(rng, *params), chances(params)
    assert oracles.p_value(MIXED.index(x), p.mean(axis=0)) > oracles.P_LIMIT
    assert p_of_rows(rng, MIXED.index(x), p) > oracles.P_LIMIT


def test_draws_that_leave_out_each_persons_chances_of_the_slices_are_wrong(monkeypatch):
    def everyones(plans, real=people.chances_of):
        return real(plans._replace(fields=0 * plans.fields))

    monkeypatch.setattr(people, "chances_of", everyones)
    params = random_params(rng := np.random.default_rng(1), 20_000, 0.5)
    x = rejection(FAMILY, (20_000,)).draw(rng, FAMILY.checked(params, (20_000,))[0], 1.0)
    assert p_of_rows(rng, MIXED.index(x), chances(params)) < oracles.P_LIMIT


@pytest.mark.parametrize("is_tuned", [False, True])
def test_the_row_that_is_far_from_the_rest_is_drawn_exactly(is_tuned):
    params = random_params(rng := np.random.default_rng(2), 30, 0.3, 12.0)
    sampler, checked = adapted(params, 30)
    assert (sampler.learnt["cohorts"] == sampler.learnt["cohorts"][3]).sum() == 1
    if not is_tuned:
        sampler.learnt.clear()
    x = np.array([sampler.draw(rng, checked, 1.0)[3] for _ in range(400)])
    assert oracles.p_value(MIXED.index(x), chances(params)[3]) > oracles.P_LIMIT


def test_slices_that_were_fitted_to_fields_serve_rows_without_any():
    params = random_params(rng := np.random.default_rng(9), 20_000, 0.7)
    sampler = adapted(params, 20_000)[0]
    x = sampler.draw(rng, FAMILY.checked(params[:2], (20_000,))[0], 1.0)
    right = np.exp(MIXED.log_p(MIXED.theta(*params[:2])))
    assert oracles.p_value(MIXED.index(x), right) > oracles.P_LIMIT


@given(
    counts=st.lists(st.integers(2, 7), min_size=1, max_size=16),
    strength=st.sampled_from([0.0, 0.05, 0.5]),
    sd=st.sampled_from([0.01, 0.5, 5.0]),
    far=st.sampled_from([0.0, 40.0]),
    seed=st.integers(0, 2**32),
)
def test_no_weight_exceeds_one_even_with_slices_for_other_fields(counts, strength, sd, far, seed):
    rng, graph = np.random.default_rng(seed), px.complete(len(counts))
    family = px.OrdinalMRFFamily(graph, counts, method="rejection")
    J, h = rng.normal(strength / 2, strength, len(graph.edges)), rng.normal(0, sd, (20, graph.n))
    h[0] += far
    thresholds, made = rng.normal(size=(graph.n, max(counts) - 1)), rejection(family, (20,)).rows
    here, there = (family.checked((J, thresholds, own), (20,))[0] for own in (h, 0.1 * h[::-1]))
    slices = made.at(sharing.given_field(family, there), np.arange(20)).slices
    bound = made.at(sharing.given_field(family, here), np.arange(20), slices).bound
    own = people.chances_of(bound)
    log_w = trials.simulate_each(bound, own, rng.random((100, 20)), 1)[1]
    assert log_w[:, np.isfinite(own.log_totals)].max(initial=0) <= 0


@each_field
@pytest.mark.parametrize("kind", ["close", "bound"])
def test_the_ratio_is_unbiased_and_its_noise_falls_with_the_keys(field, kind, monkeypatch):
    start = random_params(rng := np.random.default_rng(3), 16, *field)
    end = tuple(value + rng.normal(0, 0.06, value.shape) for value in start)
    sampler, here = adapted(start, 16)
    monkeypatch.setattr(rows.Row, "evenest", property(lambda row: getattr(row, kind)))
    there, thetas = FAMILY.checked(end, (16,))[0], MIXED.theta_by_row(*start)[0]
    draws = iter(np.stack([MIXED.draw(rng, theta, 400) for theta in thetas], axis=1))
    few, many = (
        np.array([[sampler.log_weight(rng, draws.__next__, here, there, K) for _ in range(200)]])
        - (log_z(end) - log_z(start))
        for K in (0, 99)
    )
    assert max(oracles.z_of_mean(np.exp(w), 1.0) for w in (few, many)) < oracles.Z_LIMIT
    assert 0 < many.var() < few.var() / 10


def as_thresholds(params):
    J, theta = params[0], MIXED.theta_by_row(*params)[0]
    return J, theta[:, len(J) :].reshape(len(theta), MIXED.n, -1)


@each_field
def test_the_gradient_and_log_z_match_enumeration(field):
    params = random_params(rng := np.random.default_rng(4), 200, *field)
    (sampler, checked), p = adapted(params, 200), chances(params)
    # Each person's log Z comes from 10 weights, whose sd is under their mean.
    assert sampler.rough_log_z(checked) == pytest.approx(log_z(params), abs=4.5 * (200 / 10) ** 0.5)
    found = [sampler.mean_gradient(rng, checked, 16) for _ in range(100)]
    shared = np.array([np.append(*gradient[:2]) for gradient in found])
    for k in np.flatnonzero(MIXED.T.any(axis=0)):
        assert (
            oracles.z_of_mean(shared[None, :, k], p.sum(axis=0) @ MIXED.T[:, k]) < oracles.Z_LIMIT
        )
    errors = np.array([gradient[2] for gradient in found]) - p @ SCORES
    for k, effect in enumerate((errors * params[2].clip(-2, 2)).sum(axis=1).T):
        assert oracles.z_of_mean(effect[None], 0.0) < oracles.Z_LIMIT, k
    plain = (p @ SCORES**2 - (p @ SCORES) ** 2).mean() / 16  # for as many exact draws as trials
    assert (errors**2).mean() < plain / 2


def test_weights_that_are_normalised_over_everyone_bias_the_gradient(monkeypatch):
    def over_everyone(log_w):
        w = np.exp(log_w)
        return w * (w.shape[-1] / w.sum()), np.zeros(w.shape[-1])

    monkeypatch.setattr(person_moments, "_normalised", over_everyone)
    with pytest.raises(AssertionError):
        test_the_gradient_and_log_z_match_enumeration(FIELDS["strong"])


@each_field
def test_the_information_matches_enumeration(field):
    """The changes are of each coupling, of one threshold, and of a covariate's five effects."""
    J, thresholds, h = params = random_params(rng := np.random.default_rng(5), 100, *field)
    (sampler, checked), p, age = adapted(params, 100), chances(params), rng.normal(size=(100, 1))
    nearby = [(J + step, thresholds, h) for step in np.eye(10)]
    nearby.append((J, thresholds + np.eye(15)[0].reshape(5, 3), h))
    nearby += [(J, thresholds, h + age * step) for step in np.eye(5)]
    changes = sampler.changes(checked, (FAMILY.checked(own, (100,))[0] for own in nearby))
    found = sampler.information(rng, checked, changes, 20, None)
    T = np.concatenate([np.tile(MIXED.T[:, :11], (100, 1, 1)), age[..., None] * SCORES], axis=-1)
    T -= np.einsum("ix,ixk->ik", p, T)[:, None]
    right = np.einsum("ix,ixk,ixl->kl", p, T, T)
    # 60,000 trials give each covariance to about 0.012 of its scale, and half a count is added.
    scale = np.sqrt(np.outer(right.diagonal(), right.diagonal()))
    assert (abs(found - right) <= 0.06 * scale + 0.5).all()


def test_thresholds_that_differ_by_a_field_share_their_plans():
    start = random_params(rng := np.random.default_rng(6), 40, 0.5)
    end = tuple(value + rng.normal(0, 0.03, value.shape) for value in start)
    sampler, here = adapted(as_thresholds(start), 40)
    there = FAMILY.checked(as_thresholds(end), (40,))[0]
    assert len(sharing.divide(FAMILY, 40, here, there).groups) == 1
    rise = [MIXED.log_z(MIXED.theta_by_row(*own)[0]).sum() for own in (start, end)]
    found = [
        sampler.log_weight(rng, lambda: sampler.draw(rng, here, 1.0), here, there, 20)
        for _ in range(100)
    ]
    assert oracles.z_of_mean(np.exp([found - np.diff(rise)]), 1.0) < oracles.Z_LIMIT
    rises, p = MIXED.scores[:, 1:] - MIXED.scores[:, :1], chances(start)
    by_field = (sampler.mean_gradient(rng, here, 2000)[1] * rises).sum(axis=-1)
    # No score has an sd above 1.5, and 2,000 exact draws would do worse than the trials.
    assert abs(by_field - p @ (SCORES - MIXED.scores[:, 0])).max() < 4.5 * 1.5 / 2000**0.5
    here[1][:, 2, 0] += rng.normal(0, 1e-5, 40)
    assert len(sharing.divide(FAMILY, 40, here).groups) == 40


@pytest.mark.parametrize("kinds", [1, 2])
def test_an_ising_field_by_row_shares_the_plans_of_each_group(kinds):
    rng, graph, count = np.random.default_rng(7), px.complete(7), 10_000
    J, h = rng.normal(0.1, 0.3, (kinds, 21)), rng.normal(0, 0.5, (count, 7))
    family, states = px.IsingFamily(graph, method="rejection"), oracles.all_states(7)
    params = family.checked(
        (J[np.arange(count) % kinds].squeeze() if kinds > 1 else J, h), (count,)
    )[0]
    assert len(sharing.divide(family, count, params).groups) == kinds
    log_f = np.array([oracles.ising_log_f(graph, states, own, 0.0) for own in J])
    p = oracles.normalise(log_f[np.arange(count) % kinds] + h @ states.T, axis=1)
    sampler = rejection(family, (count,))
    assert sampler.adapt(params)
    assert (
        p_of_rows(rng, oracles.state_index(sampler.draw(rng, params, 1.0), 7), p) > oracles.P_LIMIT
    )
    # A spin's variance is at most 1, and as many exact draws would do worse than the trials.
    assert np.mean((sampler.mean_gradient(rng, params, 8)[1] - p @ states) ** 2) < 1 / 8


def test_couplings_that_vary_by_row_are_drawn_exactly_in_one_call(monkeypatch):
    calls, real = [], network_draws.accept_by_row
    monkeypatch.setattr(
        network_draws, "accept_by_row", lambda *given: calls.append(1) or real(*given)
    )
    J, thresholds, h = random_params(rng := np.random.default_rng(8), 5000, 0.5)
    J = J + rng.normal(size=(5000, 1)) * rng.normal(0, 0.2, 10)
    x, p = FAMILY.sample(rng, J, thresholds, h), chances((J, thresholds, h))
    assert p_of_rows(rng, MIXED.index(x), p) > oracles.P_LIMIT and len(calls) == 1
    assert oracles.p_value(MIXED.index(x), p.mean(axis=0)) > oracles.P_LIMIT
