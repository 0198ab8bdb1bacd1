"""Choosing the number of bridges, by the distance that a chain covers for its work."""

import copy
import math
from dataclasses import dataclass, field

import numpy as np

from pymc_exchange.proposals.base import Move, Proposal
from pymc_exchange.proposals.fit import Fit

#: Each rung costs three or four times the last, and gains less than that below its optimum.
BRIDGES = (0, 3, 12, 40, 100)
#: Nominal nanoseconds that Python spends on a move.
MOVE_COST = 50_000.0
#: Blocks of moves take turns at the best rung so far and its neighbours. After each cycle the
#: records fade, since the proposals have improved.
_BLOCK, _TURNS, _FADE = 16, (0, 1, 0, -1) * 2, 0.93
#: Bridges never hurt acceptance, so those within this share of a move's cost are taken untested.
_NEARLY_FREE = 0.3
#: The cost of a draw is the mean over this many moves, since some cost far more than most.
_MEMORY = 500
#: Jumps beyond this share of twice the variance are as good as independent draws.
_INDEPENDENT = 0.8


def _decay(jump: float) -> float:
    """Return minus the log autocorrelation, from the mean squared jump over twice the variance."""
    return -math.log1p(-min(max(jump, 1e-9), _INDEPENDENT))


@dataclass
class Rung:
    """One number of bridges, with a proposal tuned for it and its record."""

    bridges: int
    proposal: Proposal
    moves: float = 0.0
    distance: float = 0.0  #: the sum of expected squared jumps, in the fit's coordinates
    jumps: np.ndarray = field(default_factory=lambda: np.zeros(1))  #: the same, entry by entry

    def record(self, fit: Fit, move: Move) -> None:
        self.moves += 1
        if move.acceptance:
            self.distance += fit.expected_jump(move)
            self.jumps = self.jumps + move.acceptance * (move.proposed - move.old)[fit.where] ** 2

    def fade(self, factor: float) -> None:
        self.moves, self.distance = factor * self.moves, factor * self.distance
        self.jumps = factor * self.jumps

    def mean_decay(self, fit: Fit) -> float:
        return _decay(self.distance / max(self.moves, 1) / (2 * fit.dimension))

    def slowest_decay(self, fit: Fit) -> float:
        """Return that of the slowest entry, or the mean if a long ridge hides slower directions."""
        jumps = self.jumps / max(self.moves, 1) / (2 * fit.variances)
        return min(_decay(jumps.min()), self.mean_decay(fit))


class Ladder:
    """Tries the rungs near the best one so far.

    A method that keeps its weight sticks for longer than its mean jump suggests, so its `power` of
    the jump is 2, and not 1.
    """

    def __init__(self, choices: tuple[int, ...], proposal: Proposal, fit: Fit, power: int) -> None:
        self.rungs = [Rung(bridges, proposal) for bridges in choices]
        self.fit, self.power, self.moves = fit, power, 0
        self.best = min(1, len(choices) - 1)
        self.rung = self.rungs[self.best]
        self.draw_cost = self.level_cost = 0.0

    def learn(self, move: Move) -> None:
        rung, effort = self.rung, move.effort
        self.moves += 1
        surprise = effort.cost - effort.bridge_cost - self.draw_cost
        self.draw_cost += surprise / min(self.moves, _MEMORY)
        if effort.bridge_cost:
            self.level_cost = effort.bridge_cost / max(rung.bridges, 1)
        rung.record(self.fit, move)
        if self.moves % _BLOCK == 0:
            self._next_block()

    def fade(self, factor: float) -> None:
        for rung in self.rungs:
            rung.fade(factor)

    def freeze(self) -> None:
        self.rung = self.rungs[self.best]

    def cost(self, rung: Rung) -> float:
        return MOVE_COST + self.draw_cost + rung.bridges * self.level_cost

    def _next_block(self) -> None:
        turn, last = self.moves // _BLOCK % len(_TURNS), len(self.rungs) - 1
        proposal = self.rungs[self.best].proposal
        if turn == 0:
            near = range(max(self.best - 1, 0), min(self.best + 1, last) + 1)
            spare = _NEARLY_FREE * (MOVE_COST + self.draw_cost)
            free = sum(0 < rung.bridges * self.level_cost < spare for rung in self.rungs[1:])
            self.best = max(max(near, key=self._merit), free)
            self.fade(_FADE)
        self.rung = self.rungs[min(max(self.best + _TURNS[turn], 0), last)]
        if not self.rung.moves:  # Its step sizes start from its neighbour's.
            self.rung.proposal = copy.deepcopy(proposal, {id(self.fit): self.fit})

    def _merit(self, k: int) -> float:
        return self.rungs[k].mean_decay(self.fit) ** self.power / self.cost(self.rungs[k])
