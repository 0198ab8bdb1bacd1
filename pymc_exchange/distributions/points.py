"""The point processes that users put in a model."""

from pytensor.graph import Variable
from pytensor.tensor import TensorLike

from pymc_exchange.data.windows import WindowLike
from pymc_exchange.distributions.codings import PatternCoding
from pymc_exchange.distributions.public import _Distribution, _Parts
from pymc_exchange.families.points.strauss import StraussFamily
from pymc_exchange.families.points.unknown_radius import StraussByRadius


class Strauss(_Distribution):
    r"""A repulsive point process: ``Strauss(name, beta, gamma, radius=..., window=...)``.

    .. math:: \log f(x) = \sum_i \log \beta(x_i) + s(x) \log \gamma

    Here s counts the pairs closer than ``radius``.

    Parameters
    ----------
    name : str
        The variable's name.
    beta : tensor_like
        The intensity without repulsion, at least 0: a scalar, or a 2-D array of pixels that covers
        the window's bounding box, with rows running up in y and columns along x. Pixels wholly
        outside the window may be NaN.
    gamma : tensor_like
        From 0, which forbids close pairs, to 1, a Poisson process.
    radius : float or tensor_like
        The range of the repulsion. It may be a variable of the model.
    window : ((x0, x1), (y0, y1)) or polygon
        Where the process lives: a rectangle, a Shapely polygon or multipolygon, or a GeoSeries or
        GeoDataFrame of them.
    hard_core : float, optional
        No two points are closer than this, which is at most ``radius``.
    observed : array_like of shape (n, 2), GeoSeries or GeoDataFrame, optional
        The points, in flat coordinates.
    max_points : int, optional
        Predictive patterns have shape ``(max_points, 2)``, padded with rows of NaN. By default
        1,000, or four times the observed number if that is more.
    max_events : int, optional
        As for `StraussFamily`.
    approximate : "auto" or int, optional
        Let transitions, started at any data, replace each exact draw, in steps and in
        predictive draws: enough to forget the data, or this many. The results are checked.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> trees = [[0.1, 0.2], [0.5, 0.5], [0.8, 0.3]]
    >>> with pm.Model():
    ...     gamma, r = pm.Uniform("gamma"), pm.Uniform("r", 0.05, 0.3)
    ...     y = px.Strauss("y", 5, gamma, radius=r, window=((0, 1), (0, 1)), observed=trees)
    >>> pm.draw(y).shape
    (1000, 2)
    """

    @staticmethod
    def _parts(
        beta: TensorLike,
        gamma: TensorLike,
        *,
        radius: TensorLike,
        window: WindowLike,
        hard_core: float = 0.0,
        max_points: int | None = None,
        max_events: int | None = None,
    ) -> _Parts:
        if isinstance(radius, Variable):
            by_radius = StraussByRadius(window, hard_core, max_events)
            return PatternCoding(by_radius, max_points), [beta, gamma, radius]
        family = StraussFamily(radius, window, hard_core=hard_core, max_events=max_events)
        return PatternCoding(family, max_points), [beta, gamma]
