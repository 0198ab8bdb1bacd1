"""Variables that stick."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GRID

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


@pytest.mark.slow
def test_a_multinomial_parent_moves():
    with pm.Model():
        px.COMPoisson("y", pm.Multinomial("n", 6, [0.5, 0.2, 0.3])[0] + 0.5, 1.0, observed=[5, 6])
        draws = oracles.sample()["posterior"]["n"]
    k = np.arange(7)
    weights = stats.binom.pmf(k, 6, 0.5) * stats.poisson.pmf([[5], [6]], k + 0.5).prod(axis=0)
    mean = weights @ k / weights.sum()
    oracles.assert_posterior(draws[..., 0], mean)
    oracles.assert_posterior(draws[..., 1], 0.4 * (6 - mean))


def test_a_parent_on_a_constraint_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="'h' lies on a constraint"):
        h = pm.ZeroSumNormal("h", shape=3, default_transform=None)
        px.Potts("y", 0.2, h, q=3, graph=GRID, observed=FIELD + 1)
        px.ExchangeStep()


def test_a_variable_that_never_moved_is_a_problem():
    with pm.Model():
        b = pm.Normal("b", shape=2)
        px.Ising("y", 0.2, b.sum(), graph=GRID, observed=FIELD)
        step = px.ExchangeStep(proposal=lambda rng, z: (z + rng.normal() * np.eye(2)[0], 0.0))
        assert any("b never moved" in p for p in px.diagnose(oracles.sample(step=step)).problems)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [pm.Normal, pm.LogNormal])
def test_imputed_pixels_do_not_hold_the_field(likelihood):
    graph, states, y = px.lattice(4), oracles.all_states(4), np.array([1.0, np.nan, np.nan, np.nan])
    with pm.Model():
        x = px.Ising("x", 0.5, graph=graph)
        likelihood("z", x, 0.05, observed=y if likelihood is pm.Normal else np.exp(y))
        posterior = oracles.sample(400, tune=100)["posterior"]
    weights = oracles.normalise(oracles.ising_log_f(graph, states, 0.5, 0) + 400 * states[:, 0])
    oracles.assert_posterior(posterior["x"][..., 2], weights @ states[:, 2], least_ess=500)
    z = posterior["z"].values if likelihood is pm.Normal else np.log(posterior["z"].values)
    oracles.assert_posterior((z - posterior["x"].values)[..., 3], 0, 0.05)


@pytest.mark.parametrize(
    "step",
    [
        lambda: px.SAVMStep(updates_per_draw=4),
        lambda: px.MAVMStep(theta_hat=[2.0], updates_per_draw=1),
        lambda: px.SAVMStep(auxiliary_density=lambda x, t: -3 * np.log(4)),
    ],
)
def test_auxiliary_methods_refuse_a_support_that_moves(step):
    with pm.Model(), pytest.raises(ValueError, match="Use ExchangeStep"):
        px.Intractable(
            "y",
            pm.Uniform("t", 0, 4),
            log_density=lambda x, t: 0.0 if x.max() <= t else -np.inf,
            sampler=lambda rng, t: rng.uniform(0, t, 3),
            observed=[0.3, 0.9, 1.0],
        )
        oracles.sample(100, step=step())
