"""One fit of three nodes, against enumeration of its graphs, and then read from a file."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_exchange as px
from tests import oracles
from tests.network_model.definition import Mixed, share_after_cut

pytestmark = [
    pytest.mark.slow,
    pytest.mark.interpreted,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:Monte Carlo"),
]

RNG, SCALE = np.random.default_rng(0), 3.0
LATENT = RNG.multivariate_normal([0] * 3, [[1, 0.3, 0.4], [0.3, 1, 0.4], [0.4, 0.4, 1]], 50)
X = stats.zscore(LATENT, ddof=1)
X[:, 1] = np.where(np.arange(50) < 5, np.nan, np.digitize(LATENT[:, 1], [-0.5, 0.5]))
DATA = pd.DataFrame(X * [15, 1, 1] + [100, 1, 0], columns=["iq", "mood", "hours"])
OPTIONS = {"categories": [1, 2, 3], "continuous": ["iq", "hours"], "scale": SCALE, "select": True}


@pytest.fixture(scope="module")
def idata(tmp_path_factory):
    model = px.network_model(DATA, **OPTIONS)
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    oracles.sample(450, 80, chains=1, model=model).to_netcdf(path)
    return az.from_netcdf(path)


def test_the_posterior_and_bayes_factors_are_those_of_enumeration(idata):
    rng, table = np.random.default_rng(1), px.edge_table(idata)
    graphs, J, log_weights = Mixed([0, 3, 0], X).by_graph(rng, SCALE)
    oracles.assert_weighted(idata["posterior"]["J"], J.reshape(-1, 3), log_weights.ravel())
    shares = oracles.normalise(log_weights).sum(axis=1) @ graphs
    prior = np.array([0.5, share_after_cut(rng, 2, 1, SCALE, 200_000)[0], 0.5])
    factors = shares / (1 - shares) * (1 - prior) / prior
    errors = np.hypot(table["inclusion_error"], 0.01) / shares / (1 - shares)
    assert (abs(np.log(table["bayes_factor"] / factors)) < oracles.Z_LIMIT * errors).all()
    even = px.edge_table(idata, prior=0.5)["bayes_factor"]
    assert (table["bayes_factor"] / even).values == pytest.approx((1 - prior) / prior, rel=0.03)
    assert prior[1] < 0.4


def test_a_saved_trace_gives_every_output(idata):
    assert set(idata["posterior"].data_vars) == {
        *("J", "on", "slab", "thresholds", "location", "precision", "y_unobserved")
    }
    assert px.edge_table(idata).index.tolist() == ["iq -- mood", "iq -- hours", "mood -- hours"]
    assert px.centrality(idata)["site"].values.tolist() == DATA.columns.tolist()
    ax = px.plot_network(idata, predictability=True)
    assert {"undecided", "predictability"} < {t.get_text() for t in ax.get_legend().get_texts()}
    [ax] = px.plot_centrality(idata)
    assert [label.get_text() for label in ax.get_yticklabels()] == DATA.columns.tolist()
    plt.close("all")


def test_a_step_gives_the_model_the_approximate_mode():
    """That is a cure which the error for a network out of reach advises."""
    with px.network_model(DATA, **OPTIONS):
        found = oracles.sample(20, 20, chains=1, step=px.ExchangeStep(approximate="auto"))
    assert found["sample_stats"]["exchange_transitions"].all()
    assert not px.diagnose(found).exact
    assert (px.edge_table(found)["sd"] > 0).any()
