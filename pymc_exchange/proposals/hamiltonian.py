"""A leapfrog trajectory under a gradient that may be noisy, biased or plain wrong.

Leapfrog keeps volume, and is reversible, for any gradient estimate that depends only on the
position and on fresh random numbers. So the change in kinetic energy is the whole log q ratio, and
the estimate's errors cost acceptance, never exactness.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_exchange.posterior.chain import Chain, Slopes
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Metric, Proposed, Trajectory
from pymc_exchange.proposals.switches import Slabs
from pymc_exchange.types import Array, Generator

#: Nominal nanoseconds that Python and PyTensor spend on a leapfrog step.
_STEP_COST = 150_000.0
#: More steps than this mean that the metric is poor, and then short trajectories teach it sooner.
MOST_STEPS = 48
#: A quarter turn makes a Gaussian's next draw independent. The length varies by the second share
#: either way, so that no direction comes full circle every time (Neal 2011).
LENGTH, _JITTER = math.pi / 2, 0.3
#: Errors in the energy: one that marks a divergence, as in NUTS; one that makes an exact draw
#: pointless; and one past which a point is too far out to learn from.
_DIVERGENT, _HOPELESS, _UNTYPICAL = 1000.0, 30.0, 10.0


class Hamiltonian(NamedTuple):
    chain: Chain
    metric: Metric | Slabs  #: the inverse of the mass matrix
    step_size: float
    computed: frozenset[int]  #: the terms whose part of the gradient is
    sweeps: int  #: for each estimate of the rest
    #: A trajectory and its reverse are given up alike, but tuning lets a far start fall freely.
    is_tuning: bool

    def propose(self, rng: Generator, posterior: Posterior, old: State) -> Proposed:
        where = posterior.layout.continuous
        length = LENGTH * rng.uniform(1 - _JITTER, 1 + _JITTER)
        steps = min(math.ceil(length / self.step_size), MOST_STEPS)
        momentum = rng.standard_normal(len(where))
        visited = self.leapfrog(rng, old, momentum, min(self.step_size, length / steps), steps)
        here, kinetic = next(visited)
        start, log_z, errors, points = kinetic, 0.0, [0.0], [(old.z[where], here.gradient)]

        def withdrawn(has_diverged: bool) -> Proposed:
            return Proposed(old.z, None, -np.inf, Trajectory(-np.inf, points, has_diverged))

        for there, kinetic in visited:
            log_z += self._rise_of_log_z(here, there)
            errors.append(old.log_density - there.state.log_density + log_z + kinetic - start)
            here, spread = there, errors[-1] if self.is_tuning else np.ptp(errors)
            if not spread < _DIVERGENT:
                return withdrawn(has_diverged=True)
            if errors[-1] < _UNTYPICAL:
                points.append((here.state.z[where], here.gradient))
        if len(errors) <= steps:  # It left the support.
            return withdrawn(has_diverged=errors[-1] > _UNTYPICAL)
        if (errors[-1] if self.is_tuning else abs(errors[-1])) > _HOPELESS:
            return withdrawn(has_diverged=False)
        return Proposed(here.state.z, here.state, start - kinetic, Trajectory(-errors[-1], points))

    def leapfrog(
        self, rng: Generator, old: State, momentum: Array, step: float, steps: int
    ) -> Iterator[tuple[Slopes, float]]:
        """Yield the start and each point in the support, with its kinetic energy.

        The drift is sin(step) and each half kick tan(step / 2), where the textbook has step and
        step / 2. Together they turn the metric's own Gaussian exactly, so only the posterior's
        departure from it limits the step.
        """
        chain, metric = self.chain, self.metric
        basis = metric.basis_at(old.z) if isinstance(metric, Slabs) else metric.basis
        here = chain.slopes(rng, old, self.computed, self.sweeps)
        drift, half = math.sin(step), math.tan(step / 2)
        kick = half * (basis.T @ here.gradient)
        yield here, float(momentum @ momentum) / 2
        for _ in range(steps):
            momentum += kick
            if (state := chain.posterior.moved(here.state, drift * (basis @ momentum))) is None:
                return
            here = chain.slopes(rng, state, self.computed, self.sweeps)
            kick = half * (basis.T @ here.gradient)
            momentum += kick
            chain.effort.add(0, _STEP_COST)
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
