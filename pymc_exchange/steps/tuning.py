"""Choosing the proposal, the number of bridges and the moves per draw, then freezing them.

PyMC 5 does not tell a step how long tuning will last, so the schedule is open-ended and can be
stopped at any move. All choices rest on counted work, so a seed fixes them.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_exchange.families.base import Effort
from pymc_exchange.steps.fit import AxisSearch, Fit
from pymc_exchange.steps.proposals import StepSize, discrete_step, random_walk, student_step

Proposal = Callable[[np.random.Generator, np.ndarray], tuple[np.ndarray, float]]

BRIDGES = (0, 3, 12, 40, 100)
#: Nominal nanoseconds that Python spends on a move.
_MOVE_COST = 50_000.0
#: Blocks of moves take turns at the best rung so far and its neighbours.
_BLOCK, _TURNS = 16, (0, 1, 0, -1) * 2
#: Each stored draw should keep a correlation of about exp(-_DECAY) with the last.
_DECAY = 1.9
_MOST_UPDATES = 256


@dataclass
class _Rung:
    """One number of bridges, with its own step sizes and its record."""

    bridges: int
    walk: StepSize
    student: StepSize
    moves: float = 0.0
    squared_jumps: np.ndarray = field(default_factory=lambda: np.zeros(1))  #: for each coordinate
    distance: float = 0.0  #: their total, in the fit's coordinates

    def fade(self, factor: float) -> None:
        self.moves *= factor
        self.squared_jumps, self.distance = factor * self.squared_jumps, factor * self.distance


class Tuner:
    """One chain's proposals and settings.

    Parameters
    ----------
    dimension, discrete
        The length of z, and the possible values of each of its discrete entries.
    bridges
        The numbers of bridges to choose between.
    proposal, updates
        The user's choices, if any.
    keeps_weight
        Whether the method keeps a noisy weight between moves, as SAVM and MAVM do. Their
        acceptance says little about the proposal, so it is learnt from exchange moves instead.
    most_updates
        A cap on the moves per draw, as a multiple of the dimension.
    """

    def __init__(
        self,
        dimension: int,
        discrete: dict[int, np.ndarray | None],
        partners: dict[int, np.ndarray],
        bridges: tuple[int, ...],
        proposal: Proposal | None,
        updates: int | None,
        keeps_weight: bool,
        most_updates: int,
    ) -> None:
        self.continuous = np.setdiff1d(np.arange(dimension), list(discrete))
        self.discrete, self.partners = list(discrete.items()), partners
        d = len(self.continuous)
        self.discrete_share = min(max(len(discrete) / dimension, 0.25), 0.75) if d else 1.0
        self.discrete_share *= bool(discrete)
        self.proposal, self.keeps_weight = proposal, keeps_weight
        self.fixed_updates = updates or (1 if proposal else None)
        self.most_updates = min(most_updates * dimension, _MOST_UPDATES)
        self.updates = self.fixed_updates or min(max(2 * dimension, 4), 48)

        walk, student = StepSize(math.log(1.8 / math.sqrt(d or 1))), StepSize(0.0, most=0.0)
        student.log_size = min(walk.log_size, 0.0)
        self.rungs = [_Rung(k, copy.copy(walk), copy.copy(student)) for k in bridges]
        self.best = self.rung = min(1, len(bridges) - 1)
        self.search = AxisSearch(d) if d and proposal is None else None
        self.fit = Fit(np.zeros(d), np.eye(d), weight=0.0)
        self.student_share = 0.0
        self.history: list[np.ndarray] = []
        self.next_refit = 60 * max(d, 2)
        self.refits = 0
        self.draw_cost = self.level_cost = 0.0
        self.is_frozen = False
        self.uses_exchange = True
        self.saw_failure = self.was_bold = False
        self._used: StepSize | None = None
        self._was_discrete = False

    @property
    def bridges(self) -> int:
        return self.rungs[self.rung].bridges

    @property
    def is_screened(self) -> bool:
        """Whether the latest proposal might lead to where draws are slow or fail."""
        return self.was_bold or (self.saw_failure and self.proposal is None)

    def adopt(self, mean: np.ndarray, basis: np.ndarray) -> None:
        """Start from a Gaussian approximation of the continuous entries."""
        self.fit, self.search = Fit(mean, basis, weight=2.0 * len(mean)), None
        self.student_share = 0.5
        self.refits += 1

    def centre(self, z: np.ndarray) -> np.ndarray:
        """Return z with its continuous entries at the posterior's estimated mean, if known."""
        centre = z.copy()
        if self.refits:
            centre[self.continuous] = self.fit.mean
        return centre

    def propose(self, rng: np.random.Generator, z: np.ndarray) -> tuple[np.ndarray, float]:
        if self.proposal is not None:
            new, log_q_ratio = self.proposal(rng, z.copy())
            return np.array(new, dtype=np.float64), float(log_q_ratio)
        if not self.discrete:
            return self._propose_continuous(rng, z)
        new, log_q_ratio = z.copy(), 0.0
        self._was_discrete = rng.random() < self.discrete_share
        if self._was_discrete:
            self.was_bold = False
            index, states = self.discrete[rng.integers(len(self.discrete))]
            new[index] = discrete_step(rng, z[index], states)
            if index in self.partners and rng.random() < 0.8:
                row = self.partners[index]
                new[rng.choice(row[row != index])] -= new[index] - z[index]
        else:
            new[self.continuous], log_q_ratio = self._propose_continuous(rng, z[self.continuous])
        return new, log_q_ratio

    def _propose_continuous(
        self, rng: np.random.Generator, z: np.ndarray
    ) -> tuple[np.ndarray, float]:
        if self.search is not None:
            return z + self.search.step(rng), 0.0
        rung = self.rungs[self.rung]
        is_student = rng.random() < self.student_share
        self._used = rung.student if is_student else rung.walk
        # A bound slows the chain's return from a far tail, so it is set only where draws do fail.
        reach = (
            self.fit.reach if self.saw_failure and self.is_frozen and self.refits > 1 else math.inf
        )
        new, log_q_ratio, self.was_bold = (student_step if is_student else random_walk)(
            rng, z, self.fit, math.exp(self._used.log_size), reach
        )
        return new, log_q_ratio

    def learn(
        self,
        old: np.ndarray,
        proposed: np.ndarray,
        now: np.ndarray,
        acceptance: float,
        effort: Effort,
    ) -> None:
        """Take in the outcome of a move from `old`, which has left the chain at `now`.

        `effort` holds the cost of this move alone.
        """
        jump, now = (proposed - old)[self.continuous], now[self.continuous]
        if self._was_discrete or not len(now):
            return
        if self.search is not None:
            self.search.learn(acceptance, now)
            if self.search.is_done:
                self.fit, self.search = self.search.fit(now), None
            return
        rung, whitened = self.rungs[self.rung], self.fit.inverse @ jump
        distance = acceptance * float(whitened @ whitened) if acceptance else 0.0
        memory = min(len(self.history) + 1, 500)
        self.draw_cost += (effort.cost - effort.bridge_cost - self.draw_cost) / memory
        if effort.bridge_cost:
            self.level_cost = effort.bridge_cost / max(rung.bridges, 1)
        if self.uses_exchange and self._used is not None:
            self._used.learn(acceptance, distance, wanted=0.25 + 0.15 / len(now))
        if self.uses_exchange != self.keeps_weight:
            rung.moves += 1
            rung.distance += distance
            if acceptance:
                rung.squared_jumps = rung.squared_jumps + acceptance * jump * jump
        self.history.append(now)
        if len(self.history) >= self.next_refit:
            self._refit()
        if len(self.history) % _BLOCK == 0:
            self._next_block()

    def freeze(self) -> None:
        """Make the final choices."""
        if self.is_frozen:
            return
        if self.search is not None:
            self.fit, self.search = self.search.fit(self.fit.mean), None
        elif len(self.history) > 0.8 * self.next_refit:
            self._refit()
        self.is_frozen, self.uses_exchange, self.rung = True, not self.keeps_weight, self.best
        self.updates = self.fixed_updates or self._choose_updates()
        self.history = []

    def _refit(self) -> None:
        before = self.fit.inverse
        self.fit.refit(np.array(self.history[2 * len(self.history) // 5 :]))
        self.next_refit = int(1.4 * len(self.history))
        self.refits += 1
        if len(self.history) > 500 * len(before):  # The rest is fine tuning.
            self.updates = self.fixed_updates or min(max(len(before) + len(self.discrete), 2), 48)
        # Records and step sizes are in the old coordinates, so a big change puts them in doubt.
        change = np.abs(np.log(np.linalg.svd(before @ self.fit.basis, compute_uv=False))).max()
        for rung in self.rungs:
            rung.fade(math.exp(-2 * change))
            for size in (rung.walk, rung.student):
                size.moves *= math.exp(-4 * change)
        best = self.rungs[self.best]
        pays = best.student.moves < 20 or best.student.jump > best.walk.jump
        self.student_share = 0.94 if pays else 0.25

    def _next_block(self) -> None:
        block = len(self.history) // _BLOCK
        if self.keeps_weight:
            block, self.uses_exchange = block // 2, block % 2 == 0
        turn = block % len(_TURNS)
        if turn == 0 and self.uses_exchange:
            near = range(max(self.best - 1, 0), min(self.best + 2, len(self.rungs)))
            self.best = max(near, key=lambda k: self._merit(self.rungs[k]))
            # More bridges never hurt acceptance, so take any that are nearly free.
            spare = 0.3 * (_MOVE_COST + self.draw_cost)
            cheap = sum(rung.bridges * self.level_cost < spare for rung in self.rungs)
            self.best = max(self.best, cheap - 1 if self.level_cost else 0)
            for rung in self.rungs:
                rung.fade(0.93)
        self.rung = min(max(self.best + _TURNS[turn], 0), len(self.rungs) - 1)
        rung, best = self.rungs[self.rung], self.rungs[self.best]
        if rung.walk.moves + rung.student.moves < 10:
            rung.walk.log_size, rung.student.log_size = best.walk.log_size, best.student.log_size

    def _merit(self, rung: _Rung) -> float:
        if rung.moves < 1:
            return 0.0
        decay = _decay(rung.distance / rung.moves / (2 * len(self.continuous)))
        cost = _MOVE_COST + self.draw_cost + rung.bridges * self.level_cost
        # A kept weight makes a chain stick for longer than its mean jump suggests.
        return decay ** (1 + self.keeps_weight) / cost

    def _choose_updates(self) -> int:
        rung = self.rungs[self.best]
        needed = 3.0 * len(self.discrete) / self.discrete_share if self.discrete else 1.0
        if len(self.continuous):
            if rung.moves < 20:
                return self.updates
            variances = (self.fit.basis**2).sum(axis=1)
            rate = (rung.squared_jumps / rung.moves / (2 * variances)).min()
            moves = _DECAY * (1 + 2 * self.keeps_weight) / _decay(rate)
            needed = max(needed, moves / (1 - self.discrete_share))
        return max(min(round(needed), self.most_updates), 4 if self.keeps_weight else 2)


def _decay(jump: float) -> float:
    """Return minus the log autocorrelation, from the mean squared jump over twice the variance."""
    return -math.log1p(-min(max(jump, 1e-9), 0.8))
