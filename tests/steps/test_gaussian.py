"""The paper's section 5, through the callable form."""

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_exchange as px
from tests import oracles
from tests.models import GAUSSIAN, GAUSSIAN_POSTERIOR, STEPS, gaussian_model


def from_posterior(rng, z):
    """Propose log theta from the exact posterior."""
    new = np.log(rng.gamma(1.5, 1 / 1.5, size=1))
    return new, float((1.5 * (z - new) - 1.5 * (np.exp(z) - np.exp(new)))[0])


def walk(rng, z):
    """Walk on theta itself, with width 0.1."""
    theta = np.exp(z) + 0.1 * rng.standard_normal(1)
    return (np.log(theta), float(z[0] - np.log(theta[0]))) if theta[0] > 0 else (z, -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "options"),
    [(step, {}) for step in STEPS]
    + [
        (px.ExchangeStep, {"bridges": 3}),
        (px.MAVMStep, {"bridges": 3, "theta_hat": [1.5]}),
        (
            px.SAVMStep,
            {"auxiliary_density": lambda x, theta: -0.5 * x @ x - 0.5 * np.log(2 * np.pi)},
        ),
        (
            px.SAVMStep,
            {"auxiliary_density": lambda x, t: -np.abs(x[0]) * t**0.5 + np.log(t**0.5 / 2)},
        ),
    ],
)
def test_every_method_gives_the_conjugate_posterior(step, options):
    with gaussian_model():
        idata = oracles.sample(1500, step=step(**GAUSSIAN, **options))
    theta = idata["posterior"]["theta"].values
    oracles.assert_posterior(theta, *GAUSSIAN_POSTERIOR, least_ess=500)
    oracles.assert_posterior(stats.gamma.cdf(theta, 1.5, scale=1 / 1.5), 0.5, 12**-0.5)
    assert idata["sample_stats"]["exchange_exact"].all()


def test_a_wrong_sampler_fails_that_test():
    variance_for_sd = GAUSSIAN | {"sampler": lambda rng, theta: rng.normal(0, 1 / theta, size=1)}
    with gaussian_model():
        idata = oracles.sample(1500, step=px.ExchangeStep(**variance_for_sd))
    with pytest.raises(AssertionError, match="against"):
        oracles.assert_posterior(idata["posterior"]["theta"], *GAUSSIAN_POSTERIOR)


