"""The ordinal family, against sums over all the states and a transfer matrix."""

import numpy as np
import pytest
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.families.fields import two_way_split
from pymc_exchange.families.fields.enumeration import Enumeration, why_too_large
from tests import oracles
from tests.networks import Summed

pytestmark = pytest.mark.no_pymc

RNG = np.random.default_rng(0)
CASES = {
    "equal": Summed([3] * 4),
    "mixed": Summed([2, 5, 3, 2], RNG.uniform(0.3, 1, (4, 5)).cumsum(axis=1) - 1),
    "apart": Summed([4, 2, 3, 2, 2], graph=px.Graph([(0, 3), (1, 2), (2, 4)], 5)),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def family_of(case, **options):
    return px.OrdinalMRFFamily(case.graph, case.counts, scores=case.scores, **options)


@each_case
@pytest.mark.parametrize("method", px.OrdinalMRFFamily.methods)
def test_every_method_matches_enumeration(case, method):
    params = case.random_params(rng := np.random.default_rng(1), 0.4)
    x = family_of(case, method=method).sample(rng, *params, size=20_000)
    assert oracles.p_value(case.index(x), np.exp(case.log_p(case.theta(*params)))) > oracles.P_LIMIT


@each_case
def test_a_transition_is_reversible(case):
    params = case.random_params(rng := np.random.default_rng(2), 0.4)
    before = case.draw(rng, case.theta(*params), 10_000)
    family = family_of(case)
    after = np.array([family.transition(rng, x, *params) for x in before])
    flows = case.index(before), case.index(after), len(case.states)
    assert oracles.asymmetry_p_value(*flows) > oracles.P_LIMIT and (before != after).mean() > 0.3


@each_case
def test_log_f_z_and_the_conditionals_follow_the_definition(case):
    J, thresholds = case.random_params(rng := np.random.default_rng(3), 0.4)
    family, theta = family_of(case), case.theta(J, thresholds)
    thresholds[np.arange(1, case.q) >= case.counts[:, None]] = np.nan  # These count for nothing.
    x = case.draw(rng, theta, 6)
    assert family.log_density(x, J, thresholds) == pytest.approx(case.statistics(x).sum(0) @ theta)
    params, log_p = family.checked((J, thresholds), ())[0], case.log_p(theta)
    log_z, gradient = family.computed_z.log_z(params, (), True)
    assert log_z == pytest.approx(case.log_z(theta))
    assert np.append(*gradient) == pytest.approx(np.exp(log_p) @ case.T)
    others = [case.fits(np.where(np.arange(case.n) == i, np.nan, x[0])) for i in range(case.n)]
    right = [log_p[case.index(x[0])[0]] - logsumexp(log_p[fits]) for fits in others]
    assert family.log_conditionals(family.read_data(x[0]), params) == pytest.approx(right)


@each_case
@pytest.mark.parametrize("shape", [(), (1,), (6, 1)], ids=["scalar", "by site", "by row"])
def test_a_field_adds_its_product_with_the_scores(case, shape):
    J, thresholds = case.random_params(rng := np.random.default_rng(5), 0.4)
    h = rng.normal(size=(*shape[:-1], case.n) if shape else ())
    theta, constants = case.theta_by_row(J, thresholds, np.broadcast_to(h, (6, case.n)))
    family, x = family_of(case), case.draw(rng, case.theta(J, thresholds), 6)
    right = (case.statistics(x) * theta).sum() + constants.sum()
    assert family.log_density(x, J, thresholds, h) == pytest.approx(right)
    assert family.log_density(x, J, thresholds, h=h) == pytest.approx(right)
    params = family.checked((J, thresholds, h), (6,))[0]
    log_z, gradient = family.computed_z.log_z(params, (6,), True)
    assert log_z == pytest.approx((case.log_z(theta) + constants).sum())
    means = np.exp(case.log_p(theta)) @ case.scores[np.arange(case.n), case.states]
    assert np.ravel(gradient[2]) == pytest.approx(means.sum(axis=(0, 1)[: 2 - len(shape)]).ravel())


@each_case
@pytest.mark.parametrize("strength", [0.4, 300], ids=["weak", "beyond floating point"])
def test_rows_that_share_couplings_are_summed_at_once(case, strength, monkeypatch):
    """With couplings so strong that products underflow, the rows are summed one by one."""
    J, thresholds = case.random_params(rng := np.random.default_rng(6), strength)
    h = rng.normal(0, 3 * strength, (90, case.n))[rng.integers(90, size=200)]
    theta, constants = case.theta_by_row(J, thresholds, h)
    family = family_of(case)
    monkeypatch.setattr(two_way_split, "MOST_ROWS", 32)
    if strength < 1:
        monkeypatch.delattr(Enumeration, "log_normalisers")
    params = family.checked((J, thresholds, h), (200,))[0]
    log_z, gradient = family.computed_z.log_z(params, (200,), True)
    assert log_z == pytest.approx((case.log_z(theta) + constants).sum(), rel=1e-12)
    assert family.computed_z.log_z(params, (200,), False) == (log_z, None)
    chances = np.exp(case.log_p(theta))
    assert np.append(*gradient[:2]) == pytest.approx(chances.sum(axis=0) @ case.T, abs=1e-8)
    means = chances @ case.scores[np.arange(case.n), case.states]
    assert gradient[2] == pytest.approx(means, abs=1e-8)


@pytest.mark.parametrize("q", [2, 3], ids=["Ising", "Potts"])
def test_other_fields_rows_sum_at_once_as_they_do_one_by_one(q, monkeypatch):
    rng, graph = np.random.default_rng(7), px.lattice((2, 3))
    family = px.IsingFamily(graph) if q == 2 else px.PottsFamily(graph, q)
    J, h = rng.normal(size=7 if q == 2 else None), rng.normal(size=(100, 2, 3, q)[: q + 1])
    rows = [family.computed_z.log_z(family.checked((J, own), ())[0], (), True) for own in h]
    monkeypatch.delattr(Enumeration, "log_normalisers")
    log_z, (by_J, by_h) = family.computed_z.log_z(family.checked((J, h), (100,))[0], (100,), True)
    assert log_z == pytest.approx(sum(row[0] for row in rows), rel=1e-12)
    assert by_J == pytest.approx(sum(row[1][0] for row in rows))
    assert by_h.ravel() == pytest.approx(np.ravel([row[1][1] for row in rows]))


def test_one_site_with_a_field_in_each_row(monkeypatch):
    monkeypatch.delattr(Enumeration, "log_normalisers")
    family, h = px.IsingFamily(px.Graph([], 1)), np.linspace(-3, 3, 200)[:, None]
    log_z, (_, by_h) = family.computed_z.log_z(family.checked((0.0, h), (200,))[0], (200,), True)
    assert log_z == pytest.approx(np.logaddexp(h, -h).sum()) and by_h == pytest.approx(np.tanh(h))


def test_z_reaches_as_far_as_the_states_allow_when_items_differ():
    counts, thresholds = [7] + [2] * 19, np.linspace(-1, 1, 6)
    family = px.OrdinalMRFFamily(px.complete(20), counts)
    found = family.computed_z.log_z(family.checked((0.0, thresholds), ())[0], (), False)[0]
    assert found == pytest.approx(logsumexp([0, *thresholds]) + 19 * np.logaddexp(0, thresholds[0]))
    assert "12 sites" in why_too_large(px.OrdinalMRFFamily(px.complete(13), 5))


@pytest.mark.parametrize("J", [0.35, -0.3])
def test_bounding_chains_serve_a_long_lattice(J):
    def log_z(J):
        site = np.array([0.0, 0.3, -0.2])
        return oracles.strip_log_z(4, 60, (-1, 0, 1), lambda a, b: J * a * b, lambda a: site[a + 1])

    family, rng = (
        px.OrdinalMRFFamily(px.lattice((4, 60)), 3, scores=[-1, 0, 1]),
        np.random.default_rng(4),
    )
    sums = [family.statistics(x)["edge_sum"] for x in family.sample(rng, J, [0.3, -0.2], size=3000)]
    assert oracles.z_of_mean([sums], (log_z(J + 1e-5) - log_z(J - 1e-5)) / 2e-5) < oracles.Z_LIMIT


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 1}, "at least 2"),
        ({"q": 200}, "2 to 127"),
        ({"q": 2.5}, "integer"),
        ({"q": [2, 3]}, "each of 3 sites"),
        ({"q": 3, "scores": [0, 1]}, "3 increasing"),
        ({"q": 3, "scores": [0, 2, 1]}, r"\[0.0, 2.0, 1.0\]"),
        ({"q": 3, "scores": [0, 1, np.nan]}, "increasing"),
        ({"q": 3, "method": "spins"}, "rejection"),
        ({}, "q or categories"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        px.OrdinalMRFFamily(px.complete(3), **options)


def test_thresholds_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"thresholds has shape \(3, 4\).*\(3, 3\)"):
        px.OrdinalMRFFamily(px.complete(3), 4).sample(RNG, 0.1, np.zeros((3, 4)))
