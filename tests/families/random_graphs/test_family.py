"""The family of a random graph, against every graph on a few nodes."""

import pickle
import sys

import ergmx
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.families.simulator import Simulator
from tests import oracles
from tests.families.random_graphs.graphs import (
    DIRECTED,
    UNDIRECTED,
    every_graph,
    pairs,
    sided,
    statistics,
)

pytestmark = pytest.mark.no_pymc
THETA, CLUB = np.array([-1.0, 0.5, 0.7]), nx.karate_club_graph()


def small(n, directed):
    graphs = every_graph(n, directed)
    family = px.ERGMFamily(sided(graphs[0], directed), DIRECTED if directed else UNDIRECTED)
    return family, graphs, statistics(graphs, directed)


@pytest.mark.parametrize(("n", "directed"), [(5, False), (4, True)])
def test_densities_and_conditionals_are_those_of_the_formula(n, directed):
    family, graphs, table = small(n, directed)
    log_f, bits = table @ THETA, 2 ** np.arange(pairs(n, directed).sum())[::-1]
    for k in np.random.default_rng(0).choice(len(graphs), 30):
        assert family.log_density(graphs[k], THETA) == pytest.approx(log_f[k])
        assert family.log_density(sided(graphs[k], directed), THETA) == pytest.approx(log_f[k])
        right = log_f[k] - np.logaddexp(log_f[k], log_f[k ^ bits])
        found = family.log_conditionals(graphs[k], (THETA,)).reshape(n, n)
        assert np.allclose(found[pairs(n, directed)], right)
    (zeros,), log_z = family.without_interaction((THETA,), ())
    assert log_z == pytest.approx(logsumexp(table @ zeros))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "directed"), [(5, False), (3, True)])
def test_a_transition_is_reversible_and_a_run_reaches_every_graphs_probability(n, directed):
    family, graphs, table = small(n, directed)
    rng, p, cells = np.random.default_rng(0), oracles.normalise(table @ THETA), pairs(n, directed)
    transition = Simulator(family).transition

    def indices(states):
        return oracles.state_index([x[cells] for x in states], cells.sum(), (0, 1))

    ends = indices([transition.run(rng, graphs[0], (THETA,), 30) for _ in range(1500)])
    assert oracles.p_value(ends, p) > oracles.P_LIMIT
    assert oracles.p_value(ends, oracles.normalise(table @ (THETA + 0.1))) < oracles.P_LIMIT

    before = rng.choice(len(p), 1000, p=p)
    after = indices([transition.move(rng, graphs[k], (THETA,)) for k in before])
    kinds = np.unique(table[:, :2].round(), axis=0, return_inverse=True)[1]
    assert oracles.asymmetry_p_value(kinds[before], kinds[after], kinds.max() + 1) > oracles.P_LIMIT


def test_the_gradient_of_log_z_is_the_mean_of_the_statistics():
    family, graphs, table = small(5, False)
    rng, transition = np.random.default_rng(0), Simulator(family).transition
    means = np.array([transition.mean_gradient(rng, graphs[0], (THETA,), 80)[0] for _ in range(99)])
    for found, right in zip(means.T, oracles.normalise(table @ THETA) @ table, strict=True):
        assert oracles.z_of_mean(found[None], right) < oracles.Z_LIMIT


def test_a_seed_fixes_a_run_and_the_short_cut_scores_the_same_draw():
    family = pickle.loads(pickle.dumps(px.ERGMFamily(CLUB, ergmx.edges() + ergmx.triangle())))
    simulator, y = Simulator(family), family.read_data(CLUB)
    simulator.approximate, start, end = 3, (np.array([-2, 0.1]),), (np.array([-1.5, 0.3]),)
    x, other = (simulator.draw(np.random.default_rng(seed), start, y) for seed in (1, 2))
    log_w = simulator.transition.compiled_log_weight(np.random.default_rng(1), y, start, end, 0)
    assert log_w == pytest.approx(family.log_ratio(x, start, end))
    assert (x != other).any() and (y == nx.to_numpy_array(CLUB, weight=None)).all()
    assert simulator.effort.work == 3 * 3 * 561


