"""The point processes that users put in a model."""

from collections.abc import Hashable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorLike

from pymc_exchange.data.inputs import read_parameter
from pymc_exchange.data.windows import WindowLike
from pymc_exchange.distributions.codings import Coding, PatternCoding, TypedPatternCoding
from pymc_exchange.distributions.ops import shape_of
from pymc_exchange.distributions.public import _Distribution, _Parts
from pymc_exchange.families.points.base import UnknownRadius
from pymc_exchange.families.points.geyer import GeyerFamily
from pymc_exchange.families.points.multi_strauss import MultiStraussFamily
from pymc_exchange.families.points.strauss import StraussFamily
from pymc_exchange.guards.routes import as_tensor
from pymc_exchange.types import ArrayLike


class Strauss(_Distribution):
    r"""A repulsive point process: ``Strauss(name, beta, gamma, radius=..., window=...)``.

    .. math:: \log f(x) = \sum_i \log \beta(x_i) + s(x) \log \gamma

    Here s counts the pairs closer than ``radius``. With several radii, each has its own s and
    ``gamma``, and a pair counts for the first that it is closer than.

    Parameters
    ----------
    name : str
        The variable's name.
    beta : tensor_like
        The intensity without repulsion, at least 0: a scalar, or a 2-D array of pixels that covers
        the window's bounding box, with rows running up in y and columns along x. Pixels wholly
        outside the window may be NaN.
    gamma : tensor_like
        From 0, which forbids close pairs, to 1, a Poisson process. One for each radius.
    radius : float or tensor_like
        The range of the repulsion, or a vector of increasing ones. It may be unknown.
    window : ((x0, x1), (y0, y1)) or polygon
        Where the process lives: a rectangle, a Shapely polygon or multipolygon, or a GeoSeries or
        GeoDataFrame of them.
    hard_core : float, optional
        No two points are closer than this, which is at most the first ``radius``.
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
        radius, unknown = _read_radius(radius)
        family = StraussFamily(radius, window, hard_core=hard_core, max_events=max_events)
        return PatternCoding(family, max_points), [beta, gamma, *unknown]


class MultiStrauss(_Distribution):
    r"""Repulsion by type: ``MultiStrauss(name, beta, gamma, radius=..., window=..., types=...)``.

    .. math:: \log f(x) = \sum_i \log \beta_{t_i}(x_i) + \sum_{a \le b} s_{ab}(x) \log \gamma_{ab}

    Here point i has the type :math:`t_i`, and :math:`s_{ab}` counts the pairs of the types a and b
    that are closer than their radius. A scalar serves for all types, in any parameter.

    Parameters
    ----------
    name : str
        The variable's name.
    beta : tensor_like
        An entry or an image, as for `Strauss`, for each type: in a list, or on the first axis.
    gamma : tensor_like
        Symmetric, types by types, and from 0 to 1. Lay a vector out by index, as in the example.
    radius : tensor_like
        Symmetric, types by types, with 0 for two types that do not interact. It may be unknown.
    window : ((x0, x1), (y0, y1)) or polygon
        As for `Strauss`.
    types : sequence or pandas.CategoricalDtype
        The types' names, in the order of the parameters' entries.
    hard_core : float or array_like, optional
        No two points are closer than this. It may be symmetric, types by types.
    observed : array_like of shape (n, 3) or GeoDataFrame, optional
        Each point's x, y and type. Types are names or a categorical; or numbers that count them
        from 0, as those of draws do.
    max_points, max_events : int, optional
        As for `Strauss`. Predictive patterns have shape ``(max_points, 3)``.
    approximate : "auto" or int, optional
        Let transitions, started at any data, replace each exact draw, in steps and in
        predictive draws: enough to forget the data, or this many. The results are checked.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_exchange as px
    >>> trees = [[0.1, 0.2, "oak"], [0.5, 0.5, "ash"], [0.8, 0.3, "oak"]]
    >>> shape = {"radius": [[0.2, 0.1], [0.1, 0.2]], "window": ((0, 1), (0, 1))}
    >>> with pm.Model():
    ...     gamma = pm.Uniform("gamma", shape=3)[np.array([[0, 1], [1, 2]])]
    ...     y = px.MultiStrauss("y", [3, 5], gamma, types=["ash", "oak"], observed=trees, **shape)
    >>> pm.draw(y).shape
    (1000, 3)
    """

    @staticmethod
    def _parts(
        beta: TensorLike,
        gamma: TensorLike,
        *,
        radius: TensorLike,
        window: WindowLike,
        types: Sequence[Hashable],
        hard_core: ArrayLike = 0.0,
        max_points: int | None = None,
        max_events: int | None = None,
    ) -> _Parts:
        radius, unknown = _read_radius(radius)
        family = MultiStraussFamily(
            radius, window, types, hard_core=hard_core, max_events=max_events
        )
        family.checked_labels({0: beta})
        matrices = [_joined(gamma), *unknown]
        for name, matrix in zip(family.param_names[1:], matrices, strict=True):
            _refuse_asymmetry(family, matrix, name)
        return TypedPatternCoding(family, max_points), [_joined(_alike(beta)), *matrices]


class Geyer(_Distribution):
    r"""A process with clusters: ``Geyer(name, beta, gamma, radius=..., saturation=..., ...)``.

    .. math:: \log f(x) = \sum_i \log \beta(x_i) + \log \gamma \sum_i \min(s, t_i)

    Here :math:`t_i` counts the other points within ``radius`` of point i, and s is ``saturation``.
    There is no exact sampler, so ``approximate`` must be given.

    Parameters
    ----------
    name : str
        The variable's name.
    beta : tensor_like
        The intensity without interaction: a scalar or an image, as for `Strauss`.
    gamma : tensor_like
        At least 0. Above 1 points cluster, and below 1 they repel.
    radius : float or tensor_like
        The range of the interaction. It may be a variable of the model.
    saturation : float
        The number of neighbours beyond which more add nothing.
    window : ((x0, x1), (y0, y1)) or polygon
        As for `Strauss`.
    approximate : "auto" or int
        The transitions, started at any data, that make each draw, in steps and in predictive
        draws: enough to forget the data, or this many. The results are checked.
    observed : array_like of shape (n, 2), GeoSeries or GeoDataFrame, optional
        The points, in flat coordinates.
    max_points : int, optional
        As for `Strauss`.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> shape = {"radius": 0.05, "saturation": 2, "window": ((0, 1), (0, 1))}
    >>> pm.draw(px.Geyer.dist(20, 2, approximate="auto", **shape), random_seed=1).shape
    (1000, 2)
    """

    @staticmethod
    def _parts(
        beta: TensorLike,
        gamma: TensorLike,
        *,
        radius: TensorLike,
        saturation: float,
        window: WindowLike,
        max_points: int | None = None,
    ) -> _Parts:
        radius, unknown = _read_radius(radius)
        family = GeyerFamily(radius, saturation, window)
        return PatternCoding(family, max_points), [beta, gamma, *unknown]

    @classmethod
    def _read(
        cls, args: tuple[Any, ...], kwargs: dict[str, Any], names: tuple[str, ...]
    ) -> tuple[Coding, list[TensorLike], dict[str, Any]]:
        coding, params, options = super()._read(args, kwargs, names)
        if not coding.approximate:
            raise TypeError(
                "Geyer has no exact sampler, so its draws are runs of births and deaths. Ask for "
                "that with approximate='auto', which chooses their length and checks it."
            )
        return coding, params, options


def _read_radius(radius: TensorLike) -> tuple[Any, list[TensorLike]]:
    """Return the radius as a family takes it, and the parameters that it adds: itself, or none."""
    radius = _joined(radius)
    if isinstance(radius, Variable):
        return UnknownRadius(shape_of(as_tensor(radius))), [radius]
    return radius, []


def _has_variables(value: TensorLike) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_variables, value))
    return isinstance(value, Variable)


def _joined(value: TensorLike) -> TensorLike:
    """Make one tensor of nested lists that hold model variables. Leave all else as it is."""
    if not isinstance(value, list | tuple) or not _has_variables(value):
        return value
    return pt.stack([_tensor(_joined(item)) for item in value])


def _tensor(value: TensorLike) -> TensorLike:
    if isinstance(value, Variable):
        return as_tensor(value)
    return pt.constant(read_parameter(value, "Each entry of a parameter"), dtype="float64")


def _alike(beta: TensorLike) -> TensorLike:
    """Turn each scalar in a list of intensities into an image, if any other is one."""
    if not isinstance(beta, list | tuple):
        return beta
    items = [_tensor(item) for item in beta]
    shapes = {shape_of(item) for item in items} - {()}
    if len(shapes) > 1:
        raise ValueError(f"beta's images have the shapes {sorted(shapes)}. Give all the same one.")
    return list(pt.broadcast_arrays(*items)) if shapes else beta


def _refuse_asymmetry(family: MultiStraussFamily, matrix: TensorLike, name: str) -> None:
    """Try a matrix of model variables at draws from its prior, as its start may be symmetric.

    A prior that cannot be drawn from leaves the same check to the first proposal.
    """
    if isinstance(matrix, Variable) and matrix.ndim:
        try:
            draws = pm.draw(as_tensor(matrix), 5, random_seed=0, mode="FAST_COMPILE")
        except NotImplementedError:
            return
        for draw in draws:
            family.read_entries(draw, name)
