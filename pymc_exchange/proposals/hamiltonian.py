"""A leapfrog path under a force that may be noisy, biased or plain wrong.

Leapfrog keeps volume, and is reversible, for any force that depends only on the position and on
fresh random numbers. So the change in kinetic energy is the whole log q ratio, and the force's
errors cost acceptance, never exactness.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_exchange.families.base import Params
from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.posterior.force import Pull
from pymc_exchange.proposals.base import Move, Proposal, Proposed
from pymc_exchange.proposals.metric import Metric
from pymc_exchange.proposals.noise import Budget

#: Nominal nanoseconds that Python and PyTensor spend on a leap.
_LEAP_COST = 150_000.0
#: The acceptance that the leapfrog's own error should leave, as in NUTS.
_WANTED = 0.85
#: A Gaussian's paths blow up at a step of 2. More leaps than this mean that the metric is poor, and
#: then short paths teach it sooner.
_LONGEST_STEP, _MOST_LEAPS = 1.5, 48
#: Path lengths vary by this share either way, so that no direction comes full circle every time.
_JITTER = 0.3
#: Errors in the energy: one that marks a divergence, as in NUTS; one that makes an exact draw
#: pointless; and one past which a point is too far out to learn from.
_DIVERGENT, _HOPELESS, _UNTYPICAL = 1000.0, 30.0, 10.0
#: Robbins-Monro gains fall as moves ** -_DECAY. An early divergence cuts the step at once.
_GAIN, _DECAY, _EARLY = 1.5, 0.6, 20


class Hamiltonian(Proposal):
    def __init__(self, metric: Metric, budget: Budget) -> None:
        self.metric, self.budget = metric, budget
        self.size, self.moves, self.is_tuning = 0.25, 0, True
        #: Of the latest path: minus its error in the energy, and its typical points and forces.
        self.log_guess = 0.0
        self.path: list[tuple[np.ndarray, np.ndarray]] = []

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        where, basis = self.metric.where, self.metric.basis_at(rng, target, state)
        length = self.metric.length * rng.uniform(1 - _JITTER, 1 + _JITTER)
        leaps = min(math.ceil(length / self.size), _MOST_LEAPS)
        step = min(self.size, length / leaps)

        here, pull = state, self.budget.pull(rng, target, state, leaps)
        momentum, force = rng.standard_normal(len(where)), basis.T @ pull.force
        kinetic, log_z, errors = float(momentum @ momentum) / 2, 0.0, [0.0]
        self.path, self.log_guess = [(state.z[where], pull.force)], -np.inf
        for _ in range(leaps):
            momentum += step / 2 * force
            z = here.z.copy()
            z[where] += step * (basis @ momentum)
            if (there := target.probe(z)) is None:  # Outside the support
                self.budget.effort.divergences += errors[-1] > _UNTYPICAL
                return z, -np.inf
            next_pull = self.budget.pull(rng, target, there, leaps)
            force = basis.T @ next_pull.force
            momentum += step / 2 * force

            log_z += self._rise_of_log_z(target, here, there, pull, next_pull)
            potential = state.log_density - there.log_density + log_z
            errors.append(potential + float(momentum @ momentum) / 2 - kinetic)
            here, pull = there, next_pull
            self.budget.effort.add(0, _LEAP_COST)
            # A path and its reverse are given up alike, but tuning lets a far start fall freely.
            if not errors[-1] < (0 if self.is_tuning else min(errors)) + _DIVERGENT or (
                not self.is_tuning and max(errors) - errors[-1] >= _DIVERGENT
            ):
                self.budget.effort.divergences += 1
                return z, -np.inf
            if errors[-1] < _UNTYPICAL:
                self.path.append((z[where], pull.force))
        if (errors[-1] if self.is_tuning else abs(errors[-1])) > _HOPELESS:
            return z, -np.inf
        self.log_guess = -errors[-1]
        return z, kinetic - float(momentum @ momentum) / 2

    def learn(self, move: Move) -> None:
        """Steer the step by the guess, which holds the leapfrog's error and none of the noise."""
        self.moves += 1
        guess = math.exp(min(self.log_guess, 0.0))
        gain = _GAIN / self.moves**_DECAY if guess or self.moves > _EARLY else _GAIN
        self.size *= math.exp(gain * (guess - _WANTED))
        # A metric that has just shrunk its stiffest direction allows a longer step.
        if (change := self.metric.learn_path(self.path, move.now)) < -1:
            self.size, self.moves = self.size * math.exp(-change / 2), 0
        self.size = min(self.size, _LONGEST_STEP)

    def _rise_of_log_z(self, target: Target, a: State, b: State, at_a: Pull, at_b: Pull) -> float:
        """Return the computed change, or else integrate the slopes by the trapezoid rule."""
        rise, effort = 0.0, self.budget.effort
        for k, slopes in at_a.slopes.items():
            if k in self.budget.computed_forces:
                rise += (
                    target.log_normaliser(k, b, effort)[0] - target.log_normaliser(k, a, effort)[0]
                )
            else:
                rise += _trapezoid(slopes, at_b.slopes[k], a.params[k], b.params[k])
        return rise


def _trapezoid(first: Params, second: Params, start: Params, end: Params) -> float:
    parts = zip(first, second, start, end, strict=True)
    return sum(np.vdot(f + s, np.where(a == b, 0.0, b - a)) / 2 for f, s, a, b in parts)
