"""The tuner for moves that need no gradient: a Student-t, a random walk, or the user's own."""

import math

import numpy as np

from pymc_exchange.adaptation.metric import MetricEstimate
from pymc_exchange.adaptation.noise import NoiseModel
from pymc_exchange.adaptation.schedule import (
    MOST_EACH,
    MOST_EACH_IF_HIDDEN,
    Kind,
    Schedule,
    moves_needed,
)
from pymc_exchange.adaptation.step_size import StepSize
from pymc_exchange.adaptation.tuner import (
    ENOUGH,
    FEW_LEVELS,
    SHORT_BRIDGE,
    Exchange,
    Move,
    Settings,
    Tuner,
)
from pymc_exchange.families.simulator import Workload
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Proposal, UserProposal
from pymc_exchange.proposals.discrete import Discrete
from pymc_exchange.proposals.screen import Screen, pseudo_change
from pymc_exchange.proposals.walks import RandomWalk, StudentT
from pymc_exchange.types import Generator

#: A random walk's best step is 2.4 / sqrt(d) with Z known, and shorter under equation 22's noise.
WALK_STEP = 1.8
#: The noise is measured at this interval, which grows with the square root of the count.
_PROBE_INTERVAL = 4
#: After this many refits that change little, independent proposals have little left to learn.
_CALM_REFITS = 4
#: Caps on the moves for a draw: while tuning, and after it.
_MOST_WHILE_TUNING, _MOST = 48, 256
#: How many more moves a method needs if it keeps its weight, and so sticks.
_STICKINESS = 4
#: Nominal nanoseconds that other steps spend on a hidden field: in all, and for each site.
_FIELD_COST, _SITE_COST = 2e6, 1500.0


