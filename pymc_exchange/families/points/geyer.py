"""Geyer's saturation process, whose points may cluster."""

import math

import numpy as np

from pymc_exchange.data.inputs import read_scalar
from pymc_exchange.data.windows import WindowLike
from pymc_exchange.families.points.base import PointProcess
from pymc_exchange.families.points.birth_death import BirthsAndDeaths
from pymc_exchange.families.points.births import births_at, place_all
from pymc_exchange.families.points.neighbours import sum_neighbours
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Parameter, Params, Size

#: A move suits at most this many times the Poisson process's points. Beyond, draws take more moves.
_MOST_ATTRACTION = 10.0


class _WithClusters(BirthsAndDeaths):
    family: "GeyerFamily"

    def most_attraction(self, params: Params) -> float:
        """Return gamma**saturation, within bounds: the intensity over beta where all is crowded."""
        log_factor = self.family.saturation * math.log(max(params[1], 1.0))
        return math.exp(min(log_factor, math.log(_MOST_ATTRACTION)))

    def far_starts(self, rng: Generator, x: Array, params: Params) -> list[Array]:
        """Return the empty pattern, and a crowded one of clumps in which every point is saturated.

        From few neighbours a run may take for ever to form a clump, though clumps would then grow.
        """
        region = self.family.region
        births, tiling = births_at(params[0], region), region.tiling(())
        if not births.rate:
            return [x[:0]]
        count = 2 * max(len(x), self.most_attraction(params) * births.rate, 10)
        each = int(min(math.ceil(self.family.saturation) + 1, count))
        uniforms = rng.random((math.ceil(count / each), 3))
        source = births.source or (tiling.tiles, tiling.running_areas)
        return [x[:0], place_all(source, region.box, uniforms, 2)[0].repeat(each, axis=0)]


class GeyerFamily(PointProcess):
    r"""Patterns of points that may attract each other, up to a saturation.

    .. math:: \log f(x) = \sum_i \log \beta(x_i) + \log \gamma \sum_i \min(s, t_i)

    Here :math:`t_i` counts the other points within `radius` of point i, those at exactly that
    distance included, and s is `saturation`. ``gamma`` above 1 makes clusters, 1 is the Poisson
    process, and below 1 points repel. ``beta`` and patterns are as for `StraussFamily`.

    There is no exact sampler, so ``sample`` is refused. Repeat ``transition``, or draw from
    ``Geyer.dist(..., approximate="auto")``, which also checks the run.

    Parameters
    ----------
    radius : float
        The distance within which two points are neighbours.
    saturation : float
        The number of neighbours beyond which more add nothing. It need not be whole.
    window : ((float, float), (float, float)) or polygon
        As for `StraussFamily`.

    Examples
    --------
    >>> import pymc_exchange as px
    >>> family = px.GeyerFamily(0.1, 1, ((0, 1), (0, 1)))
    >>> family.statistics([[0.5, 0.5], [0.5, 0.55], [0.55, 0.5], [0.9, 0.9]])
    {'points': 4.0, 'saturated_neighbours': 3.0}
    """

    markov_transition = _WithClusters
    saturation: float

    def __init__(self, radius: float, saturation: float, window: WindowLike) -> None:
        super().__init__(radius, window)
        self.saturation = read_scalar(saturation, "saturation")
        if not 0 <= self.saturation < math.inf:
            raise ValueError(
                f"saturation must be a finite number of neighbours, at least 0, not "
                f"{self.saturation:g}. With no limit it is Strauss's, which cannot attract."
            )

    def sample(self, rng: Generator, *params: ArrayLike, size: int | Size | None = None) -> Array:
        """Refuse to make an exact draw."""
        raise TypeError(
            "Geyer's process has no exact sampler. For an approximate draw, use "
            "pm.draw(px.Geyer.dist(..., approximate='auto')), or repeat this family's transition."
        )

    def statistics(self, x: Data) -> dict[str, float]:
        """Return the number of points, and the sum of their neighbours up to the saturation."""
        x = self.checked_data(x)
        return {"points": float(len(x)), "saturated_neighbours": self.interactions(x, ())}

    def interactions(self, x: Array, params: Params) -> float:
        return float(np.minimum(self._neighbours(x, params), self.saturation).sum())

    def birth_powers(self, x: Array, sites: Array) -> Array:
        table, box = self.radii(()), self.region.box
        own = np.minimum(sum_neighbours(x, np.ones(len(x)), sites, table, box), self.saturation)
        return own + sum_neighbours(x, self._rise(self._neighbours(x, ())), sites, table, box)

    def death_powers(self, x: Array) -> float:
        neighbours = self._neighbours(x, ())
        return self.interactions(x, ()) + float(neighbours @ self._rise(neighbours - 1))

    def gamma_problem(self, gamma: Parameter) -> str | None:
        if 0 <= gamma < math.inf:
            return None
        return f"gamma must be finite and at least 0, not {gamma:g}. Give it a positive prior."

    def make_table(self, radius: Parameter) -> Array:
        table = super().make_table(radius)
        table[0, 0, 1, 0] = np.nextafter(table[0, 0, 1, 0], np.inf)  # The radius itself is within.
        return table

    def _neighbours(self, x: Array, params: Params) -> Array:
        return (
            sum_neighbours(x, np.ones(len(x)), x, self.radii(params), self.region.box)[:, 0, 1] - 1
        )

    def _rise(self, neighbours: Array) -> Array:
        """Return what one more neighbour adds to the terms of points that have so many."""
        return np.clip(self.saturation - neighbours, 0.0, 1.0)