def test_goodness_of_fit_counts_as_networkx_does():
    graph = nx.disjoint_union(CLUB, nx.path_graph(2))
    found = px.ERGMFamily(graph, "edges").goodness_of_fit(graph)
    partners = [len(list(nx.common_neighbors(graph, *tie))) for tie in graph.edges]
    lengths = [d for a, row in nx.shortest_path_length(graph) for b, d in row.items() if a < b]
    assert np.trim_zeros(found["nodes by degree"].values, "b").tolist() == nx.degree_histogram(
        graph
    )
    assert found["ties by shared partners"].tolist() == [partners.count(k) for k in range(36)]
    assert found["pairs by distance"].to_dict() == {k: lengths.count(k) for k in range(1, 36)}
    assert found["pairs with no path"] == 68

    arrows = nx.DiGraph([(0, 1), (1, 2), (0, 2), (0, 3)])
    found = px.ERGMFamily(arrows, "edges").goodness_of_fit(arrows)
    right = [[1, 2, 1, 0], [2, 1, 0, 1], [3, 1, 0, 0], [4, 0, 0], 8]
    assert [value.tolist() for value in found.values()] == right


def path(edge=None, node=None, shared=None):
    graph = nx.Graph([("a", "b", edge or {}), ("b", "c"), ("c", "d")], **shared or {})
    nx.set_node_attributes(graph, node or {})
    return graph


@pytest.mark.parametrize(
    ("graph", "formula", "words"),
    [
        (CLUB, "edges + gwesp(0.5)", "gwesp.* is curved"),
        (CLUB, "offset(edges) + triangle", "edges.* is an offset"),
        (CLUB, "edges + degcor", "degcor is not supported"),
        (CLUB, "edges + hamming", "hamming is not supported"),
        (CLUB, "edges + mutual", "mutual.* directed"),
        (CLUB, "nodematch('age')", "no vertex attribute 'age'"),
        (CLUB, ["edges"], "formula must be text"),
        (path(node={"a": {"v": 1}, "b": {"v": np.nan}}), "nodematch('v')", "'v'.* the node 'b'"),
        (path(edge={"na": True}), "edges", "missing ties"),
        (path(edge={"weight": np.nan}), "edges", "missing ties"),
        (path(shared={"m": pd.DataFrame(1, [*"bacd"], [*"bacd"])}), "edgecov('m')", "orders"),
        (nx.Graph([(0, 1), (1, 1)]), "edges", "self-loop at 1"),
        (nx.MultiGraph(CLUB), "edges", "multigraph"),
        (nx.complete_bipartite_graph(2, 3), "edges", "bipartite"),
        ([CLUB, CLUB], "edges", "a variable each"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(graph, formula, words):
    with pytest.raises((ValueError, TypeError), match=words):
        px.ERGMFamily(graph, formula)


@pytest.mark.parametrize(
    ("x", "theta", "words"),
    [
        (path(), [1.0], r"length 2.*\['edges', 'kstar2'\]"),
        (path(), 1.0, "length 2"),
        (path(), pd.Series({"kstar2": 0.0, "edges": 1.0}), "different orders"),
        (nx.to_pandas_adjacency(path(), [*"bacd"]), [0, 0], "different orders"),
        (nx.path_graph("bacd"), [0, 0], "in that order"),
        (np.eye(4, k=1), [0, 0], "symmetric"),
        (np.eye(4), [0, 0], "Self-loops"),
        (2 - 2 * np.eye(4), [0, 0], "Valued"),
        (np.full((4, 4), np.nan), [0, 0], "missing ties"),
        (np.zeros((3, 3)), [0, 0], "4 nodes"),
    ],
)
def test_bad_ties_and_coefficients_are_refused(x, theta, words):
    with pytest.raises(ValueError, match=words):
        px.ERGMFamily(path(node={"a": {"unused": 1}}), "edges + kstar(2)").log_density(x, theta)


def test_there_is_no_exact_draw_and_a_missing_package_is_named(monkeypatch):
    with pytest.raises(TypeError, match="no exact sampler"):
        px.ERGMFamily(CLUB, "edges").sample(np.random.default_rng(0), 0.0)
    monkeypatch.setitem(sys.modules, "ergmx", None)
    with pytest.raises(ModuleNotFoundError, match=r"pymc-exchange\[ergm\]"):
        px.ERGMFamily(CLUB, "edges")
