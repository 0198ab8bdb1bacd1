"""Strauss patterns on polygons, with a trend and a hard core."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray
from scipy.spatial.distance import cdist, pdist

import pymc_exchange as px
from tests import oracles
from tests.families.points.test_strauss import UNIT, Z, draws, flows, z_of_zero_mean

pytestmark = pytest.mark.no_pymc

HOUSE = shapely.Polygon([(0, 0), (1, 0), (1, 0.6), (0.5, 1), (0, 0.6)]) - shapely.box(
    0.3, 0.2, 0.6, 0.5
)
ESTATE = HOUSE | shapely.Polygon([(1.03, 0), (1.5, 0), (1.03, 0.4)])
ELL = shapely.box(0, 0, 0.9, 0.9) - shapely.box(0.3, 0.3, 1, 1)
TREND = np.array([[150.0, 60, 30], [90, 0, 100], [40, 120, np.nan]])
FAR = np.array([4.3e6, 6.1e6])


def beta_at(points, beta, window):
    if np.ndim(beta) == 0:
        return np.full(len(points), beta)
    x0, y0, x1, y1 = window.bounds
    columns, rows = ((points - (x0, y0)) / (x1 - x0, y1 - y0) * beta.shape[::-1]).astype(int).T
    return beta[rows, columns]


def gnz_residuals(patterns, window, beta, gamma, radius, hard_core):
    """The Georgii-Nguyen-Zessin identity, for 1, the number of neighbours, x and y."""
    rng, residuals = np.random.default_rng(7), []
    lower, upper = np.reshape(window.bounds, (2, 2))
    for x in patterns:
        u = rng.uniform(lower, upper, (500, 2))
        u = u[shapely.contains_xy(window, u)]
        gaps = cdist(u, x)
        t = (gaps < radius).sum(axis=1)
        rates = beta_at(u, beta, window) * gamma**t * (gaps >= hard_core).all(axis=1)
        sums = len(x), 2 * (pdist(x) < radius).sum(), *(x - lower).sum(axis=0)
        integrals = rates @ np.column_stack([np.ones(len(u)), t, u - lower])
        residuals.append(sums - integrals * np.prod(upper - lower) / 500)
    return residuals


@pytest.mark.parametrize(
    ("window", "beta", "gamma", "hard_core"),
    [
        (ESTATE, 90.0, 0.4, 0.0),
        (ESTATE, TREND, 0.4, 0.04),
        (ESTATE, TREND, 1.0, 0.0),
        (ESTATE, TREND, 1.0, 0.06),
        (shapely.affinity.translate(ESTATE, *FAR), TREND, 0.3, 0.03),
        (shapely.box(0, 0, 1, 0.6), TREND[:2], 0.0, 0.0),
    ],
)
def test_draws_obey_the_georgii_nguyen_zessin_identity(window, beta, gamma, hard_core):
    family = pickle.loads(pickle.dumps(px.StraussFamily(0.08, window, hard_core=hard_core)))
    patterns = draws(family, (beta, gamma), 800)
    assert z_of_zero_mean(gnz_residuals(patterns, window, beta, gamma, 0.08, hard_core)) < Z
    assert shapely.intersects_xy(window, np.vstack(patterns)).all()
    assert beta_at(np.vstack(patterns), beta, window).all()
    assert min(pdist(x).min() for x in patterns) >= hard_core


@pytest.mark.parametrize(("beta", "hard_core"), [(TREND.T, 0.04), (TREND, 0.025)])
def test_a_slightly_wrong_sampler_breaks_that_identity(beta, hard_core):
    patterns = draws(px.StraussFamily(0.08, ESTATE, hard_core=hard_core), (beta, 0.4), 800)
    assert z_of_zero_mean(gnz_residuals(patterns, ESTATE, TREND, 0.4, 0.08, 0.04)) > Z


@pytest.mark.parametrize(
    ("window", "beta", "means", "errors"),
    [
        (UNIT, 80.0, [44.722, 8.351, 22.334], [0.076, 0.048, 0.043]),
        (HOUSE, 40.0 * np.arange(1, 5)[:, None], [32.548, 6.516, 15.99], [0.1, 0.065, 0.051]),
    ],
)
def test_draws_match_spatstats(window, beta, means, errors):
    """The figures are from benchmarks/spatstat.R, with spatstat.random 3.5.1."""
    patterns = draws(px.StraussFamily(0.08, window, hard_core=0.04), (beta, 0.5), 2500)
    ours = np.array([(len(x), (pdist(x) < 0.08).sum(), x[:, 1].sum()) for x in patterns])
    assert (abs(ours.mean(axis=0) - means) < Z * np.hypot(errors, ours.std(axis=0) / 50)).all()


def test_the_move_is_in_detailed_balance():
    family, params = px.StraussFamily(0.4, ESTATE, hard_core=0.15), (TREND / 15, 0.4)
    starts, (params, _) = draws(family, params, 3000), family.checked(params, None)
    assert z_of_zero_mean(flows(family, starts, params)) < Z
    assert z_of_zero_mean(flows(family, starts, (1.3 * params[0], 0.4))) > Z


def test_the_density_its_gradient_and_the_pseudo_likelihood():
    family = px.StraussFamily(0.08, ESTATE, hard_core=0.02)
    x = np.array([[0.1, 0.1], [0.15, 0.1], [0.7, 0.7]])
    assert family.log_density(x, TREND, 0.5) == pytest.approx(np.log(150**2 * 120 * 0.5))
    assert family.log_density([[0.7, 0.5]], TREND, 0.5) == -np.inf
    assert family.log_density([[0.1, 0.1], [0.11, 0.1]], TREND, 0.5) == -np.inf
    params, _ = family.checked((TREND, 0.5), None)
    by_pixel, by_gamma = family.gradient(family.summarise(x, params), params)
    assert by_pixel[[0, 2], [0, 1]] == pytest.approx([2 / 150, 1 / 120]) and by_gamma == 2
    assert np.count_nonzero(by_pixel) == 2
    pixels = [shapely.box(j / 2, i / 3, (j + 1) / 2, (i + 1) / 3) for i, j in np.ndindex(3, 3)]
    rate = np.nansum(shapely.area(shapely.intersection(pixels, ESTATE)) * TREND.ravel())
    lost = 150 * np.pi * (0.5 * 0.08**2 + 0.5 * 0.02**2)
    assert family.log_pseudo_likelihood(x[:1], params) == pytest.approx(
        np.log(150) - rate + lost, abs=0.1
    )


@pytest.mark.parametrize("shift", [0 * FAR, FAR])
def test_a_boundary_between_pixels_needs_no_value_beyond_it(shift):
    family = px.StraussFamily(0.05, shapely.affinity.translate(ELL, *shift))
    beta = np.array([[1.0, 2, 3], [4, np.nan, np.nan], [5, np.nan, np.nan]])
    on_edges = np.array([[0.5, 0.3], [0.3, 0.8], [0.9, 0.3]]) + shift
    assert family.log_density(on_edges, beta, 0.5) == pytest.approx(np.log(2 * 5 * 3))
    counts = [len(x) for x in draws(family, (beta, 1.0), 2000)]
    assert abs(np.mean(counts) - 1.35) < oracles.Z_LIMIT * np.sqrt(1.35 / 2000)


def points(crs=32633):
    return geopandas.GeoSeries.from_xy(
        [0.1, 0.15, 0.7], [0.1, 0.1, 0.7], index=list("abc"), crs=crs
    )


def test_shapes_of_every_kind_give_the_same_pattern():
    parts = geopandas.GeoDataFrame(geometry=list(ESTATE.geoms), crs=32633)
    frame = geopandas.GeoDataFrame({"height": [3, 4, 5]}, list("abc"), geometry=points())
    for window in ESTATE, parts, parts.geometry:
        family = px.StraussFamily(0.08, window)
        assert family.region.area == pytest.approx(ESTATE.area)
        for x in points(), points(None), frame, list(points()), shapely.MultiPoint(list(points())):
            assert np.array_equal(family.read_data(x), [[0.1, 0.1], [0.15, 0.1], [0.7, 0.7]])
    assert family.read_data(points()[:0]).shape == (0, 2)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (points(4326), "longitude and latitude.*to_crs"),
        (points(3857), "and the window in WGS 84 / UTM zone 33N"),
        (points().buffer(0.01), "a Polygon at index 0"),
        (points().where([True, False, True]), "no geometry at index 1"),
        (points().force_3d(), "force_2d"),
        ([[0.1, 0.1], [0.4, 0.3]], "index 1, outside the window or in a hole"),
        ([[0.9, 0.1], [0.1, 0.1], [0.11, 0.1]], "hard core: the points at the indices 1 and 2"),
    ],
)
def test_bad_points_are_refused(x, message):
    family = px.StraussFamily(0.08, geopandas.GeoSeries([ESTATE], crs=32633), hard_core=0.02)
    with pytest.raises(ValueError, match=message):
        family.read_data(x)


def test_columns_of_degrees_get_a_warning():
    with pytest.warns(px.ExchangeWarning, match="longitude and latitude"):
        px.StraussFamily(0.1, UNIT).read_data(pd.DataFrame({"Lon": [0.1], "Lat": [0.2]}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": geopandas.GeoSeries([ESTATE], crs=4326)}, "longitude and latitude"),
        ({"window": ESTATE.boundary}, "a MultiLineString"),
        ({"window": shapely.Polygon()}, "holds nothing"),
        ({"hard_core": 0.2}, "between 0 and the radius"),
        ({"hard_core": -0.1}, "between 0 and the radius"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        px.StraussFamily(**{"radius": 0.1, "window": UNIT} | options)


@pytest.mark.parametrize("form", [lambda shape: shape, geopandas.GeoSeries])
def test_an_invalid_polygon_is_refused_with_the_line_that_mends_it(form):
    names = {"shapely": shapely, "window": form(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]))}
    with pytest.raises(ValueError, match="invalid polygon: Self-intersection") as caught:
        px.StraussFamily(0.1, names["window"])
    exec(str(caught.value).rpartition(": ")[2], names)
    assert px.StraussFamily(0.1, names["window"]).region.area == pytest.approx(0.5)


def test_an_image_that_is_gappy_or_the_wrong_way_up_is_refused():
    family, rng = px.StraussFamily(0.08, ESTATE), np.random.default_rng(0)
    image = xarray.DataArray(TREND, {"y": [1 / 6, 1 / 2, 5 / 6], "x": [0.25, 0.75, 1.25]})
    assert len(family.sample(rng, image, 0.5))
    for beta, message in [
        (TREND[::-1], r"nan \(at index \(0, 2\)\). That pixel is at least partly inside"),
        (image.fillna(1)[::-1], "north-up"),
        (image.T, r"transposed.*transpose\('y', 'x'\)"),
        (TREND[None], "2-D array"),
    ]:
        with pytest.raises(ValueError, match=message):
            family.sample(rng, beta, 0.5)
    with pytest.warns(px.ExchangeWarning, match="stretched over the window's bounds"):
        family.sample(rng, image.assign_coords(x=[-1.0, 1, 3]), 0.5)
