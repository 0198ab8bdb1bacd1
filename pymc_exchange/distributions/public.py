"""The distributions that users put in a model."""

import inspect
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pymc as pm
from numpy.typing import DTypeLike
from pytensor.tensor import TensorLike, TensorVariable

from pymc_exchange.data.categories import Categories, CategoriesLike
from pymc_exchange.data.graphs import GraphLike, as_graph
from pymc_exchange.data.inputs import read_approximate, refuse_unknown
from pymc_exchange.distributions.codings import (
    ArrayCoding,
    BinaryCoding,
    Coding,
    CountCoding,
    FieldCoding,
    OrdinalCoding,
    OwnPatternCoding,
)
from pymc_exchange.distributions.symbolic import family_of
from pymc_exchange.distributions.variables import add_variable, learn_event, make_variable
from pymc_exchange.families.base import check_sampling
from pymc_exchange.families.counts.com_poisson import (
    COMPoissonByMean,
    COMPoissonByRate,
    COMPoissonFamily,
)
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.families.fields.enumeration import why_too_large
from pymc_exchange.families.fields.ising.family import IsingFamily
from pymc_exchange.families.fields.ordinal.family import OrdinalMRFFamily
from pymc_exchange.families.fields.potts import PottsFamily
from pymc_exchange.types import Data

_Parts = tuple[Coding, list[TensorLike]]
_MODEL_OPTIONS = ("observed", "dims", "shape", "size", "initval")
_SHOWN_OPTIONS = ("approximate", *_MODEL_OPTIONS)


class _Distribution(pm.Distribution):
    """A subclass says how its arguments make a coding and parameters."""

    _parts: Callable[..., _Parts]

    def __init_subclass__(cls) -> None:
        """Show the real arguments in ``help``, in editors and in the manual."""
        parameter, own = inspect.Parameter, inspect.signature(cls._parts).parameters
        parameters = [
            parameter("name", parameter.POSITIONAL_OR_KEYWORD),
            *(own[name] for name in own if name not in _SHOWN_OPTIONS),
            *(parameter(n, parameter.KEYWORD_ONLY, default=None) for n in _SHOWN_OPTIONS),
        ]
        cls.__signature__ = inspect.Signature(parameters)

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"The first argument of {cls.__name__} is its name, not {name!r}.")
        coding, params, options = cls._read(args, kwargs, _MODEL_OPTIONS)
        return add_variable(cls.__name__, coding, params, name, **options)

    @classmethod
    def dist(cls, *args: Any, **kwargs: Any) -> TensorVariable:
        """Return a variable outside any model, for ``pm.draw``. It has a logp only if tractable."""
        coding, params, options = cls._read(args, kwargs, ("shape", "size"))
        return make_variable(cls.__name__, coding, params, **options)

    @classmethod
    def _read(
        cls, args: tuple[Any, ...], kwargs: dict[str, Any], names: tuple[str, ...]
    ) -> tuple[Coding, list[TensorLike], dict[str, Any]]:
        signature = inspect.signature(cls._parts)
        own = [name for name in signature.parameters if name not in _MODEL_OPTIONS]
        refuse_unknown(kwargs, [*own, "approximate", *names], cls.__name__)
        options = {name: kwargs.pop(name) for name in names if name in kwargs}
        kwargs |= {name: options[name] for name in options.keys() & signature.parameters}
        approximate = kwargs.pop("approximate", None)
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{cls.__name__}: {error}.") from None
        coding, params = cls._parts(*args, **kwargs)
        if approximate is not None:
            if coding.is_tractable:
                raise ValueError("With tractable=True nothing needs approximate. Leave it out.")
            coding.approximate = read_approximate(approximate)
            has_transition = coding.family.markov_transition is not None
            check_sampling(coding.family, has_transition, is_approximate=True)
        return coding, params, options


def _with_z(coding: Coding, tractable: bool) -> Coding:
    if not isinstance(tractable, bool | np.bool_):
        raise TypeError(f"tractable must be True or False, not {tractable!r}.")
    if tractable and coding.family.computed_z is None:
        problem = why_too_large(cast(PairwiseField, coding.family))
        raise ValueError(f"tractable=True {problem}. Leave it out: ExchangeStep needs no Z.")
    coding.is_tractable = bool(tractable)
    return coding


