"""The Strauss family of point patterns, with one radius or several."""

from typing import Any

import numpy as np

from pymc_exchange.data.inputs import read_scalar
from pymc_exchange.data.windows import WindowLike
from pymc_exchange.families.points.base import UnknownRadius
from pymc_exchange.families.points.pairwise import PairwiseProcess
from pymc_exchange.types import ArrayLike, Data, Parameter, Params, Size


class StraussFamily(PairwiseProcess):
    r"""Patterns of points that repel each other within a fixed distance.

    .. math:: \log f(x; \beta, \gamma) = \sum_i \log \beta(x_i) + s(x) \log \gamma

    Here :math:`s` counts the pairs strictly closer than `radius`. ``beta >= 0`` is a scalar, or a
    2-D array of pixels that covers the window's bounding box, with rows running up in y and columns
    along x. Pixels wholly outside the window may be NaN. ``gamma`` is from 0, which forbids close
    pairs, to 1, the Poisson process. A pattern is an (n, 2) array, which may end in rows of NaN as
    padding, or a GeoSeries or GeoDataFrame. The process lives on the window: no points lie outside.

    Parameters
    ----------
    radius : float or sequence of float
        The distance below which two points interact. With several, which must increase, ``gamma``
        has an entry for each, and a pair counts for the first radius that it is closer than.
    window : ((float, float), (float, float)) or polygon
        The rectangle ``((x0, x1), (y0, y1))``; or a Shapely polygon or multipolygon, which may have
        holes; or a GeoSeries or GeoDataFrame of them.
    hard_core : float, optional
        No two points are closer than this, which is at most the first `radius`.
    max_events : int, optional
        How many births and deaths into the past an exact draw may go, at 4 bytes each, before
        it raises `ExactSamplingError`. The default is about 500,000, and grows for patterns
        of thousands of points to at most ``2**26``.

    Notes
    -----
    Draws use dominated coupling from the past on the birth-death-swap chain of Huber (2012).
    They are practical while :math:`\beta \pi r^2 (1 - \gamma)` is below about 8 at
    ``gamma = 0``, 5 at ``gamma = 0.3``, and 3 at ``gamma = 0.8``.

    Examples
    --------
    >>> import numpy as np, pymc_exchange as px
    >>> family = px.StraussFamily(0.05, ((0, 1), (0, 1)))
    >>> family.statistics(family.sample(np.random.default_rng(0), 100, 0))["close_pairs"]
    0.0
    """

    def __init__(
        self,
        radius: ArrayLike,
        window: WindowLike,
        *,
        hard_core: float = 0.0,
        max_events: int | None = None,
    ) -> None:
        super().__init__(radius, window, read_scalar(hard_core, "hard_core"), max_events)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "shape" in state:
            self.__dict__.update(state)
            return
        # Earlier releases had one radius, and the first had only rectangles and no hard core.
        radius = UnknownRadius(()) if "_fixed" in state else state["radius"]
        options = {name: state[name] for name in ("hard_core", "max_events") if name in state}
        StraussFamily.__init__(self, radius, state["window"], **options)
        self.region.crs = getattr(state.get("region"), "crs", None)

    def read_shape(self, shape: Size) -> Size:
        if len(shape) > 1 or 0 in shape:
            raise ValueError(
                f"radius must be a scalar or a vector, not of shape {shape}. For a radius by the "
                "types of two points, use MultiStrauss."
            )
        return shape

    def radius_problem(self, radius: Parameter) -> str | None:
        if (problem := super().radius_problem(radius)) or not self.shape:
            return problem
        if self.radius is not None:
            is_ordered, cure = (np.diff(radius) > 0).all(), "Sort them, and gamma with them."
        else:  # Unknown radii may start equal, which only leaves a band empty.
            is_ordered, cure = (np.diff(radius) >= 0).all(), "Give them priors that do not overlap."
        return None if is_ordered else f"The radii must increase, but are {radius}. {cure}"

    def repulsion(self, params: Params) -> float:
        return params[1].max() if self.shape else params[1]

    def statistics(self, x: Data) -> dict[str, float]:
        """Return the numbers of points and of close pairs, which are numbered if radii are many."""
        x = self.checked_data(x)
        names = [f"close_pairs[{k}]" for k in range(*self.shape)] if self.shape else ["close_pairs"]
        pairs = np.ravel(self.interactions(x, ())).tolist()
        return {"points": float(len(x))} | dict(zip(names, pairs, strict=True))
