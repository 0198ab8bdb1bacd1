"""A network's figure."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import pymc_exchange as px
from tests.summaries.test_tables import GRAPH, ON, TRACE, J, trace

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