class Ising(_Distribution):
    r"""A binary Markov random field: ``Ising(name, J, h, graph=...)``.

    .. math:: \log f(y) = \sum_{(i, j)} J_{ij} y_i y_j + \sum_i h_i y_i, \quad y_i = \pm 1

    Each edge counts once, and ``J`` and ``h`` are on this scale however the data is coded.

    Parameters
    ----------
    name : str
        The variable's name.
    J : tensor_like
        The coupling, of either sign: a scalar, or one value for each of ``graph.edges``.
    h : tensor_like
        The field: a scalar, or one value for each site, in the graph's shape or flat. Leading axes
        of ``J`` and ``h`` give each replicate its own values.
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The sites and edges.
    observed : array_like, optional
        Bool, 0/1 or -1/+1, in the graph's shape or flat, with replicates on leading axes. Missing
        cells are sampled as unknowns.
    coding : (0, 1) or (-1, 1), optional
        The two values that the variable and its draws take. By default the data's (0/1 unless it
        holds a -1), and -1/+1 for a hidden field.
    method, max_sweeps : optional
        As for `IsingFamily`.
    tractable : bool, optional
        Compute Z, which makes this an ordinary distribution with one logp for each replicate.
        The graph's components may have up to 30 sites.
    approximate : "auto" or int, optional
        Let transitions, started at any data, replace each exact draw, in steps and in
        predictive draws: enough to forget the data, or this many. The results are checked.
    dims, shape, size, initval : optional
        As for any PyMC distribution.

    Examples
    --------
    Presence in a row of plots:

    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     J = pm.Uniform("J", 0, 1)
    ...     y = px.Ising("y", J, graph=px.lattice(8), observed=[1, 1, 1, 0, 0, 0, 1, 1])
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    >>> idata["posterior"]["J"].shape
    (1, 200)
    """

    @staticmethod
    def _parts(
        J: TensorLike,
        h: TensorLike = 0.0,
        *,
        graph: GraphLike,
        coding: tuple[int, int] | None = None,
        method: str = "auto",
        max_sweeps: int | None = None,
        tractable: bool = False,
    ) -> _Parts:
        family = IsingFamily(graph, method=method, max_sweeps=max_sweeps)
        return _with_z(BinaryCoding(family, coding), tractable), [J, h]


class Potts(_Distribution):
    r"""A Markov random field of labels 0 to q - 1: ``Potts(name, beta, q=..., graph=...)``.

    .. math:: \log f(y) = \beta \sum_{(i, j)} [y_i = y_j] + \sum_i h_{i, y_i}

    Parameters
    ----------
    name : str
        The variable's name.
    beta : tensor_like
        The coupling, a scalar. With ``q=2`` it is twice the Ising ``J``.
    h : tensor_like, optional
        A field for each label, in shape (q,); or a row of q for each site, in the graph's shape or
        flat. That is out of exact reach at strong ``beta``, unless the graph is small.
    q : int
        The number of labels.
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The sites and edges.
    observed : array_like, optional
        Labels in the graph's shape or flat, with replicates on leading axes. Missing cells are
        sampled as unknowns.
    max_sweeps : int, optional
        As for `PottsFamily`.
    tractable : bool, optional
        Compute Z, which makes this an ordinary distribution with one logp for each replicate.
        The graph's components may have up to 2^30 states.
    approximate : "auto" or int, optional
        Let transitions, started at any data, replace each exact draw, in steps and in
        predictive draws: enough to forget the data, or this many. The results are checked.
    dims, shape, size, initval : optional
        As for any PyMC distribution.

    Examples
    --------
    Three kinds of cover, of which the last gains with altitude:

    >>> import numpy as np, pymc as pm, pymc_exchange as px
    >>> altitude = np.linspace(-1, 1, 20).reshape(4, 5)
    >>> h = altitude[..., None] * [0, 0, 2]
    >>> pm.draw(px.Potts.dist(0.5, h, q=3, graph=px.lattice((4, 5)))).shape
    (4, 5)
    """

    @staticmethod
    def _parts(
        beta: TensorLike,
        h: TensorLike | None = None,
        *,
        q: int,
        graph: GraphLike,
        max_sweeps: int | None = None,
        tractable: bool = False,
    ) -> _Parts:
        family = PottsFamily(graph, q, max_sweeps=max_sweeps)
        return _with_z(FieldCoding(family), tractable), [beta] if h is None else [beta, h]