class ShortMoveTuner(Tuner):
    """Learns the metric from the chain's draws, two step sizes, and the length of a bridge."""

    def __init__(self, settings: Settings, posterior: Posterior, estimate: MetricEstimate) -> None:
        self.discrete = Discrete(list(posterior.layout.discrete))
        schedule = Schedule.of_short_moves(len(estimate.metric.where), len(self.discrete.entries))
        if settings.proposal:
            schedule = Schedule([Kind.USER])
        estimate.make_dense()
        estimate.forget()
        noise = NoiseModel(1.0, FEW_LEVELS if settings.allows_bridges else 0)
        super().__init__(settings, estimate, noise, schedule)
        #: The log pseudo-posterior's change over one standard deviation, if that is above 1.
        self.steepness = math.inf
        self.moves = self.next_probe = 0
        self._restart_step_sizes()

    def restarted(self, posterior: Posterior, estimate: MetricEstimate) -> "ShortMoveTuner":
        """Return a tuner that starts from this estimate, and keeps only the screen."""
        tuner = ShortMoveTuner(self.settings, posterior, estimate)
        tuner.steepness, tuner.has_seen_failure = self.steepness, self.has_seen_failure
        return tuner

    def next_move(self, chain: Chain) -> tuple[Kind, Proposal, Workload]:
        kind, workload = self.schedule.next_kind(), self.workload(chain.posterior)
        if self.settings.proposal:
            return kind, UserProposal(self.settings.proposal), workload
        if kind is Kind.DISCRETE:
            return kind, self.discrete, workload
        if not self.estimate.settled:  # A Student-t needs a metric that can be trusted.
            kind = Kind.WALK
        return kind, self.walk(kind), workload

    def walk(self, kind: Kind) -> RandomWalk | StudentT:
        size = self.step_sizes[kind].size(self.schedule.is_frozen)
        screen = Screen(self.steepness, self.has_seen_failure)
        return (RandomWalk if kind is Kind.WALK else StudentT)(self.estimate.metric, size, screen)

    def workload(self, posterior: Posterior) -> Workload:
        length = self.noise.length if self.settings.bridges is None else self.settings.bridges
        return Workload(levels=length, trials=length)

    def learn_proposal(self, rng: Generator, chain: Chain, move: Move) -> None:
        self.has_seen_failure |= move.has_failed
        if move.kind not in self.step_sizes:
            return
        self.step_sizes[move.kind].learn(math.exp(min(move.log_a, 0.0)))
        if self.estimate.learn(move.now.z, None):
            self.steepness = self._steepness_at(chain.posterior, move.now)
            if not self.estimate.settled:
                self._restart_step_sizes()

    def learn_workload(self, rng: Generator, chain: Chain, move: Move, exchange: Exchange) -> None:
        """Make an exchange there and back, whose log ratios would cancel but for the noise."""
        old, new = move.old, move.proposed and move.proposed.state
        if self.settings.bridges is not None or not self.settings.allows_bridges:
            return
        if move.has_failed or not new:
            return
        self.moves += 1
        if self.moves < self.next_probe:
            return
        noise, effort, longest = self.noise, chain.effort, max(self.noise.length, FEW_LEVELS)
        self.next_probe = self.moves + _PROBE_INTERVAL * math.isqrt(1 + len(noise.plains))
        effort.cost = effort.bridge_cost = 0.0
        for length in (0, longest):
            workload = Workload(levels=length, trials=length)
            there_and_back = exchange(old, new, workload) + exchange(new, old, workload)
            noise.learn(length, there_and_back, copies=2)
        noise.spend(4, 2 * longest, effort.cost, effort.bridge_cost)
        noise.choose(*self._range_of_lengths(chain.posterior))

    def _range_of_lengths(self, posterior: Posterior) -> tuple[int, float]:
        """Return the least and the most levels that a bridge may have."""
        least = FEW_LEVELS if self.settings.keeps_weight else 0
        if not posterior.is_exact:  # An approximate draw is cheap, so a long bridge never pays.
            return least, SHORT_BRIDGE
        if self.settings.keeps_weight:
            return least, math.inf
        # A shorter step also cuts the noise, so no bridge need cost more than its draw.
        return least, max(self.noise.draw_cost / max(self.noise.unit_cost, 1.0), SHORT_BRIDGE)

    def updates(self, posterior: Posterior) -> int:
        if fixed := self.schedule.frozen_updates or self.settings.updates:
            return fixed
        if self.settings.proposal:
            return 1
        is_independent = self.step_sizes[Kind.STUDENT].averaged == 1
        is_learnt = self.estimate.is_final or (
            is_independent and self.estimate.calm >= _CALM_REFITS
        )
        wanted = int((0.5 if is_learnt else 2) * max(posterior.layout.dimension, 2))
        return min(wanted, _MOST_WHILE_TUNING, self._most_updates(posterior))

    def freeze(self, posterior: Posterior) -> None:
        estimate, is_continuous = self.estimate, Kind.STUDENT in self.schedule.round
        is_fixed = self.settings.updates or self.settings.proposal
        if is_fixed or (is_continuous and len(estimate.draws) < ENOUGH):
            self.schedule.frozen_updates = self.updates(posterior)
        else:
            needed = moves_needed(estimate.metric, estimate.recent()) if is_continuous else 0.0
            if self.settings.keeps_weight:
                needed *= _STICKINESS
            self.schedule.freeze(needed, self._most_updates(posterior))
        estimate.forget()

    def _most_updates(self, posterior: Posterior) -> int:
        """Cap the moves for a draw. An entry's cost no more than a hidden field's update."""
        each = MOST_EACH_IF_HIDDEN if posterior.hidden_size else MOST_EACH
        if posterior.hidden_size and not self.settings.keeps_weight:
            field_cost = _FIELD_COST + _SITE_COST * posterior.hidden_size
            each = min(each, max(int(field_cost / self.noise.move_cost), 1))
        return min(each * posterior.layout.dimension, _MOST)

    def _restart_step_sizes(self) -> None:
        d = max(len(self.estimate.metric.where), 1)
        step = WALK_STEP / math.sqrt(d)
        acceptance = 0.25 + 0.15 / d  # Roberts, Gelman and Gilks (1997)
        self.step_sizes = {
            Kind.WALK: StepSize(step, acceptance, math.inf),
            Kind.STUDENT: StepSize(step, acceptance, 1.0),
        }

    def _steepness_at(self, posterior: Posterior, state: State) -> float:
        """Measure `steepness`. On a large field it can be high right across the true posterior."""
        metric = self.estimate.metric
        inward = np.sign(metric.inverse @ (metric.mean - state.z[metric.where]))
        directions = (metric.basis * inward).T[:: 1 + len(inward) // ENOUGH]
        nearby = filter(None, (posterior.moved(state, direction) for direction in directions))
        here = posterior.log_pseudo_posterior(state)
        return max([1.0, *(pseudo_change(here, posterior.log_pseudo_posterior(s)) for s in nearby)])
