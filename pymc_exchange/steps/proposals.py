"""The default proposals. Each returns a new value and log q(old given new) / q(new given old)."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_exchange.kernels import proposals
from pymc_exchange.steps.fit import Fit


@dataclass
class StepSize:
    """A step size that steers toward an acceptance rate, and a record of how far it jumps."""

    log_size: float
    most: float = math.inf
    moves: float = 0.0
    jump: float = 0.0  #: the recent mean of acceptance times squared distance

    def learn(self, acceptance: float, jump: float, wanted: float) -> None:
        self.moves += 1
        step = 1.5 * (acceptance - wanted) / (self.moves + 4) ** 0.6
        self.log_size = min(self.log_size + step, self.most)
        self.jump += (jump - self.jump) / min(self.moves, 400)


def random_walk(
    rng: np.random.Generator, z: np.ndarray, fit: Fit, size: float
) -> tuple[np.ndarray, float]:
    """Propose a Gaussian step shaped like the posterior."""
    return z + fit.basis @ (size * rng.standard_normal(len(z))), 0.0


def student_step(
    rng: np.random.Generator, z: np.ndarray, fit: Fit, size: float
) -> tuple[np.ndarray, float]:
    """Propose a move that is reversible for the fitted Student-t.

    From size 0.9 it is an independent draw. Below that it is a Crank-Nicolson step for the Gaussian
    of the Student-t's scale mixture, given a scale drawn from its conditional. Small steps keep
    the estimate of Z(theta) / Z(theta') precise when there are many parameters.

    Moves to and from points beyond the fit's reach are left to the random walk. A draw so far out
    could be slow or fail, for a move that would hardly ever be accepted.
    """
    size = 1.0 if size > 0.9 else size
    while True:
        new = rng.standard_normal(len(z))
        chi_square = rng.chisquare(fit.degrees + (size < 1) * len(z))
        log_q_ratio = proposals.student_step(
            z, fit.mean, fit.basis, fit.inverse, fit.degrees, fit.reach, size, chi_square, new
        )
        if not math.isnan(log_q_ratio):
            return new, log_q_ratio


def discrete_step(rng: np.random.Generator, value: float, states: np.ndarray | None) -> float:
    """Propose another of `states`, or a nearby integer. Either way the move is symmetric."""
    if states is not None:
        # Staying put now and then keeps a chain that accepts every flip from being periodic.
        others = states if len(states) == 1 or rng.random() < 0.2 else states[states != value]
        return float(others[rng.integers(len(others))])
    distance = int(rng.random() ** -1.0) if rng.random() < 0.5 else int(rng.geometric(0.5))
    return value + (distance if rng.random() < 0.5 else -distance)