class OrdinalMRF(_Distribution):
    r"""A network of ordinal items: ``OrdinalMRF(name, J, thresholds, graph=..., categories=...)``.

    .. math::

        \log f(y) = \sum_i (\mu_{i, y_i} + h_i s_i(y_i)) + \sum_{(i, j)} J_{ij} s_i(y_i) s_j(y_j)

    Each edge counts once, and rows are independent.

    Parameters
    ----------
    name : str
        The variable's name.
    J : tensor_like
        The coupling, of either sign: a scalar, or one value for each of ``graph.edges``.
    thresholds : tensor_like
        The :math:`\mu` of each category but the lowest, whose own is 0: sites by q - 1, for the
        largest q, or one such row for all sites. Entries past an item's last category count for
        nothing. Leading axes of ``J`` and ``thresholds`` give each row its own values.
    h : tensor_like, optional
        A field on the scores, such as ``covariates @ effects``: a scalar, one value for each item,
        or one for each row and item.
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The items and edges.
    categories : sequence or mapping
        The answers in order, as the data spell them: whole numbers such as ``range(1, 6)``, or
        words; or a mapping from each item to such a list. Only ordered categorical columns need
        none. Draws come back in the same numbers, or counted from 0 for words.
    scores : array_like, optional
        s: one increasing number for each category, or a row of them for each item. By default 0
        to q - 1.
    observed : array_like, optional
        The answers, with items on the last axis or in the graph's shape. Missing ones are sampled
        as unknowns.
    method, max_sweeps : optional
        As for `OrdinalMRFFamily`.
    tractable : bool, optional
        Compute Z, which makes this an ordinary distribution with one logp for each row.
        The graph's components may have up to 2^30 states, such as 12 items of 5 categories.
    approximate : "auto" or int, optional
        Let transitions, started at any data, replace each exact draw, in steps and in
        predictive draws: enough to forget the data, or this many. The results are checked.
    dims, shape, size, initval : optional
        As for any PyMC distribution.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> graph = px.complete(["sleep", "mood", "worry"])
    >>> answers = [[1, 2, 2], [3, 3, 2], [1, 1, 1]]
    >>> with pm.Model():
    ...     J, mu = pm.Normal("J", shape=3), pm.Normal("mu", 0, 10, shape=(3, 2))
    ...     y = px.OrdinalMRF("y", J, mu, graph=graph, categories=[1, 2, 3], observed=answers)
    >>> pm.draw(y).shape
    (3, 3)
    """

    @staticmethod
    def _parts(
        J: TensorLike,
        thresholds: TensorLike,
        h: TensorLike | None = None,
        *,
        graph: GraphLike,
        categories: "CategoriesLike | None" = None,
        scores: Data = None,
        method: str = "auto",
        max_sweeps: int | None = None,
        tractable: bool = False,
        observed: Data = None,
    ) -> _Parts:
        graph = as_graph(graph)
        answers = Categories.beside(categories, graph, observed)
        family = OrdinalMRFFamily(
            graph, scores=scores, categories=answers, method=method, max_sweeps=max_sweeps
        )
        params = [J, thresholds] if h is None else [J, thresholds, h]
        return _with_z(OrdinalCoding(family), tractable), params


class COMPoisson(_Distribution):
    r"""Conway-Maxwell-Poisson counts: ``COMPoisson(name, mu, nu)``.

    .. math:: \log f(y) = \nu (y \log \mu - \log y!)

    Parameters
    ----------
    name : str
        The variable's name.
    mu : tensor_like
        The centre, at least 0. The rate of other packages is ``mu ** nu``, and the mean is close to
        ``mu + 1 / (2 * nu) - 1 / 2``.
    nu : tensor_like
        Above 0: below 1 for overdispersion, 1 for Poisson, above 1 for underdispersion.
    mean, log_rate : tensor_like, optional
        In place of ``mu``: the exact mean; or ``nu * log(mu)``, which stays finite where ``mu``
        underflows.
    tractable : bool, optional
        Compute Z, which makes this an ordinary distribution with one logp for each count.
    observed : array_like, optional
        Counts. Missing ones are sampled as unknowns.
    approximate : "auto" or int, optional
        Let transitions, started at any data, replace each exact draw, in steps and in
        predictive draws: enough to forget the data, or this many. The results are checked.
    dims, shape, size, initval : optional
        As for any PyMC distribution.

    Examples
    --------
    Counts that vary less than Poisson counts do:

    >>> import pymc as pm, pymc_exchange as px
    >>> counts = pm.draw(px.COMPoisson.dist(mean=4, nu=3, size=20_000), random_seed=1)
    >>> print(f"{counts.mean():.1f} {counts.std():.1f}")
    4.0 1.2
    """

    @staticmethod
    def _parts(
        mu: TensorLike | None = None,
        nu: TensorLike | None = None,
        *,
        mean: TensorLike | None = None,
        log_rate: TensorLike | None = None,
        tractable: bool = False,
    ) -> _Parts:
        forms = {COMPoissonFamily: mu, COMPoissonByMean: mean, COMPoissonByRate: log_rate}
        given = [(family, value) for family, value in forms.items() if value is not None]
        if len(given) != 1 or nu is None:
            names = [family.param_names[0] for family, _ in given]
            if nu is not None:
                names.append("nu")
            raise TypeError(
                f"COMPoisson takes nu, and exactly one of mu, mean and log_rate, but got {names}."
            )
        [(family, value)] = given
        return _with_z(CountCoding(family()), tractable), [value, nu]


