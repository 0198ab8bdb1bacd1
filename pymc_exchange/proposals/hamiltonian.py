"""A leapfrog path under a force that may be noisy, biased or plain wrong.

Leapfrog keeps volume, and is reversible, for any force that depends only on the position and on
fresh random numbers. So the change in kinetic energy is the whole log q ratio, and the force's
errors cost acceptance, never exactness.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.force import Force, Slopes
from pymc_exchange.proposals.base import Path, Proposed, Shape
from pymc_exchange.proposals.switches import Slabs
from pymc_exchange.types import Array, Generator

#: Nominal nanoseconds that Python and PyTensor spend on a leap.
_LEAP_COST = 150_000.0
#: More leaps than this mean that the shape is poor, and then short paths teach it sooner.
MOST_LEAPS = 48
#: A path is a quarter turn, which makes a Gaussian's next draw independent. Its length varies by
#: this share either way, so that no direction comes full circle every time (Neal 2011).
_JITTER = 0.3
#: A run from the data says little before this many sweeps.
LEAST_SWEEPS = 4
#: Errors in the energy: one that marks a divergence, as in NUTS; one that makes an exact draw
#: pointless; and one past which a point is too far out to learn from.
_DIVERGENT, _HOPELESS, _UNTYPICAL = 1000.0, 30.0, 10.0


class Hamiltonian(NamedTuple):
    force: Force
    shape: Shape | Slabs  #: the inverse of the mass matrix
    size: float
    computed: frozenset[int]  #: the terms whose part of the force is
    sweeps: int  #: shared by the path's simulated forces
    #: A path and its reverse are given up alike, but tuning lets a far start fall freely.
    is_tuning: bool

    def propose(self, rng: Generator, posterior: Posterior, old: State, effort: Effort) -> Proposed:
        where = posterior.layout.continuous
        length = math.pi / 2 * rng.uniform(1 - _JITTER, 1 + _JITTER)
        leaps = min(math.ceil(length / self.size), MOST_LEAPS)
        momentum = rng.standard_normal(len(where))
        path = self.leapfrog(rng, old, momentum, min(self.size, length / leaps), leaps, effort)
        here, kinetic = next(path)
        start, log_z, errors, points = kinetic, 0.0, [0.0], [(old.z[where], here.force)]
        for there, kinetic in path:
            log_z += self._rise_of_log_z(here, there)
            errors.append(old.log_density - there.state.log_density + log_z + kinetic - start)
            here, spread = there, errors[-1] if self.is_tuning else np.ptp(errors)
            if not spread < _DIVERGENT:
                return Proposed(old.z, None, -np.inf, Path(-np.inf, points, has_diverged=True))
            if errors[-1] < _UNTYPICAL:
                points.append((here.state.z[where], here.force))
        if len(errors) <= leaps:  # It left the support.
            return Proposed(old.z, None, -np.inf, Path(-np.inf, points, errors[-1] > _UNTYPICAL))
        if (errors[-1] if self.is_tuning else abs(errors[-1])) > _HOPELESS:
            return Proposed(old.z, None, -np.inf, Path(-np.inf, points))
        return Proposed(here.state.z, here.state, start - kinetic, Path(-errors[-1], points))

    def leapfrog(
        self, rng: Generator, old: State, momentum: Array, step: float, leaps: int, effort: Effort
    ) -> Iterator[tuple[Slopes, float]]:
        """Yield the start and each point in the support, with its kinetic energy."""
        posterior, sweeps = self.force.posterior, max(self.sweeps // (leaps + 1), LEAST_SWEEPS)
        basis = self.shape.basis_at(old.z) if isinstance(self.shape, Slabs) else self.shape.basis
        here = self.force.at(rng, old, self.computed, sweeps, effort)
        kick = step / 2 * (basis.T @ here.force)
        yield here, float(momentum @ momentum) / 2
        for _ in range(leaps):
            momentum += kick
            z = here.state.z.copy()
            z[posterior.layout.continuous] += step * (basis @ momentum)
            if (state := posterior.evaluate(z, old.given)) is None:
                return
            here = self.force.at(rng, state, self.computed, sweeps, effort)
            momentum += (kick := step / 2 * (basis.T @ here.force))
            effort.add(0, _LEAP_COST)
            yield here, float(momentum @ momentum) / 2

    def _rise_of_log_z(self, a: Slopes, b: Slopes) -> float:
        """Return the computed change, or else integrate the slopes by the trapezoid rule."""
        rise = sum(b.state.log_z[k].value - a.state.log_z[k].value for k in self.computed)
        for k in a.of_log_z.keys() - self.computed:
            parts = zip(
                a.of_log_z[k], b.of_log_z[k], a.state.params[k], b.state.params[k], strict=True
            )
            rise += sum(np.vdot(f + g, np.where(x == y, 0.0, y - x)) / 2 for f, g, x, y in parts)
        return rise
