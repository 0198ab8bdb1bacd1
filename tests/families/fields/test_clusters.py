"""The forests that tell cluster samplers which sites are joined."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import pymc_exchange as px
from pymc_exchange.families.fields import random_cluster, swendsen_wang
from pymc_exchange.families.fields.from_the_past import ClusterChains

pytestmark = pytest.mark.no_pymc

SITES = 9
sites = st.integers(0, SITES - 1)


@given(st.lists(st.tuples(sites, sites), min_size=1, max_size=40), st.integers(1, 15))
def test_the_forest_joins_what_the_latest_edges_join(edges, lifetime):
    links = np.zeros(SITES, np.uint64)
    for now, ends in enumerate(np.uint64(edges), 1):
        since = max(now - lifetime, 0)
        random_cluster._join.py_func(links, *ends, np.uint64(now), since)
        live = np.array(edges[since:now]).T
        matrix = scipy.sparse.coo_array((np.ones(now - since), live), shape=(SITES, SITES))
        labels = connected_components(matrix, directed=False)[1]
        found = [
            [random_cluster._are_joined.py_func(links, i, j, since) for i in range(SITES)]
            for j in range(SITES)
        ]
        assert np.array_equal(found, labels == labels[:, None])


@given(st.lists(st.tuples(sites, sites, st.booleans()), min_size=1, max_size=20))
def test_a_cluster_move_finds_the_components_of_its_bonds(rows):
    rows, x = np.array(rows), np.arange(SITES) % 7 == 0
    edges, is_open = rows[:, :2], rows[:, 2] == 1
    parents, bonds = np.empty(SITES, np.uint32), np.empty((len(edges) + 1, 2), np.uint32)
    swendsen_wang._join.py_func(edges, is_open, x, parents, bonds)
    live = edges[is_open & (x[edges[:, 0]] == x[edges[:, 1]])].T
    matrix = scipy.sparse.coo_array((np.ones(live.shape[1]), live), shape=(SITES, SITES))
    labels = connected_components(matrix, directed=False)[1]
    assert np.array_equal(parents, (labels == labels[:, None]).argmax(axis=1))


@pytest.mark.parametrize(("q", "pull"), [(2, 0.0), (2, 0.05), (5, 0.0)])
def test_a_draw_depends_on_neither_its_start_nor_its_pauses(q, pull):
    graph = px.lattice((12, 13), diagonal=True)
    sampler = px.PottsFamily(graph, q).simulator(()).samplers[0]
    chains, draws = (
        ClusterChains(sampler, graph.neighbours),
        [],
    )
    for times in ([60, 0], [200, 0], range(75, -1, -1)):
        draws.append(np.full(graph.n, -1, np.int8))
        run = chains.at(np.array([0.4]), np.array([pull]), q, draws[-1])
        for start, stop in pairwise(times):
            run(7, start, stop, start == times[0])
    assert set(draws[0]) == set(range(q))
    assert np.array_equal(draws[0], draws[1]) and np.array_equal(draws[0], draws[2])
