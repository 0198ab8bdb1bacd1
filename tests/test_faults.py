"""Where the package meets PyMC, a model gets its right posterior, a refusal or a warning."""

import gc
import logging
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import BlockedStep, Competence
from scipy import stats
from scipy.special import gammaln

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GAUSSIAN, GRID, gaussian_model, ising_model

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
UNIT = {"radius": 0.1, "window": ((0, 1), (0, 1))}


# Limits, and the end of floating point.


def test_zero_inflation_by_a_discrete_parent():
    y, mu, k = np.array([0, 0, 0, 4, 3, 5]), oracles.midpoints(1, 6), np.arange(60)
    with pm.Model():
        z = pm.Bernoulli("z", 0.7, shape=6)
        px.COMPoisson("y", z * pm.Uniform("mu", 1, 6), 2.0, observed=y)
        idata = oracles.sample(600)
    pmf = oracles.normalise(2 * (np.log(mu)[:, None] * k - gammaln(k + 1)), axis=1)
    weights = (0.7 * pmf[:, y] + 0.3 * (y == 0)).prod(axis=1)
    oracles.assert_posterior(
        idata["posterior"]["mu"], *oracles.moments(mu, weights / weights.sum())
    )


def test_a_strauss_process_may_be_switched_off():
    with pm.Model():
        px.Strauss("y", 1.5 * pm.Bernoulli("on", 0.5), 1.0, observed=np.empty((0, 2)), **UNIT)
        oracles.assert_posterior(oracles.sample()["posterior"]["on"], 1 / (1 + np.exp(1.5)))


def test_a_row_without_exposure_adds_nothing():
    with pm.Model():
        px.COMPoisson("y", pm.Gamma("mu", 2, 1) * np.array([1, 0, 2]), 1.0, observed=[2, 0, 3])
        oracles.assert_posterior(oracles.sample()["posterior"]["mu"], 7 / 4, 7**0.5 / 4)


def by_rate(y):
    nu = pt.exp(pm.Normal("log_nu", -6, 0.5))
    px.COMPoisson("y", pt.exp(-1 / nu), nu, observed=y)


@pytest.mark.parametrize(
    "make",
    [
        lambda: by_rate([0, 2, 1]),
        lambda: by_rate([0, 0, 0]),
        lambda: px.Ising(
            "y", 0.1, pt.log(pm.Bernoulli("k", 0.6)), graph=GRID, observed=np.zeros((3, 4))
        ),
        lambda: px.Ising(
            "y", pm.LogNormal("J", 0, 200, initval=1e45), graph=GRID, observed=np.ones((3, 4))
        ),
    ],
)
def test_a_posterior_that_floating_point_cuts_off_is_announced(make):
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="underflow or overflow"):
        make()
        idata = oracles.sample(100, tune=100, chains=1)
    assert any("underflow" in problem for problem in px.diagnose(idata).problems)


def test_a_tiny_parameter_that_acts_as_zero_is_not():
    with pm.Model():
        mu = pm.Gamma("mu", 2, 1) * np.array([1, 1e-200])
        px.COMPoisson("y", mu, 1.0, observed=[3, 0])
        assert not oracles.sample(50, tune=50)["sample_stats"]["exchange_rounding"].any()


# Who may move a variable.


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


# Terms that must not leave a graph.


def test_missing_cells_that_are_then_observed_stay_in_the_likelihood():
    with pm.Model() as model:
        px.COMPoisson("y", pm.Gamma("mu", 2, 1), 1.0, observed=[9, np.nan, 7])
    idata = oracles.sample(model=pm.observe(model, {"y_unobserved": np.array([8])}))
    oracles.assert_posterior(idata["posterior"]["mu"], 26 / 4, 26**0.5 / 4)
    assert px.diagnose(idata).ok  # The completed y is constant, but it is no free variable.


