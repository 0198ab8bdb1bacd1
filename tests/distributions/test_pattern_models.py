"""Posteriors and evidences of point patterns."""

import geopandas
import numpy as np
import pymc as pm
import pytest
import shapely
from scipy.spatial.distance import pdist
from scipy.special import logsumexp

import pymc_exchange as px
from tests import oracles
from tests.families.points.test_strauss_windows import ELL, FAR

pytestmark = pytest.mark.pymc6

WINDOW = shapely.affinity.translate(ELL, *FAR)
SLOPE = np.array([[-1.0, 0, 1], [0.5, np.nan, np.nan], [-0.5, np.nan, np.nan]])


def model_of(points, a, **options):
    observed = geopandas.GeoSeries.from_xy(*(points + FAR).T, crs=32633)
    with pm.Model() as model:
        beta = pm.math.exp(pm.Uniform("a", a - 1, a + 1) + pm.Uniform("b", -2, 2) * SLOPE)
        px.Strauss("y", beta, 1.0, window=WINDOW, observed=observed, **options)
    return model


def check(model, a_mean, points, log_z):
    """Compare with quadrature, given log Z as a function of the integral of beta."""
    a, b = np.meshgrid(oracles.midpoints(a_mean - 1, a_mean + 1), oracles.midpoints(-2, 2))
    rate = 0.09 * np.nansum(np.exp(a[..., None] + b[..., None] * SLOPE.ravel()), axis=-1)
    total = SLOPE[tuple((points[:, ::-1] / 0.3).astype(int).T)].sum()
    log_p = len(points) * a + total * b - log_z(rate)
    idata = oracles.sample(600, model=model)
    for name, grid in ("a", a), ("b", b):
        right = oracles.moments(grid, oracles.normalise(log_p))
        oracles.assert_posterior(idata["posterior"][name], *right)
    found = px.evidence(idata, model, random_seed=0, progressbar=False)
    error = found.log_evidence - logsumexp(log_p) + np.log(log_p.size)
    assert abs(error) < oracles.Z_LIMIT * found.standard_error


@pytest.mark.slow
def test_a_trend_without_interaction_is_a_poisson_regression():
    points = px.StraussFamily(0.1, ELL).sample(np.random.default_rng(0), 50 * np.exp(SLOPE), 1.0)
    check(model_of(points, a=4, radius=0.1), 4, points, lambda rate: rate)


@pytest.mark.slow
def test_a_hard_core_that_allows_one_point():
    points = np.array([[0.7, 0.1]])
    check(model_of(points, a=0, radius=2, hard_core=2), 0, points, np.log1p)


SIX = np.array([[0.1, 0.1], [0.45, 0.2], [0.85, 0.15], [0.2, 0.6], [0.6, 0.55], [0.7, 0.78]])
SQUARE = ((0, 1), (0, 1))


def radius_posterior(hard_core):
    """Z is the mean of gamma^s over Poisson patterns that keep the hard core, times exp(beta)."""
    rng, radii, gammas = np.random.default_rng(0), *(oracles.midpoints(*ends) for ends in RANGES)
    gaps = [np.sort(pdist(rng.random((n, 2)))) for n in rng.poisson(8, 40_000)]
    pairs = np.array([np.searchsorted(d, radii) for d in gaps if not (d < hard_core).any()])
    shares = np.array([np.bincount(s, minlength=pairs.max() + 1) for s in pairs.T]) / len(gaps)
    log_z = 8 + np.log(shares @ gammas ** np.arange(pairs.max() + 1)[:, None])
    seen = np.searchsorted(np.sort(pdist(SIX)), radii)
    return radii[:, None], gammas, 6 * np.log(8) + np.outer(seen, np.log(gammas)) - log_z


RANGES = (0.02, 0.5), (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("hard_core", "approximate"), [(0, None), (0.1, None), (0, "auto")])
def test_an_unknown_radius_matches_plain_monte_carlo(hard_core, approximate):
    radii, gammas, log_p = radius_posterior(hard_core)
    with pm.Model() as model:
        radius, gamma = pm.Uniform("radius", *RANGES[0]), pm.Uniform("gamma", *RANGES[1])
        options = {"window": SQUARE, "hard_core": hard_core, "approximate": approximate}
        px.Strauss("y", 8, gamma, radius=radius, observed=SIX, max_points=40, **options)
        idata = oracles.sample(700)
        few = idata.isel(draw=slice(20))
        predicted = pm.sample_posterior_predictive(few, random_seed=0, progressbar=False)
    for name, grid in ("radius", radii), ("gamma", gammas):
        right = oracles.moments(grid, oracles.normalise(log_p))
        oracles.assert_posterior(idata["posterior"][name], *right, slack=0.02)
    gaps = [pdist(x) for x in predicted["posterior_predictive"]["y"].values[0]]
    assert not (np.concatenate(gaps) < hard_core).any()
    if not approximate:
        found = px.evidence(idata, model, random_seed=0, tolerance=0.12, progressbar=False)
        error = found.log_evidence - logsumexp(log_p) + np.log(log_p.size)
        assert abs(error) < oracles.Z_LIMIT * np.hypot(found.standard_error, 0.01)


def test_prior_draws_follow_their_own_radius():
    with pm.Model():
        px.Strauss("y", 20, 0, radius=pm.Uniform("r", 0.02, 0.2), window=SQUARE, max_points=60)
        prior = pm.sample_prior_predictive(40, random_seed=0)["prior"]
    closest = np.array([np.nanmin(pdist(x)) for x in prior["y"].values[0]])
    assert (closest >= prior["r"].values[0]).all() and closest.min() < 0.05


def test_a_radius_that_starts_below_zero_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="radius must be positive"):
        px.Strauss("y", 8, 0.5, radius=pm.Normal("r", -1), window=SQUARE, observed=SIX)
        oracles.sample(5, tune=5)


def test_a_point_where_beta_is_zero_is_refused():
    with (
        pm.Model(),
        pytest.raises(ValueError, match=r"beta is 0 at the point \(0.5, 0.1\), at index 1"),
    ):
        beta = pm.Gamma("b", 2, 1) * SLOPE**2
        px.Strauss("y", beta, 0.5, radius=0.1, window=ELL, observed=[[0.1, 0.1], [0.5, 0.1]])
        oracles.sample(5, tune=5)


def test_a_covariate_whose_dims_run_down_is_refused():
    with pm.Model(coords={"north": [0.75, 0.45, 0.15], "east": [0.15, 0.45, 0.75]}):
        beta = pm.Gamma("b", 2, 1) * pm.Data("cover", np.ones((3, 3)), dims=("north", "east"))
        with pytest.raises(ValueError, match="north-up"):
            px.Strauss("y", beta, 0.5, radius=0.1, window=ELL, observed=[[0.1, 0.1]])
