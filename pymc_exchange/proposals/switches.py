"""Indicators that switch continuous entries on and off, as in ``J = Bernoulli * slab``.

The other parameters have adjusted to whether an edge is there, so a bare flip is rarely accepted.
The posterior's covariance says how they would adjust, and the flip moves them too.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Metric, Proposed, arrive
from pymc_exchange.types import Array, Generator

#: The guess at a flip's log odds is rough, so it is shrunk by the first and cut off at the second.
_UNLIKELY, _RARE = 1.0, 3.0


class Switches(NamedTuple):
    """Slab k, a continuous entry, counts as 0 while the entry ``flags[k]`` of z is."""

    slabs: Array
    flags: Array

    def is_on(self, z: Array, dimension: int) -> Array:
        is_on = np.ones(dimension, bool)
        is_on[self.slabs] = z[self.flags] > 0
        return is_on


class Slabs:
    """A Gaussian for the continuous entries under each setting of the indicators.

    `metric` is the posterior's with all on. A slab that is off has its prior's mean and scale, and
    the rest are conditioned on its being 0. `log_odds` are each indicator's under the prior.
    """

    def __init__(
        self,
        metric: Metric,
        switches: Switches,
        mean: Array,
        scale: Array,
        log_odds: dict[int, float],
    ) -> None:
        self.switches, self.off_mean, self.off_scale, self.log_odds = (
            switches,
            mean,
            scale,
            log_odds,
        )
        self.curvature = metric.inverse.T @ metric.inverse
        self.linear = self.curvature @ metric.mean

    def basis_at(self, z: Array) -> Array:
        is_on, basis = self.switches.is_on(z, len(self.linear)), np.diag(self.off_scale)
        block = np.ix_(is_on, is_on)
        factor = np.linalg.cholesky(self.curvature[block])
        basis[block] = scipy.linalg.lapack.dtrtri(factor, lower=1)[0].T
        return basis


class Flips:
    """Flips each indicator in turn, and shifts the entries that are on by their regression on it.

    The shift keeps volume, so the log q ratio holds only the densities of the slab's new and old
    values. Most flips are hopeless, so they must first pass the Gaussian's own guess at their
    acceptance, which the ratio then undoes (Christen and Fox 2005).
    """

    def __init__(self, slabs: Slabs, turn: int = 0) -> None:
        self.slabs, self.flags, self.turn = slabs, np.unique(slabs.switches.flags), turn
        #: Those of the entries that are on, at both ends of the last flip. The next updates one.
        self._covariances: dict[bytes, Array] = {}

    def propose(self, rng: Generator, posterior: Posterior, old: State) -> Proposed:
        model, where, z, log_q_ratio = self.slabs, posterior.layout.continuous, old.z.copy(), 0.0
        flag, self.turn = self.flags[self.turn], (self.turn + 1) % len(self.flags)
        is_on, values = model.switches.is_on(z, len(where)), z[where]
        before = is_on.tobytes()
        if not self.turn or before not in self._covariances:  # Each round clears their rounding.
            basis = model.basis_at(z)
            self._covariances = {before: np.where(is_on, basis, 0.0) @ basis.T}
        covariance, log_odds = self._covariances[before], model.log_odds[flag]
        for j in model.switches.slabs[model.switches.flags == flag][:: -1 if z[flag] else 1]:
            # With j on, the others' mean moves by `shift` for each unit of it.
            if z[flag]:
                variance, shift = covariance[j, j], covariance[j] / covariance[j, j]
            else:
                shift = -covariance @ model.curvature[j]
                shift[j] = 1.0
                variance = 1 / (model.curvature[j] @ shift)
            on = variance * (shift @ model.linear), math.sqrt(variance)
            off = model.off_mean[j], model.off_scale[j]
            (was, becomes), value = (on, off) if z[flag] else (off, on), values[j]
            log_odds += _log_normal(0.0, *off) - _log_normal(0.0, *on)  # Savage and Dickey's ratio
            new = float(rng.normal(*becomes))
            log_q_ratio += _log_normal(value, *was) - _log_normal(new, *becomes)
            values += shift * (-value if z[flag] else new)
            covariance = covariance + np.outer(shift * (-variance if z[flag] else variance), shift)
            values[j], is_on[j] = new, not z[flag]
            if z[flag]:
                covariance[j] = covariance[:, j] = 0.0
        self._covariances = {before: self._covariances[before], is_on.tobytes(): covariance}
        z[where], z[flag] = values, 1 - z[flag]
        guess = math.copysign(min(max(abs(log_odds) - _UNLIKELY, 0.0), _RARE), log_odds)
        if not z[flag]:
            guess = -guess
        is_tried = -rng.exponential() < guess
        return arrive(posterior, old, z, log_q_ratio - guess if is_tried else -np.inf)


def _log_normal(value: float, mean: float, sd: float) -> float:
    return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd)
