"""A user's model by statistics, in PyTensor, in numba, and with a signature."""

import cloudpickle
import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.distributions.symbolic import family_of
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.simulator import Workload
from pymc_exchange.posterior.terms import Term
from pymc_exchange.steps.bridge import log_weight
from tests import oracles
from tests.moves import bridge
from tests.own_models import LogLinear

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

OWN, RNG = LogLinear(3), np.random.default_rng(0)
Y = OWN.sampler(RNG, np.array([0.3, -0.4, 0.1, 0.6, -0.5, 0.0]), (30,))
PRIOR, KNOWN = RNG.normal(0, 0.5, (100_000, 6)), {"y": ((np.zeros(6),), 3 * np.log(2))}
LOG_WEIGHTS = PRIOR @ OWN.statistics(Y).sum(axis=0) - 30 * OWN.log_z(PRIOR)
BY_ROW = {"signature": "(p)->(k)", "sampler": OWN.sampler}
FORMS = {
    "statistics": OWN.whole(30),
    "statistics by row": BY_ROW | {"statistics": OWN.statistics},
    "pytensor": {"log_density": OWN.in_pytensor, "sampler": OWN.whole(30)["sampler"]},
    "pytensor by row": BY_ROW | {"log_density": OWN.in_pytensor},
    "gradient by row": BY_ROW
    | {"log_density": OWN.log_density, "gradient": lambda x, _: (OWN.statistics(x),)},
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def model_of(form, y=Y, **options):
    with pm.Model() as model:
        px.Intractable("y", pm.Normal("theta", 0, 0.5, shape=6), **form, observed=y, **options)
    return model


@each_form
def test_each_form_has_the_density_and_its_gradient_and_can_be_pickled(form):
    with model_of(form):
        step = cloudpickle.loads(cloudpickle.dumps(px.ExchangeStep()))
    family, theta = step._posterior.terms[0].family, (PRIOR[0],)
    assert step._gradient is not None
    assert family.log_f(Y, theta) == pytest.approx(OWN.log_density(Y, *theta).sum())
    assert family.gradient(family.summarise(Y, theta), theta)[0] == pytest.approx(
        OWN.statistics(Y).sum(0)
    )


@pytest.mark.slow
@pytest.mark.pymc6
@pytest.mark.parametrize("name", ["statistics", "pytensor by row"])
def test_the_posterior_and_the_evidence(name):
    with model_of(FORMS[name]):
        idata = oracles.sample(300, 150)
        known = KNOWN if "row" in name else {"y": (KNOWN["y"][0], 90 * np.log(2))}
        found = px.evidence(idata, known=known, random_seed=0, progressbar=False)
    oracles.assert_weighted(idata["posterior"]["theta"], PRIOR, LOG_WEIGHTS)
    error = np.hypot(found.standard_error, np.linalg.norm(oracles.normalise(LOG_WEIGHTS)))
    assert (
        abs(found.log_evidence - logsumexp(LOG_WEIGHTS) + np.log(len(PRIOR)))
        < oracles.Z_LIMIT * error
    )


@pytest.mark.slow
def test_a_curved_family_with_a_discrete_parameter():
    """A Normal whose sd is its mean's size, or twice that."""
    y = np.array([1.9, 0.2, 3.1, 1.4, 2.2])
    with pm.Model():
        mean = pm.Uniform("mean", 0.5, 4)
        precision = (mean * (1 + pm.Bernoulli("is_wide", 0.7))) ** -2
        px.Intractable(
            "y",
            pt.stack([mean * precision, -precision / 2]),
            statistics=lambda x: np.stack([x, x**2], axis=-1),
            sampler=lambda rng, t, n: rng.normal(-t[0] / t[1] / 2, (-2 * t[1]) ** -0.5, n),
            signature="(p)->()",
            observed=y,
        )
        posterior = oracles.sample(1000)["posterior"]
    grid, is_wide = np.meshgrid(oracles.midpoints(0.5, 4), [0, 1])
    log_p = stats.norm.logpdf(y[:, None, None], grid, grid * (1 + is_wide)).sum(axis=0)
    weights = oracles.normalise(log_p + np.log([[0.3], [0.7]]))
    for name, values in {"mean": grid, "is_wide": is_wide}.items():
        oracles.assert_posterior(posterior[name], *oracles.moments(values, weights))


def assert_loo_is_right(idata, name, right):
    """The elpd here is by plain importance sampling, on both sides."""
    found, error = idata["log_likelihood"][name].values, idata["log_likelihood"].attrs["elpd_error"]
    elpd = [-logsumexp(-values.reshape(right.shape), axis=0) for values in (found, right)]
    assert 0 < error < 0.5 and abs((elpd[0] - elpd[1]).sum()) < oracles.Z_LIMIT * error
    assert abs(elpd[0] - elpd[1]).max() < 0.2


@pytest.mark.slow
@pytest.mark.both_lines
def test_regression_with_missing_rows_loo_and_predictions_for_new_rows():
    x, y = np.linspace(-2, 2, 30), np.where(np.arange(30)[:, None] % 10 == 9, np.nan, Y)
    is_seen, tilt = ~np.isnan(y[:, 0]), np.array([1.0, 1, 0, 0, 0, 0])
    with pm.Model():
        a, b = pm.Normal("a", 0, 0.5, shape=2)
        theta = a * (1 - tilt) + b * pm.Data("x", x)[:, None] * tilt
        px.Intractable("y", theta, **FORMS["statistics by row"], observed=y)
        idata = oracles.sample(500)
        px.compute_log_likelihood(idata, known=KNOWN, random_seed=0, progressbar=False)
        with pytest.raises(ValueError, match="fit the model without them"):
            px.evidence(idata, known=KNOWN)
        px.Intractable("new", theta, **FORMS["statistics by row"], dtype="int64")
        pm.set_data({"x": [-3.0, 3.0]})
        new = pm.sample_posterior_predictive(
            idata, var_names=["new"], random_seed=0, progressbar=False
        )

    def thetas(ab, x):
        return ab[:, :1, None] * (1 - tilt) + ab[:, 1:, None] * x[:, None] * tilt

    draws, prior = idata["posterior"]["a"].values, PRIOR[:20_000, :2]
    oracles.assert_weighted(
        draws, prior, OWN.log_likelihood(thetas(prior, x[is_seen]), Y[is_seen]).sum(1)
    )
    draws = draws.reshape(-1, 2)
    assert_loo_is_right(
        idata, "y_observed", OWN.log_likelihood(thetas(draws, x[is_seen]), Y[is_seen])
    )
    rows = {
        2.0: idata["posterior"]["y"].values[:, :, -1],
        3.0: new["posterior_predictive"]["new"].values[:, :, 1],
    }
    for at, drawn in rows.items():
        right = oracles.normalise(thetas(draws, np.array([at]))[:, 0] @ OWN.T.T, axis=1).mean(
            axis=0
        )
        assert oracles.p_value(oracles.state_index(drawn, 3, (0, 1)), right) > oracles.P_LIMIT


@pytest.mark.slow
def test_loo_with_shared_parameters_and_its_refusals():
    with model_of(FORMS["statistics by row"]):
        idata = px.compute_log_likelihood(
            oracles.sample(200, 100), known=KNOWN, random_seed=0, progressbar=False
        )
        with pytest.raises(px.NormaliserError, match="for one observation"):
            px.compute_log_likelihood(idata, progressbar=False)
        with pytest.raises(px.NormaliserError, match="max_seconds"):
            px.compute_log_likelihood(idata, known=KNOWN, max_seconds=1e-9, progressbar=False)
        with pytest.raises(ValueError, match=r"have a signature, \['y'\]"):
            px.compute_log_likelihood(idata, known={"z": KNOWN["y"]})
    assert_loo_is_right(
        idata, "y", OWN.log_likelihood(idata["posterior"]["theta"].values.reshape(-1, 6), Y)
    )


@pytest.mark.slow
def test_loo_refuses_a_support_that_moves():
    with pm.Model():
        functions = {
            "log_density": lambda x, top: np.where(x < top, 0.0, -np.inf),
            "sampler": lambda rng, top, size: top * rng.random(size),
        }
        px.Intractable(
            "y", pm.Uniform("top", 1, 3), **functions, signature="()->()", observed=[0.2, 0.9]
        )
        with pytest.raises(px.NormaliserError, match="must not depend on the parameters"):
            px.compute_log_likelihood(
                oracles.sample(20, 20), known={"y": ((1.0,), 0.0)}, progressbar=False
            )


@pytest.mark.slow
def test_a_likelihood_that_uses_a_missing_observation_informs_it():
    with pm.Model():
        functions = {
            "log_density": lambda x, m: -((x - m) ** 2) / 2,
            "sampler": lambda rng, m, size: rng.normal(m, 1, size),
        }
        y = px.Intractable(
            "y", pm.Normal("m"), **functions, signature="()->()", observed=[0.5, np.nan]
        )
        pm.Normal("reading", y[1], 1, observed=3.0)
        posterior = oracles.sample(2000)["posterior"]
    # m has the precision 1 + 1 + 1/2, and y[1] lies halfway between it and the reading.
    oracles.assert_posterior(posterior["m"], 0.8, 0.4**0.5)
    oracles.assert_posterior(posterior["y_unobserved"][..., 0], 1.9, 0.6**0.5)


def test_size_dims_and_parameters_each_give_the_shape():
    form = FORMS["statistics by row"]
    assert pm.draw(px.Intractable.dist(np.zeros(6), **form, size=(2, 5))).shape == (2, 5, 3)
    assert pm.draw(px.Intractable.dist(np.zeros((4, 6)), **form)).shape == (4, 3)
    with pm.Model(coords={"person": range(7), "item": list("abc")}):
        assert pm.draw(px.Intractable("y", np.zeros(6), **form, dims=("person", "item"))).shape == (
            7,
            3,
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signature": "(p)"}, "as in"),
        ({"signature": "(p),()->(k)"}, "2 parameters, but 1"),
        ({"signature": "(k)->(k)"}, "lengths 6 and 3"),
        ({"signature": "()->(k)"}, "one for each"),
        ({"log_density": OWN.log_density}, "either log_density"),
        ({"gradient": print}, "needs no gradient"),
        ({"statistics": OWN.whole(30)["statistics"]}, r"in shape \(30, 6\)"),
        (
            {"statistics": None, "log_density": lambda x, t: OWN.log_density(x, t).sum()},
            "each observation",
        ),
        (
            {"statistics": None, "log_density": lambda x, t: pt.sum(x, -1) * pm.Normal.dist()},
            "is random",
        ),
        ({"sampler": OWN.whole(30)["sampler"]}, "also gets size"),
        ({"sampler": lambda rng, t, size: OWN.sampler(rng, t, (3,))}, r"shape \(3, 3\)"),
        ({"y": np.where(np.arange(3) == 1, np.nan, Y)}, "whole observations"),
    ],
)
def test_what_does_not_fit_is_refused_before_sampling(change, message):
    form = FORMS["statistics by row"] | change
    with pytest.raises((ValueError, TypeError), match=message), model_of(form, form.pop("y", Y)):
        px.ExchangeStep()


