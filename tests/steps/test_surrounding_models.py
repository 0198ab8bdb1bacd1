"""Intractable terms as ordinary building blocks, against enumeration."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pymc_exchange as px
from tests import oracles
from tests.models import (
    FIELD,
    GAUSSIAN,
    GAUSSIAN_POSTERIOR,
    GRID,
    H_GRID,
    J_GRID,
    STEPS,
    assert_ising_posterior,
    ising_model,
)

OTHER = np.array([[-1, 1, -1, -1], [-1, -1, -1, 1], [-1, -1, 1, 1]])


def log_likelihood(y, J, h):
    """Return log p(y given J, h) on GRID, for arrays of scalar parameters."""
    states = oracles.all_states(GRID.n)
    pairs = np.column_stack([oracles.ising_log_f(GRID, states, 1, 0), states.sum(axis=1)])
    cells, counts = np.unique(pairs, axis=0, return_counts=True)
    J, h = np.broadcast_arrays(J, h)
    log_z = logsumexp(J[..., None] * cells[:, 0] + h[..., None] * cells[:, 1], b=counts, axis=-1)
    return J * oracles.ising_log_f(GRID, y.ravel(), 1, 0) + h * y.sum() - log_z


def check(idata, weights, **grids):
    for name, values in grids.items():
        oracles.assert_posterior(idata["posterior"][name], *oracles.moments(values, weights))


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_every_method_matches_enumeration(step):
    with ising_model():
        assert_ising_posterior(oracles.sample(step=step()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        lambda J, h: [px.SAVMStep([J], theta_hat=[0.3, 0.1]), px.ExchangeStep([h])],
        lambda J, h: [px.MAVMStep([J], bridges=2), px.MAVMStep([h], theta_hat=[0.1])],
    ],
)
def test_kept_weights_are_refreshed_when_another_step_moves_a_parameter(steps):
    with ising_model() as model:
        assert_ising_posterior(oracles.sample(1500, step=steps(model["J"], model["h"])))


@pytest.mark.slow
def test_a_transition_of_ones_own_replaces_the_familys():
    family, calls = px.IsingFamily(GRID), []

    def transition(rng, x, J, h):
        calls.append(1)
        return family.sample(rng, J, h)

    with ising_model():
        idata = oracles.sample(400, step=px.ExchangeStep(transition=transition, bridges=1))
    assert_ising_posterior(idata)
    assert len(calls) > 800


def test_a_prior_that_allows_repulsion_and_replicates():
    with pm.Model():
        J = pm.Normal("J", 0, 0.5)
        px.Ising("y", J, 0.1, graph=GRID, observed=np.stack([FIELD, OTHER]))
        idata = oracles.sample()
    J = oracles.midpoints(-2, 2, 200)
    log_posterior = log_likelihood(FIELD, J, 0.1) + log_likelihood(OTHER, J, 0.1) - 2 * J**2
    check(idata, oracles.normalise(log_posterior), J=J)


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, px.MAVMStep])
def test_two_fields_with_a_shared_and_separate_parameters(step):
    with pm.Model():
        J, h = pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1, shape=2)
        px.Ising("a", J, h[0], graph=GRID, observed=FIELD)
        px.Ising("b", J, h[1], graph=GRID, observed=OTHER)
        idata = oracles.sample(600, step=step and step())
    a, b = (np.exp(log_likelihood(y, J_GRID, H_GRID)) for y in (FIELD, OTHER))
    for k, weights in enumerate([a * b.sum(1, keepdims=True), b * a.sum(1, keepdims=True)]):
        weights /= weights.sum()
        check(idata, weights, J=J_GRID)
        oracles.assert_posterior(idata["posterior"]["h"][..., k], *oracles.moments(H_GRID, weights))


@pytest.mark.parametrize("step", [None, px.SAVMStep])
@pytest.mark.slow
def test_a_hierarchy_with_nuts_and_a_random_prior_bound(step):
    with pm.Model():
        centre, top = pm.Normal("centre", 0, 0.5), pm.Uniform("top", 0.5, 1)
        J, h = pm.Uniform("J", 0, top), pm.Normal("h", centre, 0.3)
        px.Ising("y", J, h, graph=GRID, observed=FIELD)
        idata = oracles.sample(1500, step=step and step())
    assert "diverging" in idata["sample_stats"]
    J, h = J_GRID, 2 * H_GRID
    log_prior = np.log(-np.log(np.maximum(J, 0.5))) - h**2 / (2 * 0.34)
    weights = oracles.normalise(log_likelihood(FIELD, J, h) + log_prior)
    check(idata, weights, J=J, h=h)
    oracles.assert_posterior(idata["posterior"]["centre"], (weights * h).sum() * 0.25 / 0.34)


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, px.MAVMStep])
@pytest.mark.parametrize(
    ("parent", "prior"),
    [
        (lambda: pm.Bernoulli("k", 0.3), [0.7, 0.3, 0]),
        (lambda: pm.Categorical("k", [0.5, 0.2, 0.3]), [0.5, 0.2, 0.3]),
        (lambda: pm.Binomial("k", 2, 0.5), [0.25, 0.5, 0.25]),
    ],
)
def test_a_discrete_parent(parent, prior, step):
    couplings = np.array([0.0, 0.3, 0.6])
    with pm.Model():
        J = pt.as_tensor(couplings)[parent()]
        px.Ising("y", J, pm.Uniform("h", -1, 1), graph=GRID, observed=FIELD)
        idata = oracles.sample(600, step=step and step())
    h = H_GRID[:1]
    weights = np.exp(log_likelihood(FIELD, couplings[:, None], h)) * np.array(prior)[:, None]
    check(idata, weights / weights.sum(), k=np.arange(3)[:, None], h=h)


@pytest.mark.slow
@pytest.mark.parametrize("is_explicit", [False, True])
def test_unrelated_variables_get_their_usual_steps(is_explicit):
    with ising_model():
        flag, label = pm.Bernoulli("flag", 0.3), pm.Categorical("label", [0.2, 0.3, 0.5])
        pm.Normal("seen", flag, 1, observed=1.0)
        pm.Poisson("count", 3)
        steps = (
            [pm.BinaryGibbsMetropolis([flag]), pm.CategoricalGibbsMetropolis([label])]
            if is_explicit
            else None
        )
        idata = oracles.sample(step=steps)
    assert_ising_posterior(idata)
    right = 0.3 / (0.3 + 0.7 * np.exp(-0.5))
    for name, mean in (("flag", right), ("label", 1.3), ("count", 3)):
        oracles.assert_posterior(idata["posterior"][name], mean)


@pytest.mark.slow
def test_a_tractable_likelihood_and_a_potential_on_the_same_parameter():
    with ising_model() as model:
        pm.Normal("reading", model["h"], 0.4, observed=-0.5)
        pm.Potential("penalty", -2 * model["J"])
        idata = oracles.sample()
    extra = -2 * J_GRID - (H_GRID + 0.5) ** 2 / 0.32
    check(
        idata, oracles.normalise(log_likelihood(FIELD, J_GRID, H_GRID) + extra), J=J_GRID, h=H_GRID
    )


@pytest.mark.slow
def test_set_data_is_followed_even_by_a_step_made_before():
    with pm.Model(coords={"row": range(3), "column": list("abcd")}):
        data = pm.Data("data", OTHER > 0, dims=("row", "column"))
        J, h = pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1)
        px.Ising("y", J, h, graph=GRID, observed=data, dims=("row", "column"))
        step = px.ExchangeStep()
        assert_ising_posterior(oracles.sample(500, step=step), oracles.is_state(GRID, OTHER))
        pm.set_data({"data": FIELD > 0})
        idata = oracles.sample(500, step=step)
        predictive = pm.sample_posterior_predictive(idata, var_names=["y"], progressbar=False)
    assert_ising_posterior(idata)
    assert predictive["posterior_predictive"]["y"].dims[2:] == ("row", "column")


@pytest.mark.slow
def test_cloned_models_outside_their_context():
    with pm.Model() as model:
        px.Ising("y", pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1), graph=GRID)
    observed = pm.observe(model, {"y": FIELD})
    assert_ising_posterior(oracles.sample(500, model=observed))
    idata = oracles.sample(500, model=pm.do(observed, {"h": 0.2}))
    check(idata, oracles.normalise(log_likelihood(FIELD, J_GRID[:, 0], 0.2)), J=J_GRID[:, 0])


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("q", [3, 6])
@pytest.mark.slow
def test_a_potts_posterior_matches_a_transfer_matrix(q, step):
    graph = px.lattice((3, 8))
    y = px.PottsFamily(graph, q).sample(np.random.default_rng(1), 0.9)
    with pm.Model():
        px.Potts("y", pm.Uniform("beta", 0, 2), q=q, graph=graph, observed=y)
        idata = oracles.sample(400, step=step())
    beta = oracles.midpoints(0, 2, 40)
    log_z = [
        oracles.strip_log_z(3, 8, range(q), lambda i, j, b=b: b * (i == j), np.zeros_like)
        for b in beta
    ]
    check(
        idata, oracles.normalise(beta * oracles.potts_log_f(graph, y.ravel(), 1) - log_z), beta=beta
    )


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.slow
def test_a_com_poisson_posterior_with_a_missing_count_matches_the_summed_series(step):
    y = np.array([3, 5, 4, 4, 2, 6, 4, 3])
    with pm.Model():
        mu, nu = pm.Uniform("mu", 1, 8), pm.Uniform("nu", 0.5, 4)
        px.COMPoisson("y", mu, nu, observed=np.append(y, np.nan))
        idata = oracles.sample(step=step())
    mu, nu = np.meshgrid(oracles.midpoints(1, 8), oracles.midpoints(0.5, 4))
    counts = np.arange(80)
    log_f = nu[..., None] * (counts * np.log(mu[..., None]) - gammaln(counts + 1))
    pmf = oracles.normalise(log_f, axis=-1)
    weights = oracles.normalise(np.log(pmf[..., y]).sum(axis=-1))
    check(idata, weights, mu=mu, nu=nu)
    oracles.assert_posterior(
        idata["posterior"]["y_unobserved"][..., 0], (weights * (pmf @ counts)).sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_strauss_without_repulsion_gives_the_poisson_posterior(step):
    points = np.random.default_rng(2).random((12, 2)) * (2, 1)
    with pm.Model():
        beta = pm.Gamma("beta", 3, 0.5)
        px.Strauss("y", beta, 1.0, radius=0.1, window=((0, 2), (0, 1)), observed=points)
        idata = oracles.sample(400, step=step())
    right = stats.gamma(15, scale=1 / 2.5)
    oracles.assert_posterior(idata["posterior"]["beta"], right.mean(), right.std())


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, px.SAVMStep])
def test_intractable_makes_a_distribution_of_callables(step):
    with pm.Model():
        px.Intractable("y", pm.Gamma("theta", 1, 1), **GAUSSIAN)
        idata = oracles.sample(step=step and step())
    oracles.assert_posterior(idata["posterior"]["theta"], *GAUSSIAN_POSTERIOR)


@pytest.mark.slow
def test_an_unobserved_intractable_variable():
    callables = {name: GAUSSIAN[name] for name in ("log_density", "sampler")}
    with pm.Model():
        x = px.Intractable("x", pm.Gamma("theta", 5, 5), shape=1, **callables)
        pm.Normal("y", x, 1, observed=[3.0])
        idata = oracles.sample()
    theta = oracles.midpoints(0, 6, 600)
    weights = stats.gamma.pdf(theta, 5, scale=0.2) * stats.norm.pdf(3, 0, np.sqrt(1 + 1 / theta))
    check(idata, weights / weights.sum(), theta=theta)
