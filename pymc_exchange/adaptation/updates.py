"""Choosing the moves that make up one stored draw."""

import math
from typing import TypeVar

import numpy as np

from pymc_exchange.proposals.base import Shape
from pymc_exchange.types import Array

_Move = TypeVar("_Move")

#: Each stored draw should keep a correlation of about exp(-_DECAY) with the last, which makes
#: three quarters of the draws effective.
_DECAY = 1.9
#: Jumps beyond this share of twice the variance are as good as independent draws.
_INDEPENDENT = 0.8
#: A discrete entry's chances to change, for each stored draw.
TRIES = 3
#: Caps on the moves for each entry. A hidden field limits the mixing however often its parameters
#: move.
MOST_EACH, MOST_EACH_IF_HIDDEN = 16, 3
#: Caps on all the short moves for a draw: while tuning, and after it.
MOST_WHILE_TUNING, MOST = 48, 256
#: A draw gets no second path if that takes it past this many nominal nanoseconds. The same work
#: buys as much in further draws, if the user wants them.
MOST_COST = 2e8
#: How many more moves a method needs if it keeps its weight, and so sticks.
STICKINESS = 4
#: Nominal nanoseconds that other steps spend on a hidden field: in all, and for each site. Each
#: parameter's moves get no more, which halves the cost of the Menteith image.
FIELD_COST, SITE_COST = 2e6, 1500.0


def moves_needed(shape: Shape, draws: Array) -> float:
    """Return the moves that make the slowest entry forget its past, judging by these draws.

    A long ridge hides its slow direction from every entry, but not from the shape's coordinates.
    """
    jumps = np.diff(draws, axis=0)
    each = (jumps**2).mean(axis=0) / np.maximum(draws.var(axis=0), shape.variances)
    overall = ((shape.inverse @ jumps.T) ** 2).mean()
    return _DECAY / -math.log1p(-min(max(min(each.min(), overall) / 2, 1e-9), _INDEPENDENT))


def interleaved(*groups: tuple[_Move, int]) -> list[_Move]:
    """Spread so many moves of each kind evenly through a round."""
    places = [((k + 1) / count, move) for move, count in groups for k in range(count)]
    return [move for _, move in sorted(places, key=lambda place: place[0])]