# The mean of min(1, a) at equilibrium, known to 0.001, for theta_hat = 0.1, 0.3, 1, 3 and 10.
AUXILIARY_RATES = {
    0: (0.427, 0.631, 0.724, 0.539, 0.317),
    1: (0.501, 0.699, 0.778, 0.608, 0.384),
    2: (0.550, 0.739, 0.808, 0.651, 0.431),
    10: (0.712, 0.848, 0.888, 0.781, 0.603),
    100: (0.894, 0.947, 0.961, 0.919, 0.837),
}
RATES = [
    *(
        (from_posterior, k, None, r)
        for k, r in zip(AUXILIARY_RATES, (0.762, 0.807, 0.832, 0.901, 0.965), strict=True)
    ),
    *(
        (walk, k, None, r)
        for k, r in zip(AUXILIARY_RATES, (0.925, 0.932, 0.934, 0.940, 0.942), strict=True)
    ),
    *(
        (walk, k, 1.0, r)
        for k, r in zip(AUXILIARY_RATES, (0.754, 0.794, 0.816, 0.877, 0.928), strict=True)
    ),
    *(
        (from_posterior, k, theta_hat, rate)
        for k, rates in AUXILIARY_RATES.items()
        for theta_hat, rate in zip((0.1, 0.3, 1.0, 3.0, 10.0), rates, strict=True)
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("proposal", "bridges", "theta_hat", "rate"), RATES)
def test_acceptance_rates_match_figures_4_to_6(proposal, bridges, theta_hat, rate):
    """Each move starts from a fresh draw of the posterior, so that no chain has to mix."""
    options = GAUSSIAN | {"proposal": proposal, "rng": 1}
    with gaussian_model():
        if theta_hat is None:
            step = px.ExchangeStep(bridges=bridges, **options)
        elif bridges == 0:
            step = px.SAVMStep(theta_hat=[theta_hat], **options)
        else:
            step = px.MAVMStep(bridges=bridges, theta_hat=[theta_hat], **options)
    step.stop_tuning()
    starts = np.log(np.random.default_rng(2).gamma(1.5, 1 / 1.5, 60_000 // (10 + bridges)))
    rates = np.array(
        [step.step({"theta_log__": np.array(z)})[1][0]["exchange_accept"] for z in starts]
    )
    assert abs(rates.mean() - rate) < 0.001 + oracles.Z_LIMIT * rates.std() / np.sqrt(len(rates))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "options", "rate"),
    [
        (px.ExchangeStep, {"bridges": 0}, 0.762),
        (px.SAVMStep, {"theta_hat": [1.0]}, 0.724),
        (px.MAVMStep, {"theta_hat": [1.0], "bridges": 2}, 0.808),
    ],
)
def test_a_running_chain_reaches_those_rates(step, options, rate):
    with gaussian_model():
        idata = oracles.sample(4000, step=step(proposal=from_posterior, **GAUSSIAN, **options))
    stats = idata["sample_stats"]
    assert oracles.z_of_mean(stats["exchange_accept"], rate, slack=0.001) < oracles.Z_LIMIT
    fresh_bridges = 0 if "transition" in options else options.get("bridges", 0)
    assert (stats["exchange_draws"] == 1 + fresh_bridges).mean() > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_vector_parameters_and_numba_callables(step):
    y = np.array([[0.5, -1.0, 2.0], [1.0, 0.2, -0.5]])
    log_density = numba.njit(lambda x, theta: -0.5 * (theta * x**2).sum())
    sampler = numba.njit(lambda rng, theta: rng.standard_normal((2, 3)) / np.sqrt(theta))
    with pm.Model():
        theta = pm.Gamma("theta", 4, 2, shape=3)
        idata = oracles.sample(
            500, step=step([theta], log_density=log_density, sampler=sampler, observed=y)
        )
    for k, rate in enumerate(2 + (y**2).sum(axis=0) / 2):
        oracles.assert_posterior(idata["posterior"]["theta"][..., k], 5 / rate, 5**0.5 / rate)


@pytest.mark.slow
def test_a_simplex_transform_and_data_that_is_no_array():
    with pm.Model():
        p = pm.Dirichlet("p", np.ones(3))
        step = px.ExchangeStep(
            params=[7 * p],
            log_density=lambda x, weights: sum(n * np.log(weights[k]) for k, n in x.items()),
            sampler=lambda rng, weights: dict(
                enumerate(rng.multinomial(9, weights / weights.sum()))
            ),
            observed={0: 6, 1: 3, 2: 0},
        )
        idata = oracles.sample(500, step=step)
    for k, count in enumerate((7, 4, 1)):
        right = stats.beta(count, 12 - count)
        oracles.assert_posterior(idata["posterior"]["p"][..., k], right.mean(), right.std())


@pytest.mark.slow
@pytest.mark.parametrize("bridges", [0, 2])
def test_a_support_that_depends_on_the_parameter(bridges):
    with pm.Model():
        pm.Pareto("top", alpha=6, m=0.5, initval=2.0)
        step = px.ExchangeStep(
            log_density=lambda x, top: 0.0 if x.max() < top else -np.inf,
            sampler=lambda rng, top: rng.uniform(0, top, 3),
            observed=np.array([0.2, 1.0, 0.7]),
            bridges=bridges,
        )
        idata = oracles.sample(step=step)
    oracles.assert_posterior(np.log(idata["posterior"]["top"]), 1 / 9, 1 / 9)
