import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_exchange as px
from pymc_exchange.posterior.locality import sites_of, split_sums
from pymc_exchange.posterior.terms import tractable_factors
from tests import oracles
from tests.models import FIELD, GRID, H_GRID, J_GRID, assert_ising_posterior, ising_model

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

RNG = np.random.default_rng(0)
STATES = oracles.all_states(GRID.n)
NOISY = FIELD + RNG.normal(size=FIELD.shape)
VISITS = RNG.integers(12, size=20)
SEEN = ((FIELD.ravel()[VISITS] > 0) & (RNG.random(20) < 0.6)).astype(int)
BLUR = RNG.random((5, 12)) / 2


def normal(y, mean, sd=1.0):
    return stats.norm.logpdf(y, mean, sd).sum(axis=-1)


# For each: how the observations hang on x, their log likelihood for each state, and whether each
# depends on one site.
CHILDREN = {
    "noise": (lambda x: pm.Normal("y", x, 1, observed=NOISY), normal(NOISY.ravel(), STATES), True),
    "lookup": (
        lambda x: pm.Normal("y", x, pt.as_tensor([0.7, 1.5])[(x + 1) // 2], observed=NOISY),
        normal(NOISY.ravel(), STATES, np.where(STATES > 0, 1.5, 0.7)),
        True,
    ),
    "repeated visits": (
        lambda x: pm.Bernoulli("y", 0.6 * (x.ravel()[VISITS] > 0), observed=SEEN),
        stats.bernoulli.logpmf(SEEN, 0.6 * (STATES[:, VISITS] > 0)).sum(axis=1),
        True,
    ),
    "transposed part": (
        lambda x: pm.Normal("y", pm.Deterministic("part", x.T[1:]), 1, observed=NOISY.T[1:]),
        normal(NOISY[:, 1:].ravel(), STATES.reshape(-1, 3, 4)[:, :, 1:].reshape(-1, 9)),
        True,
    ),
    "two channels": (
        lambda x: pm.MvNormal(
            "y", pt.stack([x, -x], -1), np.eye(2), observed=np.dstack([NOISY] * 2) * (1, 0.5)
        ),
        normal(NOISY.ravel(), STATES) + normal(0.5 * NOISY.ravel(), -STATES),
        True,
    ),
    "summed potential": (
        lambda x: pm.Potential("y", (x * NOISY).sum()),
        STATES @ NOISY.ravel(),
        True,
    ),
    "blur": (
        lambda x: pm.Normal("y", pt.dot(BLUR, x.ravel()), 1, observed=BLUR @ NOISY.ravel()),
        normal(BLUR @ NOISY.ravel(), STATES @ BLUR.T),
        False,
    ),
    "differences": (
        lambda x: pm.Normal("y", x[1:] - x[:-1], 1.5, observed=np.diff(NOISY, axis=0)),
        normal(np.diff(NOISY, axis=0).ravel(), STATES[:, 4:] - STATES[:, :-4], 1.5),
        False,
    ),
    "total": (
        lambda x: pm.Normal("y", x.sum(), 2, observed=-3.0),
        normal(-3.0, STATES.sum(axis=1, keepdims=True), 2),
        False,
    ),
    "invalid for one label at one site": (
        lambda x: pm.Normal(
            "y", x, pt.set_subtensor(pt.ones((3, 4))[0, 0], x[0, 0]), observed=NOISY
        ),
        np.where(STATES[:, 0] > 0, normal(NOISY.ravel(), STATES), -np.inf),
        True,
    ),
}


def assert_marginals(draws, states, weights):
    draws = np.reshape(np.asarray(draws), (*draws.shape[:2], -1))
    for site, mean in enumerate(weights @ states):
        if np.ptp(draws[..., site]) == 0:
            assert draws[0, 0, site] == pytest.approx(mean, abs=0.02)
        else:
            oracles.assert_posterior(draws[..., site], mean, least_ess=30)


@pytest.mark.slow
@pytest.mark.parametrize(("child", "log_likelihood", "is_local"), CHILDREN.values(), ids=CHILDREN)
def test_a_hidden_field_matches_enumeration_under_any_children(child, log_likelihood, is_local):
    with pm.Model() as model:
        child(px.Ising("x", 0.25, -0.1, graph=GRID))
        idata = oracles.sample(1500, tune=50)
    weights = oracles.normalise(oracles.ising_log_f(GRID, STATES, 0.25, -0.1) + log_likelihood)
    assert_marginals(idata["posterior"]["x"], STATES, weights)
    factors = split_sums(tractable_factors(model, model.value_vars))
    sites = sites_of(model, model.value_vars[0], factors, model.initial_point())
    assert (sites is not None) == is_local


def test_a_local_likelihood_is_evaluated_once_for_each_label(monkeypatch):
    with pm.Model() as model:
        x = px.Ising("x", 0.3, 0.0, graph=px.lattice((40, 40)))
        pm.Normal("y", x, pm.HalfNormal("sd"), observed=RNG.normal(size=(40, 40)))
        step = px.FieldStep([x])
    step.step(model.initial_point())
    calls, function = [], step._likelihood.at
    monkeypatch.setattr(step._likelihood, "at", lambda *args: calls.append(1) or function(*args))
    step.step(model.initial_point())
    assert len(calls) == 2


@pytest.mark.parametrize("step", [None, px.MAVMStep])
@pytest.mark.slow
def test_the_parameters_of_a_hidden_field_and_its_noise(step):
    with pm.Model():
        x = px.Ising("x", pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1), graph=GRID)
        pm.Normal("y", x, pm.Uniform("sd", 0.5, 1.5), observed=NOISY)
        # The field rarely turns over, and a short run that misses it understates its own error.
        idata = oracles.sample(4000, step=step and step())
    by_sd = [normal(NOISY.ravel(), STATES, sd) for sd in oracles.midpoints(0.5, 1.5, 40)]
    assert_ising_posterior(idata, np.logaddexp.reduce(by_sd))


@pytest.mark.slow
@pytest.mark.parametrize(("step", "low"), [(None, 0), (None, -1), (px.SAVMStep, 0)])
def test_missing_cells_are_sampled(step, low):
    y = FIELD.astype(float)
    y[0, 3] = y[1, 1] = y[1, 2] = np.nan
    with ising_model(np.where(y < 0, low, y)):
        idata = oracles.sample(1500, step=step and step())
    assert_ising_posterior(idata, oracles.is_state(GRID, y))
    filled = idata["posterior"]["y"].values
    assert set(np.unique(filled)) == {low, 1}
    assert (filled[..., ~np.isnan(y)] == np.maximum(FIELD, low)[~np.isnan(y)]).all()
    # Given the parameters and its two neighbours, the corner is +1 with a known probability.
    weights = oracles.ising_grid_posterior(GRID, oracles.is_state(GRID, y), J_GRID, H_GRID)
    right = (weights / (1 + np.exp(-2 * (H_GRID - 2 * J_GRID)))).sum()
    oracles.assert_posterior(filled[..., 0, 3] > 0, right)


def test_missing_items_of_a_network_with_a_child_and_a_wholly_missing_row():
    graph, J, h = px.complete(3), np.array([0.6, -0.4, 0.2]), np.array([0.1, 0.0, -0.3])
    y = np.array([[1, np.nan, -1], [np.nan] * 3, [1, 1, -1]])
    with pm.Model():
        x = px.Ising("x", J, h, graph=graph, observed=y)
        pm.Normal("y", x[:, 1], 1, observed=[-1.0, 0.5, 0.0])
        draws = oracles.sample(2000, tune=10)["posterior"]["x"]
    states = oracles.all_states(3)
    for row, reading in enumerate([-1.0, 0.5]):
        log_weights = oracles.ising_log_f(graph, states, J, h) + reading * states[:, 1]
        weights = oracles.normalise(log_weights + oracles.is_state(graph, y[row]))
        assert_marginals(draws[:, :, row], states, weights)


@pytest.mark.slow
def test_a_hidden_potts_field_and_its_coupling():
    graph, means, h = px.lattice((2, 3)), np.array([-1.0, 0.0, 2.0]), np.array([0.2, 0, 0])
    y, states = np.array([[-1.2, -0.4, 0.3], [-0.8, 1.1, 2.2]]), oracles.all_states(6, range(3))
    with pm.Model():
        x = px.Potts("x", pm.Uniform("beta", 0, 2), h, q=3, graph=graph)
        pm.Normal("y", pt.as_tensor(means)[x], 0.8, observed=y)
        idata = oracles.sample(1500)
    beta = oracles.midpoints(0, 2)
    prior = oracles.normalise(oracles.potts_log_f(graph, states, beta[:, None], h), axis=1)
    joint = prior * np.exp(normal(y.ravel(), means[states], 0.8))
    joint /= joint.sum()
    oracles.assert_posterior(idata["posterior"]["beta"], *oracles.moments(beta, joint.sum(axis=1)))
    assert_marginals(idata["posterior"]["x"], states, joint.sum(axis=0))


@pytest.mark.slow
def test_a_hidden_field_that_drives_another_intractable_term():
    graph, y, states = px.lattice(4), np.array([1, 1, -1, 1]), oracles.all_states(4)
    with pm.Model():
        px.Ising("y", 0.3, 0.8 * px.Ising("x", 0.4, -0.2, graph=graph), graph=graph, observed=y)
        idata = oracles.sample(1500, tune=20)
    child = [oracles.normalise(oracles.ising_log_f(graph, states, 0.3, 0.8 * x)) for x in states]
    likelihood = np.array(child)[:, oracles.state_index(y, 4)[0]]
    weights = oracles.normalise(oracles.ising_log_f(graph, states, 0.4, -0.2) + np.log(likelihood))
    assert_marginals(idata["posterior"]["x"], states, weights)


@pytest.mark.slow
def test_two_hidden_fields_under_one_likelihood():
    graph, y, states = px.lattice(3), np.array([2.0, 0.0, -1.5]), oracles.all_states(6)
    with pm.Model():
        a, b = px.Ising("a", 0.5, 0.0, graph=graph), px.Ising("b", -0.3, 0.2, graph=graph)
        pm.Normal("y", a + 0.5 * b, 1, observed=y)
        posterior = oracles.sample(2000, tune=20)["posterior"]
    a, b = states[:, :3], states[:, 3:]
    log_prior = oracles.ising_log_f(graph, a, 0.5, 0) + oracles.ising_log_f(graph, b, -0.3, 0.2)
    weights = oracles.normalise(log_prior + normal(y, a + 0.5 * b))
    assert_marginals(np.dstack([posterior["a"], posterior["b"]]), states, weights)


@pytest.mark.slow
def test_metropolis_on_a_hidden_field_never_leaves_the_spins():
    with pm.Model():
        x = px.Ising("x", 0.0, 0.4, graph=px.lattice(1))
        draws = oracles.sample(3000, step=pm.Metropolis([x]))["posterior"]["x"]
    assert set(np.unique(draws)) == {-1, 1}
    oracles.assert_posterior(draws[..., 0], np.tanh(0.4))


def test_a_start_in_another_coding_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="initvals"):
        px.Ising("x", 0.3, 0.0, graph=GRID, initval=(FIELD > 0).astype(int))
        oracles.sample(5)


