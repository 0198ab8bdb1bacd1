"""The family contract is enough for a newcomer: a few lines give a distribution that fits."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import i0

from pymc_exchange.distributions.codings import ArrayCoding
from pymc_exchange.distributions.variables import add_variable
from pymc_exchange.families.exponential import ExponentialFamily
from pymc_exchange.families.sampler import Sampler
from tests import oracles
from tests.models import STEPS

pytestmark = pytest.mark.lowest

ANGLES = np.array([0.3, -0.4, 1.1, 0.2, 2.5, -0.1])


class ByNumPy(Sampler):
    def draw(self, rng, params, budget_share):
        self.effort.add(len(ANGLES), 2000.0)
        return rng.vonmises(np.arctan2(*params[::-1]), np.hypot(*params), len(ANGLES))


class VonMises(ExponentialFamily):
    """Six angles, with log f = a sum(cos x) + b sum(sin x)."""

    param_names, statistic_names = ("a", "b"), ("cosines", "sines")
    samplers = (ByNumPy,)

    def summarise(self, x, params):
        return np.cos(x).sum(), np.sin(x).sum()


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_a_new_family_fits(step):
    with pm.Model():
        params = [pm.Normal("a"), pm.Normal("b")]
        add_variable("VonMises", ArrayCoding(VonMises(), None), params, "y", observed=ANGLES)
        posterior = oracles.sample(600, step=step())["posterior"]
    a, b = np.meshgrid(*[oracles.midpoints(-5, 5)] * 2)
    cosines, sines = VonMises().statistics(ANGLES).values()
    log_likelihood = a * cosines + b * sines - len(ANGLES) * np.log(i0(np.hypot(a, b)))
    weights = oracles.normalise(log_likelihood - (a**2 + b**2) / 2)
    for name, grid in (("a", a), ("b", b)):
        oracles.assert_posterior(posterior[name], *oracles.moments(grid, weights))