def constant_term():
    with pm.Model() as model:
        pm.Normal("reading", pm.Normal("a"), 1, observed=1.0)
        px.COMPoisson("y", 4.0, 1.0, observed=[3, 5])
    return model


@pytest.mark.parametrize(
    "use",
    [
        lambda m: pm.logp(m["y"], [3, 5]).sum().eval(),
        lambda m: (pm.logp(m["y"], [3, 5]) + 1).eval(),
        lambda m: m.compile_logp(vars=[m["y"]])(m.initial_point()),
        lambda m: m.compile_fn(pt.exp(m.logp()))(m.initial_point()),
        lambda m: (pm.Potential("p", m["a"] * pm.logp(m["y"], [3, 5])), oracles.sample(5)),
    ],
)
def test_a_constant_term_is_dropped_only_from_a_sum(use):
    with constant_term() as model, pytest.raises(Exception, match="normalising constant"):
        use(model)


def test_a_constant_term_leaves_the_other_algorithms_working():
    with constant_term():
        assert pm.find_MAP(progressbar=False)["a"] == pytest.approx(0.5, abs=1e-4)
        assert np.isfinite(pm.fit(5, progressbar=False).hist).all()
        with pytest.warns(px.ExchangeWarning, match="marginal likelihood leaves out"):
            pm.sample_smc(50, chains=1, cores=1, progressbar=False, random_seed=1)


def test_a_function_that_a_gibbs_step_compiled_is_no_different_for_others():
    with pm.Model() as model:
        flag, k = pm.Bernoulli("flag", 0.5), pm.Bernoulli("k", 0.5)
        px.COMPoisson("y", 1.0 + 9 * k, 1.0, observed=[9, 11])
        step, point = pm.BinaryGibbsMetropolis([flag], rng=1), model.initial_point()
    assert {int(step.step(point)[0]["flag"]) for _ in range(20)} == {0, 1}
    with pytest.raises(Exception, match="ExchangeStep"):
        step.fs[0](point)


@pytest.mark.parametrize(
    "count", [lambda x: pt.flatnonzero(x > 0).size, lambda x: pt.ones_like(x[x > 0]).shape[0]]
)
def test_a_likelihood_may_use_the_shape_of_a_selection(count):
    graph, states = px.lattice(4), oracles.all_states(4)
    with pm.Model():
        pm.Normal("total", count(px.Ising("x", 0.2, graph=graph)), 0.7, observed=4.0)
        draws = oracles.sample(tune=10)["posterior"]["x"].values
    ups = (states > 0).sum(axis=1)
    weights = oracles.normalise(oracles.ising_log_f(graph, states, 0.2, 0) - (4 - ups) ** 2 / 0.98)
    oracles.assert_posterior((draws > 0).sum(axis=-1), weights @ ups)


# Randomness that is no variable of the model.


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


# Variables that stick.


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


# Input with two readings.


@pytest.mark.parametrize(
    ("graph", "ambiguous", "explicit"),
    [
        (px.complete(3), (1 - np.eye(3), 0.0, None), ((1 - np.eye(3))[None], 0.0, 3)),
        (px.complete(3), (np.triu(np.ones((3, 3)), 1), 0.0, 3), (np.eye(3) + np.eye(3, k=1), 0, 3)),
        (GRID, (0.0, np.ones((3, 1)), 3), (0.0, np.ones((3, 1, 1)), 3)),
        (px.lattice(5), (0.0, np.ones((5, 1)), None), (0.0, np.ones((5, 1)), 5)),
    ],
)
def test_a_shape_with_two_readings_keeps_its_own_and_warns(graph, ambiguous, explicit):
    family, rng = px.IsingFamily(graph), np.random.default_rng(0)
    with pytest.warns(px.ExchangeWarning, match="is read as"):
        x = family.sample(rng, *ambiguous[:2], size=ambiguous[2])
    with pytest.warns(px.ExchangeWarning, match="is read as"):
        px.Ising.dist(*ambiguous[:2], graph=graph, size=ambiguous[2])
    assert x.shape == family.sample(rng, *explicit[:2], size=explicit[2]).shape


