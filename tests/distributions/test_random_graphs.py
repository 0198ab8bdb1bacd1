"""Random graphs in a model."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_exchange as px
from tests import oracles
from tests.families.random_graphs.graphs import UNDIRECTED, every_graph, sided, statistics

SIX = nx.to_numpy_array(nx.Graph([(0, 1), (0, 2), (1, 2), (2, 3), (2, 4), (3, 5)]), dtype=int)
FIVE = nx.to_numpy_array(nx.cycle_graph(5), dtype=int)


def log_likelihood(x, theta):
    table, counts = np.unique(statistics(every_graph(len(x))).round(9), axis=0, return_counts=True)
    return theta @ statistics(x) - logsumexp(theta @ table.T, b=counts, axis=1)


@pytest.mark.slow
@pytest.mark.interpreted
def test_two_networks_with_shared_coefficients_have_the_posterior_of_enumeration():
    with pm.Model():
        theta = pm.Normal("theta", 0, 0.5, shape=3)
        for name, x in (("six", SIX), ("five", FIVE)):
            px.ERGM(name, theta, formula=UNDIRECTED, approximate=40, observed=sided(x))
        idata = oracles.sample(200, tune=80, chains=1)
    prior = np.random.default_rng(0).normal(0, 0.5, (20_000, 3))
    log_weights = log_likelihood(SIX, prior) + log_likelihood(FIVE, prior)
    oracles.assert_weighted(idata["posterior"]["theta"], prior, log_weights, least_ess=50)


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.pymc6
def test_the_monks_have_the_posterior_of_the_closed_form_and_its_predictions(data_dir):
    monks = nx.DiGraph(pd.read_csv(data_dir / "samplk3_ties.csv").values.tolist())
    with pm.Model():
        theta = pm.Normal("theta", 0, 3, shape=2)
        px.ERGM("y", theta, formula="edges + mutual", approximate="auto", observed=monks)
        idata = oracles.sample(200, tune=70, chains=1)
        few = idata.isel(draw=slice(12))
        pm.sample_posterior_predictive(
            few, var_names=["y"], extend_inferencedata=True, random_seed=0, progressbar=False
        )
    x = nx.to_numpy_array(monks)
    a, b = np.meshgrid(oracles.midpoints(-4, 0), oracles.midpoints(-1, 5))
    log_z = 153 * np.log(1 + 2 * np.exp(a) + np.exp(2 * a + b))
    p = oracles.normalise(a * x.sum() + b * (x * x.T).sum() / 2 - log_z - (a**2 + b**2) / 18)
    for k, grid in enumerate((a, b)):
        draws = idata["posterior"]["theta"][..., k]
        oracles.assert_posterior(draws, *oracles.moments(grid, p), least_ess=50)
    report = px.diagnose(idata)
    assert not report.exact and report.approximation < 0.05

    assert (idata["observed_data"]["y"] == x).all()
    edges, mutual = few["posterior"]["theta"].values[0].T
    one, both = 2 * np.exp(edges), np.exp(2 * edges + mutual)
    ties = few["posterior_predictive"]["y"].values.sum(axis=(2, 3))
    assert oracles.z_of_mean(ties - 153 * (one + 2 * both) / (1 + one + both), 0) < oracles.Z_LIMIT
    axes = px.plot_statistics(few, px.ERGMFamily(monks, "edges + mutual"))
    titles = ["in-degree", "out-degree", "shared partners", "distance"]
    assert [ax.get_title().split(" by ")[1] for ax in axes[:4]] == titles
    degrees = axes[1].lines[0].get_ydata()
    assert degrees[3:5].tolist() == [16, 2] and len(degrees) < 18
    plt.close("all")


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.pymc6
def test_a_model_that_can_collapse_is_warned_of():
    """Runs from the data stay sparse, though nearly all the mass is on the complete graph."""
    options = {"formula": "edges + triangle", "approximate": 10}
    graph = nx.gnm_random_graph(20, 9, seed=0)
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="collapse"):
        px.ERGM("y", pm.Normal("theta", [-3, 0.8], 0.01), observed=graph, **options)
        oracles.sample(3, tune=3, chains=1)
    with pytest.warns(px.ExchangeWarning, match="far starts"):
        pm.draw(px.ERGM.dist([-3, 0.8], graph=graph, **options), random_seed=0)


def test_swapped_ties_are_followed_and_checked():
    with pm.Model() as model:
        ties, theta = pm.Data("ties", SIX), pm.Normal("theta", shape=3)
        px.ERGM("y", theta, formula=UNDIRECTED, approximate=5, graph=sided(SIX), observed=ties)
        [term] = px.ExchangeStep()._posterior.terms
        pm.set_data({"ties": SIX[::-1, ::-1]})
        assert (term.data({}) == SIX[::-1, ::-1]).all()
        pm.set_data({"ties": np.triu(SIX)})
        with pytest.raises(ValueError, match="symmetric"):
            term.data({})
    with pytest.raises(ValueError, match="Self-loops"):
        pm.observe(model, {"y": np.eye(6, dtype=int)})


@pytest.mark.parametrize(
    ("dim", "options", "words"),
    [
        ("term", {"approximate": None}, "approximate='auto'"),
        ("term", {"observed": None}, "needs its nodes"),
        ("term", {"observed": SIX}, "from_numpy_array"),
        ("term", {"dims": ("backwards", "node")}, "different orders"),
        ("term", {"shape": (2, 6, 6)}, "shape"),
        ("swapped", {}, "different orders"),
        ("node", {}, r"\['edges', 'triangle'\]"),
    ],
)
def test_a_bad_declaration_is_refused(dim, options, words):
    coords = {"term": ["edges", "closure"], "swapped": ["triangle", "edges"]}
    coords |= {"node": [*"abcdef"], "backwards": [*"fedcba"]}
    right = {"formula": "edges + triangle", "approximate": 5, "observed": nx.path_graph("abcdef")}
    with pm.Model(coords=coords):
        px.ERGM("right", pm.Normal("a", dims="term"), **right)
        with pytest.raises((TypeError, ValueError), match=words):
            px.ERGM("y", pm.Normal("b", dims=dim), **right | options)