def gaussian(wrap, has_transition):
    """Each function works in place, which a compiled loop must not notice either."""

    def log_density(x, mean, sd, k):
        x -= mean
        mean[:] = 7.0
        return -k * (x**2).sum() / 2 / sd**2

    def transition(rng, x, mean, sd, k):
        x[:] = mean + 0.6 * (x - mean) + 0.8 * sd / k**0.5 * rng.standard_normal(3)
        return x

    functions = [
        log_density,
        lambda rng, mean, sd, k: mean + sd / k**0.5 * rng.standard_normal(3),
        transition if has_transition else None,
        lambda x, mean, sd, k: (k * (x - mean) / sd**2, k * ((x - mean) ** 2).sum() / sd**3, 0),
    ]
    return family_of(3, *(function and wrap(function) for function in functions))


@pytest.mark.slow
@pytest.mark.parametrize("has_transition", [False, True])
def test_compiled_loops_do_as_python_does_in_one_call(has_transition):
    start, end, y = (np.zeros(3), 1.0, np.int64(2)), (np.full(3, 0.3), 1.2, np.int64(2)), np.ones(3)
    results = []
    for wrap in (lambda function: function, numba.njit):
        family, rng, effort = gaussian(wrap, has_transition), np.random.default_rng(1), Effort()
        if wrap is numba.njit:
            family.call_transition = family.call_sampler = family.score = (
                None  # Python has no part in it.
            )
        exact, approximate = (
            Term("y", family, [], approximate=n).simulator(y, effort) for n in (None, 4)
        )
        weights = [
            log_weight(rng, simulator, y, start, end, Workload(K))
            for simulator in (exact, approximate)
            for K in (0, 5)
        ]
        slopes = exact.mean_gradient(rng, y, start, 8)
        results.append(np.hstack([weights, *slopes, effort.draws, effort.work, y, start[0]]))
    assert results[1] == pytest.approx(results[0]) and results[0][-6:].tolist() == [
        1,
        1,
        1,
        0,
        0,
        0,
    ]


