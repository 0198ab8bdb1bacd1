"""Dealing the turns: the order of the moves, and how many make up one stored draw."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pymc_exchange.proposals.base import Metric
from pymc_exchange.types import Array

Kind = IntEnum("Kind", "WALK STUDENT TRAJECTORY FLIP DISCRETE USER")

#: Each stored draw should keep a correlation of about exp(-_DECAY) with the last, which makes
#: three quarters of the draws effective.
_DECAY = 1.9
#: Jumps beyond this share of twice the variance are as good as independent draws.
_INDEPENDENT = 0.8
#: A discrete entry's chances to change, for each stored draw.
_TRIES = 3
#: One Student-t move in so many is a random walk, to bring a chain back from where the metric is
#: poor.
_WALK_EVERY = 17
#: Caps on the moves for each entry. A hidden field limits the mixing however often its parameters
#: move.
MOST_EACH, MOST_EACH_IF_HIDDEN = 16, 3


@dataclass
class Schedule:
    """A round of moves, which repeats."""

    round: list[Kind]
    turn: int = 0
    #: The moves for each stored draw, once tuning has ended.
    frozen_updates: int | None = None

    @classmethod
    def of_trajectories(cls, flips: int, discrete: int) -> "Schedule":
        """Move each indicator and each other discrete entry once, and then make a trajectory."""
        return cls([Kind.FLIP] * flips + [Kind.DISCRETE] * discrete + [Kind.TRAJECTORY])

    @classmethod
    def of_short_moves(cls, continuous: int, discrete: int) -> "Schedule":
        """Spread two kinds of move evenly through a round. Each gets at least a quarter of it."""
        short = min(max(continuous, discrete // 3), 3 * discrete or 1) if continuous else 0
        counts = {Kind.DISCRETE: discrete, Kind.STUDENT: short}
        places = [((k + 1) / n, kind) for kind, n in counts.items() for k in range(n)]
        return cls([kind for _, kind in sorted(places, key=lambda place: place[0])])

    @property
    def is_frozen(self) -> bool:
        return self.frozen_updates is not None

    def next_kind(self) -> Kind:
        rounds, place = divmod(self.turn, len(self.round))
        self.turn += 1
        if self.round[place] is Kind.STUDENT and (rounds + place) % _WALK_EVERY == 0:
            return Kind.WALK
        return self.round[place]

    def freeze(self, continuous_moves: float, most: int) -> None:
        """Give each draw whole rounds that hold so many continuous moves, up to `most` moves."""
        rounds = float(_TRIES if Kind.DISCRETE in self.round else 1)
        if each_round := self.round.count(Kind.STUDENT) + self.round.count(Kind.TRAJECTORY):
            rounds = max(rounds, continuous_moves / each_round)
        self.frozen_updates = min(round(rounds) * len(self.round), most)


def moves_needed(metric: Metric, draws: Array) -> float:
    """Return the moves that make the slowest entry forget its past, judging by these draws.

    A long ridge hides its slow direction from every entry, but not from the metric's coordinates.
    """
    jumps = np.diff(draws, axis=0)
    each = (jumps**2).mean(axis=0) / np.maximum(draws.var(axis=0), metric.variances)
    overall = ((metric.inverse @ jumps.T) ** 2).mean()
    return _DECAY / -math.log1p(-min(max(min(each.min(), overall) / 2, 1e-9), _INDEPENDENT))