def test_repeated_points_and_swapped_columns_get_a_warning():
    family = px.StraussFamily(**UNIT)
    with pytest.warns(px.ExchangeWarning, match="1 coincident points.*0 and 2"):
        assert family.log_density([[0.1, 0.2], [0.5, 0.5], [0.1, 0.2]], 1, 0.5) == np.log(0.5)
    with pytest.warns(px.ExchangeWarning, match="y column first"):
        family.statistics(pd.DataFrame({"y": [0.1], "x": [0.2]}))


# Other models, and what a run prints.


def test_a_run_replaces_nothing_and_prints_no_division_warning():
    before = dict(vars(pm.sampling.mcmc))
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = px.Ising("x", pm.Uniform("J", 0, 1), graph=GRID)
        pm.Normal("y", x, 0.1, observed=FIELD)
        pm.sample(100, tune=20, chains=2, cores=1, progressbar=False, random_seed=1)
        gc.collect()
        assert not [entry for entry in warnings.filters if entry[2] is RuntimeWarning]
    assert not [w for w in caught if w.category is RuntimeWarning]
    assert all(vars(pm.sampling.mcmc)[name] is item for name, item in before.items())


ITEMS = pd.DataFrame({"sleep": [0, 1] * 15, "mood": [1, 1, 0] * 10})
HOLED = np.array([1, np.nan, 2])


def network(y):
    px.Ising("y", pm.Normal("J"), graph=px.complete(2), observed=y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: network(ITEMS.assign(mood="no")), "values 'no' in the column 'mood'"),
        (lambda: network(ITEMS.assign(mood=ITEMS.mood + 1)), "1, 2 in the column 'mood'"),
        (lambda: px.COMPoisson("y", 1.0, 1.0, observed=-ITEMS), "column 'mood'"),
        (lambda: px.Strauss("y", 9, 1, observed=[np.eye(2), np.eye(2)[:1]], **UNIT), "2 patterns"),
        (
            lambda: (
                network(pm.Data("held", ITEMS.values)),
                pm.set_data({"held": 2 * ITEMS.values}),
            ),
            "'y', held in 'held'",
        ),
        (
            lambda: px.COMPoisson("y", pt.exp(pm.Normal("a") * HOLED), 1.5, observed=[2, 0, 3]),
            "missing data.*index 1",
        ),
        (
            lambda: px.Ising(
                "x", 0.2, pm.Normal("a") * pt.constant(HOLED, "t"), graph=px.lattice(3)
            ),
            "'t'.*missing data.*index 1",
        ),
        (
            lambda: pm.Normal(
                "z", px.Ising("x", 0.2, graph=px.lattice(3)) * HOLED, observed=[0] * 3
            ),
            "missing data.*index 1",
        ),
        (
            lambda: px.COMPoisson("y", pm.Gamma("a", 2, 1) * np.arange(2), 1.5, observed=[2, 1]),
            r"count 2 \(at index 0\) has mu = 0",
        ),
        (
            lambda: px.Strauss(
                "y", pm.Gamma("b", 9, 1), 0.0, observed=[[0, 0], [1, 1], [0, 0.05]], **UNIT
            ),
            "indices 0 and 2 are 0.05 apart",
        ),
        (lambda: px.Potts("y", 0.1, q=2, graph=GRID, obsered=1), "^Potts .*'observed'"),
        (lambda: px.Ising("y", 0.1), "^Ising: missing .*'graph'"),
        (lambda: px.MAVMStep(theta_het=1), "^MAVMStep .*'theta_hat'"),
    ],
)
def test_an_error_names_its_cause_and_no_cure_that_cannot_help(make, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message) as caught:
        make()
        oracles.sample(5, tune=5, cores=2)
    assert "initvals" not in str(caught.value)


