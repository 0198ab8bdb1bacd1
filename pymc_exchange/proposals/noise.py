"""How much to simulate for a Hamiltonian move, and when to compute Z instead."""

import math

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from pymc_exchange.families.base import Effort
from pymc_exchange.families.protocols import HasNormaliser
from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.posterior.force import Pull

#: The variance of log a, times K, for each dimension: 2 from the bridge and 2.5 from the forces, if
#: sweeps were independent. A typical path has this many leaps.
_FIRST_NOISE, _TYPICAL_LEAPS = 4.5, 6
#: A run from the data says little before this many sweeps.
_LEAST_SWEEPS = 4
#: The variances of log a to choose between. Even free bridges gain little below the first,
#: and above the last a chain sticks for long enough to spoil its tuning.
_VARIANCES = np.geomspace(0.1, 2.0, 16)
#: Noise beyond this many times the first guess is no matter of sweeps, but a wrong force.
_MOST_NOISE = 100.0
#: Robbins-Monro gains fall as moves ** -_DECAY, and costs are means over this many moves.
_GAIN, _DECAY, _MEMORY = 4.0, 0.7, 100


class Budget:
    """A path's forces share as many sweeps as its bridge has levels, K.

    Both add noise to log a of about the same size, whose variance is a constant over K. That
    constant is learnt, and K is what then gives most effective samples for the work.
    """

    def __init__(
        self, rng: Generator, target: Target, state: State, bridges: int | None, effort: Effort
    ) -> None:
        self.effort, self.given, self.moves = effort, bridges, 0
        self.noise = self.first_noise = _FIRST_NOISE * len(target.continuous)
        self.levels = int(self.noise) if bridges is None else max(bridges, int(self.noise))
        self.fixed_cost = self.level_cost = 0.0
        # How many times dearer it is to simulate a whole move than to compute Z once.
        ratios = {k: self._ratio(rng, target, state, k) for k in target.normalised}
        self.computed_forces = frozenset(k for k, r in ratios.items() if r > _TYPICAL_LEAPS)
        self.computed = frozenset(k for k, r in ratios.items() if r > 2 and bridges is None)
        self.has_bridges = self.computed != set(target.normalised)

    @property
    def bridges(self) -> int:
        return self.levels * self.has_bridges if self.given is None else self.given

    def pull(self, rng: Generator, target: Target, state: State, leaps: int) -> Pull:
        sweeps = max(self.levels // (leaps + 1), _LEAST_SWEEPS)
        return target.force.at(rng, target, state, self.computed_forces, sweeps, self.effort)

    def learn(self, log_guess: float, log_a: float) -> None:
        """Take in a move's log a, and what it would have been without noise."""
        effort = self.effort
        if self.given is not None or not effort.bridge_cost or log_guess == -np.inf:
            return
        self.moves += 1
        rate = 1 / min(self.moves, _MEMORY)
        self.fixed_cost += rate * (effort.cost - effort.bridge_cost - self.fixed_cost)
        self.level_cost += rate * (effort.bridge_cost / self.levels - self.level_cost)
        surprise = _acceptance(self.noise / self.levels) - math.exp(min(log_a - log_guess, 0.0))
        self.noise *= math.exp(_GAIN * surprise / (self.moves + 10) ** _DECAY)
        self.noise = min(self.noise, _MOST_NOISE * self.first_noise)
        levels, accepted = self.noise / _VARIANCES, _acceptance(_VARIANCES)
        merits = accepted / (2 - accepted) / (self.fixed_cost + levels * self.level_cost)
        self.levels = math.ceil(levels[merits.argmax()])

    def _ratio(self, rng: Generator, target: Target, state: State, k: int) -> float:
        family, data, params = target.terms[k].family, state.data[k], state.params[k]
        if not isinstance(family, HasNormaliser):
            return 0.0
        efforts = Effort(), Effort()
        for runs, effort in enumerate(efforts, 1):
            family.mean_gradient(rng, data, params, runs * _LEAST_SWEEPS, effort)
        each = (efforts[1].cost - efforts[0].cost) / _LEAST_SWEEPS
        simulated = _TYPICAL_LEAPS * efforts[0].cost + 2 * self.levels * each
        return simulated / family.normaliser_cost(params, family.size_of(data))


def _acceptance(variance: np.ndarray | float) -> np.ndarray:
    """Return the mean of min(1, w), for a log-normal w whose mean is 1."""
    return 2 * ndtr(-np.sqrt(variance) / 2)