def test_functions_that_numba_cannot_join_are_still_called():
    statistics = numba.njit(lambda x: np.array([x.sum()]))
    sampler = numba.njit(lambda rng, t: (rng.random(4) < 1 / (1 + np.exp(-t[0]))).astype(np.int8))
    transition = numba.njit(lambda rng, x, t: 1.0 * sampler(rng, t))
    family, rng = (
        family_of(1, None, sampler, transition, None, statistics),
        np.random.default_rng(2),
    )
    ends = (np.zeros(1),), (np.ones(1),)
    weights = np.exp([[bridge(rng, family, np.ones(4), *ends, 3) for _ in range(1000)]])
    assert oracles.z_of_mean(weights, ((1 + np.e) / 2) ** 4) < oracles.Z_LIMIT


@pytest.mark.slow
def test_a_gradient_or_a_transition_never_costs_many_more_calls():
    """ESS is good to about 15% here, so half as much again is no accident."""
    sampler, costs = OWN.whole(30)["sampler"], []
    plain = {"log_density": lambda x, t: OWN.log_density(x, t).sum(), "sampler": sampler}
    gradient = {"gradient": lambda x, t: (OWN.statistics(x).sum(axis=0),)}

    def lazy(rng, x, theta):
        return np.where(rng.random((30, 1)) < 0.1, sampler(rng, theta), x)

    for extra in ({}, gradient, gradient | {"transition": lazy}):
        OWN.calls = 0
        draws = oracles.sample(700, 700, model=model_of(plain | extra))["posterior"]["theta"].values
        costs.append(OWN.calls / np.mean([oracles.ess(draws[..., k]) for k in range(6)]))
    assert max(costs[1:]) < 1.5 * costs[0]


