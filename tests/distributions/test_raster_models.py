"""Models on masked rasters, against enumeration."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray
from scipy import stats
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import compile_posterior
from pymc_exchange.posterior.gradient import compile_gradient
from pymc_exchange.posterior.terms import find_terms
from tests import oracles
from tests.families.fields.test_rasters import MASK, PLAIN, RASTER, H

pytestmark = [
    pytest.mark.pymc6,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
STATES, INSIDE = oracles.all_states(7), np.array([1, 1, -1, 1, -1, -1, 1])
COORDS = {"y": 5e6 - 30.0 * np.arange(3), "x": 4e5 + 30.0 * np.arange(4)}


def raster(values, filler):
    whole = np.full((*np.shape(values)[:-1], *MASK.shape), filler, float)
    whole[..., MASK] = values
    return whole


def slope_posterior(log_likelihood):
    """Return b's mean and sd, and the log evidence, for h = b H and each state's likelihood."""
    b = oracles.midpoints(-6, 6, 200)
    log_f = np.array([oracles.ising_log_f(PLAIN, STATES, 0.2, value * H[MASK]) for value in b])
    log_p = logsumexp(log_f + log_likelihood, axis=1) - logsumexp(log_f, axis=1)
    log_p += stats.norm.logpdf(b)
    return *oracles.moments(b, oracles.normalise(log_p)), logsumexp(log_p) + np.log(0.06)


@pytest.mark.slow
def test_only_the_missing_cells_inside_are_sampled():
    y = np.where(np.arange(7) % 3 == 1, np.nan, INSIDE)
    with pm.Model():
        px.Ising("y", 0.2, pm.Normal("b") * H, graph=RASTER, observed=raster(y, np.nan))
        idata = oracles.sample(600)
        found = px.evidence(idata, random_seed=0, progressbar=False)
        px.compute_log_likelihood(idata)
    mean, sd, log_evidence = slope_posterior(oracles.is_state(PLAIN, y))
    oracles.assert_posterior(idata["posterior"]["b"], mean, sd)
    assert abs(found.log_evidence - log_evidence) < oracles.Z_LIMIT * found.standard_error
    assert idata["posterior"]["y_unobserved"].shape[2:] == (2,)
    assert idata["log_likelihood"]["y_observed"].shape[2:] == (5,)


@pytest.mark.slow
def test_a_computed_normaliser_and_its_gradient_ignore_the_cells_outside():
    y, found = np.array([INSIDE, -INSIDE[::-1]]), []
    for graph, h, data in (RASTER, H, raster(y, -9999)), (PLAIN, H[MASK], y):
        with pm.Model() as model:
            px.Ising("y", 0.2, pm.Normal("b") * h, graph=graph, observed=data, tractable=True)
            px.Potts("z", model["b"], q=2, graph=graph, observed=(data + 1) / 2, tractable=True)
        found.append([float(model.compile_logp()({"b": 0.7})), *model.compile_dlogp()({"b": 0.7})])
    assert np.isfinite(found).all() and found[0] == pytest.approx(found[1])


def spins(b, h, **options):
    px.Ising("y", 0.2, b[0] + pm.math.exp(b[1] * h), **options)


def labels(b, h, observed, **options):
    h = np.stack([h, h**2], axis=-1) @ (b[:, None] * np.array([[0, 1, -1], [0, 2, 1]]))
    px.Potts("y", 0.2, h, q=3, observed=observed + 1, **options)


@pytest.mark.parametrize("field", [spins, labels])
def test_the_gradient_ignores_the_cells_outside(field):
    y, gradients = np.array([INSIDE, -INSIDE[::-1]]), []
    for graph, h, data in (RASTER, H, raster(y, -9999)), (PLAIN, H[MASK], y):
        with pm.Model() as model:
            field(pm.Normal("b", shape=2), h, graph=graph, observed=data)
        point = {"b": np.array([0.1, 0.7])}
        posterior = compile_posterior(model, model.value_vars, find_terms(model), point)
        state = posterior.condition(point)
        chain = Chain(posterior, compile_gradient(model, posterior, point), state.data)
        gradients.append(chain.slopes(None, state, frozenset([0]), 8).gradient)
    assert np.isfinite(gradients).all() and gradients[0] == pytest.approx(gradients[1])


@pytest.mark.slow
def test_a_hidden_ising_field():
    seen = 0.8 * INSIDE
    with pm.Model():
        x = px.Ising("x", 0.2, pm.Normal("b") * H, graph=RASTER)
        pm.Normal("seen", x[MASK], 1, observed=seen)
        idata = px.compute_log_likelihood(oracles.sample(1000))
    mean, sd, _ = slope_posterior(stats.norm.logpdf(seen, STATES).sum(axis=1))
    oracles.assert_posterior(idata["posterior"]["b"], mean, sd)
    assert not idata["posterior"]["x"].values[..., ~MASK].any()
    assert np.isfinite(idata["log_likelihood"]["seen"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["by site", "of the sum", "with NaN outside"])
def test_a_hidden_potts_field(likelihood):
    states, seen = oracles.all_states(7, range(3)), np.linspace(0, 2, 7)
    log_likelihood = stats.norm.logpdf(seen, states).sum(axis=1)
    with pm.Model():
        x = px.Potts("x", 0.5, q=3, graph=RASTER)
        if likelihood == "by site":
            pm.Normal("seen", x[MASK], 1, observed=seen)
        elif likelihood == "with NaN outside":
            pm.Normal("seen", x, 1, observed=raster(seen, np.nan))
        else:
            pm.Normal("seen", x[MASK].sum(), 2, observed=3)
            log_likelihood = stats.norm.logpdf(3, states.sum(axis=1), 2)
        draws = oracles.sample(800, tune=100)["posterior"]["x"].values
    right = oracles.normalise(oracles.potts_log_f(PLAIN, states, 0.5) + log_likelihood)
    oracles.assert_posterior(draws[..., 0, 0], *oracles.moments(states[:, 0], right))
    assert (draws[..., ~MASK] == -1).all()


@pytest.mark.slow
def test_a_field_on_which_a_normaliser_depends_keeps_to_its_mask():
    with pm.Model():
        x = px.Ising("x", 0.2, 0.0, graph=RASTER)
        px.Ising("y", 0.0, 0.5 * x, graph=RASTER, observed=raster(INSIDE, np.nan))
        draws = oracles.sample(400, tune=100)["posterior"]["x"].values
    right = oracles.normalise(oracles.ising_log_f(PLAIN, STATES, 0.2, 0.5 * INSIDE))
    oracles.assert_posterior(draws[..., 0, 0], (STATES[:, 0] * right).sum())
    assert not draws[..., ~MASK].any()


def test_a_likelihood_of_the_cells_outside_is_refused():
    with pm.Model():
        x = px.Ising("x", 0.2, 0.0, graph=RASTER)
        pm.Normal("seen", x, 1, observed=raster(INSIDE, -9999))
        with pytest.raises(ValueError, match=r"outside its mask.*image\[mask\]"):
            oracles.sample(5, tune=5)


@pytest.mark.parametrize(
    ("field", "message"),
    [(spins, r": 1 of its values.*\(2, 1\)"), (labels, r": 2 of its values.*\(2, 1, 0\)")],
)
def test_a_gap_in_a_covariate_is_refused_only_inside(field, message):
    gappy = H.copy()
    gappy[2, 1] = np.nan
    with pm.Model(), pytest.raises(ValueError, match=message):
        field(pm.Normal("b", shape=2), gappy, graph=RASTER, observed=1 * MASK)
        oracles.sample(5, tune=5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "graph", "dims", "kept"),
    [
        ("seen", RASTER, None, ("y", "x")),
        ("y", RASTER, None, ("y_dim_0", "x")),
        ("seen", px.lattice((3, 4)), None, ("seen_dim_0", "seen_dim_1")),
        ("seen", px.lattice((3, 4)), ("y", "x"), ("y", "x")),
    ],
)
def test_a_data_array_keeps_its_coordinates(name, graph, dims, kept):
    data = xarray.DataArray(raster(INSIDE > 0, 1), COORDS)
    with pm.Model():
        px.Ising(name, pm.Uniform("J"), 0.0, graph=graph, observed=data, dims=dims)
        idata = px.compute_log_likelihood(oracles.sample(50, tune=50))
        predicted = pm.sample_posterior_predictive(idata, var_names=[name], progressbar=False)
    draws = predicted["posterior_predictive"][name]
    assert draws.dims[2:] == kept
    assert all(np.array_equal(draws[d], own) for d, own in zip(kept, COORDS.values(), strict=True))
    assert az.loo(idata, pointwise=True).pareto_k.size == graph.inside.n
    ax = px.plot_field(draws, graph)
    assert ax.get_xlim() == (399_985, 400_105) and ax.get_ylim() == (4_999_925, 5_000_015)


def test_a_hidden_field_takes_the_coordinates_of_its_mask():
    graph = px.lattice((3, 4), mask=xarray.DataArray(MASK, COORDS))
    with pm.Model():
        pm.Normal("y", px.Potts("x", 0.3, q=3, graph=graph))
        draws = pm.sample_prior_predictive(3, random_seed=0)["prior"]["x"]
    assert np.array_equal(draws["x_dim_1"], COORDS["x"]) and (draws.values[..., ~MASK] == -1).all()
