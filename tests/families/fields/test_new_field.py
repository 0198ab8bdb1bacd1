"""A new pairwise field is a few lines, and gets all that Ising and Potts have."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.distributions.codings import FieldCoding
from pymc_exchange.distributions.variables import add_variable
from pymc_exchange.families.fields.base import PairwiseField
from tests import oracles
from tests.moves import bridge

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


class BlumeCapel(PairwiseField):
    """log f = J sum(x_i x_j) + h sum(x_i) + d sum(x_i^2), for spins of -1, 0 and +1."""

    states = np.array([-1, 0, 1], np.int8)
    scores = np.array([[-1.0, 0.0, 1.0]])
    features = np.array([-1.0, 0.0, 1.0]), np.array([1.0, 0.0, 1.0])
    param_names, statistic_names = ("J", "h", "d"), ("edge_sum", "spin_sum", "active")


def blume_capel(name, *params, graph, tractable=False, **options):
    coding = FieldCoding(BlumeCapel(graph))
    coding.is_tractable = tractable
    return add_variable("BlumeCapel", coding, list(params), name, **options)


# That is the whole field. The rest checks it against a sum over its states.

GRAPH, VALUES = px.complete(4), (-1, 0, 1)
FAMILY, STATES = BlumeCapel(GRAPH), oracles.all_states(4, VALUES)
RNG = np.random.default_rng(0)
EVEN, UNEVEN = (0.4, -0.2, 0.3), (RNG.normal(0, 0.5, 6), *RNG.normal(0, 0.5, (2, 4)))
Y = RNG.choice(VALUES, (12, 4))
PRIOR = RNG.normal(0, 0.4, (100_000, 3))
each_shape = pytest.mark.parametrize("params", [EVEN, UNEVEN], ids=["scalars", "vectors"])


def log_f(x, J, h, d):
    return (J * x[..., GRAPH.edges].prod(-1)).sum(-1) + (h * x + d * x**2).sum(-1)


def index(x):
    return oracles.state_index(x, 4, VALUES)


def log_p(rows):
    """Return the log probability of each state, for rows of scalar parameters."""
    table = rows @ np.array([log_f(STATES, *unit) for unit in np.eye(3)])
    return table - logsumexp(table, axis=1, keepdims=True)


@each_shape
@pytest.mark.parametrize("method", ["labels", "enumeration"])
def test_it_gets_exact_draws_and_reversible_sweeps(params, method):
    rng, right = np.random.default_rng(1), oracles.normalise(log_f(STATES, *params))
    before = BlumeCapel(GRAPH, method=method).sample(rng, *params, size=10_000)
    after = np.array([FAMILY.transition(rng, x, *params) for x in before])
    assert min(oracles.p_value(index(x), right) for x in (before, after)) > oracles.P_LIMIT
    assert oracles.asymmetry_p_value(index(before), index(after), 81) > oracles.P_LIMIT
    assert (before != after).mean() > 0.3
    wrong = FAMILY.transition(rng, before, 1.5 * params[0], *params[1:])
    assert oracles.p_value(index(wrong), right) < oracles.P_LIMIT


@each_shape
def test_it_gets_z_with_its_gradient_and_bridges_that_estimate_it(params):
    def log_z(scale):
        return logsumexp(log_f(STATES, *(scale * value for value in params)))

    start, end = (FAMILY.checked(tuple(s * p for p in params), ())[0] for s in (1.0, 0.5))
    found, gradient = FAMILY.computed_z.log_z(start, (), True)
    assert found == pytest.approx(log_z(1.0))
    assert FAMILY.score(gradient, start) == pytest.approx((log_z(1.0001) - log_z(0.9999)) / 2e-4)
    rng = np.random.default_rng(2)
    weights = [
        np.exp([[bridge(rng, FAMILY, Y[0], start, end, K) for _ in range(800)]]) for K in (0, 8)
    ]
    assert max(oracles.z_of_mean(w, np.exp(log_z(0.5) - found)) for w in weights) < oracles.Z_LIMIT
    assert weights[1].var() < weights[0].var() / 2


@pytest.mark.slow
@pytest.mark.parametrize("tractable", [False, True])
def test_it_fits_with_missing_cells(tractable):
    with pm.Model():
        theta = pm.Normal("theta", 0, 0.4, shape=3)
        y = np.vstack([Y, [[1, 1, np.nan, 1]]])
        blume_capel("y", *theta, graph=GRAPH, observed=y, tractable=tractable)
        posterior = oracles.sample(400, 200, nuts_sampler="pymc")["posterior"]
    table = log_p(PRIOR)
    filled = table[:, index(np.array([[1, 1, value, 1] for value in VALUES]))]
    joint = table[:, index(Y)].sum(axis=1, keepdims=True) + filled
    oracles.assert_weighted(posterior["theta"], PRIOR, logsumexp(joint, axis=1))
    mean = oracles.normalise(joint).sum(axis=0) @ VALUES
    oracles.assert_posterior(posterior["y_unobserved"][..., 0], mean, slack=0.01)


@pytest.mark.slow
def test_it_gets_conditionals_for_loo_predictions_and_an_evidence():
    with pm.Model():
        blume_capel("y", *pm.Normal("theta", 0, 0.4, shape=3), graph=GRAPH, observed=Y)
        idata = px.compute_log_likelihood(oracles.sample(500))
        predicted = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
        evidence = px.evidence(idata, random_seed=0, progressbar=False)
    theta = idata["posterior"]["theta"].values.reshape(-1, 3)
    options = np.where(np.eye(4, dtype=bool)[:, None], np.reshape(VALUES, (3, 1)), Y[:, None, None])
    right = log_f(Y, *theta[0])[:, None] - logsumexp(log_f(options, *theta[0]), axis=-1)
    assert idata["log_likelihood"]["y"].values[0, 0] == pytest.approx(right)
    drawn = index(predicted["posterior_predictive"]["y"].values[:, :, 0].reshape(-1, 4))
    assert oracles.p_value(drawn, np.exp(log_p(theta)).mean(axis=0)) > oracles.P_LIMIT
    log_mean = logsumexp(log_p(PRIOR)[:, index(Y)].sum(axis=1)) - np.log(len(PRIOR))
    error = np.hypot(evidence.standard_error, 0.01)
    assert abs(evidence.log_evidence - log_mean) < oracles.Z_LIMIT * error
