import subprocess
import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray
import xarray as xr
from matplotlib.colors import to_hex
from scipy.spatial.distance import pdist, squareform

import pymc_exchange as px
from tests import oracles
from tests.data.test_areas import AREAS, NAMES
from tests.families.fields.test_rasters import MASK, RASTER
from tests.families.points.test_strauss_windows import ELL
from tests.models import FIELD, GRID, ising_model

pytestmark = pytest.mark.pymc6


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_field_is_drawn_on_its_lattice():
    for ax in (px.plot_field(FIELD), px.plot_field(FIELD.ravel(), GRID)):
        assert np.array_equal(ax.images[0].get_array(), FIELD)


def test_a_field_is_drawn_on_its_graph():
    graph = nx.path_graph(5)
    graph.add_node("alone")
    edges, sites = px.plot_field(np.arange(6), graph).collections
    assert len(edges.get_segments()) == 4
    assert np.array_equal(sites.get_array(), np.arange(6))
    xy = np.random.default_rng(0).random((6, 2))
    assert np.array_equal(
        px.plot_field(np.arange(6), graph, positions=xy).collections[1].get_offsets(), xy
    )


def test_a_posterior_probability_and_a_networks_couplings():
    with pm.Model():
        px.Ising("x", 0.3, 0.2, graph=GRID)
        pm.Normal("J", [2.0, -2.0, 0.0], 0.2)
        idata = oracles.sample(100, tune=100)
    image = px.plot_field(idata, var_name="x").images[0].get_array()
    assert np.allclose(image, (idata["posterior"]["x"].values == 1).mean(axis=(0, 1)))
    ax = px.plot_network(idata, px.complete(3), labels="abc")
    [edges] = ax.collections
    assert [to_hex(colour) for colour in edges.get_colors()[:2]] == ["#b2182b", "#2166ac"]
    assert [dashes is None for _, dashes in edges.get_linestyles()] == [True, True, False]
    assert [text.get_text() for text in ax.texts] == list("abc")


def test_predictive_statistics_are_drawn_against_the_datas():
    family = px.IsingFamily(GRID)
    with ising_model(FIELD > 0):
        idata = oracles.sample(50, tune=50)
        with pytest.raises(ValueError, match="sample_posterior_predictive"):
            px.plot_statistics(idata, family)
        pm.sample_posterior_predictive(
            idata, var_names=["y"], extend_inferencedata=True, progressbar=False
        )
    axes = px.plot_statistics(idata, family)
    assert [ax.lines[0].get_xdata()[0] for ax in axes] == list(family.statistics(FIELD).values())
    assert [sum(bar.get_height() for bar in ax.patches) for ax in axes] == [100, 100]


@pytest.mark.parametrize(
    "plot",
    [
        lambda: px.plot_field(FIELD.T, GRID),
        lambda: px.plot_field(FIELD.ravel()),
        lambda: px.plot_field(FIELD, GRID, positions=np.zeros((3, 2))),
        lambda: px.plot_network(np.ones(4), px.complete(3)),
    ],
)
def test_shapes_that_do_not_fit_are_refused(plot):
    with pytest.raises(ValueError, match="shape"):
        plot()


