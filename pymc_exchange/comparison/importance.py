"""A density near the posterior, from which importance sampling can draw."""

import math

import numpy as np
from scipy.special import gammaln, logsumexp

from pymc_exchange.types import Array, Generator

#: This share of the draws comes from one Student-t with heavy tails, which bounds the weights.
_GUARD_SHARE, _GUARD_DEGREES = 0.1, 3.0
#: A richer fit has to gain this much log density on held-out draws.
_WORTHWHILE = 0.03
#: The mixture sizes and the shrinkages to try, and the rounds of EM.
_COMPONENTS, _SHRINKAGES, _ROUNDS = (2, 4, 8), (1e-12, 0.02, 0.1, 0.3, 0.6, 1.0), 15
#: Alternate runs of this many draws are held out, since a chain's neighbours are alike.
_RUN = 25


class _Student:
    def __init__(self, share: float, mean: Array, scale: Array, degrees: float) -> None:
        d, self.share, self.mean, self.degrees = len(mean), share, mean, degrees
        self.basis = np.linalg.cholesky(scale)
        self.inverse = np.linalg.inv(self.basis)
        self.constant = gammaln((degrees + d) / 2) - gammaln(degrees / 2)
        self.constant -= d / 2 * math.log(degrees * math.pi) + np.log(self.basis.diagonal()).sum()

    def radii(self, u: Array) -> Array:
        return (((u - self.mean) @ self.inverse.T) ** 2).sum(axis=1)

    def log_density(self, u: Array) -> Array:
        """Return the log of the share times the density."""
        falls = (self.degrees + len(self.mean)) / 2 * np.log1p(self.radii(u) / self.degrees)
        return math.log(self.share) + self.constant - falls

    def draw(self, rng: Generator, count: int) -> Array:
        stretch = np.sqrt(self.degrees / rng.chisquare(self.degrees, (count, 1)))
        return self.mean + stretch * rng.standard_normal((count, len(self.mean))) @ self.basis.T


class ImportanceDensity:
    """A mixture of Student-t's, fitted to draws of the flat vector z.

    `discrete` is as in `Layout`. An entry with a few possible values is drawn on its own, at about
    its posterior frequencies. Any other integer is the rounding of a continuous entry, whose
    integral over each unit is the integer's probability.
    """

    def __init__(self, rng: Generator, draws: Array, discrete: dict[int, Array | None]) -> None:
        self._dimension = draws.shape[1]
        self._tables = {}
        for index, states in discrete.items():
            if states is not None:
                counts = (draws[:, index, None] == states).sum(axis=0) + 0.01 * len(draws)
                self._tables[index] = states, counts / counts.sum()
        self._smooth = np.setdiff1d(np.arange(self._dimension), list(self._tables))
        self._is_rounded = np.isin(self._smooth, list(discrete))
        x = draws[:, self._smooth]
        x = x + np.where(self._is_rounded, rng.uniform(-0.5, 0.5, x.shape), 0.0)
        self._shift, self._spread = x.mean(axis=0), x.std(axis=0)
        u = (x - self._shift) / self._spread
        mixture, shrinkage = _choose_mixture(u)
        self._guard = _component(u, np.ones(len(u)), _GUARD_SHARE, shrinkage, _GUARD_DEGREES)
        for part in mixture:
            part.share *= 1 - _GUARD_SHARE
        self._parts, self._reach = [*mixture, self._guard], self._guard.radii(u).max()
        #: Roughly the highest log density.
        self.log_peak = _log_density(self._parts, u).max() - np.log(self._spread).sum()
        self.log_peak = max(self.log_peak, self._guard.constant - np.log(self._spread).sum())
        #: The mean, with each integer at a likely value.
        self.centre = draws.mean(axis=0)
        for index in discrete:
            self.centre[index] = np.quantile(draws[:, index], 0.5, method="nearest")

    def draw(self, rng: Generator, count: int) -> tuple[Array, Array, Array]:
        """Return draws, their log densities, and which lie beyond all the posterior draws."""
        counts = rng.multinomial(count, [part.share for part in self._parts])
        pairs = zip(self._parts, counts, strict=True)
        u = rng.permutation(np.vstack([part.draw(rng, n) for part, n in pairs]))
        z, x = np.empty((count, self._dimension)), self._shift + self._spread * u
        z[:, self._smooth] = np.where(self._is_rounded, x.round(), x)
        log_q = _log_density(self._parts, u) - np.log(self._spread).sum()
        for index, (states, probabilities) in self._tables.items():
            chosen = rng.choice(len(states), count, p=probabilities)
            z[:, index], log_q = states[chosen], log_q + np.log(probabilities[chosen])
        return z, log_q, self._guard.radii(u) > self._reach


def _choose_mixture(u: Array) -> tuple[list[_Student], float]:
    """Return the mixture, and the shrinkage, that best predict held-out draws."""
    is_held = np.arange(len(u)) // min(_RUN, len(u) // 4) % 2 == 1

    def score(size: int, shrinkage: float) -> float:
        return _log_density(_fit(u[~is_held], size, shrinkage), u[is_held]).mean()

    best, shrinkage = max((score(1, shrinkage), shrinkage) for shrinkage in _SHRINKAGES)
    size = 1
    for larger in _COMPONENTS if u.shape[1] else ():
        if (found := score(larger, shrinkage)) < best + _WORTHWHILE:
            break
        best, size = found, larger
    return _fit(u, size, shrinkage), shrinkage


def _fit(u: Array, size: int, shrinkage: float) -> list[_Student]:
    """Fit by EM, from slices along the most skewed entry."""
    degrees, weights = 10 + u.shape[1] / 2, np.ones((1, len(u)))
    if size > 1:
        along = u[:, np.abs((u**3).mean(axis=0)).argmax()]
        weights = (along.argsort().argsort() * size // len(u) == np.arange(size)[:, None]) + 1e-3
    for _ in range(1 if size == 1 else _ROUNDS):
        parts = [_component(u, w, w.sum() / weights.sum(), shrinkage, degrees) for w in weights]
        log_densities = np.array([part.log_density(u) for part in parts])
        weights = np.exp(log_densities - logsumexp(log_densities, axis=0)) + 1e-6
    return parts


def _component(
    u: Array, weights: Array, share: float, shrinkage: float, degrees: float
) -> _Student:
    mean, total = weights @ u / weights.sum(), weights.sum()
    scatter = (u - mean).T * weights @ (u - mean)
    # One more draw's worth of the whole posterior's spread keeps a small component from collapsing.
    scale = (scatter + u.T @ u / len(u)) / (total + 1)
    return _Student(share, mean, scale + shrinkage * (np.diag(scale.diagonal()) - scale), degrees)


def _log_density(parts: list[_Student], u: Array) -> Array:
    return logsumexp([part.log_density(u) for part in parts], axis=0)
