"""libpysal's weights as graphs."""

import subprocess
import sys

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from libpysal.graph import Graph
from libpysal.weights import KNN, Rook, W

import pymc_exchange as px

NAMES = ["west", "middle", "island", "east"]
AREAS = geopandas.GeoDataFrame(
    geometry=[shapely.box(x, 0, x + 1, 1) for x in (0, 1, 7, 2)], index=NAMES
)
BUILDERS = {
    "W": lambda: Rook.from_dataframe(AREAS, use_index=True, silence_warnings=True),
    "Graph": lambda: Graph.build_contiguity(AREAS),
}


@pytest.fixture(params=BUILDERS.values(), ids=BUILDERS)
def weights(request):
    return request.param()


def transformed(weights, kind):
    if isinstance(weights, Graph):
        return weights.transform(kind)
    weights.transform = kind
    return weights


def mended(graph, message):
    """Run the line at the end of a message."""
    names = {"graph": graph}
    exec(str(message).rpartition(": ")[2], names)
    return px.as_graph(names["graph"])


def test_ids_are_the_names_and_islands_are_kept(weights):
    graph = px.as_graph(weights)
    assert graph.sites == NAMES and graph.edge_names == ["west -- middle", "middle -- east"]
    y = pd.Series([1, 1, 0, 0], NAMES)
    assert px.IsingFamily(weights).statistics(y) == {"edge_sum": 0, "spin_sum": 0}
    with pm.Model(), pytest.raises(ValueError, match="different orders"):
        px.Ising("y", 0.1, graph=weights, observed=y.sort_index())


@pytest.mark.parametrize("unlabel", [np.asarray, lambda y: y.reset_index(drop=True)])
def test_unlabelled_data_gets_the_line_that_aligns_it(unlabel):
    table = pd.DataFrame({"state": [0, 1] * 3, "y": [1, 0] * 3}, index=list("abcdef"))
    graph = Graph.build_block_contiguity(table["state"])
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="libpysal lists") as caught:
        px.Ising("y", 0.1, graph=px.as_graph(graph), observed=unlabel(table["y"]))
    names = {"table": table, "graph": graph, "px": px}
    exec(str(caught[0].message).rpartition(": ")[2], names)
    with pm.Model():
        px.Ising("y", 0.1, graph=graph, observed=names["table"]["y"])
    assert px.IsingFamily(graph).statistics(names["table"]["y"])["edge_sum"] == 6


def test_the_order_is_the_ids_and_not_the_dicts():
    neighbours = {"c": ["a"], "a": ["c", "b"], "b": ["a"]}
    for order in (["b", "c", "a"], None):
        weights = W(neighbours, id_order=order)
        graph = px.as_graph(weights)
        assert graph.sites == weights.id_order == px.as_graph(weights.to_WSP()).sites
        assert {frozenset(name.split(" -- ")) for name in graph.edge_names} == set(
            map(frozenset, ["ab", "ac"])
        )


def test_row_standardised_weights_give_their_neighbours_with_a_warning(weights):
    plain, weights = px.as_graph(weights), transformed(weights, "r")
    with pytest.warns(px.ExchangeWarning, match="row-standardised") as caught:
        assert px.as_graph(weights).edge_names == plain.edge_names
    assert mended(weights, caught[0].message).edge_names == plain.edge_names


def test_other_weights_are_refused_with_the_line_that_mends_them(weights):
    plain, weights = px.as_graph(weights), transformed(weights, "d")
    with pytest.raises(ValueError, match="weighted") as caught:
        px.as_graph(weights)
    assert mended(weights, caught.value).edge_names == plain.edge_names


@pytest.mark.parametrize("kind", ["W", "Graph"])
def test_nearest_neighbours_are_refused_with_the_line_that_mends_them(kind):
    points = geopandas.GeoDataFrame(geometry=shapely.points([0, 1, 7, 2.5], 0), index=NAMES)
    weights = Graph.build_knn(points, 1) if kind == "Graph" else KNN.from_dataframe(points, k=1)
    with pytest.raises(
        ValueError, match=r"asymmetric.*'island' has the neighbour 'east'"
    ) as caught:
        px.as_graph(weights)
    graph = mended(weights, caught.value)
    assert graph.sites == NAMES
    assert graph.edge_names == ["west -- middle", "middle -- east", "island -- east"]


def test_a_diagonal_and_bare_shapes_are_refused():
    with pytest.raises(ValueError, match="'west' its own neighbour"):
        px.as_graph(Graph.build_contiguity(AREAS).assign_self_weight())
    with pytest.raises(TypeError, match="build_contiguity"):
        px.as_graph(AREAS)


def test_north_carolina_has_the_edges_of_its_matrix():
    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
    touches = np.array([counties.intersects(shape) for shape in counties.geometry])
    graph = px.as_graph(Graph.build_contiguity(counties, rook=False))
    assert np.array_equal(graph.edges, np.argwhere(np.triu(touches, 1)))


@pytest.mark.slow
def test_the_geographic_packages_are_imported_only_when_their_objects_arrive():
    code = (
        "import sys, numpy as np, pymc_exchange as px; px.as_graph(1 - np.eye(2));"
        "family = px.StraussFamily(0.1, ((0, 1), (0, 1)), hard_core=0.01);"
        "px.plot_pattern(family.sample(np.random.default_rng(0), np.ones((2, 2)), 0.5), family);"
        "print(sorted({'shapely', 'libpysal', 'geopandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