@each_form
def test_check_sampler_takes_each_form(form):
    step = 0.4 if "signature" in form else 0.08
    settings = {"params_a": [np.zeros(6)], "params_b": [np.full(6, step)], "rng": 0, "draws": 1000}
    assert px.check_sampler(**form, **settings).ok
    wrong = {"sampler": lambda rng, theta, *size: form["sampler"](rng, 1.6 * theta, *size)}
    assert px.check_sampler(**form | wrong, **settings).problems


def test_check_sampler_sees_observations_that_are_not_independent():
    form = FORMS["statistics by row"] | {
        "sampler": lambda rng, t, size: OWN.sampler(rng, t, (1,)).repeat(size[0], 0)
    }
    found = px.check_sampler(
        **form, params_a=[np.zeros(6)], params_b=[np.full(6, 0.4)], rng=0, draws=500
    )
    assert "not independent" in found.problems[-1]


@pytest.mark.parametrize(
    ("kept", "scale", "verdict"),
    [(0.6, 1, "passed"), (0.6, 1.3, "FAILED"), (0.9999, 1, "inconclusive")],
)
def test_check_sampler_tests_a_transition_alone(kept, scale, verdict):
    def transition(rng, x, mean):
        return mean + kept * (x - mean) + scale * (1 - kept**2) ** 0.5 * rng.normal()

    options = {"params_a": 0.0, "params_b": 1.0, "transition": transition, "rng": 0, "draws": 1000}
    assert verdict in str(
        px.check_sampler(lambda x, mean: x * mean - x**2 / 2, start=0.0, **options)
    )
    with pytest.raises(TypeError, match="start="):
        px.check_sampler(lambda x, mean: x * mean, **options)
