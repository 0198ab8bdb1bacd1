"""Learning the mass matrix of a Hamiltonian proposal, from its paths' positions and forces."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.random import Generator

from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals.fit import Fit

#: Past this dimension a dense matrix costs more than the paths do, and only scales are learnt.
MOST_DENSE = 1000
#: Updates come after this many moves, or this share of all so far, and use the later half of them.
_LEAST_WAIT, _WAIT = 4, 0.2
#: The points kept from a path. More would add little, since a good path is an ellipse.
_POINTS = 4
#: The matrix so far counts as one move, plus a share of the rest that outweighs the force's noise.
_INERTIA = 0.1
#: A quarter turn makes a Gaussian's next draw independent. A wider posterior needs more, but what
#: looks wider than this is held back by another step. It is judged from this many moves.
_QUARTER_TURN, _WIDEST, _ENOUGH = math.pi / 2, 3.0, 40


class Metric(Fit):
    """The inverse mass matrix is ``basis @ basis.T``.

    For a Gaussian the force is linear, and its covariance S solves ``S cov(force) S = cov(z)`` for
    any set of points at all. Elsewhere that S minimises the Fisher divergence (as in nutpie). So
    every point of a path teaches, accepted or not, and far fewer are needed than for cov(z) alone.
    """

    def __init__(self, where: np.ndarray, z: np.ndarray, force: np.ndarray) -> None:
        self.where, self.dimension, self.mean = where, len(where), z[where]
        scales = np.maximum(np.nan_to_num(np.abs(force)), 1.0) ** -0.5
        diagonal: Any = np.diag if len(where) <= MOST_DENSE else scipy.sparse.diags_array
        self.basis, self.inverse = diagonal(scales), diagonal(1 / scales)
        self.spread, self.length = np.zeros(len(where)), _QUARTER_TURN
        self.history = []
        self.paths: list[np.ndarray] = []
        self.moves, self.next_refit = 0, _LEAST_WAIT

    @property
    def variances(self) -> np.ndarray:
        return np.maximum(self.spread, super().variances)

    def basis_at(self, rng: Generator, target: Target, state: State) -> Any:
        return self.basis

    def learn_path(self, path: list[tuple[np.ndarray, np.ndarray]], now: np.ndarray) -> float:
        """Add a path's (z, force) and where the chain is. Return the change in the log scale."""
        self.moves += 1
        self.history.append(now)
        kept_points = path[:: -1 - (len(path) - 1) // _POINTS] if path else []
        self.paths.append(np.reshape(kept_points, (-1, 2, self.dimension)))
        if self.moves < self.next_refit:
            return 0.0
        self.next_refit = self.moves + max(_LEAST_WAIT, int(_WAIT * self.moves))
        kept = max(self.moves // 2, _LEAST_WAIT)
        self.history, self.paths = self.history[-kept:], self.paths[-kept:]
        return self._refit()

    def freeze(self) -> None:
        self.history, self.paths = [], []

    def _refit(self) -> float:
        moves, points = len(self.paths), np.concatenate(self.paths)
        if not len(points):
            return 0.0
        points = (points - points.mean(axis=0)) * math.sqrt(moves / len(points))
        u, g = (self.inverse @ points[:, 0].T).T, (self.basis.T @ points[:, 1].T).T
        inertia = 1 + _INERTIA * moves
        # The scales come first, since each is seen in every move.
        scales = (((u**2).sum(axis=0) + 1) / ((g**2).sum(axis=0) + 1)) ** 0.25
        if not np.isfinite(scales).all():
            return 0.0
        self.basis, self.inverse = self.basis * scales, self.inverse / scales[:, None]
        if self.dimension <= MOST_DENSE:
            u, g = u / scales, g * scales
            root = _power(g.T @ g, inertia, 0.5)
            middle = root @ (u.T @ u + inertia * np.eye(self.dimension)) @ root
            half = np.linalg.solve(root, _power(middle, 0.0, 0.25))
            left, stretches, _ = np.linalg.svd(half)
            self.basis = self.basis @ (left * stretches) @ left.T
            self.inverse = (left / stretches) @ left.T @ self.inverse
            scales = np.append(scales, stretches)
        draws = np.array(self.history)[:, self.where]
        self.mean = draws.mean(axis=0)
        if moves >= _ENOUGH:
            self.spread = draws.var(axis=0)
            widest = math.sqrt((self.spread / super().variances).max())
            self.length = _QUARTER_TURN * min(max(widest, 1.0), _WIDEST)
        return float(np.log(scales).min())


def _power(matrix: np.ndarray, shift: float, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * (np.maximum(values, 1e-15 * values[-1]) + shift) ** exponent @ vectors.T
