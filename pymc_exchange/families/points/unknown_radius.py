"""The Strauss family with its radius as a third parameter."""

import copy
import math

from pymc_exchange.data.inputs import read_scalar
from pymc_exchange.data.windows import WindowLike
from pymc_exchange.families.points.strauss import StraussFamily
from pymc_exchange.types import Array, Params, Size


class StraussByRadius(StraussFamily):
    """Each method asks the family at that radius. No statistic is sufficient but the pattern."""

    param_names = ("beta", "gamma", "radius")  # type: ignore[assignment]
    # log f has a step at every distance between two points. The pseudo-likelihood's integral would
    # be needed afresh at each radius, and costs more than an exact draw.
    gradient = log_pseudo_likelihood = None  # type: ignore[assignment]

    def __init__(self, window: WindowLike, hard_core: float, max_events: int | None) -> None:
        radius = max(1.0, read_scalar(hard_core, "hard_core"))  # which each use replaces
        self._fixed = StraussFamily(radius, window, hard_core=hard_core, max_events=max_events)
        super().__init__(radius, window, hard_core=hard_core, max_events=max_events)

    def at_radius(self, params: Params) -> StraussFamily:
        """Return the family at this radius. All radii inside the hard core give one process."""
        family = copy.copy(self._fixed)
        family.radius = max(params[2], self.hard_core)
        return family

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        return (*self._fixed.read_params(params[:2], size)[0], read_scalar(params[2], "radius")), ()

    def domain_problem(self, params: Params) -> str | None:
        if not 0 < params[2] < math.inf:
            return f"radius must be positive and finite, not {params[2]:g}. Give it such a prior."
        return super().domain_problem(params[:2])

    def why_impossible(self, x: Array, params: Params) -> str:
        return self.at_radius(params).why_impossible(x, params[:2])

    def summarise(self, x: Array, params: Params) -> Array:  # type: ignore[override]
        return x

    def score(self, summary: Array, params: Params) -> float:  # type: ignore[override]
        return self.at_radius(params).log_f(summary, params[:2])

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        plain, log_z = super().without_interaction(params, size)
        return (*plain, params[2]), log_z
