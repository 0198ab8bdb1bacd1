"""Pairwise repulsion, in which a pair's factor comes from a table by its types and distance."""

import numpy as np
from scipy.special import lambertw

from pymc_exchange.data.inputs import describe, read_count
from pymc_exchange.data.windows import WindowLike
from pymc_exchange.families.points.base import PointProcess, UnknownRadius
from pymc_exchange.families.points.births import births_at
from pymc_exchange.families.points.from_the_past import DominatedFromThePast, crowding_of
from pymc_exchange.families.points.neighbours import count_pairs, sum_neighbours
from pymc_exchange.types import Array, ArrayLike, Parameter, Params, Size

_MOST_EVENTS = 2**30  # Labels are int32.


class PairwiseProcess(PointProcess):
    """f has a factor of at most 1 for each pair of points, which is all that exact draws need."""

    samplers = (DominatedFromThePast,)

    def __init__(
        self,
        radius: ArrayLike | UnknownRadius,
        window: WindowLike,
        hard_core: Parameter,
        max_events: int | None,
    ) -> None:
        super().__init__(radius, window)
        self.hard_core = hard_core
        # An unknown radius inside the hard core leaves the hard core alone, as one of 0 does.
        limit = np.inf if self.radius is None else np.where(self.radius, self.radius, np.inf)
        cores, limits = np.broadcast_arrays(hard_core, limit)
        if (is_bad := ~((cores >= 0) & (cores <= limits) & np.isfinite(cores))).any():
            raise ValueError(
                f"hard_core must be between 0 and the radius, {limits[is_bad][0]:g}, not "
                f"{cores[is_bad][0]:g}. For a hard core alone, give it as the radius, with "
                "gamma = 0."
            )
        self.max_events = None if max_events is None else read_count(max_events, "max_events")
        if self.max_events is not None and self.max_events > _MOST_EVENTS:
            raise ValueError(f"max_events must be at most 2**30, not {max_events}.")

    def interactions(self, x: Array, params: Params) -> Parameter:
        """Count the pairs that have each gamma. One of two types counts half for each order."""
        pairs = count_pairs(x, self.radii(params), self.region.box)[:, :, 1:]
        return pairs.reshape(self.shape) if self.shape else pairs.item()

    def birth_powers(self, x: Array, sites: Array) -> Array:
        return sum_neighbours(x, np.ones(len(x)), sites, self.radii(()), self.region.box)

    def death_powers(self, x: Array) -> Parameter:
        return 2 * self.interactions(x, ())

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        """Return a Poisson process with about as many points, to which a bridge is shortest.

        If the points that block a birth were Poisson, a share s of births would survive, where
        s = exp(-s * crowding).
        """
        by_type = births_at(params[0], self.region).by_type
        crowding, _ = crowding_of(self.table(params), by_type, self.region.area)
        share = float(np.exp(-lambertw(crowding).real))
        return super().without_interaction((share * params[0], *params[1:]), size)

    def gamma_problem(self, gamma: Parameter) -> str | None:
        least, most = (gamma, gamma) if isinstance(gamma, float) else (gamma.min(), gamma.max())
        if least >= 0 and most <= 1:
            return None
        found = describe(gamma, np.logical_not((gamma >= 0) & (gamma <= 1)))
        return (
            f"gamma must be between 0 and 1, not {found}: the Strauss process cannot describe "
            "clustering, as px.Geyer can. Give gamma a prior on that range."
        )
