"""What only some families offer."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_exchange.families.base import Effort, Family, Params, Size

#: The first of this many parts of a run from the data still resembles the data, and is left out.
BURN_IN = 4
#: Nominal nanoseconds that Python spends around a move and its statistics.
LEVEL_COST = 12_000.0


class HasPseudoLikelihood(ABC):
    """A family with a tractable stand-in for its likelihood, which starts and screens a chain."""

    @abstractmethod
    def log_pseudo_likelihood(self, x: Any, params: Params) -> float: ...


class HasConditionals(ABC):
    """A family whose data has entries that can be left out one at a time."""

    @abstractmethod
    def log_conditionals(self, x: Any, params: Params) -> np.ndarray:
        """Return log p(x_i given the other entries), flat."""


class HasIndependentCase(ABC):
    """A family whose Z is known where nothing interacts."""

    @abstractmethod
    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        """Return the parameters at which nothing interacts, and log Z there."""


class HasGradient(Family):
    """A family whose log f can be differentiated, which allows Hamiltonian proposals."""

    @abstractmethod
    def gradient(self, summary: Any, params: Params) -> Params:
        """Return the derivative of log f by each parameter, in that parameter's shape."""

    def mean_gradient(
        self, rng: Generator, x: Any, params: Params, moves: int, effort: Effort
    ) -> Params:
        """Estimate the gradient of log Z, which is the mean of `gradient`, by moves from x."""
        skipped, totals = self.has_transition * moves // BURN_IN, (0.0,) * len(params)
        for turn in range(moves):
            x = self.move(rng, x, params, effort)
            if turn >= skipped:
                parts = self.gradient(self.summarise(x, params), params)
                totals = tuple(a + b for a, b in zip(totals, parts, strict=True))
        effort.add(0, moves * LEVEL_COST)
        return tuple(total / (moves - skipped) for total in totals)

    def as_given(self, gradient: Any, k: int, shape: Size, size: Size) -> np.ndarray:
        """Undo `read_params` for a derivative by parameter k, which was given in this shape."""
        return sum_to(gradient, shape)


class HasNormaliser(HasGradient):
    """A family whose Z can be computed, at some sizes."""

    @abstractmethod
    def normaliser_cost(self, params: Params, size: Size) -> float:
        """Return nominal nanoseconds, or infinity where Z is out of reach."""

    @abstractmethod
    def log_normaliser(
        self, params: Params, size: Size, with_gradient: bool
    ) -> tuple[float, Params | None]:
        """Return log Z of all the replicates, and its gradient, or None if not computed."""

    def limit_problem(self) -> str | None:
        """Say why Z is out of reach, if it is."""
        return None


def sum_to(values: Any, shape: Size) -> np.ndarray:
    """Sum over the axes along which an array of this shape was broadcast."""
    values = np.asarray(values, dtype=np.float64)
    if values.size != math.prod(shape):
        padded = (1,) * (values.ndim - len(shape)) + shape
        values = values.sum(axis=tuple(k for k in range(values.ndim) if padded[k] == 1))
    return values.reshape(shape)
