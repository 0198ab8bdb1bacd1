"""The stated error of an estimated log likelihood covers its real one."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_exchange.comparison.observations import Observations
from pymc_exchange.distributions.symbolic import family_of
from tests import oracles


@pytest.mark.parametrize(("known", "runs"), [(None, 60), (0.0, 12)], ids=["pool", "line and pool"])
def test_the_error_covers_the_elpd_and_a_draws_summed_log_likelihood(known, runs):
    """Normal observations with f = exp(mean x), for which log Z is mean^2 / 2."""
    rng = np.random.default_rng(0)
    family = family_of(1, None, lambda g, m, n: g.normal(m, 1, n), None, None, np.array, "()->()")
    x = rng.normal(0.5, 1, 200)
    means = x.mean() + stats.norm.ppf(oracles.midpoints(0, 1, 20)) / len(x) ** 0.5
    right, sums, elpds = np.outer(means, x) - means[:, None] ** 2 / 2, [], []
    for _ in range(runs):
        rows = Observations(rng, family, "y", x, [(mean,) for mean in means], 300)
        [at] = rows.centre if known is None else [known]
        found, error = rows.log_likelihoods((at,), np.full(len(x), at**2 / 2))
        assert error < 0.5
        sums.append(np.mean((found - right).sum(axis=1) ** 2) / error**2)
        elpds.append((logsumexp(-right, axis=0) - logsumexp(-found, axis=0)).sum() ** 2 / error**2)
    # An error that is estimated from eight parts makes each about the square of a t with 7 degrees.
    mean, variance = stats.f(1, 7).stats()
    assert max(np.mean(sums), np.mean(elpds)) < mean + oracles.Z_LIMIT * (variance / runs) ** 0.5
    assert np.mean(sums) > stats.chi2(runs).ppf(oracles.P_LIMIT) / runs  # nor is it far too large
