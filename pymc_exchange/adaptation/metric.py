"""The one estimate of the posterior's mean and covariance, which every proposal reads."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from pymc_exchange.proposals.base import Metric
from pymc_exchange.types import Array

#: Past this dimension a dense matrix costs more than the moves do, and only scales are learnt.
MOST_DENSE = 1000
#: A refit uses the later half of the moves, and waits for this share more of them.
_WAIT = 0.25
#: The least that it waits: for trajectories, and for short moves in each dimension.
_FIRST_TRAJECTORIES, _FIRST_MOVES = 4, 30
#: The points kept from a trajectory. More would add little, since a good trajectory is an ellipse.
_POINTS = 4
#: The metric so far counts as one trajectory, plus this share of the rest, against their noise.
_INERTIA = 0.1
#: A refit that changes a scale by the first factor shows that the earlier moves were badly scaled.
#: A ridge can also be found by many small refits, which only the second tells from none.
_SURPRISE, _CALM = 3.0, 1.15


@dataclass
class MetricEstimate:
    """Learns from the chain's recent draws, or from points and gradients if there are any."""

    metric: Metric
    draws: list[Array] = field(default_factory=list)
    trajectories: list[Array] = field(default_factory=list)
    moves: int = 0
    due: int = 0
    #: The refits in a row that changed no scale by `_SURPRISE`, and by `_CALM`.
    settled: int = 0
    calm: int = 0
    #: Whether curvature or gradients have taught it more than further refits could.
    is_final: bool = False

    @classmethod
    def starting_at(cls, where: Array, z: Array, scales: Array) -> "MetricEstimate":
        diagonal = np.diag if len(where) <= MOST_DENSE else scipy.sparse.diags_array
        return cls(Metric(where, z[where], diagonal(scales), diagonal(1 / scales)))

    def make_dense(self) -> None:
        where, mean, *matrices = self.metric
        dense = (m if isinstance(m, np.ndarray) else m.toarray() for m in matrices)
        self.metric = Metric(where, mean, *map(np.ascontiguousarray, dense))

    def forget(self) -> None:
        """Keep the metric, and none of what it was learnt from."""
        self.draws, self.trajectories, self.moves, self.due, self.calm = [], [], 0, 0, 0

    def learn(self, z: Array, points: list[tuple[Array, Array]] | None) -> bool:
        """Add a draw, and a trajectory's points and gradients. Return whether it refitted."""
        d = len(self.metric.where)
        self.draws.append(z)
        if points is not None:
            kept = points[:: -1 - (len(points) - 1) // _POINTS] if points else []
            self.trajectories.append(np.reshape(kept, (-1, 2, d)))
        self.moves, least = (
            self.moves + 1,
            _FIRST_TRAJECTORIES if self.trajectories else _FIRST_MOVES * d,
        )
        if self.moves < max(self.due, least):
            return False
        self.due = self.moves + max(least, int(_WAIT * self.moves))
        window = max(self.moves // 2, least)
        self.draws, self.trajectories = self.draws[-window:], self.trajectories[-window:]
        change = 0.0 if self.is_final else self._refit()
        self.settled += 1
        self.calm = self.calm + 1 if change < math.log(_CALM) else 0
        if change > math.log(_SURPRISE):
            self.settled = 0
            self.forget()
        return True

    def recent(self) -> Array:
        return np.array(self.draws)[:, self.metric.where]

    def _refit(self) -> float:
        """Stretch the metric's axes and then turn them, and return the largest log stretch.

        All is done in the present metric's coordinates, where the covariance is close to the
        identity however the parameters are scaled.
        """
        where, _, basis, inverse = self.metric
        points = np.concatenate(self.trajectories) if self.trajectories else self.recent()[:, None]
        if len(points) < 2:
            return 0.0
        centre = points.mean(axis=0)
        u = (inverse @ (points[:, 0] - centre[0]).T).T
        if self.trajectories:
            scales, turn = _by_gradients(
                u, (basis.T @ (points[:, 1] - centre[1]).T).T, len(self.trajectories)
            )
        else:
            scales, turn = _by_spread(u)
        if not (np.isfinite(scales).all() and scales.all()):
            return 0.0
        basis, inverse = basis * scales, inverse / scales[:, None]
        if turn is not None:
            directions, stretches = turn
            basis = basis @ (directions * stretches) @ directions.T
            inverse = (directions / stretches) @ directions.T @ inverse
            scales = np.append(scales, stretches)
        # A Gaussian's mean is one Newton step away.
        mean = centre[0] + basis @ (basis.T @ centre[1]) if self.trajectories else centre[0]
        self.metric = Metric(where, mean, basis, inverse)
        return float(np.abs(np.log(scales)).max())


_Stretch = tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]


def _by_gradients(u: Array, g: Array, trajectories: int) -> _Stretch:
    """Solve S cov(gradient) S = cov(z), which minimises the Fisher divergence, as in nutpie.

    For a Gaussian that holds for any points at all, so a rejected trajectory teaches as much.
    """
    u, g = (x * math.sqrt(trajectories / len(x)) for x in (u, g))
    scales = (((u**2).sum(axis=0) + 1) / ((g**2).sum(axis=0) + 1)) ** 0.25
    if len(scales) > MOST_DENSE or not np.isfinite(scales).all():
        return scales, None
    u, g, inertia = u / scales, g * scales, (1 + _INERTIA * trajectories) * np.eye(len(scales))
    root = _power(g.T @ g + inertia, 0.5)
    half = np.linalg.solve(root, _power(root @ (u.T @ u + inertia) @ root, 0.25))
    return scales, np.linalg.svd(half)[:2]


def _by_spread(u: Array) -> _Stretch:
    """Move toward the chain's covariance, as far as its effective length justifies."""
    d, variances = u.shape[1], (u**2).mean(axis=0)
    effective = (np.diff(u, axis=0) ** 2).sum() / (4 * variances.sum())
    # A scale needs a draw or two, and d correlations with one entry need about 2 d.
    scales = np.sqrt(
        variances.mean() * (variances / variances.mean()) ** (effective / (effective + 1))
    )
    if d > MOST_DENSE or not (np.isfinite(scales).all() and scales.all()):
        return scales, None
    values, directions = np.linalg.eigh((u / scales).T @ (u / scales) / len(u))
    trust = effective / (effective + min((d - 1) ** 2 / 10, 2 * d))
    return scales, (directions, np.maximum(values, 1e-6 * values[-1]) ** (trust / 2))


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent @ vectors.T
