"""The parts of a pattern's pseudo-likelihood that do not depend on the parameters."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from pymc_exchange.families.points.births import image_shape, spread_over
from pymc_exchange.types import Array, Parameter, Size

if TYPE_CHECKING:
    from pymc_exchange.families.points.base import PointProcess


class Quadrature:
    """The window, cut up by pixel and by the factors that a birth would bring to the pattern x."""

    def __init__(self, family: "PointProcess", x: Array, shape: Size) -> None:
        self.x, self.shape, self.death_powers = x.copy(), shape, family.death_powers(x)
        count, image = min(128 + 4 * math.isqrt(len(x)), 1024) ** 2, image_shape(shape)
        sites, pixels = spread_over(family.region, image, count)
        areas = np.full(count, family.region.area / count)
        #: For each type: the distinct rows of powers, and the area that has each, by pixel.
        self._parts = []
        for kind in range(family.type_count):
            typed = np.column_stack([sites, np.full(count, kind)])
            powers = family.birth_powers(x, typed).reshape(count, -1)
            # One number that tells rows apart is far quicker to sort than the rows are.
            keys = powers @ np.cos(np.arange(powers.shape[1]))
            _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
            by_pixel = csr_array((areas, (rows, pixels)), (len(first), math.prod(image)))
            self._parts.append((powers[first], by_pixel))

    def integral(self, beta: Parameter, table: Array) -> float:
        """Return the integral of the conditional intensity over the window, for all types."""
        images = np.reshape(beta, (len(table), -1))
        factors = table[..., 1].reshape(len(table), -1)
        return sum(
            float(areas @ images[kind] @ (factors[kind] ** powers).prod(axis=1))
            for kind, (powers, areas) in enumerate(self._parts)
        )
