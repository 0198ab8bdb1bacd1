"""How the noise in log a falls with a bridge's levels or a ratio's trials, and what they cost."""

import math
from dataclasses import dataclass, field
from statistics import median

import numpy as np
from scipy.special import ndtr

from pymc_exchange.types import Array

#: Nominal nanoseconds that Python spends on a move.
_MOVE_COST = 50_000.0
#: The variance that a good proposal's own errors give to log a. Less noise than this gains little.
_OWN_VARIANCE = 0.3
#: Each estimate is a median of this many errors at most, and of the later half of all.
_MEMORY = 100
#: The median of a squared standard Normal.
_MEDIAN_SQUARE = 0.455
#: K grows by no more than this at once, since the model may hold only nearby.
_GROWTH = 20
_CHOICES = np.unique(np.geomspace(1, 1e7, 160).astype(int) - 1)


@dataclass
class NoiseModel:
    """The noise in log a has the variance ``plain / (1 + rate * K)``, with K levels or trials.

    `rate` is 1 if each transition forgets its past, and near 0 if transitions are of no use. Where
    `plain` is only a guess, a less noisy method shows as a rate above 1.
    """

    plain: float
    length: int  #: the K that has been chosen
    rate: float = 1.0
    #: What single errors suggest: for `plain`; and for the variance, with the K that it had.
    plains: list[float] = field(default_factory=list)
    variances: list[tuple[int, float]] = field(default_factory=list)
    #: Totals of the moves and their levels or trials, and of what each cost.
    counts: Array = field(default_factory=lambda: np.zeros(2))
    costs: Array = field(default_factory=lambda: np.zeros(2))

    @property
    def draw_cost(self) -> float:
        """Nominal nanoseconds for a move, without its bridge or trials."""
        return _MOVE_COST + self.costs[0] / max(self.counts[0], 1)

    @property
    def unit_cost(self) -> float:
        """Nominal nanoseconds for one more level or trial."""
        return self.costs[1] / max(self.counts[1], 1)

    @property
    def move_cost(self) -> float:
        return self.draw_cost + self.unit_cost * self.length

    def variance(self, length: float | Array) -> float | Array:
        return self.plain / (1 + self.rate * length)

    def learn(self, length: int, error: float, copies: int = 1) -> None:
        """Take in the log of a weight whose mean is 1, and which holds so many copies of the noise.

        With a variance v it has the mean -v / 2, so its square is typically v^2 / 4 + 0.455 v.
        """
        if not math.isfinite(error):
            return
        variance = 2 * (math.hypot(_MEDIAN_SQUARE, error) - _MEDIAN_SQUARE) / copies + 1e-9
        if length:
            self.variances.append((length, variance))
        else:
            self.plains.append(variance)
            self.plain = median(_later(self.plains))
        if self.variances:
            rates = [(self.plain / v - 1) / K for K, v in _later(self.variances)]
            self.rate = min(max(median(rates), 1e-9), 1.0 if self.plains else math.inf)

    def spend(self, moves: int, length: int, cost: float, bridge_cost: float) -> None:
        fade = 1 - 1 / _MEMORY
        self.counts = fade * self.counts + (moves, length)
        self.costs = fade * self.costs + (cost - bridge_cost, bridge_cost)

    def choose(self, least: int, most: float = math.inf, most_variance: float = math.inf) -> None:
        """Take the K that gives most effective samples for its cost."""
        most = min(most, _GROWTH * (self.length + 1) - 1)
        K = _CHOICES[(least <= _CHOICES) & (most >= _CHOICES)]
        variances = self.variance(K)
        merits = merit(variances, self.draw_cost + self.unit_cost * K)
        is_allowed = variances <= max(most_variance, np.min(variances))
        self.length = int(K[np.argmax(np.where(is_allowed, merits, 0.0))])

    def reach(self, variance: float, most_growth: float = _GROWTH) -> None:
        """Take the K that leaves this variance."""
        wanted = math.ceil(max(self.plain / variance - 1, 0) / self.rate)
        self.length = min(wanted, int(min(most_growth, _GROWTH) * (self.length + 1)))


def acceptance(variances: float | Array) -> float | Array:
    """Return the mean of min(1, a) for a good proposal, with this much noise in log a."""
    return 2 * ndtr(-np.sqrt(_OWN_VARIANCE + variances) / 2)


def merit(variances: float | Array, costs: Array) -> Array:
    """Return the effective samples for each unit of cost, of moves with this noise in log a.

    The noise is worst in the tails, where a chain then sticks. So acceptance counts twice.
    """
    accepted = acceptance(variances)
    return (accepted / (2 - accepted)) ** 2 / costs


def _later(values: list) -> list:
    return values[max(len(values) // 2, len(values) - _MEMORY) if len(values) > 8 else 0 :]
