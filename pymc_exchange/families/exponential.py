"""What all exponential families share."""

import numpy as np

from pymc_exchange.families.base import Family
from pymc_exchange.types import ArrayLike, Params


class ExponentialFamily(Family):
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

    def statistics(self, x: ArrayLike) -> dict[str, float]:
        """Return the sufficient statistics of x for scalar parameters, by name."""
        values = np.hstack(self.summarise(self.checked_data(x), self.plain_params()))
        return dict(zip(self.statistic_names, values.astype(float).tolist(), strict=True))

    def plain_params(self) -> Params:
        """Return parameters in their simplest shapes."""
        return (0.0,) * len(self.param_names)
