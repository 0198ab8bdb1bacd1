"""Proposals that need the metric but no gradient: a random walk and a Student-t."""

import math
from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.jit import kernel
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Metric, Proposed, arrive
from pymc_exchange.proposals.screen import Screen
from pymc_exchange.types import Array, Generator

#: The Student-t has this many degrees of freedom, and half of one more for each dimension. A chain
#: sticks in tails that are too light. Heavier ones propose parameters whose draws are dear.
#: Beside discrete entries it gets the second, since each of their values gives another spread.
_DEGREES, _MIXTURE_DEGREES = 9.0, 4.0


class RandomWalk(NamedTuple):
    metric: Metric
    size: float
    screen: Screen

    def propose(self, rng: Generator, posterior: Posterior, old: State) -> Proposed:
        z, where = old.z.copy(), self.metric.where
        z[where] += self.metric.basis @ (self.size * rng.standard_normal(len(where)))
        return self.screen(posterior, self.metric, old, arrive(posterior, old, z, 0.0))


class StudentT(NamedTuple):
    """A move that is reversible for a Student-t with this mean and covariance.

    At size 1 it is an independent draw. Below that it is a Crank-Nicolson step for the Gaussian of
    the Student-t's scale mixture, given a scale drawn from its conditional. Small steps keep the
    estimate of Z(theta) / Z(theta') precise when there are many parameters.
    """

    metric: Metric
    size: float
    screen: Screen

    def propose(self, rng: Generator, posterior: Posterior, old: State) -> Proposed:
        z, d = old.z.copy(), len(self.metric.where)
        degrees = (_DEGREES if d == len(z) else _MIXTURE_DEGREES) + d / 2
        scale_degrees = degrees + d if self.size < 1 else degrees
        noise = rng.chisquare(scale_degrees), rng.standard_normal(d)
        log_q_ratio = _step(z, *self.metric, degrees, self.size, *noise)
        return self.screen(posterior, self.metric, old, arrive(posterior, old, z, log_q_ratio))


@kernel
def _step(
    z: Array,
    where: Array,
    mean: Array,
    basis: Array,
    inverse: Array,
    degrees: float,
    size: float,
    chi_square: float,
    noise: Array,
) -> float:
    """Overwrite ``z[where]``, and return the log q ratio. NumPy is slow on such short vectors."""
    d, spread, u = len(where), degrees - 1, np.zeros(len(where))
    radius = new_radius = 0.0
    for i in range(d):
        for j in range(d):
            u[i] += inverse[i, j] * (z[where[j]] - mean[j])
        radius += u[i] * u[i]
    sd = math.sqrt((spread + radius if size < 1 else spread) / chi_square)
    for i in range(d):
        u[i] = math.sqrt(1 - size * size) * u[i] + size * sd * noise[i]
        new_radius += u[i] * u[i]
    for i in range(d):
        z[where[i]] = mean[i]
        for j in range(d):
            z[where[i]] += basis[i, j] * u[j]
    return (degrees + d) / 2 * math.log((spread + new_radius) / (spread + radius))