@pytest.mark.slow
def test_importing_the_package_loads_no_more_of_matplotlib_than_pymc_does():
    code = (
        "import sys, arviz, pymc; before = set(sys.modules); import pymc_exchange;"
        "print([name for name in set(sys.modules) - before if 'matplotlib' in name])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def as_draws(values, name="x", dims=("row", "column")):
    return xarray.DataArray(np.array(values)[None], dims=("chain", "draw", *dims), name=name)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_masked_cells_are_blank_and_missing_ones_are_marked():
    y = np.where(MASK, FIELD, -9999.0)
    y[2, 1] = np.nan
    for ax in px.plot_field(y, RASTER), px.plot_field(np.ma.masked_array(y, ~MASK)):
        shown, marked = (~image.get_array().mask for image in ax.images)
        assert np.array_equal(marked, np.isnan(y)) and np.array_equal(shown | marked, MASK)
        assert ax.collections[0].get_offsets().tolist() == [[1, 2]]
        assert legend(ax) == ["-1", "1", "missing"]


def test_labels_get_a_legend_and_numbers_a_colour_bar():
    ax = px.plot_field(FIELD, labels=["absent", "present"])
    image, patches = ax.images[0], ax.get_legend().get_patches()
    assert legend(ax) == ["absent", "present"] and image.colorbar is None
    assert [image.to_rgba(code) for code in (-1, 1)] == [p.get_facecolor() for p in patches]
    for ax in (
        px.plot_field(FIELD / 2),
        px.plot_field(FIELD, vmin=-2),
        px.plot_field(FIELD, labels=False),
    ):
        assert ax.get_legend() is None and ax.images[0].colorbar is not None
    with pytest.raises(ValueError, match="labels names 2 values"):
        px.plot_field(FIELD + 1, labels="ab")


def test_a_potts_posterior_is_its_most_probable_label_with_its_certainty():
    draws = as_draws([[[0, 1, -1]], [[2, 1, -1]], [[2, 1, -1]], [[0, 1, -1]], [[2, 1, -1]]])
    ax = px.plot_field(draws)
    image = ax.images[0]
    assert image.get_array().tolist() == [[2, 1, None]] and legend(ax) == ["0", "1", "2"]
    assert image.get_alpha()[0, :2] == pytest.approx([0.1 + 0.9 * (0.6 - 1 / 3) / (2 / 3), 1])
    assert px.plot_field(draws, labels=False).images[0].get_array()[0, 0] == 1.2


@pytest.mark.parametrize("y", [[30.0, 20, 10], [10.0, 20, 30], [10.0, 20, 50]])
def test_north_is_up_whichever_way_the_rows_run(y):
    image = xarray.DataArray(np.array(y)[:, None] / 100 + np.zeros(2), {"y": y, "x": [5.0, 15]})
    ax = px.plot_field(image, cmap="gray")
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    greys = [
        pixels[int(j), int(i), 0] for i, j in ax.transData.transform([(5, v) for v in sorted(y)])
    ]
    assert greys[0] < greys[1] < greys[2] and not ax.yaxis_inverted()


def test_a_choropleth():
    rates = pd.Series([0.1, np.nan, 0.3, 0.4], NAMES)
    for ax in (
        px.plot_field(rates, positions=AREAS),
        px.plot_field(rates.values, AREAS),
        px.plot_field(AREAS.assign(rate=rates), var_name="rate"),
    ):
        areas, missing = ax.collections
        assert areas.get_array().tolist() == [0.1, 0.3, 0.4] and missing.get_hatch()
        assert [path.vertices[:, 0].min() for path in areas.get_paths()] == [0, 7, 2]
    with pytest.raises(ValueError, match="different orders"):
        px.plot_field(rates.sort_index(), positions=AREAS)
    with pytest.raises(ValueError, match="different orders"):
        px.plot_field(rates.values, px.complete(NAMES), positions=AREAS.sort_index())
    ax = px.plot_field(as_draws([[0, 1, 2, 2], [0, 1, 2, 1]], dims=["site"]), positions=AREAS)
    ax.figure.canvas.draw()
    assert ax.collections[0].get_facecolors()[:, 3] == pytest.approx([1, 1, 1, 0.325])


def test_a_pattern_is_drawn_in_its_window_with_envelopes_that_show_a_misfit():
    family, rng = px.StraussFamily(0.05, ELL), np.random.default_rng(0)
    points = family.sample(rng, 600, 0.0)
    ax = px.plot_pattern(points, ELL)
    assert np.array_equal(ax.collections[0].get_offsets(), points)
    assert shapely.Polygon(ax.patches[0].get_path().vertices).equals(ELL)

    def share_in_band(beta, gamma):
        with pm.Model():
            px.Strauss("y", beta, gamma, radius=0.05, window=ELL, observed=points)
            trace = pm.sample_prior_predictive(200, random_seed=0)
        groups = {"posterior_predictive": "prior_predictive", "observed_data": "observed_data"}
        trace = {new: xarray.Dataset({"y": trace[old]["y"]}) for new, old in groups.items()}
        panel = px.plot_pattern(xarray.DataTree.from_dict(trace), family)[1]
        r, G = panel.lines[0].get_data()
        nearest = np.sort(squareform(pdist(points)))[:, 1]
        assert np.allclose(G, (nearest <= r[:, None]).mean(axis=1))
        band = panel.collections[0].get_paths()[0].vertices
        ends = [band[band[:, 0] == x, 1] for x in r]
        return np.mean([min(pair) <= g <= max(pair) for pair, g in zip(ends, G, strict=True)])

    assert share_in_band(600, 0.0) > 0.8 > share_in_band(len(points) / ELL.area, 1.0)


def trace_of(observed, predicted):
    return {
        "observed_data": xr.Dataset({"y": ("cell", observed)}),
        "posterior_predictive": xr.Dataset({"y": (("chain", "draw", "cell"), [predicted])}),
    }


@pytest.mark.parametrize(
    ("form", "x"),
    [
        (np.array, [0, 1, 2]),
        (lambda y: pd.Series(y, [5, 6, 9]), [5, 6, 9]),
        (lambda y: ([5, 6, 9], y), [5, 6, 9]),
    ],
)
def test_a_curve_is_drawn_over_the_band_of_its_predictions(form, x):
    predicted = np.random.default_rng(0).normal(size=(200, 3))
    trace = trace_of([1.0, 2, 4], predicted)
    number, curve = px.plot_statistics(trace, lambda y: {"top": y.max(), "sum": form(y.cumsum())})
    assert number.lines[0].get_xdata()[0] == 4
    assert np.array_equal(curve.lines[0].get_xydata(), np.column_stack([x, [1, 3, 7]]))
    outline = curve.collections[0].get_paths()[0].vertices
    for at, ends in zip(x, np.quantile(predicted.cumsum(1), [0.03, 0.97], axis=0).T, strict=True):
        assert np.allclose(np.unique(outline[outline[:, 0] == at, 1]), ends)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda y: (np.sort(y), y), "one fixed grid"),
        (lambda y: y[y > 0], "one fixed grid"),
        (lambda y: np.outer(y, y), r"shape \(3, 3\)"),
        (lambda y: np.where(y < 4, y, np.nan), "of the data is NaN at x = 2"),
    ],
)
def test_a_bad_curve_is_refused(statistic, message):
    trace = trace_of([1.0, 2, 4], [[1.0, -2, 3], [3, 2, 1]])
    with pytest.raises(ValueError, match=message):
        px.plot_statistics(trace, lambda y: {"s": statistic(y)})


@pytest.mark.parametrize("rounding", [np.asarray, np.round])
def test_a_few_extreme_predictions_do_not_squash_a_histogram(rounding):
    values = rounding(np.r_[np.random.default_rng(0).normal(50, 5, 397), 1e4, 1e6, -1e3])
    [ax] = px.plot_statistics(trace_of([50.0], values[:, None]), lambda y: {"total": y.sum()})
    heights = [bar.get_height() for bar in ax.patches]
    assert sum(heights) == 397 and max(heights) < 100 and np.ptp(ax.get_xlim()) < 100
    assert "3 not shown, as far as 1e+06" in ax.get_xlabel()
    assert f"{np.mean(values >= 50):.2f}" in ax.get_title()
