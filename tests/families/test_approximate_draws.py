"""A lone approximate draw is checked against runs from far starts."""

import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from pymc_exchange.families.approximate import approximate_draw
from tests import oracles


@pytest.mark.parametrize("approximate", ["auto", 30])
@pytest.mark.parametrize("observed", [None, 2 + np.indices((100, 8)).sum(0) % 2])
def test_rows_that_stay_in_the_mode_where_they_began_get_a_warning(approximate, observed):
    """Under this general factor 3% score high, and a sweep hardly ever crosses."""
    own = {"graph": px.complete(8), "categories": range(4), "approximate": approximate}
    with pm.Model():
        y = px.OrdinalMRF(
            "y", 0.35, -3.825 * np.arange(1, 4), shape=(100, 8), observed=observed, **own
        )
    with pytest.warns(px.ExchangeWarning, match="may still resemble its start"):
        pm.draw(y, random_seed=1, mode="FAST_COMPILE")


def test_draws_that_mix_pass_the_check_and_match_enumeration():
    graph, rng, states = px.lattice((2, 3)), np.random.default_rng(1), oracles.all_states(6)
    family, start = px.IsingFamily(graph), np.ones((4, 2, 3), np.int8)
    found = [approximate_draw(rng, family, start, (0.3, -0.1), "auto") for _ in range(150)]
    draws, passed = zip(*found, strict=True)
    right = oracles.normalise(oracles.ising_log_f(graph, states, 0.3, -0.1))
    assert all(passed)
    assert oracles.p_value(oracles.state_index(draws, 6), right) > oracles.P_LIMIT
