"""One rule chooses among a family's samplers, and a newcomer needs only `cost` and `draw`."""

import math

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pymc_exchange as px
from pymc_exchange.families.fields.enumeration import BySumming
from pymc_exchange.families.fields.ising.samplers import Clusters, Spins
from pymc_exchange.families.fields.network import Rejection
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.families.sampler import cheapest
from pymc_exchange.families.simulator import Simulator
from tests import oracles


class AlongALine(FieldSampler):
    """On a line with no field, each spin copies the one before it with a fixed chance."""

    @classmethod
    def suits(cls, family):
        sites = np.arange(family.graph.n)
        return np.array_equal(family.graph.edges, np.column_stack([sites[:-1], sites[1:]]))

    def cost(self, params, limit):
        J, h = params
        if np.ndim(J) or np.any(h):
            return math.inf
        return 50.0 * self.replicates * self.family.graph.n

    def draw(self, rng, params, budget_share):
        chances = np.full((self.replicates, self.family.graph.n), expit(2 * params[0]))
        chances[:, 0] = 0.5
        steps = np.where(rng.random(chances.shape) < chances, 1, -1)
        self.effort.add(steps.size, self.cost(params, math.inf))
        self.learnt["draws"] = self.learnt.get("draws", 0) + 1
        return self.family.as_field(steps.cumprod(axis=1).astype(np.int8), self.size)


# That is the whole sampler. The rest checks that it is chosen, and that the results are right.

LINE = px.lattice(200)


@pytest.fixture
def added(monkeypatch):
    monkeypatch.setitem(px.IsingFamily.methods, "line", AlongALine)


def chosen(graph, J, h, size=()):
    family = px.IsingFamily(graph)
    return type(Simulator(family, size).sampler_at(family.checked((J, h), size)[0]))


def test_a_new_sampler_is_chosen_just_where_it_is_cheapest(added):
    assert chosen(LINE, 3.0, 0.0) is AlongALine
    assert chosen(LINE, 0.1, 0.0) is Spins  # which is quicker still
    assert chosen(LINE, 3.0, 0.01) is Clusters
    assert chosen(px.lattice(200, True), 3.0, 0.0) is Clusters


def test_a_new_sampler_serves_a_fit_and_learns_afresh_in_each_chain(added):
    y, J = np.repeat([1, -1, 1, -1], 50), oracles.midpoints(0, 5)
    with pm.Model():
        px.Ising("y", pm.Uniform("J", 0, 5), graph=LINE, observed=y)
        idata = oracles.sample(400, tune=200, step=(step := px.ExchangeStep()))
    weights = oracles.normalise(196 * np.log(expit(2 * J)) + 3 * np.log(expit(-2 * J)))
    oracles.assert_posterior(idata["posterior"]["J"], *oracles.moments(J, weights))
    [(_, _, [*_, learnt])] = step.sampling_state.learnt
    assert learnt["draws"] >= 0.9 * idata["sample_stats"]["exchange_draws"][-1].sum()
    step.set_rng(0)
    assert step.sampling_state.learnt is None


MIXED = np.random.default_rng(0).normal(size=1000)


@pytest.mark.parametrize(
    ("graph", "J", "h", "size", "right"),
    [
        (px.lattice((10, 30), True), 0.35, 0.0, (), Spins),
        (px.lattice((10, 30), True), 0.8, 0.0, (), Clusters),
        (px.lattice((10, 30), True), 0.8, 0.01 * MIXED[:300], (), Spins),
        (px.complete(10), 0.4 * MIXED[:45], 0.0, (300,), BySumming),
        (px.complete(40), 0.1 * MIXED[:780], 0.0, (300,), Rejection),
    ],
)
def test_each_ising_sampler_has_its_ground(graph, J, h, size, right):
    assert chosen(graph, J, h, size) is right


class Vague:
    """A sampler that tells no more of its cost than it has to."""

    def __init__(self, least, true):
        self.least, self.true = min(least, true), true

    def cost(self, params, limit):
        return self.true if self.true <= limit else min(self.true, max(self.least, 1.01 * limit))


@given(st.lists(st.tuples(st.floats(1, 1e9), st.floats(1, 1e9)), min_size=1, max_size=5))
def test_the_cheapest_wins_whatever_the_lower_bounds(pairs):
    samplers = [Vague(*pair) for pair in pairs]
    assert cheapest(samplers, ()).true == min(sampler.true for sampler in samplers)


def test_the_choice_does_not_depend_on_earlier_choices():
    family, couplings = px.IsingFamily(px.lattice((5, 5))), np.linspace(0.3, 1.5, 40).tolist()
    used = Simulator(family)
    after_others = [type(used.sampler_at((J, 0.0))) for J in couplings[::-1]][::-1]
    assert after_others == [type(Simulator(family).sampler_at((J, 0.0))) for J in couplings]
    assert len(set(after_others)) > 1


def test_uneven_couplings_stay_on_spins_unless_a_region_is_strong():
    graph = px.lattice((100, 100), True)
    J = np.random.default_rng(0).uniform(0.2, 0.4, len(graph.edges))
    assert chosen(graph, J, 0.0) is Spins
    assert chosen(graph, np.where(graph.edges.max(axis=1) < 1000, 0.6, 0.1), 0.0) is Clusters


@pytest.mark.parametrize("h", [-0.3, 0.3])
def test_clusters_draw_uneven_positive_couplings_under_a_field_of_either_sign(h):
    graph, J = px.complete(5), np.abs(MIXED[:10]) / 2
    family = px.IsingFamily(graph, method="clusters")
    x = family.sample(np.random.default_rng(2), J, h, size=20_000)
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(5), J, h))
    assert oracles.p_value(oracles.state_index(x, 5), right) > oracles.P_LIMIT


def test_another_sampler_takes_over_when_rejection_gives_up(monkeypatch):
    monkeypatch.setattr(Rejection, "cost", lambda *_: 1.0)
    graph, J, h = px.complete(5), MIXED[:10], MIXED[10:15]
    rng = np.random.default_rng(1)
    with pytest.raises(px.ExactSamplingError):
        px.IsingFamily(graph, method="rejection", max_sweeps=1).sample(rng, J, h, size=20_000)
    x = px.IsingFamily(graph, max_sweeps=1).sample(rng, J, h, size=20_000)
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(5), J, h))
    assert oracles.p_value(oracles.state_index(x, 5), right) > oracles.P_LIMIT
