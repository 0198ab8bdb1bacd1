"""The default proposals.

The continuous ones return a new value, log q(old given new) / q(new given old), and whether the
move is bold, which is the same for a move and its reverse. Their `reach` is a squared distance from
the fit's mean, in standard deviations, and may be infinite.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_exchange.kernels import proposals
from pymc_exchange.steps.fit import Fit

#: A short step, in standard deviations.
_SHORT = 1.5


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
    rng: np.random.Generator, z: np.ndarray, fit: Fit, size: float, reach: float
) -> tuple[np.ndarray, float, bool]:
    """Propose a Gaussian step shaped like the posterior. Beyond the reach it has to be short."""
    step = size * rng.standard_normal(len(z))
    squared_length = float(step @ step)
    if reach < math.inf and squared_length > _SHORT**2:
        u = fit.inverse @ (z - fit.mean)
        if max(u @ u, (u + step) @ (u + step)) > reach:
            return z, -math.inf, False
    return z + fit.basis @ step, 0.0, squared_length > 5 + len(z)


def student_step(
    rng: np.random.Generator, z: np.ndarray, fit: Fit, size: float, reach: float
) -> tuple[np.ndarray, float, bool]:
    """Propose a move that is reversible for the fitted Student-t.

    From size 0.9 it is an independent draw. Below that it is a Crank-Nicolson step for the Gaussian
    of the Student-t's scale mixture, given a scale drawn from its conditional. Small steps keep
    the estimate of Z(theta) / Z(theta') precise when there are many parameters. Moves beyond
    the reach are left to the random walk.
    """
    size = 1.0 if size > 0.9 else size
    while True:
        new = rng.standard_normal(len(z))
        chi_square = rng.chisquare(fit.degrees + (size < 1) * len(z))
        log_q_ratio = proposals.student_step(
            z, fit.mean, fit.basis, fit.inverse, fit.degrees, reach, size, chi_square, new
        )
        if not math.isnan(log_q_ratio):
            return new, log_q_ratio, abs(log_q_ratio) > 3.5


def discrete_step(rng: np.random.Generator, value: float, states: np.ndarray | None) -> float:
    """Propose another of `states`, or a nearby integer. Either way the move is symmetric."""
    if states is not None:
        # Staying put now and then keeps a chain that accepts every flip from being periodic.
        others = states if len(states) == 1 or rng.random() < 0.2 else states[states != value]
        return float(others[rng.integers(len(others))])
    distance = int(rng.random() ** -1.0) if rng.random() < 0.5 else int(rng.geometric(0.5))
    return value + (distance if rng.random() < 0.5 else -distance)
