"""Randomness that is no variable of the model."""

import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from tests.models import FIELD, GAUSSIAN, GRID, ising_model

OTHER_MODEL = ising_model()


def batch():
    return pm.Minibatch(np.arange(50.0), batch_size=5)


@pytest.mark.parametrize(
    "make",
    [
        lambda mu: px.COMPoisson("y", mu, 1.0, observed=batch()),
        lambda mu: px.COMPoisson("y", mu * batch(), 1.0, observed=[1] * 5),
        lambda mu: px.COMPoisson("y", mu * pm.LogNormal.dist(), 1.0, observed=[1]),
        lambda mu: px.Ising("y", mu, OTHER_MODEL["h"], graph=GRID, observed=FIELD),
        lambda mu: (
            px.COMPoisson("y", mu, 1.0, observed=[1]),
            pm.Normal("other", mu, observed=batch(), total_size=50),
        ),
        lambda mu: px.Intractable(
            "y", mu, **GAUSSIAN | {"log_density": lambda x, t: np.random.default_rng().normal()}
        ),
    ],
)
def test_stray_randomness_is_refused(make):
    with pm.Model(), pytest.raises(ValueError, match="random"):
        make(pm.Gamma("mu", 2, 1))
        px.ExchangeStep()
