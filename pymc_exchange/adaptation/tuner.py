"""One chain's choice of proposal, bridges and moves for each draw.

PyMC 5 does not tell a step how long tuning will last, so the schedule is open-ended and can be
stopped at any move. All choices rest on counted work, so a seed fixes them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pymc_exchange.adaptation import updates
from pymc_exchange.adaptation.budget import Budget
from pymc_exchange.adaptation.computing import Computed
from pymc_exchange.adaptation.shape import ShapeEstimate
from pymc_exchange.adaptation.step_size import StepSize
from pymc_exchange.adaptation.switches import all_on, slabs_of
from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.force import Force
from pymc_exchange.proposals.base import Path, Proposal, Proposed, UserProposal
from pymc_exchange.proposals.discrete import Discrete
from pymc_exchange.proposals.hamiltonian import MOST_LEAPS, Hamiltonian
from pymc_exchange.proposals.screen import Screen, pseudo_change
from pymc_exchange.proposals.switches import Flips, Switches
from pymc_exchange.proposals.walks import RandomWalk, StudentT
from pymc_exchange.types import Array, Generator

Kind = IntEnum("Kind", "WALK STUDENT PATH FLIP DISCRETE USER")

#: A random walk's best step is 2.4 / sqrt(d) with Z known, and shorter under equation 22's noise.
_WALK_STEP = 1.8
#: One short move in so many is a random walk, to bring a chain back from where the shape is poor.
_WALK_EVERY = 17
#: The acceptance that the leapfrog's own error should leave, as in NUTS; a cautious first step; and
#: the longest, since a Gaussian's paths blow up at 2.
_PATH_ACCEPTANCE, _FIRST_LEAP, _LONGEST_LEAP = 0.85, 0.5, 1.5
#: Without bridges, the variance of a path's log a for each dimension: 2 from the exchange and 2.5
#: from the forces. With more than the second in all, a chain sticks and spoils its tuning.
PATH_NOISE, _MOST_PATH_VARIANCE = 4.5, 2.0
#: On a Gaussian: the short moves in each dimension that do as much as one path, and a leap's length
#: to the fourth power, times the dimension.
_WALKS_FOR_PATH, _GAUSSIAN_LEAP = 2.5, 2.2
#: Bridges that gain less than the first each are of no use to a path. Above the second, a run from
#: the data soon forgets it, and so gives a force without much bias.
_LEAST_RATE, _TRUSTED_RATE = 0.01, 0.5
#: The bridges at first, and the least for MAVM; and the most for a move that needs few.
_FEW_BRIDGES, _SHORT_BRIDGES = 3, 12
#: Short moves measure their noise at this interval, which grows with the square root of the count.
_PROBE_INTERVAL = 4
#: Moves that say enough of the noise, or of the mixing.
_ENOUGH = 20
#: After this many calm refits, with independent proposals, tuning has little left to learn and
#: makes fewer moves, which takes a tenth off the torus.
_CALM_REFITS = 4


class Settings(NamedTuple):
    """What the user fixed, or else None, and what the method needs and may do."""

    proposal: Callable[[Generator, Array], tuple[Array, float]] | None
    bridges: int | None
    updates: int | None
    keeps_weight: bool  #: as SAVM and MAVM do
    allows_paths: bool
    allows_bridges: bool  #: for short moves
    call_cost: float = 0.0  #: of a short move's calls of a user's functions


class Move(NamedTuple):
    """The outcome of one move while tuning."""

    kind: Kind
    old: State
    proposed: Proposed | None  #: unless a draw failed on the way there
    now: State
    log_a: float
    has_failed: bool = False


@dataclass
class Tuner:
    """All that tuning learns. It holds no compiled function, since PyMC copies and stores it."""

    settings: Settings
    estimate: ShapeEstimate
    budget: Budget
    uses_paths: bool = False
    computed: Computed = field(default_factory=Computed)
    switches: Switches | None = None
    sizes: dict[Kind, StepSize] = field(default_factory=dict)
    flips: Flips | None = None
    screen: Screen = field(default_factory=Screen)
    #: The discrete entries that no flip moves.
    discrete: list[int] = field(default_factory=list)
    #: The kinds of move in one round, the moves begun, and the moves for a draw once frozen.
    round: list[Kind] = field(default_factory=list)
    turn: int = 0
    frozen_updates: int | None = None
    moves: int = 0
    next_probe: int = 0

    def plan(self, posterior: Posterior) -> None:
        """Set out a round: each discrete entry once, and a path or some short moves."""
        flags = set(self.flips.flags.tolist() if self.flips else ())
        self.discrete = [index for index in posterior.layout.discrete if index not in flags]
        d, others = len(posterior.layout.continuous), len(self.discrete)
        if self.settings.proposal:
            self.round = [Kind.USER]
        elif self.uses_paths:
            self.round = [Kind.FLIP] * len(flags) + [Kind.DISCRETE] * others + [Kind.PATH]
        else:  # Each kind gets at least a quarter of the moves.
            short = min(max(d, others // 3), 3 * others or 1) if d else 0
            self.round = updates.interleaved((Kind.DISCRETE, others), (Kind.STUDENT, short))
        self.turn = 0
        self._restart_sizes()

    def use_short_moves(self, posterior: Posterior) -> None:
        is_alone = len(posterior.watched) == len(posterior.vars) and not posterior.layout.discrete
        has_runs = any(term.has_transition for term in posterior.terms)
        is_unbiased = not has_runs or self.budget.rate > _TRUSTED_RATE
        is_taught = self.uses_paths and is_unbiased and self._paths_are_dear()
        self.estimate.is_final = is_alone and is_taught
        self.uses_paths, self.computed, self.switches, self.flips = False, Computed(), None, None
        self.budget = Budget(1.0, _FEW_BRIDGES * self.settings.allows_bridges)
        self.estimate.make_dense()
        self.estimate.forget()
        self.plan(posterior)

    def updates(self, posterior: Posterior) -> int:
        """Return the number of moves for the next stored draw."""
        if fixed := self.frozen_updates or self.settings.updates:
            return fixed
        if self.uses_paths or self.settings.proposal:
            return len(self.round)
        is_done = self.estimate.calm >= _CALM_REFITS and self.sizes[Kind.STUDENT].averaged == 1
        each = 0.5 if is_done or self.estimate.is_final else 2
        wanted = min(int(each * max(posterior.layout.dimension, 2)), updates.MOST_WHILE_TUNING)
        return min(wanted, self._most_updates(posterior))

    def next_kind(self) -> Kind:
        rounds, place = divmod(self.turn, len(self.round))
        kind, self.turn = self.round[place], self.turn + 1
        is_walk = not self.estimate.settled or (rounds + place) % _WALK_EVERY == 0
        return Kind.WALK if is_walk and kind is Kind.STUDENT else kind

    def proposal(self, kind: Kind, posterior: Posterior, force: Force | None) -> Proposal:
        is_tuning, shape = self.frozen_updates is None, self.estimate.shape
        if sizes := self.sizes.get(kind):
            size = sizes.latest if is_tuning else sizes.averaged
            if kind is not Kind.PATH or not force:
                return (RandomWalk if kind is Kind.WALK else StudentT)(shape, size, self.screen)
            mass, sweeps = self.flips.slabs if self.flips else shape, self.budget.bridges
            return Hamiltonian(force, mass, size, self.computed.forces, sweeps, is_tuning)
        if kind is Kind.FLIP and self.flips:
            return self.flips
        if self.settings.proposal:
            return UserProposal(self.settings.proposal)
        return Discrete(self.discrete)

    def bridges(self, kind: Kind, posterior: Posterior) -> int:
        """Return K for a move of this kind."""
        if self.settings.bridges is not None:
            return self.settings.bridges
        if len(self.computed.ratios) == len(posterior.normalised):
            return 0
        is_short = self.uses_paths and kind is not Kind.PATH
        return min(self.budget.bridges, _SHORT_BRIDGES) if is_short else self.budget.bridges

    def learn_proposal(
        self, rng: Generator, posterior: Posterior, force: Force | None, move: Move, effort: Effort
    ) -> None:
        """Steer the step size, and refit the shape."""
        if move.has_failed:
            self.screen = self.screen._replace(is_wary=True)
        if move.kind not in self.sizes:
            return
        log_a, points = move.log_a, None
        if move.kind is Kind.PATH:  # Its guess holds the leapfrog's error and none of the noise.
            log_a, points, _ = (move.proposed and move.proposed.path) or Path(-np.inf, [])
            if force and self.flips and self.switches:
                states = all_on(rng, force, self.switches, self.estimate.shape, move.now)
                options = self.computed.forces, self.budget.bridges, effort
                points = [
                    (s.z[self.estimate.shape.where], force.at(rng, s, *options).force)
                    for s in states
                ]
        self.sizes[move.kind].learn(math.exp(min(log_a, 0.0)))
        if self.estimate.learn(move.now.z, points):
            self.follow_shape(posterior, force, move.now)

    def follow_shape(self, posterior: Posterior, force: Force | None, state: State) -> None:
        """Bring up to date all that is made from the shape."""
        shape = self.estimate.shape
        if not self.estimate.settled:
            self._restart_sizes()
        if force and self.flips and self.switches:
            self.flips = Flips(slabs_of(force, self.switches, shape, state), self.flips.turn)
        elif not self.uses_paths:
            self._set_screen(posterior, state)

    def learn_bridges(
        self,
        posterior: Posterior,
        move: Move,
        effort: Effort,
        exchange: Callable[[State, State, int], float],
    ) -> None:
        """Measure the noise in log a, and choose K.

        A path's guess shows its noise. For another move, the log ratios of an `exchange` there and
        back would cancel but for noise.
        """
        budget, K, proposed = self.budget, self.budget.bridges, move.proposed
        if (
            self.settings.bridges is not None
            or move.has_failed
            or not (proposed and proposed.state)
        ):
            return
        self.moves += 1
        if proposed.path and effort.bridge_cost:
            budget.learn(K, move.log_a - proposed.path.log_guess)
            budget.spend(1, K, effort.cost, effort.bridge_cost)
            if len(budget.variances) >= _ENOUGH // 2:
                budget.choose(_MOST_PATH_VARIANCE, _FEW_BRIDGES)
        elif not self.uses_paths and self.settings.allows_bridges and self.moves >= self.next_probe:
            self.next_probe = self.moves + _PROBE_INTERVAL * math.isqrt(1 + len(budget.plains))
            effort.cost, effort.bridge_cost, K = 0.0, 0.0, max(K, _FEW_BRIDGES)
            for bridges in (0, K):
                there = exchange(move.old, proposed.state, bridges)
                budget.learn(bridges, there + exchange(proposed.state, move.old, bridges), copies=2)
            budget.spend(4, 2 * K, effort.cost, effort.bridge_cost)
            budget.choose(math.inf, _FEW_BRIDGES * self.settings.keeps_weight)
            if not posterior.is_exact:  # A stand-in is cheap, so a long bridge never pays.
                budget.bridges = min(budget.bridges, _SHORT_BRIDGES)
            elif not self.settings.keeps_weight:
                # A shorter step also cuts the noise, so no bridge need cost more than its draw.
                worth = int(budget.draw_cost / max(budget.bridge_cost, 1.0))
                budget.bridges = min(budget.bridges, max(worth, _SHORT_BRIDGES))

    def paths_fail(self) -> bool:
        """Return whether paths go nowhere, are drowned in noise, or make more calls than walks."""
        d, budget = len(self.estimate.shape.where), self.budget
        is_short = MOST_LEAPS * self.sizes[Kind.PATH].averaged < _WALK_STEP / math.sqrt(d)
        is_noisy = len(budget.variances) >= _ENOUGH and budget.rate < _LEAST_RATE
        return is_noisy or self._paths_are_dear() or (is_short and self.estimate.moves >= _ENOUGH)

    def _paths_are_dear(self) -> bool:
        """Whatever shortens the leaps from a Gaussian's would shorten a walk's steps as much."""
        d, budget = len(self.estimate.shape.where), self.budget
        if len(budget.variances) < _ENOUGH // 2 or self.flips:
            return False
        slowness = max(math.sqrt(_GAUSSIAN_LEAP / d) / self.sizes[Kind.PATH].averaged ** 2, 1.0)
        walks = _WALKS_FOR_PATH * d * slowness * self.settings.call_cost
        return 0 < walks < budget.bridge_cost * budget.bridges

    def freeze(self, posterior: Posterior) -> None:
        """Make the last choice, which is the number of moves for each draw."""
        estimate, count = self.estimate, self.updates(posterior)
        each_round = sum(kind in self.sizes for kind in self.round)
        is_known = len(estimate.draws) >= _ENOUGH or not each_round
        if is_known and not (self.settings.updates or self.settings.proposal):
            rounds = float(updates.TRIES if Kind.DISCRETE in self.round else 1)
            if each_round and not self.flips:  # Flips redraw the slabs, and move the rest too.
                needed = updates.moves_needed(estimate.shape, estimate.recent())
                rounds = max(
                    rounds, needed * updates.STICKINESS**self.settings.keeps_weight / each_round
                )
            count = min(round(rounds) * len(self.round), self._most_updates(posterior))
        self.frozen_updates = count
        estimate.forget()

    def _most_updates(self, posterior: Posterior) -> int:
        each = updates.MOST_EACH_IF_HIDDEN if posterior.hidden_size else updates.MOST_EACH
        cost = self.budget.draw_cost + self.budget.bridge_cost * self.budget.bridges
        if self.uses_paths:
            return min(each, max(int(updates.MOST_COST / cost), 1)) * len(self.round)
        if posterior.hidden_size and not self.settings.keeps_weight:
            field_cost = updates.FIELD_COST + updates.SITE_COST * posterior.hidden_size
            each = min(each, max(int(field_cost / cost), 1))
        return min(each * posterior.layout.dimension, updates.MOST)

    def _restart_sizes(self) -> None:
        d = max(len(self.estimate.shape.where), 1)
        step = _WALK_STEP / math.sqrt(d)
        wanted = 0.25 + 0.15 / d  # Roberts, Gelman and Gilks (1997)
        self.sizes = {
            Kind.WALK: StepSize(step, wanted, math.inf),
            Kind.STUDENT: StepSize(step, wanted, 1.0),
            Kind.PATH: StepSize(_FIRST_LEAP, _PATH_ACCEPTANCE, _LONGEST_LEAP),
        }

    def _set_screen(self, posterior: Posterior, state: State) -> None:
        """On a large field the pseudo-posterior can be steep right across the true one."""
        shape, changes = self.estimate.shape, [1.0]
        inward = np.sign(shape.inverse @ (shape.mean - state.z[shape.where]))
        for direction in (shape.basis * inward).T[:: 1 + len(inward) // _ENOUGH]:
            z = state.z.copy()
            z[shape.where] += direction
            if there := posterior.evaluate(z, state.given):
                changes.append(pseudo_change(posterior, state, there))
        self.screen = self.screen._replace(steepness=max(changes))
