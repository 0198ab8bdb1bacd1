import decimal
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import gammaln

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.counts.com_poisson import COMPoissonFamily, read_counts
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.simulator import Simulator

pytestmark = pytest.mark.no_pymc

FAMILY = COMPoissonFamily()
DRAWS = 200_000
LEVEL = 1e-5  # The chance that a right sampler fails one comparison.


def series(mu, nu):
    """Return counts and their probabilities, from the ratios of successive terms."""
    reach = 30 + 10 * math.sqrt(mu / nu) + 40 / nu
    counts = np.arange(max(0, int(mu - reach)), int(mu + reach))
    log_terms = np.append(0, np.cumsum(nu * (math.log(mu) - np.log(counts[1:]))))
    terms = np.exp(log_terms - log_terms.max())
    return counts, terms / terms.sum()


def p_value(draws, counts, probabilities):
    """Pearson's test, on cells that reach well into both tails."""
    cdf = np.cumsum(probabilities)
    levels = [2e-4, 2e-3, *np.linspace(0.02, 0.98, 49), 0.998, 0.9998]
    cuts = np.searchsorted(cdf, levels)
    cuts = np.unique([*cuts, *np.maximum(cuts - 1, 0)])
    cuts = cuts[(cdf[cuts] > 1e-4) & (cdf[cuts] < 1 - 1e-4)]
    cuts = cuts[np.diff(cdf[cuts], prepend=0) > 1e-4]
    observed = np.bincount(np.searchsorted(counts[cuts], draws), minlength=cuts.size + 1)
    return stats.chisquare(observed, np.diff([0, *cdf[cuts], 1]) * len(draws)).pvalue


@pytest.mark.parametrize(
    ("mu", "nu"),
    [
        *[(mu, nu) for mu in (0.3, 1.0, 2.5, 20.0, 255.5) for nu in (1e-4, 0.05, 0.6, 2.7)],
        (1e-300, 1e-4),
        (1e-300, 0.005),
        (0.95, 50.0),
        (3.0, 50.0),
        (7.0, 1e4),
        (7.0005, 1e4),
        *[(499_999.5, nu) for nu in (1e-4, 0.05, 1.0, 50.0, 1e4)],
        (1e12, 1e4),
    ],
)
def test_draws_match_the_summed_series(mu, nu):
    draws = FAMILY.sample(np.random.default_rng(1), mu, nu, size=DRAWS)
    assert p_value(draws, *series(mu, nu)) > LEVEL


@pytest.mark.parametrize(("mu", "nu"), [(20.0, 1.05), (20.2, 1.0)])
def test_a_slightly_wrong_sampler_fails_that_comparison(mu, nu):
    draws = FAMILY.sample(np.random.default_rng(1), mu, nu, size=DRAWS)
    assert p_value(draws, *series(20.0, 1.0)) < LEVEL


@pytest.mark.parametrize("mu", [0.01, 4.0, 1000.0])
def test_nu_of_one_is_poisson(mu):
    draws = FAMILY.sample(np.random.default_rng(2), mu, 1, size=DRAWS)
    counts = np.arange(2000)
    assert p_value(draws, counts, stats.poisson.pmf(counts, mu)) > LEVEL


@pytest.mark.parametrize("nu", [1e-4, 0.05, 1.0, 50.0])
@pytest.mark.parametrize("mu", [1e12, 1e15])
def test_huge_counts_match_the_normal_limit(mu, nu):
    # The skewness is at most 1e-4, far below what this many draws can see.
    draws = FAMILY.sample(np.random.default_rng(3), mu, nu, size=DRAWS)
    assert stats.kstest((draws - mu) / math.sqrt(mu / nu), "norm").pvalue > LEVEL


def test_each_cell_has_its_own_parameters_and_is_independent():
    mu, nu = np.array([[0.7], [30.0]]), np.array([0.3, 2.0])
    draws = FAMILY.sample(np.random.default_rng(4), mu, nu, size=(50_000, 2, 2))
    for i, j in np.ndindex(2, 2):
        assert p_value(draws[:, i, j], *series(mu[i, 0], nu[j])) > LEVEL
    correlations = np.corrcoef(draws.reshape(-1, 4).T)[np.triu_indices(4, 1)]
    assert np.abs(correlations).max() < 4.5 / math.sqrt(len(draws))


def test_every_extreme_gives_a_draw_or_an_error():
    rng = np.random.default_rng(5)
    extremes = [5e-324, 1e-300, 1e-15, 1e-8, 1.0, 3.0, 300.5, 1e8, 8e15, 1e16, 1e300, 1.7e308]
    for mu in extremes:
        for nu in extremes:
            try:
                draws = FAMILY.sample(rng, mu, nu, size=20)
            except ExactSamplingError:
                assert mu > 1e15 or nu < 1e-14
            else:
                assert ((draws >= 0) & (draws < 2**53)).all()
                assert nu * max(mu, 1) < 1e300 or np.abs(draws - mu).max() <= 1 + 1e-7 * mu


