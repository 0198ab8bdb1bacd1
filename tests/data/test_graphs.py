import pickle
import subprocess
import sys
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import pymc_exchange as px
from pymc_exchange.data.graphs import as_graph


def edge_set(edges):
    return {frozenset(edge) for edge in np.asarray(edges).tolist()}


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.booleans())
def test_lattice_joins_exactly_the_sites_one_step_apart(shape, periodic):
    graph = px.lattice(shape, periodic)
    cells = np.array(list(np.ndindex(*shape)))
    gaps = np.abs(cells[:, None] - cells[None])
    if periodic:
        gaps = np.minimum(gaps, np.array(shape) - gaps)
    assert graph.shape == tuple(shape)
    assert graph.edges.tolist() == np.argwhere(np.triu(gaps.sum(axis=-1) == 1)).tolist()


def test_edge_orders():
    assert px.complete(3).edges.tolist() == [[0, 1], [0, 2], [1, 2]]
    assert px.Graph([(3, 2), (0, 1), (2, 3)], 5).edges.tolist() == [[2, 3], [0, 1]]


@given(st.integers(1, 30), st.floats(0, 0.3), st.integers(0, 10**6))
def test_every_form_of_a_graph_gives_the_same_draws(n, density, seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((n, n)) < density, 1)
    matrix, edges = upper | upper.T, rng.permutation(np.argwhere(upper))
    network = nx.Graph()
    network.add_nodes_from(f"node {-i}" for i in range(n))
    network.add_edges_from((f"node {-i}", f"node {-j}") for i, j in edges)
    forms = [
        matrix,
        matrix.astype(float).tolist(),
        pd.DataFrame(matrix.astype(np.uint8)),
        scipy.sparse.coo_matrix(matrix),
        scipy.sparse.csc_array(matrix.astype(np.int8)),
        network,
        network.to_directed(),
        px.Graph(rng.permuted(edges, axis=1), n),
        px.Graph(np.vstack([edges, edges[:, ::-1]]), n),
        pickle.loads(pickle.dumps(px.Graph(map(tuple, edges), n))),
    ]
    J = rng.choice([0.1, 0.7])
    draws = []
    for form in forms:
        graph = as_graph(form)
        assert (graph.n, len(graph.edges)) == (n, len(edges))
        assert edge_set(graph.edges) == edge_set(edges)
        draws.append(px.IsingFamily(form).sample(np.random.default_rng(seed), J, 0.1))
    assert (np.array(draws) == draws[0]).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_graph([[0, 1], [0, 0]]), "asymmetric"),
        (lambda: as_graph(scipy.sparse.csr_array([[0, 0], [1, 0]])), "asymmetric"),
        (lambda: as_graph(nx.DiGraph([(0, 1)])), "asymmetric"),
        (lambda: as_graph([[0, 0.5], [0.5, 0]]), "weights go in a per-edge J"),
        (lambda: as_graph([[0, np.nan], [np.nan, 0]]), "nan"),
        (lambda: as_graph(nx.MultiGraph([(0, 1), (0, 1)])), "2 times"),
        (lambda: as_graph(np.eye(2)), "self-loop"),
        (lambda: as_graph(nx.Graph([(0, 0)])), "self-loop"),
        (lambda: as_graph([(0, 1), (1, 2), (2, 3)]), r"px.Graph\(edges, n\)"),
        (lambda: as_graph(None), "adjacency matrix"),
        (lambda: px.Graph([(0, 3)], 3), "out of range"),
        (lambda: px.Graph([(0, -1)], 3), "out of range"),
        (lambda: px.Graph([(0, 1.5)], 3), "1.5"),
        (lambda: px.Graph([(0, 1, 2)], 3), r"\(m, 2\)"),
        (lambda: px.lattice((0, 3)), "at least 1"),
        (lambda: px.lattice((2.5, 3)), "integer"),
        (lambda: px.lattice(10, 30), "periodic"),
    ],
)
def test_bad_graphs_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_networkx_weights_are_not_dropped_silently():
    with pytest.warns(px.ExchangeWarning, match="per-edge J"):
        as_graph(nx.Graph([(0, 1, {"weight": 2.0})]))


@pytest.mark.parametrize("make", [lambda: px.lattice((8193, 8192)), lambda: px.complete(10**5)])
def test_an_oversized_graph_is_refused_before_memory_is_taken(make):
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit"):
        make()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_graph_that_memory_cannot_hold_is_refused():
    code = (
        "import resource, pymc_exchange as px;"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize();"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2); px.complete(20_000)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ValueError: The graph is too large for this machine's memory" in run.stderr
