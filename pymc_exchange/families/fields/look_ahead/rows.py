"""The plans for each row of parameters, and what a pilot says of them."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pymc_exchange.data.graphs import Graph
from pymc_exchange.families.fields.look_ahead import moments, people, person_moments, trials
from pymc_exchange.families.fields.look_ahead.plans import Moments, Network, Plans, look_back
from pymc_exchange.families.fields.look_ahead.slices import (
    Slices,
    chances,
    find_slices,
    fit_bound,
    log_total,
    refined,
    where_less,
)
from pymc_exchange.families.fields.sharing import Parts
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.types import Array, Generator

#: Single precision rounds log f by about 1e-7 of the sum of its pair terms, which stays below this.
_MOST_ENERGY = 1e4
#: The trials of a pilot.
_PILOT = 384
#: Fewer trials than this are not worth a pilot, and may as well be their own.
_FEW = 32 * _PILOT
#: Where more trials than this are worth one exact draw, sweeps do better.
_MOST_WASTE = 16.0
#: Close plans are taken on trust if their weights' log mean is within the first of 0, and their
#: waste is below the second. Their control variates are better than a bound's.
_EVEN, _TRUSTED = 0.15, 1.3
#: The rows that are remembered: at most the first, and with about the second for sites squared.
_MOST_ROWS, _MOST_PAIRS = 16, 2**16
#: The trials for each person in a pilot.
_EACH = 8


class Pilot(NamedTuple):
    log_mean: float  #: of the weights
    waste: float  #: their mean square over their squared mean: the trials worth one exact draw


def run_pilot(plans: Plans, count: int = _PILOT) -> Pilot:
    """Sum up some trials with fixed random numbers, dealt evenly among the slices' chances."""
    if not math.isfinite(log_total(plans)):
        return Pilot(-math.inf, math.inf)
    if len(plans.fields):
        plans = people.sample_of(plans, count // _EACH)
        log_means, waste = pilot_each(plans, count // len(plans.fields))[1:]
        return Pilot(float(log_means.mean()), waste)
    sizes = np.rint(count * chances(plans).cumsum()).astype(int)
    sizes[1:] -= sizes[:-1].copy()
    log_w = trials.simulate(plans, sizes, 0)[1].astype(float)
    top = log_w.max()
    if not math.isfinite(top):
        return Pilot(-math.inf, math.inf)
    w = np.exp(log_w - top)
    return Pilot(top + math.log(w.mean()), count * (w @ w) / w.sum() ** 2)


def pilot_each(plans: Plans, each: int) -> tuple[Array, Array, float]:
    """Return each person's log total scale and log mean weight, and the waste within people.

    The random numbers are fixed. Where a plan has run away, the weights count as next to nothing.
    """
    own, u = people.chances_of(plans), np.random.default_rng(0).random((each, len(plans.fields)))
    log_w = trials.simulate_each(plans, own, u, 0, with_labels=False)[1].astype(float)
    log_w = np.where(np.isfinite(log_w) & np.isfinite(own.log_totals), log_w, -1e30)
    log_means = people.log_mean(log_w)
    squares = np.exp(2 * (log_w - log_means)).mean(axis=0)
    # The squared mean is taken from pairs of different trials, and the log's bias is allowed for.
    waste = squares.sum() * (each - 1) / max((each - squares).sum(), 1e-9)
    return own.log_totals, log_means + (squares - 1) / (2 * each - 2), float(waste)


class Row:
    """All here is a fixed function of a network, and of any slices that are given for it."""

    def __init__(self, network: Network, slices: Slices | None) -> None:
        self.network, self._given = network, slices
        half = -network.scores[:, 0]
        energy = half @ np.abs(network.J) @ half / 2
        if len(network.fields):
            energy += (np.abs(network.fields) @ half).max()
        #: Whether single precision can resolve its log f.
        self.is_precise = bool(energy < _MOST_ENERGY)

    @cached_property
    def slices(self) -> Slices:
        return self._given or find_slices(self.network)

    @cached_property
    def _moments(self) -> Moments:
        return refined(self.network, self._given) if self._given else self.slices.moments

    @cached_property
    def close(self) -> Plans:
        """The plans whose weights are nearly constant, unless they have run away."""
        return look_back(self.network, self.slices.cut, self._moments, False)

    @cached_property
    def bound(self) -> Plans:
        """The plans whose weights are at most 1."""
        return fit_bound(self.network, self._moments, self.close)

    @cached_property
    def acceptance(self) -> float:
        """The share of the bound's trials that are accepted, by a pilot."""
        return math.exp(self._bound_pilot.log_mean) if self.is_precise else 0.0

    @cached_property
    def _bound_pilot(self) -> Pilot:
        return run_pilot(self.bound)

    @cached_property
    def _choice(self) -> tuple[Plans, float]:
        if self.slices.needs_bound:
            return self.bound, self._bound_pilot.waste
        first = run_pilot(self.close)
        if first.waste < _TRUSTED and abs(first.log_mean) < _EVEN:
            return self.close, first.waste
        checked = where_less(self.close, self.bound)  # A scale above the bound's has run away.
        own, other = run_pilot(checked), self._bound_pilot
        # Close plans can also miss a mode, and then they find less of Z than the bound does.
        missed = log_total(self.bound) + other.log_mean - log_total(checked) - own.log_mean
        waste = own.waste * math.exp(min(max(missed, 0.0), 30.0))
        return (checked, waste) if waste <= other.waste else (self.bound, other.waste)

    def mean(self, rng: Generator, count: int) -> moments.Mean | None:
        """Estimate the mean of the statistics by about so many trials, if those are sound."""
        is_quick = count < _FEW and self.is_precise and not self.slices.needs_bound
        if is_quick and math.isfinite(log_total(self.close)):
            found = self._mean(rng, self.close, count)
            if abs(found.weight - 1) < _EVEN:
                return found
        return self._mean(rng, self.evenest, count) if self.is_sound else None

    def _mean(self, rng: Generator, plans: Plans, count: int) -> moments.Mean:
        if len(plans.fields):
            return person_moments.mean(rng, self.network, plans, count)
        return moments.mean(rng, plans, count)

    def tested_slices(self) -> Slices:
        """Return the slices, judged by a pilot long enough to see heavy tails."""
        close, bound = (run_pilot(plans, _FEW).waste for plans in (self.close, self.bound))
        return replace(self.slices, needs_bound=bound < close)

    def log_z(self, count: int) -> float | None:
        """Estimate log Z by trials of the bound, which cannot miss a mode, if they are even.

        With fields, it is the mean over the people.
        """
        if not (self.is_precise and self._bound_pilot.waste < _MOST_WASTE):
            return None
        if size := len(self.network.fields):
            log_totals, log_means, waste = pilot_each(self.bound, max(count // size, _EACH))
            is_known = waste < _MOST_WASTE and np.isfinite(log_totals).all()
            return float((log_totals + log_means).mean()) if is_known else None
        pilot = run_pilot(self.bound, count)
        return log_total(self.bound) + pilot.log_mean if pilot.waste < _MOST_WASTE else None

    @property
    def evenest(self) -> Plans:
        """The plans whose weights are the most even, by a pilot."""
        return self._choice[0]

    @property
    def is_sound(self) -> bool:
        """Whether those weights are fairly even."""
        return self.is_precise and self._choice[1] < _MOST_WASTE


class Rows:
    """Makes the rows of one graph whose pair terms are products of scores, and keeps the latest."""

    def __init__(self, graph: Graph, scores: Array, counts: Array) -> None:
        n, q = graph.n, scores.shape[1]
        self.edges, self.counts = tuple(graph.edges.T), np.resize(counts, n)
        self.centres = (scores[:, 0] + scores[:, -1]) / 2 + np.zeros(n)
        self.scores = scores - self.centres[:, None]
        #: Nominal nanoseconds: for one set of plans with its pilot, and for one trial.
        self.plans_cost = 150_000.0 + n * (1000.0 * q + 2.0 * n * n)
        self.trial_cost = n * (1.0 + 0.4 * q + n / 60)
        #: The same for one row's plans in a compiled call.
        self.row_cost = n * (8000.0 + 1500.0 * q + 3.0 * n * n)
        self._nobody = np.empty((0, n), np.float32)
        self._row = lru_cache(min(max(_MOST_PAIRS // n**2, 2), _MOST_ROWS))(self._make_row)

    def at(self, parts: Parts, members: Array, slices: Slices | None = None) -> Row:
        """Return the row that some replicates share. Without slices, it finds its own."""
        return self._row(*(part.tobytes() for part in parts.of(members)), slices)

    def _make_row(self, coupling: bytes, table: bytes, fields: bytes, slices: Slices | None) -> Row:
        return Row(self._network(*map(np.frombuffer, (coupling, table, fields))), slices)

    def network(self, parts: Parts, members: Array) -> Network:
        return self._network(*parts.of(members))

    def _network(self, coupling: Array, table: Array, fields: Array) -> Network:
        n, q = self.scores.shape
        J = np.zeros((n, n))
        J[self.edges] = J[self.edges[::-1]] = coupling
        own = table.reshape(-1, q) + (J @ self.centres)[:, None] * self.scores
        if not len(fields):
            return Network(J, own, self.scores, self.counts, self._nobody)
        fields = fields.reshape(-1, n)
        mean = np.ones(len(fields)) @ fields / len(fields)
        own += mean[:, None] * (self.scores + self.centres[:, None])
        return Network(J, own, self.scores, self.counts, (fields - mean).astype(np.float32))

    def stacked(self, model: Pairwise, replicates: Array) -> tuple[Network, Array]:
        """Return some replicates' networks, on a leading axis, and which are precise enough."""
        (i, j), (n, _) = self.edges, self.scores.shape
        coupling, table = (part[replicates % len(part)] for part in model[:2])
        J, half = np.zeros((len(replicates), n, n)), -self.scores[:, 0]
        J[:, i, j] = J[:, j, i] = coupling
        own = table + (J @ self.centres)[..., None] * self.scores
        is_precise = np.abs(J) @ half @ half < 2 * _MOST_ENERGY
        return Network(J, own, self.scores, self.counts, self._nobody), is_precise

    def offset(self, network: Network) -> float:
        """Return the constant that log f loses when its scores are centred."""
        return float(self.centres @ network.J @ self.centres / 2)

    def coefficients(self, network: Network) -> Array:
        """Return what multiplies each statistic in log f, with each site's first label as 0."""
        table = np.where(network.table > -np.inf, network.table - network.table[:, :1], 0.0)
        return np.concatenate([network.J[self.edges], table[:, 1:].ravel()])
