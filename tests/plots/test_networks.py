"""A network's figure."""

import itertools

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import pymc_exchange as px
from tests.plots.test_plots import trace_of
from tests.summaries.test_tables import GRAPH, ON, SHARES, TRACE, J, trace

pytestmark = pytest.mark.pymc6


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def solid(ax):
    return [dashes is None for _, dashes in ax.collections[0].get_linestyles()]


def nodes(ax):
    return np.array([text.xy for text in ax.texts])


def test_the_legend_names_the_variable_and_a_zero_has_no_line():
    ax = px.plot_network([0.6, -0.3, 0.0], px.complete(3))
    assert legend(ax) == ["J > 0", "J < 0", "|J| = 0.6", "|J| = 0.2"]
    assert np.array_equal(ax.collections[0].get_segments(), nodes(ax)[[[0, 1], [0, 2]]])
    assert legend(px.plot_network(trace(gap=J), GRAPH, var_name="gap"))[0] == "gap > 0"
    assert px.plot_network(np.zeros(6), GRAPH).collections[0].get_segments() == []


def test_verdicts_are_told_apart_without_colour():
    for inclusion in "on", TRACE["posterior"]["on"], ON.mean(axis=(0, 1)):
        ax = px.plot_network(TRACE, GRAPH, inclusion=inclusion)
        assert solid(ax) == [True, True, False, False] and "P(edge) > 0.91" in legend(ax)
    with pm.Model():
        pm.Bernoulli("on", 0.1, shape=6)
        ax = px.plot_network(TRACE, GRAPH, inclusion="on")
    assert solid(ax) == [True, True, True, False, False] and "undecided" in legend(ax)
    with pytest.raises(ValueError, match="inclusion has the value 50"):
        px.plot_network(TRACE, GRAPH, inclusion=[1, 50, 0, 0, 0, 0])


def test_groups_share_a_layout_and_a_scale():
    coords = {"edge": GRAPH.edge_names, "group": ["men", "women"]}
    idata = trace(("group", "edge"), coords, J=np.stack([J, J / 2], axis=2))
    left, right = px.plot_network(idata, GRAPH, groups={"a": "x", "b": "x", "c": "y", "d": "y"})
    assert [left.get_title(), right.get_title()] == ["men", "women"]
    assert np.array_equal(nodes(left), nodes(right)) and legend(right)[-2:] == ["x", "y"]
    widths = [np.array(ax.collections[0].get_linewidths()) - 0.5 for ax in (left, right)]
    assert widths[0] == pytest.approx(2 * widths[1])
    assert [line.get_xydata().tolist() for line in left.lines] == nodes(left).reshape(
        2, 2, 2
    ).tolist()
    with pytest.raises(ValueError, match="one for each"):
        px.plot_network(idata, GRAPH, ax=left)
    with pytest.raises(ValueError, match="a group for each"):
        px.plot_network(idata, GRAPH, groups={"a": "x"})


def test_an_edge_that_the_prior_fixes_is_dotted_or_left_out():
    ax = px.plot_network(TRACE, GRAPH, inclusion="on", prior=[1, 0.5, 0.5, 0.5, 0.5, 0])
    assert solid(ax) == [False, True, False, False] and legend(ax)[-1] == "fixed by the prior"


def test_names_are_drawn_as_typed():
    odd = ["$ saved as % of $ earned", "_b", "present", "J > 0"]
    draws = xr.DataArray(np.ones((1, 6)), {"groups": odd[:1]}, ("groups", "edge"))
    [ax] = px.plot_network(draws, px.complete(odd), groups=odd, inclusion=SHARES, prior=0.5)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts] == odd == legend(ax)[-4:]
    assert ax.get_title() == odd[0] and legend(ax).count("present") == 2
    field = xr.DataArray([[0, 1], [2, 3]], {odd[0]: [1.0, 2], "x": [1.0, 2]})
    ax = px.plot_field(field, labels=odd)
    ax.figure.canvas.draw()
    assert legend(ax) == odd and ax.get_ylabel() == odd[0]
    predicted = trace_of([1.0, 2], [[1.0, 3], [2, 2]])
    axes = px.plot_statistics(predicted, lambda y: {"a_b": y[0], odd[0]: pd.Series(y, odd[:2])})
    axes[0].figure.canvas.draw()
    assert axes[0].get_xlabel() == "a_b" and axes[1].get_title() == odd[0]


@pytest.mark.parametrize("size", [None, 500])
def test_extracted_draws_are_drawn(size):
    draws = az.extract(TRACE["posterior"].to_dataset(), num_samples=size)
    chosen = draws["J"].mean("sample").values
    for ax in px.plot_network(draws, GRAPH), px.plot_network(draws["J"], GRAPH):
        widths = np.array(ax.collections[0].get_linewidths()) - 0.5
        assert widths == pytest.approx(6 * abs(chosen[:5]) / abs(chosen).max())


def test_a_key_that_names_no_site_is_refused():
    places = {"d": (1, 0), "c": (0, 1), "B": (-1, 0), "a": (0, -1)}
    with pytest.raises(ValueError, match=r"no key for \['b'\].*\['B'\]"):
        px.plot_network(J[0, 0], GRAPH, positions=places)


@pytest.mark.parametrize("n", [8, 17, 25, 57])
def test_strong_edges_are_short_and_no_name_hides_anything(n):
    graph, rng = px.complete([f"question {k}" for k in range(n)]), np.random.default_rng(n)
    is_within = np.ptp(graph.edges % 4, axis=1) == 0
    couplings = xr.DataArray(np.where(is_within, 0.4, rng.normal(0, 0.02, len(is_within))))
    ax = px.plot_network(couplings, graph)
    lengths = pdist(nodes(ax))
    assert lengths[is_within].mean() < 0.6 * lengths[~is_within].mean()
    assert np.array_equal(nodes(ax), nodes(px.plot_network(couplings, graph)))
    for size in ax.figure.get_size_inches().copy(), (5, 3.5):
        ax.figure.set_size_inches(size)
        ax.figure.canvas.draw()
        boxes, ends = (
            [text.get_window_extent() for text in ax.texts],
            ax.transData.transform(nodes(ax)),
        )
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert not any(box.padded(3).count_contains(ends) for box in boxes)
