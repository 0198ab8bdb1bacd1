import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.points import from_the_past
from pymc_exchange.families.points.strauss import StraussFamily
from pymc_exchange.families.simulator import Simulator

pytestmark = pytest.mark.no_pymc

UNIT = ((0, 1), (0, 1))
PLOT = ((0, 96), (0, 100))
OFFSET = ((-3, -1), (10, 10.5))
Z = 4.2  # A right sampler passes this many standard errors once in 37,000 comparisons.


def summaries(family, patterns):
    return np.array([family.summarise(x, ()) for x in patterns], float)


def draws(family, params, count, seed=1):
    rng = np.random.default_rng(seed)
    return [family.sample(rng, *params) for _ in range(count)]


def z_of_zero_mean(values):
    values = np.asarray(values, float)
    error = values.std(axis=0) / math.sqrt(len(values))
    return np.max(np.abs(values.mean(axis=0)) / np.maximum(error, 1e-300))


def area(family):
    return np.ptp(family.window, axis=1).prod()


def by_rejection(family, beta, gamma, count, rng):
    """Keep each Poisson pattern with probability gamma to the number of its close pairs."""
    kept = []
    while len(kept) < count:
        x = rng.uniform(*np.transpose(family.window), (rng.poisson(beta * area(family)), 2))
        if rng.random() < gamma ** (pdist(x) < family.radius).sum():
            kept.append(x)
    return kept


def gnz_residuals(family, patterns, beta, gamma):
    """Return terms with mean zero by the Georgii-Nguyen-Zessin identity.

    A sum over the points of h(point, the others) has the mean of the integral over the window of
    h(u, x) beta gamma**t(u, x). Here h is 1, and then the number of neighbours t.
    """
    rng, residuals = np.random.default_rng(7), []
    for x in patterns:
        sites = rng.uniform(*np.transpose(family.window), (300, 2))
        t = (cdist(sites, x) < family.radius).sum(axis=1)
        intensity = area(family) * beta * gamma**t
        pairs = (pdist(x) < family.radius).sum()
        residuals.append([len(x) - intensity.mean(), 2 * pairs - (t * intensity).mean()])
    return residuals


@pytest.mark.parametrize(("beta", "gamma"), [(4, 0.0), (5, 0.3), (7, 0.8)])
def test_draws_match_a_rejection_sampler(beta, gamma):
    family = StraussFamily(0.4, OFFSET)
    exact = summaries(family, draws(family, (beta, gamma), 5000))
    plain = summaries(family, by_rejection(family, beta, gamma, 5000, np.random.default_rng(2)))
    assert z_of_zero_mean(np.hstack([exact - plain, exact**2 - plain**2])) < Z


@pytest.mark.parametrize(("beta", "gamma"), [(0.5, 0.0), (6, 0.05), (8, 0.5)])
def test_counts_match_the_closed_form_when_all_pairs_are_close(beta, gamma):
    n = np.arange(30)
    weights = stats.poisson.pmf(n, beta) * gamma ** (n * (n - 1) / 2)
    expected = weights / weights.sum()
    counts = np.array([len(x) for x in draws(StraussFamily(2, UNIT), (beta, gamma), 6000)])
    common = expected > 0.005
    assert z_of_zero_mean((counts[:, None] == n[common]) - expected[common]) < Z


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radius", "window", "params"),
    [
        (0.05, UNIT, (100, 0.5)),
        (0.05, UNIT, (200, 0.1)),
        (6.99, PLOT, (0.035, 0.15)),  # The far tail of the posterior for the Swedish pines.
        (6.99, PLOT, (0.045, 0.0)),
        (0.1, OFFSET, (150, 0.7)),
    ],
)
def test_draws_obey_the_georgii_nguyen_zessin_identity(radius, window, params):
    family = StraussFamily(radius, window)
    patterns = draws(family, params, 600)
    assert z_of_zero_mean(gnz_residuals(family, patterns, *params)) < Z
    assert all(np.array_equal(family.read_data(x), x) for x in patterns[:20])


@pytest.mark.parametrize("wrong", [(110, 0.5), (100, 0.6)])
def test_a_slightly_wrong_sampler_breaks_that_identity(wrong):
    family = StraussFamily(0.05, UNIT)
    assert z_of_zero_mean(gnz_residuals(family, draws(family, wrong, 600), 100, 0.5)) > Z


@pytest.mark.parametrize("gamma", [1, 1 - 1e-12])
def test_gamma_of_one_is_poisson(gamma):
    patterns = draws(StraussFamily(0.2, OFFSET), (12, gamma), 3000)
    n = np.array([len(x) for x in patterns])
    assert z_of_zero_mean(np.transpose([n - 12, (n - 12) ** 2 - 12])) < Z
    for values, (low, high) in zip(np.vstack(patterns).T, OFFSET, strict=True):
        assert stats.kstest(values, "uniform", (low, high - low)).pvalue > 1e-5


