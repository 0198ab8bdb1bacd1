"""Bridge centrality, its figure, and what a network's figure adds for a paper."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

import pymc_exchange as px
from tests.plots.test_networks import legend, nodes, solid
from tests.summaries.test_tables import GRAPH, TRACE, J, trace

pytestmark = pytest.mark.no_pymc

SCALES = {"d": "y", "a": "x", "b": "x", "c": "y"}
COORDS = {"edge": GRAPH.edge_names, "group": ["men", "women"]}
GROUPS = trace(("group", "edge"), COORDS, J=np.stack([J, J / 2], axis=2)[:, :100])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_bridge_sums_the_edges_to_other_groups():
    found = px.centrality(TRACE, GRAPH, groups=SCALES).sel(site="a")
    assert found["bridge_strength"].values == pytest.approx(abs(J[..., 1:3]).sum(axis=-1))
    assert found["bridge_expected_influence"].values == pytest.approx(J[..., 1:3].sum(axis=-1))
    with pytest.raises(ValueError, match="different orders"):
        px.centrality(TRACE, GRAPH, groups=pd.Series(SCALES))
    with pytest.raises(ValueError, match="Give the graph that was fitted"):
        px.centrality(TRACE)


def test_each_row_shows_its_own_site_for_each_group():
    order, measures = list("cadb"), ["strength", "bridge_strength"]
    axes = px.plot_centrality(
        GROUPS, GRAPH, measures=measures, order=order, groups=SCALES, prob=0.8
    )
    right = px.centrality(GROUPS, GRAPH, groups=SCALES).sel(site=order)
    assert [label.get_text() for label in axes[0].get_yticklabels()] == order
    assert legend(axes[1]) == ["men", "women"] and axes[0].yaxis_inverted()
    for ax, measure in zip(axes, measures, strict=True):
        for k in range(2):
            draws = right[measure].values[:, :, k].reshape(-1, 4)
            assert ax.lines[k].get_xdata() == pytest.approx(draws.mean(axis=0))
            ends = np.array(ax.collections[k].get_segments())[..., 0]
            assert pytest.approx(np.quantile(draws, [0.1, 0.9], axis=0)) == ends.T


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": ["bridge_strength"]}, "need groups="),
        ({"order": list("abcx")}, r"lacks \['d'\].*\['x'\] are no sites"),
        ({"order": "size"}, "The measures are"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        px.plot_centrality(TRACE, GRAPH, **options)


def test_edges_take_their_colours_and_the_undecided_can_go():
    whole = px.plot_network(TRACE, GRAPH, inclusion="on")
    ax = px.plot_network(TRACE, GRAPH, inclusion="on", colors=("green", "red"), undecided=False)
    assert solid(ax) == [True, True] and "in between (no line)" in legend(ax)
    assert ax.collections[0].get_colors()[:, :3].tolist() == [
        [*to_rgb(c)] for c in ("green", "red")
    ]
    assert np.array_equal(nodes(ax), nodes(whole))
    with pytest.raises(ValueError, match="colors must be two"):
        px.plot_network(TRACE, GRAPH, colors="rb")


def test_a_ring_goes_as_far_round_as_its_share():
    ax = px.plot_network(TRACE, GRAPH, predictability={"d": 0.5, "a": 0.25, "b": -0.1, "c": 0.0})
    wedges = ax.collections[2:]
    assert [wedge.get_offsets()[0].tolist() for wedge in wedges] == nodes(ax)[[0, 3]].tolist()
    ends = [wedge.get_paths()[0].vertices[-2] for wedge in wedges]
    assert np.array(ends) == pytest.approx(np.array([[0.5, 0], [0, -0.5]]))
    with pytest.raises(ValueError, match="predictability has the value 25"):
        px.plot_network(TRACE, GRAPH, predictability=[25, 0, 0, 0])