class Intractable(_Distribution):
    """A distribution of your own: ``Intractable(name, *params, log_density=..., sampler=...)``.

    Parameters
    ----------
    name : str
        The variable's name.
    *params : tensor_like
        Handed to the callables as NumPy values.
    log_density : callable, optional
        ``log_density(x, *params)`` returns log f for the whole data set, unnormalised. It may be
        written in NumPy, numba or PyTensor. In PyTensor it is summed, and differentiated.
    statistics : callable, optional
        In place of ``log_density``, for an exponential family: log f is the one parameter dotted
        with ``statistics(x)``.
    sampler : callable, optional
        ``sampler(rng, *params)`` returns one exact draw of the whole data set, using only the
        generator that it is given. Only an approximate run can do without it.
    signature : str, optional
        As for ``pm.CustomDist``, such as ``"(p)->(k)"``. The data's leading axes are then
        independent observations, over which the parameters broadcast. ``log_density`` or
        ``statistics`` returns a value or a vector for each, and ``sampler(rng, *params, size)``
        returns as many as the tuple ``size`` says.
    transition : callable, optional
        ``transition(rng, x, *params)`` makes a reversible move that leaves f invariant.
    gradient : callable, optional
        ``gradient(x, *params)`` returns a tuple: the derivative of log f by each parameter. It
        helps from six parameters on.
    observed : array_like, optional
        The data. With a signature, whole observations may be missing, and are sampled. Without
        one, rows of NaN at the end are the padding of a point pattern.
    dtype : str, optional
        The type of the draws. By default that of the data, or float64.
    max_points : int, optional
        For patterns whose number of rows varies: predictive ones are padded with rows of NaN to
        this length. By default that of padded data.
    approximate : "auto" or int, optional
        Let transitions, started at any data, replace each exact draw, in steps and in
        predictive draws: enough to forget the data, or this many. The results are checked.
    dims, shape, size, initval : optional
        As for any PyMC distribution. Without a signature an unobserved variable needs its shape.

    Examples
    --------
    Waiting times, as if their constant were unknown:

    >>> import pymc as pm, pymc_exchange as px
    >>> own = {"statistics": lambda x: -x.sum(), "sampler": lambda g, r: g.exponential(1 / r, 3)}
    >>> with pm.Model():
    ...     y = px.Intractable("y", pm.Gamma("r", 2, 1), **own, observed=[0.5, 2.0, 1.5])
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    >>> idata["posterior"]["r"].shape
    (1, 200)
    """

    @staticmethod
    def _parts(
        *params: TensorLike,
        log_density: Callable[..., Any] | None = None,
        statistics: Callable[..., Any] | None = None,
        sampler: Callable[..., Any] | None = None,
        signature: str | None = None,
        transition: Callable[..., Any] | None = None,
        gradient: Callable[..., Any] | None = None,
        dtype: DTypeLike | None = None,
        max_points: int | None = None,
        observed: Data = None,
        dims: Data = None,
        shape: Data = None,
    ) -> _Parts:
        functions = log_density, sampler, transition, gradient, statistics
        family = family_of(len(params), *functions, signature)
        if patterns := OwnPatternCoding.if_meant(family, max_points, dtype, observed, shape):
            return patterns, list(params)
        coding = ArrayCoding(family, dtype)
        learn_event(
            coding, list(params), any(given is not None for given in (observed, dims, shape))
        )
        return coding, list(params)
