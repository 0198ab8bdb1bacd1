"""The pointwise log likelihood, and LOO from it, against enumeration."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GAUSSIAN, GRID, H_GRID, J_GRID, UNIT, gaussian_model, ising_model

pytestmark = [
    pytest.mark.pymc6,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
STATES = oracles.all_states(GRID.n)


def scored(model, **options):
    """Return a few draws of a short run, and their log likelihood."""
    idata = oracles.sample(3, tune=5, model=model)
    assert px.compute_log_likelihood(idata, model, **options) is idata
    return idata["posterior"].isel(chain=1, draw=2), idata["log_likelihood"].isel(chain=1, draw=2)


def conditionals(log_f, y, values):
    """Return log p(y_i given the rest), by changing one entry at a time."""
    result = np.empty(y.shape)
    for index in np.ndindex(y.shape):
        others = np.repeat(y[None], len(values), axis=0)
        others[:, *index] = values
        result[index] = log_f(y) - logsumexp([log_f(other) for other in others])
    return result


@pytest.mark.slow
def test_loo_agrees_with_leaving_each_site_out():
    def log_evidence(y):
        statistics = [oracles.ising_log_f(GRID, STATES, *unit) for unit in np.eye(2)]
        cells, index = np.unique(np.column_stack(statistics), axis=0, return_inverse=True)
        log_f = np.dstack([J_GRID, H_GRID]) @ cells.T
        fits = np.bincount(index, np.exp(oracles.is_state(GRID, y)))
        return logsumexp(logsumexp(log_f, -1, fits) - logsumexp(log_f, -1, np.bincount(index)))

    left_out = [np.where(np.arange(12) == i, np.nan, FIELD.ravel()) for i in range(12)]
    right = log_evidence(FIELD) - np.array([log_evidence(y) for y in left_out])
    with ising_model():
        idata = px.compute_log_likelihood(oracles.sample(2000))
    loo = az.loo(idata, pointwise=True)
    found = np.ravel(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)
    weights = np.exp(-idata["log_likelihood"]["y"].values.reshape(2, -1, 12))
    errors = [w.std() / w.mean() / np.sqrt(oracles.ess(w)) for w in np.moveaxis(weights, -1, 0)]
    assert (abs(found - right) < oracles.Z_LIMIT * np.array(errors)).all()
    within = np.log((1 / weights).mean(axis=(0, 1)))  # Not leaving the site out fails.
    assert (abs(within - right) > oracles.Z_LIMIT * np.array(errors)).any()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, 3, 4), (2, 12)])
def test_replicates_covariates_and_edges_keep_the_datas_shape_and_dims(shape):
    rng = np.random.default_rng(0)
    y, x = rng.choice([-1, 1], shape), rng.normal(size=shape)
    dims = ["year", "row", "column"][: len(shape)]
    with pm.Model(coords={d: 10 + np.arange(n) for d, n in zip(dims, shape, strict=True)}) as model:
        J = pm.Normal("J", 0, 0.2, shape=len(GRID.edges))
        px.Ising("y", J, pm.Normal("b") * x, graph=GRID, observed=y > 0, dims=dims)
    theta, found = scored(model)

    def log_f(y):
        return oracles.ising_log_f(GRID, y.reshape(2, -1), theta["J"].values, 0).sum() + (
            theta["b"].item() * (x * y).sum()
        )

    assert found["y"].dims == tuple(dims) and list(found["year"]) == [10, 11]
    np.testing.assert_allclose(found["y"], conditionals(log_f, y, (-1, 1)))


def test_potts_sites():
    y = np.random.default_rng(0).integers(3, size=(2, 3, 4))
    with pm.Model() as model:
        px.Potts("y", pm.Uniform("beta"), pm.Normal("h", shape=3), q=3, graph=GRID, observed=y)
    theta, found = scored(model)
    params = theta["beta"].item(), theta["h"].values
    right = conditionals(
        lambda y: oracles.potts_log_f(GRID, y.reshape(2, -1), *params).sum(), y, range(3)
    )
    np.testing.assert_allclose(found["y"], right)


@pytest.mark.parametrize("tractable", [False, True])
def test_only_the_seen_cells_are_scored(tractable):
    y = FIELD.astype(float)
    y[0, 1] = y[2, 2] = np.nan
    theta, found = scored(ising_model(y, tractable=tractable))
    params = theta["J"].item(), theta["h"].item()
    whole = np.where(theta["y"].values > 0, 1, -1)
    right = conditionals(lambda y: oracles.ising_log_f(GRID, y.ravel(), *params), whole, (-1, 1))
    assert list(found) == ["y_observed"]
    np.testing.assert_allclose(found["y_observed"], right[~np.isnan(y)])


def hidden_right(theta, labels, log_likelihood):
    """Return log p(y_k given all else but its site's label), for y of shape (visits, sites)."""
    result = np.empty(log_likelihood(labels).shape)
    for visit, site in np.ndindex(result.shape):
        joint, without = [], []
        for label in (-1, 1):
            x = np.where(np.arange(12) == site, label, labels)
            terms = log_likelihood(x)[:, site]
            prior = oracles.ising_log_f(GRID, x, theta["J"].item(), 0.2)
            joint.append(prior + terms.sum())
            without.append(prior + np.delete(terms, visit).sum())
        result[visit, site] = logsumexp(joint) - logsumexp(without)
    return result


def test_a_hidden_sites_label_is_summed_out():
    y = FIELD + np.random.default_rng(0).normal(0, 0.5, FIELD.shape)
    with pm.Model() as model:
        x = px.Ising("x", pm.Uniform("J"), 0.2, graph=GRID)
        pm.Normal("y", x, pm.HalfNormal("sd"), observed=y)
    theta, found = scored(model)
    right = hidden_right(
        theta, theta["x"].values.ravel(), lambda x: stats.norm.logpdf([y.ravel()], x, theta["sd"])
    )
    assert list(found) == ["y"]
    np.testing.assert_allclose(found["y"], right.reshape(3, 4))


def test_visits_that_prove_a_site_occupied():
    seen = (np.random.default_rng(0).random((3, 3, 4)) < 0.5) & (FIELD > 0)
    with pm.Model() as model:
        x = px.Ising("x", pm.Uniform("J"), 0.2, graph=GRID, initval=np.ones((3, 4), int))
        pm.Bernoulli("y", pm.Uniform("p") * (x > 0), observed=seen)
    theta, found = scored(model)
    right = hidden_right(
        theta,
        theta["x"].values.ravel(),
        lambda x: stats.bernoulli.logpmf(seen.reshape(3, 12), theta["p"].item() * (x > 0)),
    )
    np.testing.assert_allclose(found["y"], right.reshape(3, 3, 4), atol=1e-12)


def test_labels_that_cannot_be_summed_out_are_announced():
    with pm.Model() as model:
        x = px.Ising("x", pm.Uniform("J"), 0.2, graph=GRID)
        pm.Normal("y", x.sum(axis=0), 1, observed=np.arange(4.0))
    with pytest.warns(px.ExchangeWarning, match="scored given the labels of 'x'"):
        theta, found = scored(model)
    right = stats.norm.logpdf(np.arange(4.0), theta["x"].values.sum(axis=0))
    np.testing.assert_allclose(found["y"], right)


@pytest.mark.parametrize("form", ["mu", "log_rate"])
def test_counts_beside_a_tractable_variable(form):
    y, t = np.array([0, 3, 7, 2]), np.array([0.5, 1.0, 2.0, 1.0])
    with pm.Model() as model:
        mu, nu = pm.Gamma("m", 6, 2) * t, pm.Uniform("nu", 0.5, 2)
        given = {"mu": mu, "log_rate": nu * np.log(mu)}[form]
        px.COMPoisson("y", nu=nu, observed=y, **{form: given})
        pm.Normal("z", nu, 2, observed=t)
    theta, found = scored(model)
    k, nu = np.arange(200)[:, None], theta["nu"].item()
    log_f = nu * (k * np.log(theta["m"].item() * t) - gammaln(k + 1))
    np.testing.assert_allclose(found["y"], log_f[y, range(4)] - logsumexp(log_f, axis=0))
    np.testing.assert_allclose(found["z"], stats.norm.logpdf(t, nu, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_a_field_compares_with_a_regression_of_the_same_data():
    graph = px.lattice((15, 20))
    y = px.IsingFamily(graph).sample(np.random.default_rng(0), 0.35, 0.0) > 0
    with ising_model(y, graph):
        field = px.compute_log_likelihood(oracles.sample(200, tune=100))
    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Normal("h"), observed=y)
        plain = oracles.sample(200, tune=100)
        theirs = pm.compute_log_likelihood(plain, progressbar=False)["log_likelihood"]["y"].copy()
        ours = px.compute_log_likelihood(plain)["log_likelihood"]["y"]
    assert ours.dims == theirs.dims == field["log_likelihood"]["y"].dims
    np.testing.assert_allclose(ours, theirs)
    assert list(az.compare({"plain": plain, "field": field}).index) == ["field", "plain"]


def test_a_term_with_no_pointwise_form_points_to_evidence():
    with pm.Model() as model:
        beta = pm.Uniform("beta", 1, 9)
        px.Strauss("y", beta, 0.5, observed=[[0.2, 0.2], [0.7, 0.4]], **UNIT)
        pm.Normal("z", beta, observed=[3.0])
    with pytest.raises(px.NormaliserError, match=r"'y' has no pointwise form.*evidence"):
        scored(model)
    assert list(scored(model, var_names=["z"])[1]) == ["z"]
    with pytest.raises(ValueError, match=r"observed variables are \['y', 'z'\]"):
        scored(model, var_names=["beta"])


def test_a_likelihood_outside_the_model_is_not_left_out():
    with gaussian_model():
        idata = oracles.sample(30, tune=5, step=px.ExchangeStep(**GAUSSIAN))
        for function in (px.compute_log_likelihood, px.evidence):
            with pytest.raises(ValueError, match=r"Write it as px\.Intractable"):
                function(idata)


def test_pymcs_own_function_names_ours():
    with ising_model():
        idata = oracles.sample(3, tune=5)
        with pytest.raises(px.NormaliserError, match=r"pymc_exchange\.compute_log_likelihood"):
            pm.compute_log_likelihood(idata, progressbar=False)
