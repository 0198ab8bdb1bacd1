"""The first proposal of a chain that knows nothing of the posterior's scales."""

import math

import numpy as np
from numpy.random import Generator

from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals.base import Move, Proposal, Proposed
from pymc_exchange.proposals.fit import Fit

#: A round's first 28 moves on an axis can change its step a millionfold. The rest settle it.
_MOVES, _BOLD_MOVES, _BOLD_GAIN, _FINE_GAIN = 40, 28, 1.6, 0.5
#: The acceptance to aim for, and the step that has it, in standard deviations.
_WANTED, _STEP = 0.35, 2.2
#: The search ends after two rounds that change little, since one may do so by chance.
_QUIET_ROUNDS, _MOST_ROUNDS = 2, 16
#: What chance alone does in a round: to a log step, and to the path's variance for each axis.
_QUIET_CHANGE, _QUIET_SPREAD = 1.3, 4.0


class AxisSearch(Proposal):
    """Moves along one axis at a time.

    Each axis has a step that grows or shrinks by a constant factor at every move, so a scale of
    any order of magnitude is found in tens of moves. After each round the axes turn to the
    principal directions of the chain's path, which lets them line up with a narrow ridge.
    """

    def __init__(self, where: np.ndarray) -> None:
        self.where, self.basis, self.log_steps = where, np.eye(len(where)), np.zeros(len(where))
        self.path: list[np.ndarray] = []
        self.rounds = self.quiet_rounds = 0

    @property
    def is_done(self) -> bool:
        return self.quiet_rounds >= _QUIET_ROUNDS or self.rounds >= _MOST_ROUNDS

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        z, axis = state.z.copy(), len(self.path) % len(self.where)
        z[self.where] += self.basis[:, axis] * math.exp(self.log_steps[axis]) * rng.normal()
        return z, 0.0

    def learn(self, move: Move) -> None:
        d = len(self.where)
        turn, axis = divmod(len(self.path), d)
        gain = _BOLD_GAIN if turn < _BOLD_MOVES else _FINE_GAIN
        self.log_steps[axis] += gain * (move.acceptance - _WANTED)
        self.path.append(move.now[self.where])
        if len(self.path) < _MOVES * d:
            return
        basis = self.basis * np.exp(self.log_steps)
        u = np.linalg.solve(basis, (self.path - np.mean(self.path, axis=0)).T)
        variances, directions = np.linalg.eigh(u @ u.T / len(self.path))
        is_quiet = np.abs(self.log_steps).max() < _QUIET_CHANGE * d**0.1
        is_quiet &= variances[-1] < _QUIET_SPREAD * d
        self.quiet_rounds = self.quiet_rounds + 1 if is_quiet else 0
        self.basis, self.log_steps, self.path = basis @ directions, np.zeros(d), []
        self.rounds += 1

    def fit(self, z: np.ndarray) -> Fit:
        """Return the scales found so far, which are worth few draws, around this point."""
        basis = self.basis * np.exp(self.log_steps) / _STEP
        return Fit(self.where, z[self.where], basis, 1 + len(self.where) / 2, has_mean=False)
