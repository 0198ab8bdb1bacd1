"""Chains start in the modes that matter, and `diagnose` says when there are several."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.spatial import KDTree
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.adaptation import modes
from pymc_exchange.proposals.base import Metric
from tests import oracles

GRAPH, STATES = px.lattice(4), oracles.all_states(4)
Y = px.IsingFamily(GRAPH).sample(np.random.default_rng(0), 0.2, 0.5, size=300)


def parabola(slope):
    """h = t^2 fits near t = -0.7 and 0.7, and J = 0.2 + slope t tells those apart."""
    with pm.Model() as model:
        t = pm.Normal("t")
        px.Ising("y", 0.2 + slope * t, t**2, graph=GRAPH, observed=Y)
    return model


def log_masses(slope):
    """Return the log evidence of each sign of t, by a sum over the states and a grid."""
    t = oracles.midpoints(-2, 2, 2000)
    J, h = 0.2 + slope * t[:, None], t[:, None] ** 2

    def log_f(x):
        return J * oracles.ising_log_f(GRAPH, x, 1, 0) + h * x.sum(axis=1)

    log_p = log_f(Y).sum(axis=1) - len(Y) * logsumexp(log_f(STATES), axis=1)
    log_p += np.log((t[1] - t[0]) / np.sqrt(2 * np.pi)) - t**2 / 2
    return np.array([logsumexp(log_p[t < 0]), logsumexp(log_p[t > 0])])


@pytest.mark.slow
@pytest.mark.pymc6
def test_modes_of_like_weight_split_the_chains_and_the_reports_line_weighs_them():
    model, right = parabola(0.02), log_masses(0.02)
    assert np.ptp(right) < 3
    idata = oracles.sample(150, tune=50, chains=8, model=model)
    line = px.diagnose(idata).problems[0].splitlines()[-1]
    found = eval(line, {"px": px, "idata": idata, "model": model})
    is_positive = idata["posterior"]["t"].values[:, 0] > 0
    for result, mass in zip(found, right[::-1] if is_positive[0] else right, strict=True):
        assert abs(result.log_evidence - mass) < oracles.Z_LIMIT * result.standard_error
    one_group = idata.sel(chain=np.flatnonzero(is_positive))
    assert "found another mode" in px.diagnose(one_group).problems[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_chains_go_to_the_heavy_mode_unless_they_were_started_in_the_other():
    y = np.vstack([Y, np.full((30, 4), np.nan)])  # These rows leave the posterior as it was.
    with pm.Model():
        t = pm.Normal("t")
        px.Ising("y", 0.7 * t - 0.3, t**2, graph=GRAPH, observed=y)  # The truth is t = 0.71.
        starts = [{"t": np.array(t)} for t in (-3.0, 0.0, -1.34)]
        idata = oracles.sample(30, tune=30, chains=3, initvals=starts)
    assert np.sign(idata["posterior"]["t"].mean("draw")).values.tolist() == [1, 1, -1]
    assert idata["sample_stats"]["exchange_unvisited"][:, -1].values.tolist() == [0, 0, 1]


@pytest.mark.parametrize("is_centred", [False, True])
def test_only_a_curved_model_is_searched(is_centred):
    x, graph = np.linspace(1e5, 1e5 + 1, 12), px.lattice(12)
    with pm.Model() as model:
        J = pm.Uniform("J", 0, 1)
        h = pm.Normal("b") * (x - x.mean()) + pm.HalfNormal("sd") * pm.Normal("u", shape=3).repeat(
            4
        )
        px.Ising(
            "y", J, h - 2 * J * pt.tanh(h) if is_centred else h, graph=graph, observed=x > x[4]
        )
        posterior = px.ExchangeStep(compile_kwargs={"mode": "FAST_COMPILE"})._posterior
    state = posterior.condition(model.initial_point())
    metric = Metric(np.arange(6), state.z, 0.1 * np.eye(6), 10 * np.eye(6))
    assert modes._is_curved(posterior, modes.Mode(state, metric)) == is_centred


@pytest.mark.slow
def test_the_centred_map_leaves_the_pseudo_likelihoods_mode(data_dir):
    """By path sampling, the slope -0.185 has a log likelihood 14 below that of 0.095."""
    cells = pd.read_csv(data_dir / "hydrocotyle.csv")
    edges = KDTree(cells[["X", "Y"]]).query_pairs(1.01, output_type="ndarray")
    ends, others = np.vstack([edges, edges[:, ::-1]]).T
    with pm.Model():
        b, eta = pm.Normal("b", 0, 5, shape=2), pm.Uniform("eta", 0, 2)
        alpha = b[0] + b[1] * cells.altitude.values
        around = pt.zeros(len(cells))[ends].inc(1 - 2 * pt.sigmoid(alpha)[others])
        graph = px.Graph(edges, len(cells))
        px.Ising("y", eta / 4, alpha / 2 + eta / 4 * around, graph=graph, observed=cells.obs)
        idata = oracles.sample(20, tune=20)
    assert (idata["posterior"]["b"][..., 1] > 0).all()


def test_a_trend_in_a_point_pattern_is_flat_and_gets_no_search(monkeypatch):
    monkeypatch.setattr(modes, "_peaks", None)
    points = np.random.default_rng(0).random((30, 2))
    with pm.Model() as model:
        b = pm.Normal("b", [3, 0], 1)
        beta = pt.exp(b[0] + b[1] * np.linspace(-1, 1, 16).reshape(4, 4))
        px.Strauss("y", beta, 0.5, radius=0.05, window=((0, 1), (0, 1)), observed=points)
        _, [stats] = px.ExchangeStep(rng=0).step(model.initial_point())
    assert stats["exchange_unvisited"] == 0