def test_counts_too_large_for_a_float_are_an_error():
    effort = Effort()
    with pytest.raises(ExactSamplingError, match=r"mu = 1e\+17 \(at index 1\).*prior"):
        Simulator(FAMILY, (2,), effort).exact_draw(
            np.random.default_rng(0), (np.array([1, 1e17]), 1.0)
        )
    assert effort.work == 2 and effort.cost > 0


def test_log_density_follows_the_formula():
    y = np.array([[0, 1, 17], [255, 256, 4000]])
    mu, nu = np.array([1e-300, 254.0, 3990.0]), np.array([[0.4], [2.0]])
    expected = (nu * (y * np.log(mu) - gammaln(y + 1))).sum()
    assert FAMILY.log_density(y, mu, nu) == pytest.approx(expected, rel=1e-13)
    assert FAMILY.log_density(3, 1e300, 1) == pytest.approx(3 * math.log(1e300) - math.log(6))
    assert FAMILY.log_density([5, 5], 1e-300, 1e308) == -math.inf


@pytest.mark.parametrize("mu", [5e5, 1e12])
def test_the_exchange_ratio_survives_cancellation(mu):
    y, w, mu_new = int(mu) + 700, int(mu) - 300, mu + math.sqrt(mu)
    with decimal.localcontext(prec=50):
        exact = float((y - w) * (decimal.Decimal(mu_new) / decimal.Decimal(mu)).ln())
    log_f = FAMILY.log_density
    ratio = log_f(y, mu_new, 1) - log_f(y, mu, 1) + log_f(w, mu, 1) - log_f(w, mu_new, 1)
    assert abs(ratio - exact) < 4 * np.spacing(mu)  # Each of the four terms is about mu.


def test_the_pseudo_likelihood_peaks_near_the_truth():
    y = FAMILY.sample(np.random.default_rng(6), 40.0, 2.0, size=5000)
    best = minimize(
        lambda z: -FAMILY.log_pseudo_likelihood(y, tuple(np.exp(z))), [3, 0], method="Nelder-Mead"
    )
    # The double Poisson's mu is the mean, and nu has a relative error of sqrt(2 / n) = 0.02.
    assert math.exp(best.x[0]) == pytest.approx(y.mean(), rel=1e-3)
    assert math.exp(best.x[1]) == pytest.approx(2.0, rel=0.08)


def test_shapes_types_and_seeds():
    rng = np.random.default_rng
    scalar = FAMILY.sample(rng(0), 3, 1)
    assert isinstance(scalar, np.ndarray) and scalar.shape == () and scalar.dtype == np.int64
    assert FAMILY.sample(rng(0), [[1], [2]], [1, 2, 3]).shape == (2, 3)
    assert FAMILY.transition(rng(0), [[1, 2]], 3, 1).shape == (1, 2)
    assert FAMILY.log_density([], 3, 1) == 0
    copy = pickle.loads(pickle.dumps(FAMILY))
    np.testing.assert_array_equal(
        FAMILY.sample(rng(1), 9, 0.5, size=50), copy.sample(rng(1), np.full(50, 9), [0.5])
    )


@pytest.mark.parametrize(
    "data",
    [
        [200, 0, 255],
        np.array([200, 0, 255], np.uint8),
        np.array([200, 0, 255], np.float32),
        pd.Series([200, 0, 255], dtype="Int64"),
    ],
)
def test_any_container_gives_the_same_statistics(data):
    expected = {"total": 455, "log_factorials": math.lgamma(201) + math.lgamma(256)}
    assert FAMILY.statistics(data) == pytest.approx(expected)


def test_missing_counts_are_kept_for_a_model_and_refused_by_the_family():
    data = pd.Series([1, pd.NA, 3], dtype="Int64")
    np.testing.assert_array_equal(read_counts(data, "y"), [1, np.nan, 3])
    with pytest.raises(ValueError, match=r"index 1.*complete data"):
        FAMILY.log_density(data, 1, 1)


@pytest.mark.parametrize("value", [-1, 0.5, np.inf, 2.0**53])
def test_what_is_no_count_is_refused_with_its_index(value):
    with pytest.raises(ValueError, match=r"bids has the value .* at index \(1, 0\).*whole"):
        read_counts([[1, 2], [value, value]], "bids")


@pytest.mark.parametrize(
    ("params", "size", "error", "message"),
    [
        ((-1, 1), None, ValueError, "mu must be finite and at least 0, not -1"),
        ((1, 0), None, ValueError, "nu must be finite and positive, not 0"),
        ((1, [1, np.nan]), None, ValueError, r"nu must be .* nan \(at index 1\)"),
        ((np.inf, 1), None, ValueError, "mu must be"),
        (([1, 2], [1, 2, 3]), None, ValueError, r"\(2,\) and nu has shape \(3,\)"),
        (([1, 2], 1), 3, ValueError, r"mu has shape \(2,\).*\(3,\)"),
        ((1,), None, TypeError, "mu and nu"),
        (("many", 1), None, TypeError, "mu must be a number"),
    ],
)
def test_bad_parameters_are_refused(params, size, error, message):
    with pytest.raises(error, match=message):
        FAMILY.sample(np.random.default_rng(0), *params, size=size)