@pytest.mark.parametrize("depth", [1, 50_000])
@pytest.mark.parametrize("params", [(0.02, 0.3), (0.035, 0.1), (0.04, 0.0)])
def test_a_draw_does_not_depend_on_the_starting_time(monkeypatch, depth, params):
    family = StraussFamily(6.99, PLOT)
    usual = draws(family, params, 20)
    monkeypatch.setattr(from_the_past, "_first_depth", lambda *_: depth)
    monkeypatch.setattr(from_the_past, "_CALL_BUDGET", 1e5)  # Cut the history into many pieces too.
    for one, other in zip(usual, draws(family, params, 20), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("params", [(500, 0.5), (1e5, 0.5), (1e300, 0.5), (1e300, 1)])
def test_a_hopeless_draw_fails_with_its_parameters(params):
    with pytest.raises(ExactSamplingError, match=r"beta = .*gamma = .*arrow the prior"):
        StraussFamily(0.15, UNIT).sample(np.random.default_rng(0), *params)


def test_the_budget_bounds_the_work():
    simulator = Simulator(StraussFamily(0.15, UNIT, max_events=100_000), (), effort := Effort())
    simulator.budget_share = 0.25
    with pytest.raises(ExactSamplingError, match=r"25,000.*max_events.*approximate='auto'"):
        simulator.exact_draw(np.random.default_rng(0), (300.0, 0.5))
    assert 25_000 <= effort.work <= 3 * 25_000 and effort.cost > 0


def test_the_default_budget_grows_with_the_pattern():
    assert len(draws(StraussFamily(0.002, UNIT), (60_000, 0.5), 1)[0]) > 40_000


def flows(family, starts, params):
    """Return statistics that change sign with the direction of time, for one move from each."""
    rng = np.random.default_rng(3)
    ends = [family.simulator(()).transition.move(rng, x, params) for x in starts]
    (n, s), (n_new, s_new) = summaries(family, starts).T, summaries(family, ends).T
    edges = [((n == k) & (n_new == k + 1)) * 1 - ((n == k + 1) & (n_new == k)) for k in range(5)]
    return np.transpose([n_new - n, s_new - s, n * s_new - n_new * s, *edges])


@pytest.mark.parametrize("params", [(4.0, 0.0), (5.0, 0.3), (3.0, 1.0)])
def test_the_move_is_in_detailed_balance(params):
    family = StraussFamily(0.4, OFFSET)
    starts = by_rejection(family, *params, 3000, np.random.default_rng(4))
    assert z_of_zero_mean(flows(family, starts, params)) < Z
    assert z_of_zero_mean(flows(family, starts, (1.3 * params[0], params[1]))) > Z


def test_twenty_moves_from_the_swedish_pines_stand_in_for_an_exact_draw(data_dir):
    family, params = StraussFamily(6.99, PLOT), (0.028, 0.15)
    pines = family.read_data(pd.read_csv(data_dir / "swedish_pines.csv"))
    assert family.statistics(pines) == {"points": 71, "close_pairs": 12}
    rng, ends = np.random.default_rng(5), []
    for _ in range(600):
        x = pines
        for _ in range(20):
            x = family.simulator(()).transition.move(rng, x, params)
        ends.append(x)
    exact = draws(family, params, 600)
    assert z_of_zero_mean(summaries(family, ends) - summaries(family, exact)) < Z


def test_the_length_of_a_move_ignores_the_pattern_and_leaves_it_unchanged():
    family, rng, work = StraussFamily(0.05, UNIT), np.random.default_rng(0), set()
    for n in (0, 5, 500):
        x, effort = rng.random((n, 2)), Effort()
        before = x.copy()
        Simulator(family, (), effort).transition.move(rng, x, (100.0, 0.0))
        np.testing.assert_array_equal(x, before)
        work.add(effort.work)
    assert len(work) == 1


@pytest.mark.parametrize("radius", [1e-9, 0.03, 0.25, 5])
def test_close_pairs_match_a_count_of_all_pairs(radius):
    x = np.random.default_rng(6).uniform(*np.transpose(OFFSET), (300, 2))
    x = np.vstack([x, x[:1], [[-3, 10], [-1, 10.5], [-1.25, 10.5]]])
    expected = {"points": 304, "close_pairs": (pdist(x) < radius).sum()}
    assert StraussFamily(radius, OFFSET).statistics(x) == expected


def test_log_density_at_the_edges_of_its_domain():
    family, x = StraussFamily(0.25, UNIT), [[0, 0], [0.25, 0], [0.3, 0]]
    assert family.log_density(x, 5, 0.5) == pytest.approx(3 * math.log(5) + math.log(0.5))
    assert family.log_density(x, 5, 0) == -math.inf
    assert family.log_density(x[:2], 5, 0) == pytest.approx(2 * math.log(5))
    assert family.log_density([], 5, 0) == 0
    assert family.sample(np.random.default_rng(0), 1e-300, 0.5).shape == (0, 2)


def test_the_pseudo_likelihood_matches_a_closed_form():
    family, r = StraussFamily(0.2, UNIT), 0.2
    disc, lens = math.pi * r**2, (2 * math.pi / 3 - math.sqrt(3) / 2) * r**2
    pair = np.array([[0.4, 0.5], [0.6 - 1e-9, 0.5]])
    integral = 1 - (2 * disc - lens) + 0.5 * 2 * (disc - lens) + 0.25 * lens
    # The grid misjudges each area by a few of its 17,000 cells.
    for x, expected in [
        (pair, 2 * math.log(5) - 10 * integral),
        (pair[:1], math.log(10) - 10 * (1 - 0.5 * disc)),
        (pair[:0], -10),
    ]:
        assert family.log_pseudo_likelihood(x, (10.0, 0.5)) == pytest.approx(expected, abs=0.01)


def test_containers_and_padding_give_the_same_pattern():
    family, x = StraussFamily(0.05, UNIT), np.random.default_rng(0).random((5, 2))
    padded = np.vstack([x, np.full((3, 2), np.nan)])
    forms = [
        x.tolist(),
        np.asfortranarray(x),
        pd.DataFrame(x),
        padded,
        np.ma.masked_invalid(padded),
    ]
    for form in forms:
        np.testing.assert_array_equal(family.read_data(form), x)
    assert family.statistics(padded[5:]) == {"points": 0, "close_pairs": 0}


def test_a_pickled_family_repeats_the_draws():
    family = StraussFamily(0.05, UNIT)
    copy = pickle.loads(pickle.dumps(family))
    assert (copy.radius, copy.window) == (0.05, UNIT)
    np.testing.assert_array_equal(draws(family, (80, 0.4), 1), draws(copy, (80, 0.4), 1))
    old = StraussFamily.__new__(StraussFamily)
    old.__setstate__({"radius": 0.05, "window": UNIT, "max_events": None})
    np.testing.assert_array_equal(draws(family, (80, 0.4), 1), draws(old, (80, 0.4), 1))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([[0, 0], [0.5, 1.5], [2, 2]], r"\(0.5, 1.5\) at index 1, outside the window"),
        ([[np.inf, 0]], "index 0, outside"),
        ([[0, 0], [np.nan, np.nan], [1, 1]], "index 1, with a missing coordinate"),
        ([[0, 0], [0.5, np.nan]], "index 1, with a missing coordinate"),
        (np.zeros((2, 5)), r"shape \(2, 5\), not \(n, 2\)"),
        ([["a", "b"]], "not numbers"),
    ],
)
def test_bad_patterns_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        StraussFamily(0.05, UNIT).statistics(x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"radius": 0}, "radius must be a positive"),
        ({"radius": [[1, 2]]}, "radius must be a scalar or a vector"),
        ({"radius": [2, 1]}, "radii must increase"),
        ({"radius": [1, 2], "hard_core": 1.5}, "between 0 and the radius, 1,"),
        ({"window": (0, 1, 0, 1)}, "window is"),
        ({"window": ((1, 0), (1, 0))}, "x0 < x1"),
        ({"window": ((0, np.inf), (0, 1))}, "finite"),
        ({"max_events": 0}, "max_events must be at least"),
        ({"max_events": 2**31}, "max_events must be at most"),
    ],
)
def test_bad_options_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        StraussFamily(**{"radius": 0.1, "window": UNIT, **arguments})


@pytest.mark.parametrize(
    ("params", "size", "message"),
    [
        ((-1, 0.5), None, "beta must be finite and at least 0"),
        ((10, 1.2), None, "gamma must be between 0 and 1, not 1.2"),
        ((10, np.nan), None, "gamma must be"),
        (([10, 20], 0.5), None, "beta must be a scalar"),
        ((10, 0.5), 3, "size must be empty"),
    ],
)
def test_bad_parameters_are_refused(params, size, message):
    with pytest.raises(ValueError, match=message):
        StraussFamily(0.1, UNIT).sample(np.random.default_rng(0), *params, size=size)