@pytest.mark.filterwarnings("ignore:The observed data of .x. (has no answers|never varies)")
def test_missing_cells_are_updated_by_rows_where_each_has_its_own_likelihood():
    graph, weights, rows = px.complete(3), np.array([[1.0, 0.5], [-1.0, 0.7], [0.3, 0.3]]), 1500
    seen, child = np.tile([np.nan, np.nan, 1.0], (rows, 1)), np.array([1.2, 0.2])
    with pm.Model() as model:
        x = px.Ising("x", 0.6, 0.2, graph=graph, coding=(0, 1), observed=seen)
        pm.MvNormal("y", pt.dot(x, weights), np.eye(2) / 2, observed=np.tile(child, (rows, 1)))
        step = px.FieldStep([model["x_unobserved"]], rng=1)
    point = model.initial_point()
    for _ in range(40):
        point, _ = step.step(point)
    states = oracles.all_states(3, (0, 1))[1::2]
    prior = oracles.ising_log_f(graph, 2 * states - 1, 0.6, 0.2)
    right = oracles.normalise(prior + normal(child, states @ weights, 0.5**0.5))
    found = oracles.state_index(point["x_unobserved"], 2, (0, 1))
    assert step._rows is not None and oracles.p_value(found, right) > oracles.P_LIMIT
    assert oracles.p_value(found, oracles.normalise(prior)) < oracles.P_LIMIT
