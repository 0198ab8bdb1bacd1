"""The centred autologistic model of a real map, with and without a dense adjacency matrix."""

import time
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy.spatial import KDTree

import pymc_exchange as px
from benchmarks.measure import Result, data_file, sample


def over_a_dense_matrix():
    """Return the ratio of CPU times for 40 draws, after tuning and compiling."""
    cells = pd.read_csv(data_file("hydrocotyle.csv"))
    graph = px.Graph(KDTree(cells[["X", "Y"]]).query_pairs(1.01), len(cells))
    dense = np.zeros((graph.n, graph.n))
    dense[tuple(graph.edges.T)] = dense[tuple(graph.edges.T[::-1])] = 1

    def seconds(add_up):
        times = []
        with pm.Model():
            b, eta = pm.Normal("b", 0, 5, shape=2), pm.Uniform("eta", 0, 2)
            alpha = b[0] + b[1] * cells.altitude.values
            h = alpha / 2 + eta / 4 * add_up(1 - 2 * pm.math.sigmoid(alpha))
            px.Ising("y", eta / 4, h, graph=graph, observed=cells.obs)
            step = px.ExchangeStep(updates_per_draw=10)
            sample(41, lambda **_: times.append(time.process_time()), tune=30, chains=1, step=step)
        return times[-1] - times[-41]

    ours, peer = seconds(partial(px.neighbour_sum, graph)), seconds(partial(pm.math.dot, dense))
    return Result(ours / peer, "times", "", f"{2.5 * ours:.2g} ms a move against {2.5 * peer:.2g}")


ROWS = {"centred map: neighbour_sum over a dense matrix": over_a_dense_matrix}