def test_initvals_are_advised_where_they_would_help():
    with pm.Model(), pytest.raises(ValueError, match=r"mu = 0.*initvals"):
        px.COMPoisson("y", 3.0 * pm.Bernoulli("z", 0.3), 1.0, observed=[2])
        oracles.sample(5)


def test_a_constant_item_gets_a_warning():
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="never varies in the column 'mood'"):
        network(ITEMS.assign(mood=0))


@pytest.mark.parametrize(
    "options", [{"idata_kwargs": {"log_likelihood": True}}, {"nuts_sampler": "nutpie"}]
)
def test_options_that_need_the_normaliser_are_refused_before_sampling(options):
    with ising_model(), pytest.raises(px.NormaliserError, match="ExchangeStep"):
        oracles.sample(5, callback=lambda **_: pytest.fail("sampling began"), **options)


def test_more_updates_are_advised_only_where_tuning_did_not_choose_them():
    with ising_model():
        tuned, thin = (oracles.sample(20, step=px.ExchangeStep(updates_per_draw=n)) for n in (9, 1))
    assert "updates_per_draw" not in " ".join(px.diagnose(tuned).problems)
    assert "updates_per_draw" in " ".join(px.diagnose(thin).problems)


# Approximation by request.


def test_an_approximate_distribution_is_announced_in_its_step_and_its_draws(caplog):
    with ising_model(approximate=5), caplog.at_level(logging.WARNING):
        idata = oracles.sample(20, tune=20)
        assert caplog.text.count("is approximate") == 1
        pm.sample_posterior_predictive(idata, var_names=["y"], progressbar=False)
        assert caplog.text.count("is approximate") == 2
    assert not idata["sample_stats"]["exchange_exact"].any()
    assert not idata["sample_stats"]["exchange_draws"].any()


def test_approximate_draws_are_close_and_reach_past_the_exact_ones():
    graph = px.lattice((2, 2))
    draws = pm.draw(px.Ising.dist(0.3, 0.2, graph=graph, approximate=20), 2000, random_seed=1)
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(4), 0.3, 0.2))
    assert oracles.p_value(oracles.state_index(draws, 4), right) > oracles.P_LIMIT
    h = 0.1 * np.random.default_rng(0).normal(size=(20, 20))
    options = {"graph": px.lattice((20, 20)), "max_sweeps": 100}
    with pytest.raises(px.ExactSamplingError, match="approximate=50 to the distribution"):
        pm.draw(px.Ising.dist(0.9, h, **options))
    assert pm.draw(px.Ising.dist(0.9, h, approximate=50, **options)).shape == (20, 20)


def test_approximate_predictions_need_only_a_transition_and_start_at_the_data():
    callables = {"log_density": np.dot, "transition": lambda rng, x, t: x + 1}
    with pm.Model():
        y = px.Intractable("y", 1.0, observed=pm.Data("data", [5, 7]), approximate=3, **callables)
        pm.set_data({"data": [1, 2]})
    assert pm.draw(y, 2).tolist() == [[4, 5]] * 2
    with pytest.raises(TypeError, match="needs a transition"):
        px.Intractable.dist(1.0, log_density=np.dot, shape=1, approximate=3)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: px.Potts("y", 0.5, q=3, graph=GRID, observed=np.where(FIELD > 0, 2, np.nan), **n),
        lambda n: px.Strauss("y", 30.0, 0.5, observed=[[0.5, 0.5]], **UNIT, **n),
        lambda n: px.Strauss("y", 30.0, 0.5, **UNIT, **n),
        lambda n: px.COMPoisson("y", 3.0, 0.5, shape=4, **n),
    ],
)
def test_every_family_has_approximate_draws(make):
    sums = []
    for options in ({}, {"approximate": 15}):
        with pm.Model():
            draws = pm.draw(make(options), 300, random_seed=1)
        sums.append(np.nansum(draws.reshape(300, -1), axis=1))
    assert stats.ttest_ind(*sums).pvalue > oracles.P_LIMIT
