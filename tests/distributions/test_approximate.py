"""Approximation by request."""

import logging

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GRID, UNIT, ising_model

pytestmark = [
    pytest.mark.pymc6,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


@oracles.ignore_doubts
def test_an_approximate_distribution_is_announced_in_its_step_and_its_draws(caplog):
    with ising_model(approximate=5), caplog.at_level(logging.WARNING):
        idata = oracles.sample(20, tune=20)
        assert caplog.text.count("is approximate") == 1
        pm.sample_posterior_predictive(idata, var_names=["y"], progressbar=False)
        assert caplog.text.count("is approximate") == 2
    assert not idata["sample_stats"]["exchange_exact"].any()
    assert not idata["sample_stats"]["exchange_draws"].any()


@pytest.mark.slow
def test_approximate_draws_are_close_and_reach_past_the_exact_ones():
    graph = px.lattice((2, 2))
    draws = pm.draw(px.Ising.dist(0.3, 0.2, graph=graph, approximate=20), 2000, random_seed=1)
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(4), 0.3, 0.2))
    assert oracles.p_value(oracles.state_index(draws, 4), right) > oracles.P_LIMIT
    h = 0.1 * np.random.default_rng(0).normal(size=(20, 20))
    options = {"graph": px.lattice((20, 20)), "max_sweeps": 100}
    with pytest.raises(px.ExactSamplingError, match="approximate='auto' to the distribution"):
        pm.draw(px.Ising.dist(0.9, h, **options))
    assert pm.draw(px.Ising.dist(0.9, h, approximate=50, **options)).shape == (20, 20)


def test_approximate_predictions_need_only_a_transition_and_start_at_the_data():
    callables = {"log_density": np.dot, "transition": lambda rng, x, t: x + 1}
    with pm.Model():
        y = px.Intractable("y", 1.0, observed=pm.Data("data", [5, 7]), approximate=3, **callables)
        pm.set_data({"data": [1, 2]})
    assert pm.draw(y, 2).tolist() == [[4, 5]] * 2
    with pytest.raises(TypeError, match="needs a transition"):
        px.Intractable.dist(1.0, log_density=np.dot, shape=1, approximate=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda n: px.Potts("y", 0.5, q=3, graph=GRID, observed=np.where(FIELD > 0, 2, np.nan), **n),
        lambda n: px.Strauss("y", 30.0, 0.5, observed=[[0.5, 0.5]], **UNIT, **n),
        lambda n: px.Strauss("y", 30.0, 0.5, **UNIT, **n),
        lambda n: px.COMPoisson("y", 3.0, 0.5, shape=4, **n),
    ],
)
def test_every_family_has_approximate_draws(make):
    sums = []
    for options in ({}, {"approximate": 15}):
        with pm.Model():
            draws = pm.draw(make(options), 300, random_seed=1)
        sums.append(np.nansum(draws.reshape(300, -1), axis=1))
    assert stats.ttest_ind(*sums).pvalue > oracles.P_LIMIT
