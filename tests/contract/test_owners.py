"""Who may move a variable."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import BlockedStep, Competence

import pymc_exchange as px
from tests import oracles
from tests.models import GAUSSIAN, gaussian_model, ising_model

pytestmark = pytest.mark.pymc6


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize(
    "rival",
    [
        pm.Metropolis,
        pm.Slice,
        pm.DEMetropolis,
        lambda: px.ExchangeStep(**GAUSSIAN | {"observed": np.array([2.0])}),
    ],
)
def test_a_step_that_ignores_the_callables_is_refused(rival, cores):
    with gaussian_model(), pytest.raises(ValueError, match="also moves theta"):
        oracles.sample(5, step=[px.ExchangeStep(**GAUSSIAN), rival()], cores=cores, chains=4)


@pytest.mark.slow
def test_two_steps_may_share_the_same_likelihood():
    twin = GAUSSIAN | {"log_density": lambda x, theta: -0.5 * theta * x[0] ** 2}
    with gaussian_model():
        idata = oracles.sample(step=[px.ExchangeStep(**GAUSSIAN), px.MAVMStep(**twin)])
    oracles.assert_posterior(idata["posterior"]["theta"], 1.0)


def test_an_auxiliary_density_has_its_variables_to_itself():
    with ising_model(), pytest.raises(ValueError, match="cannot be refreshed"):
        savm = px.SAVMStep(auxiliary_density=lambda x, J, h: -12 * np.log(2))
        oracles.sample(5, step=[px.ExchangeStep(), savm])


def test_a_prior_that_only_its_own_step_knows_is_refused(monkeypatch):
    class Trees(BlockedStep):
        competence = staticmethod(lambda var, has_grad: Competence.IDEAL)

    with pm.Model() as model:
        f = pm.CustomDist("f", logp=lambda value: pt.zeros_like(value), shape=2)
        px.COMPoisson("y", pt.exp(f + pm.Normal("b")), 1.0, observed=[1, 2])
        monkeypatch.setattr(pm.step_methods, "STEP_METHODS", [Trees])
        assert px.ExchangeStep([model["b"]]).vars == [model.rvs_to_values[model["b"]]]
        with pytest.raises(ValueError, match="'f' has a prior that only Trees"):
            px.ExchangeStep()
