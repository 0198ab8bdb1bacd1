"""Random graph models, against the exchange algorithm of ergmx at the same run length."""

import time
import warnings
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm

import pymc_exchange as px
from benchmarks.measure import Result, Skip, data_file, sample, worst_ess


def karate():
    return nx.karate_club_graph(), "edges + gwesp(0.5, fixed=TRUE) + nodematch('club')"


def lazega():
    graph = nx.Graph()
    partners = pd.read_csv(data_file("lazega_partners.csv"), index_col="node")
    graph.add_nodes_from(partners.to_dict("index").items())
    graph.add_edges_from(pd.read_csv(data_file("lazega_ties.csv")).values.tolist())
    terms = "edges + nodematch('Office') + nodematch('Practice') + gwesp(0.5, fixed=TRUE)"
    return graph, terms


def over_bergm(case, transitions, draws):
    """Return the ratio of CPU times for an effective sample, with tuning, checks and burn-in."""
    try:
        import ergmx
    except ModuleNotFoundError:
        raise Skip("ergmx is not installed") from None
    graph, formula = case()
    family = px.ERGMFamily(graph, formula)
    proposals = transitions * family.formula.proposals
    with pm.Model(), warnings.catch_warnings(action="ignore", category=px.ExchangeWarning):
        theta = pm.Normal("theta", 0, 10, shape=len(family.statistic_names))
        px.ERGM("y", theta, formula=formula, approximate=transitions, observed=graph)
        step = px.ExchangeStep()
        start = time.process_time()
        idata = sample(draws, tune=300, chains=1, step=step)
        ours = (time.process_time() - start) / worst_ess(idata, ["theta"])
    start = time.process_time()
    peer = ergmx.bergm(graph, formula, aux_iters=proposals, main_iters=2 * draws, seed=0)
    theirs = (time.process_time() - start) / min(peer.ess.values())
    means = idata["posterior"]["theta"].values.mean(axis=(0, 1))
    apart = np.max(abs(means - peer.mean) / peer.draws.std(axis=0))
    note = (
        f"{1e3 * ours:.0f} ms against {1e3 * theirs:.0f} at {proposals} proposals; "
        f"means within {apart:.2f} sd"
    )
    return Result(ours / theirs, "times", "<= 1", note)


ROWS = {
    f"random graphs: {case.__name__}, approximate={n}": partial(over_bergm, case, n, draws)
    for case in (karate, lazega)
    for n, draws in ((2, 1000), (8, 500))
}
