"""What all exponential families share."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_exchange.families.base import Effort, Params, Size
from pymc_exchange.families.protocols import HasGradient


class ExponentialFamily(HasGradient):
    """log f(x; params) is the inner product of natural parameters with statistics of x.

    `summarise` returns the statistics, one in the shape of each natural parameter.
    """

    #: What users call the statistics for scalar parameters.
    statistic_names: tuple[str, ...]

    def natural(self, params: Params) -> Params:
        """Return the natural parameters. They may be -inf, where their statistic has to be 0."""
        return params

    def natural_slopes(self, params: Params) -> Params:
        """Return the derivative of each natural parameter by its own parameter."""
        return (1.0,) * len(params)

    def gradient(self, summary: Params, params: Params) -> Params:
        return tuple(s * t for s, t in zip(self.natural_slopes(params), summary, strict=True))

    def score(self, summary: Params, params: Params) -> float:
        total = 0.0
        for eta, statistic in zip(self.natural(params), summary, strict=True):
            if isinstance(eta, float):
                total += eta * statistic if statistic else 0.0
            else:
                total += np.vdot(eta, statistic)
        return float(total)

    def statistics(self, x: Any) -> dict[str, float]:
        """Return the sufficient statistics of x for scalar parameters, by name."""
        summary = self.summarise(self.checked_data(x), (0.0,) * len(self.param_names))
        return dict(
            zip(self.statistic_names, np.hstack(summary).astype(float).tolist(), strict=True)
        )


class HasCompiledBridge(ExponentialFamily):
    """A family whose parameters are the natural ones, and that can run a whole bridge itself."""

    @abstractmethod
    def mean_along(
        self, rng: Generator, start: Params, end: Params, moves: int, size: Size, effort: Effort
    ) -> Params:
        """Return the mean statistics of the states on a bridge.

        Those are an exact draw at `start`, and the state after a move at each of `moves` evenly
        spaced points strictly between `start` and `end`. The moves' cost goes in
        `effort.bridge_cost` too.
        """

    def log_weight(
        self, rng: Generator, start: Params, end: Params, moves: int, size: Size, effort: Effort
    ) -> float:
        """Return the bridge's log weight, whose levels all take the same step in the parameters."""
        effort.draws += 1
        mean = self.mean_along(rng, start, end, moves, size, effort)
        return self.score(mean, end) - self.score(mean, start)
