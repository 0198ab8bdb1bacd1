"""Limits, and the end of floating point."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import gammaln

import pymc_exchange as px
from tests import oracles
from tests.models import GRID, UNIT

pytestmark = pytest.mark.pymc6


@pytest.mark.slow
def test_zero_inflation_by_a_discrete_parent():
    y, mu, k = np.array([0, 0, 0, 4, 3, 5]), oracles.midpoints(1, 6), np.arange(60)
    with pm.Model():
        z = pm.Bernoulli("z", 0.7, shape=6)
        px.COMPoisson("y", z * pm.Uniform("mu", 1, 6), 2.0, observed=y)
        idata = oracles.sample(600)
    pmf = oracles.normalise(2 * (np.log(mu)[:, None] * k - gammaln(k + 1)), axis=1)
    weights = (0.7 * pmf[:, y] + 0.3 * (y == 0)).prod(axis=1)
    oracles.assert_posterior(
        idata["posterior"]["mu"], *oracles.moments(mu, weights / weights.sum())
    )


def test_a_strauss_process_may_be_switched_off():
    with pm.Model():
        px.Strauss("y", 1.5 * pm.Bernoulli("on", 0.5), 1.0, observed=np.empty((0, 2)), **UNIT)
        oracles.assert_posterior(oracles.sample()["posterior"]["on"], 1 / (1 + np.exp(1.5)))


def test_a_row_without_exposure_adds_nothing():
    with pm.Model():
        px.COMPoisson("y", pm.Gamma("mu", 2, 1) * np.array([1, 0, 2]), 1.0, observed=[2, 0, 3])
        oracles.assert_posterior(oracles.sample()["posterior"]["mu"], 7 / 4, 7**0.5 / 4)


def by_rate(y):
    nu = pt.exp(pm.Normal("log_nu", -6, 0.5))
    px.COMPoisson("y", pt.exp(-1 / nu), nu, observed=y)


@pytest.mark.parametrize(
    "make",
    [
        lambda: by_rate([0, 2, 1]),
        lambda: by_rate([0, 0, 0]),
        lambda: px.Ising(
            "y", 0.1, pt.log(pm.Bernoulli("k", 0.6)), graph=GRID, observed=np.zeros((3, 4))
        ),
        lambda: px.Ising(
            "y", pm.LogNormal("J", 0, 200, initval=1e45), graph=GRID, observed=np.ones((3, 4))
        ),
    ],
)
def test_a_posterior_that_floating_point_cuts_off_is_announced(make):
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="underflow or overflow"):
        make()
        idata = oracles.sample(100, tune=100, chains=1)
    assert any("underflow" in problem for problem in px.diagnose(idata).problems)


def test_a_tiny_parameter_that_acts_as_zero_is_not():
    with pm.Model():
        mu = pm.Gamma("mu", 2, 1) * np.array([1, 1e-200])
        px.COMPoisson("y", mu, 1.0, observed=[3, 0])
        assert not oracles.sample(50, tune=50)["sample_stats"]["exchange_rounding"].any()
