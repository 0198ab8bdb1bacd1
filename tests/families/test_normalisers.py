"""Computed normalisers, their gradients, and the draws and sweeps that go with them."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pymc_exchange as px
from pymc_exchange.families.counts import series
from pymc_exchange.families.counts.com_poisson import COMPoissonByRate
from pymc_exchange.families.fields.enumeration import why_too_large
from pymc_exchange.families.fields.ising import lane_sweeps
from tests import oracles
from tests.moves import bridge

pytestmark = pytest.mark.no_pymc

RNG = np.random.default_rng(0)
SCATTERED = px.Graph([(0, 5), (5, 2), (0, 2), (3, 1), (7, 6), (6, 8), (8, 9)], 11)


def ising_moments(graph, J, h):
    states = oracles.all_states(graph.n)
    log_f = oracles.ising_log_f(graph, states, J, h)
    p = oracles.normalise(log_f)
    return logsumexp(log_f), p @ states[:, graph.edges].prod(axis=-1), p @ states


@pytest.mark.parametrize("scale", [0.3, 3.0, 300.0])
@pytest.mark.parametrize("graph", [px.complete(1), px.complete(2), px.complete(10), SCATTERED])
def test_ising_z_and_its_gradient_match_enumeration_at_any_strength(graph, scale):
    family, rng = px.IsingFamily(graph), np.random.default_rng(1)
    J, h = (
        scale * rng.normal(size=len(graph.edges)),
        scale * rng.normal(size=(2, graph.n))[[0, 1, 0]],
    )
    params, size = family.in_domain((J, h), (3,))
    log_z, (by_J, by_h) = family.computed_z.log_z(params, size, True)
    right = [ising_moments(graph, J, row) for row in h]
    assert log_z == pytest.approx(sum(part[0] for part in right), rel=1e-12)
    assert np.ravel(by_J) == pytest.approx(sum(part[1] for part in right), abs=1e-9)
    assert by_h == pytest.approx(np.array([part[2] for part in right]), abs=1e-9)


def test_z_of_thirty_sites_matches_a_transfer_matrix():
    family = px.IsingFamily(px.lattice((5, 6)))
    right = oracles.strip_log_z(5, 6, (-1, 1), lambda a, b: -0.7 * a * b, lambda a: 0.2 * a)
    assert family.computed_z.log_z((-0.7, 0.2), (), False)[0] == pytest.approx(right, rel=1e-12)
    assert "at most 30 sites" in why_too_large(px.IsingFamily(px.lattice(31)))


@pytest.mark.parametrize(("q", "beta"), [(3, 0.8), (5, -1.5), (3, -400.0)])
def test_potts_z_and_its_gradient_match_enumeration(q, beta):
    graph, h, states = px.complete(5), np.linspace(0, 1, q), oracles.all_states(5, range(q))
    log_z, (by_beta, by_h) = px.PottsFamily(graph, q).computed_z.log_z((beta, h), (), True)
    log_f = oracles.potts_log_f(graph, states, beta, h)
    p = oracles.normalise(log_f)
    assert log_z == pytest.approx(logsumexp(log_f), rel=1e-12)
    assert by_beta == pytest.approx(p @ oracles.potts_log_f(graph, states, 1))
    assert by_h == pytest.approx(p @ (states[..., None] == np.arange(q)).sum(axis=1))


@pytest.mark.parametrize("scale", [0.4, 40.0])
def test_draws_by_three_matrices_match_enumeration(scale):
    graph, rng = px.complete(14), np.random.default_rng(2)
    J, h = scale * rng.choice([-1.0, 1.0], 91), rng.normal(0, 0.4, (2, 14))
    draws = px.IsingFamily(graph, method="enumeration").sample(rng, J, h, size=(20_000, 2))
    for k in range(2):
        right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(14), J, h[k]))
        assert oracles.p_value(oracles.state_index(draws[:, k], 14), right) > oracles.P_LIMIT


def test_frustrated_draws_reach_thirty_sites_and_repulsion_nineteen():
    family, rng = px.IsingFamily(px.complete(30)), np.random.default_rng(3)
    params, size = family.in_domain((rng.normal(0, 0.3, 435), 0.1), (2000,))
    sums = family.simulator(size).exact_draw(rng, params).sum(axis=1)
    right = family.computed_z.log_z(params, size, True)[1][1] / 2000
    assert abs(stats.ttest_1samp(sums, right).statistic) < oracles.Z_LIMIT
    potts = px.PottsFamily(px.complete(6), 3, max_sweeps=10)
    draws = potts.sample(rng, -5.0, size=5000)
    right = oracles.normalise(oracles.potts_log_f(potts.graph, oracles.all_states(6, range(3)), -5))
    assert oracles.p_value(oracles.state_index(draws, 6, range(3)), right) > oracles.P_LIMIT


# Each layout: sites side by side, replicates side by side, and high degrees in few replicates.
SWEPT = {
    "lattice": (px.lattice((3, 3)), (), ()),
    "a J on each edge": (px.lattice((3, 3)), (12,), (2,)),
    "a J for each replicate": (SCATTERED, (3, 7), (3,)),
    "network": (px.complete(5), (10,), (70,)),
    "groups": (px.complete(4), (40, 6), (40,)),
    "star": (px.Graph([(0, k) for k in range(1, 17)], 17), (16,), ()),
}


def swept(case, seed):
    graph, J_shape, size = SWEPT[case]
    family, rng = px.IsingFamily(graph, method="enumeration"), np.random.default_rng(seed)
    return family, *family.in_domain(
        (rng.normal(0, 0.3, J_shape), rng.normal(0, 0.3, graph.n)), size
    )


@pytest.mark.parametrize("case", SWEPT)
def test_a_simulated_gradient_tends_to_the_computed_one(case):
    (family, params, size), rng = swept(case, 4), np.random.default_rng(4)
    x = family.simulator(size).exact_draw(rng, params)
    runs = [family.simulator(size).mean_gradient(rng, x, params, 200) for _ in range(100)]
    right = family.computed_z.log_z(params, size, True)[1]
    found = np.array([np.hstack([np.ravel(part) for part in run]) for run in [*runs, right]])
    errors = found[:-1].std(axis=0) / 10 + 1e-4
    assert (np.abs(found[:-1].mean(axis=0) - found[-1]) < 5 * errors).all()  # up to 250 entries


def bridge_error(case):
    """Return how many standard errors the mean weight is from the computed ratio."""
    (family, start, size), rng = swept(case, 5), np.random.default_rng(5)
    along = 0.7 / np.sqrt(np.prod(size))
    end = tuple(a + along * (b - a) for a, b in zip(start, swept(case, 6)[1], strict=True))
    right = np.subtract(*(family.computed_z.log_z(p, size, False)[0] for p in (end, start)))
    y = family.any_field(rng, size)
    log_w = [bridge(rng, family, y, start, end, 6) for _ in range(4000)]
    return abs(stats.ttest_1samp(np.exp(log_w - right), 1).statistic)


@pytest.mark.parametrize("case", SWEPT)
def test_a_compiled_bridge_is_unbiased(case):
    assert bridge_error(case) < oracles.Z_LIMIT


def test_a_bridge_whose_sweeps_stay_at_the_start_fails_that_test(monkeypatch):
    walk = lane_sweeps.walk
    monkeypatch.setattr(lane_sweeps, "walk", lambda *a: walk(*a[:-2], 0.0, False))
    assert bridge_error("network") > oracles.Z_LIMIT


def test_single_precision_never_decides_a_close_call(monkeypatch):
    """With a margin that covers everything, each spin is redone in full, and comes out the same."""
    family, params, size = swept("network", 7)
    x, walk = np.ones((*size, 5), np.int8), lane_sweeps.walk

    def run():
        spins = x.copy()
        return family.sweeper(70).sweep(spins, params, params, 3000, 0, 1)[0], spins

    (products, sums), spins = run()
    monkeypatch.setattr(lane_sweeps, "walk", lambda a, b, _, *rest: walk(a, b, 1e9, *rest))
    for first, second in zip((products, sums, spins), (*run()[0], run()[1]), strict=True):
        assert np.array_equal(first, second)


def summed(log_rate, nu, low=0, high=np.inf):
    """Sum every term that matters, and return log P(low <= y <= high) and the two means."""
    mode = np.floor(np.exp(log_rate / nu))
    reach = 20 * np.sqrt((mode + 1) / nu) + 60 / (nu + max(-log_rate, 0) + 1e-6) + 100
    y = np.arange(max(mode - reach, 0) // 1, mode + reach)
    # The ratios of successive terms lose no digits to the size of log y!.
    log_f = np.cumsum(np.append(0, log_rate - nu * np.log(y[1:].astype(np.longdouble))))
    f = np.exp(log_f - log_f.max())
    part = f[(y >= low) & (y <= high)].sum() / f.sum()
    return float(np.log(part)), float(f @ y / f.sum()), float(f @ gammaln(y + 1) / f.sum())


@pytest.mark.parametrize(
    "nu", [pytest.param(1e-5, marks=pytest.mark.slow), 1e-3, 0.05, 1.0, 4.0, 50.0]
)
@pytest.mark.parametrize("mean", [1e-4, 0.3, 2.5, 40.0, 3000.0, 1e6])
def test_the_series_is_accurate_over_the_whole_range(mean, nu):
    one, nus = np.ones(1), np.array([nu])
    [rate], [by_mean], [by_nu] = series.log_rates_of(mean * one, nus)
    _, right_mean, right_factorial = summed(rate, nu)
    assert right_mean == pytest.approx(mean, rel=1e-9)
    _, [found_mean], [found_factorial] = series.log_normalisers(rate * one, nus)
    assert (found_mean, found_factorial) == pytest.approx((mean, right_factorial), 1e-8, 1e-15)
    y, far = np.floor(mean), np.floor(mean + 3 / np.sqrt(by_mean))
    for low, high in ((y, y), (0, y), (far + 1, np.inf)):
        [log_p] = series.log_probabilities(low * one, high * one, rate * one, nus)[0]
        assert log_p == pytest.approx(summed(rate, nu, low, high)[0], abs=1e-8)
    nudged = series.log_rates_of(mean * np.array([1 + 1e-6, 1]), nu * np.array([1, 1 + 1e-6]))[0]
    assert (nudged - rate) / 1e-6 == pytest.approx([by_mean * mean, by_nu * nu], 1e-3, 1e-6)


@pytest.mark.parametrize(("log_rate", "nu"), [(-0.4, 1e-5), (-0.4, 0.0), (0.5, 0.3), (80.0, 50.0)])
def test_draws_by_the_rate_match_the_series_where_mu_underflows(log_rate, nu):
    y = np.arange(200)
    draws = COMPoissonByRate().sample(np.random.default_rng(8), log_rate, nu, size=20_000)
    right = oracles.normalise(log_rate * y - nu * gammaln(y + 1))
    assert oracles.p_value(draws, right) > oracles.P_LIMIT
