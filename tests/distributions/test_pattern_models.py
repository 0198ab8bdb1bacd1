"""Posteriors and evidences of point patterns on polygons."""

import geopandas
import numpy as np
import pymc as pm
import pytest
import shapely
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
