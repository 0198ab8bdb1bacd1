"""Small models that several test files share."""

import numpy as np
import pymc as pm

import pymc_exchange as px
from tests import oracles

GRID = px.lattice((3, 4))
FIELD = np.array([[1, 1, -1, -1], [1, 1, 1, -1], [-1, 1, 1, 1]])
J_GRID, H_GRID = np.meshgrid(oracles.midpoints(0, 1), oracles.midpoints(-1, 1), indexing="ij")
UNIT = {"radius": 0.1, "window": ((0, 1), (0, 1))}
STEPS = [px.ExchangeStep, px.SAVMStep, px.MAVMStep]


def ising_model(y=FIELD, graph=GRID, **options):
    """The paper's priors on an Ising model."""
    with pm.Model() as model:
        J, h = pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1)
        px.Ising("y", J, h, graph=graph, observed=y, **options)
    return model


def assert_ising_posterior(idata, log_likelihood=None, graph=GRID, **options):
    if log_likelihood is None:
        log_likelihood = oracles.is_state(graph, FIELD)
    weights = oracles.ising_grid_posterior(graph, log_likelihood, J_GRID, H_GRID)
    for name, values in (("J", J_GRID), ("h", H_GRID)):
        right = oracles.moments(values, weights)
        oracles.assert_posterior(idata["posterior"][name], *right, **options)


def gaussian_log_density(x, theta):
    return -0.5 * theta * (x**2).sum()


def gaussian_sampler(rng, theta):
    return rng.normal(0, theta**-0.5, size=1)


GAUSSIAN = {
    "log_density": gaussian_log_density,
    "sampler": gaussian_sampler,
    "observed": np.array([1.0]),
}
#: The mean and sd of Gamma(1.5, rate 1.5).
GAUSSIAN_POSTERIOR = (1.0, 1.5**-0.5)


def gaussian_model():
    """The precision of one Normal observation: the paper's section 5."""
    with pm.Model() as model:
        pm.Gamma("theta", 1, 1)
    return model


def failing_above(limit, calls=None):
    """The Gaussian callables, with a sampler that runs out of budget above a limit."""

    def sampler(rng, theta):
        if calls is not None:
            calls.append(theta)
        if theta > limit:
            raise px.ExactSamplingError("out of budget")
        return gaussian_sampler(rng, theta)

    return GAUSSIAN | {"sampler": sampler}
