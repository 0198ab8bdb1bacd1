"""The random graph model that users put in a model."""

from typing import Any

from pytensor.tensor import TensorLike

from pymc_exchange.distributions.codings import Coding
from pymc_exchange.distributions.codings.ties import TieCoding
from pymc_exchange.distributions.public import _Distribution, _Parts
from pymc_exchange.families.random_graphs.family import ERGMFamily
from pymc_exchange.types import Data


class ERGM(_Distribution):
    r"""An exponential random graph model: ``ERGM(name, theta, formula=..., approximate=...)``.

    .. math:: \log f(x) = \theta \cdot s(x)

    The statistics s and the simulator are those of the package ergmx, whose licence is GPL-3.
    The variable's values are adjacency matrices, in the order of the graph's nodes.

    Parameters
    ----------
    name : str
        The variable's name.
    theta : tensor_like
        A coefficient for each statistic, in the formula's order. `ERGMFamily` lists their names.
    formula : str or ergmx's terms
        As in R's ergm, such as ``"edges + gwesp(0.5, fixed=TRUE) + nodematch('club')"``. Curved
        terms and offsets are refused.
    approximate : "auto" or int
        Required, since there is no exact sampler. It is the number of transitions in a draw, each
        of one proposal for every pair of nodes. "auto" chooses it. Either way it is checked, and
        there is a warning if the model can collapse to an empty or a complete graph.
    observed : networkx.Graph or networkx.DiGraph
        The network, with the attributes that the terms use. Every edge is a tie, whatever its
        weight. Missing ties are refused.
    graph : networkx.Graph or networkx.DiGraph, optional
        The nodes and their attributes, where ``observed`` does not give them: for ``ERGM.dist``,
        or for data that is an adjacency matrix or a ``pm.Data``. Without data, draws start empty.
    dims, shape, size, initval : optional
        As for any PyMC distribution. A variable is one network.

    Examples
    --------
    >>> import networkx as nx, pymc as pm, pymc_exchange as px
    >>> club, formula = nx.karate_club_graph(), "edges + gwesp(0.5, fixed=TRUE)"
    >>> with pm.Model():
    ...     theta = pm.Normal("theta", 0, 10, shape=2)
    ...     ties = px.ERGM("ties", theta, formula=formula, approximate="auto", observed=club)
    >>> pm.draw(px.ERGM.dist([-3, 0.5], formula=formula, graph=club, approximate="auto")).shape
    (34, 34)
    """

    @staticmethod
    def _parts(
        theta: TensorLike, *, formula: Any, graph: Any = None, observed: Data = None
    ) -> _Parts:
        if graph is None and observed is None:
            raise TypeError(
                "ERGM needs its nodes. Give a NetworkX graph as observed=, or else as graph=."
            )
        return TieCoding(ERGMFamily(observed if graph is None else graph, formula)), [theta]

    @classmethod
    def _read(
        cls, args: tuple[Any, ...], kwargs: dict[str, Any], names: tuple[str, ...]
    ) -> tuple[Coding, list[TensorLike], dict[str, Any]]:
        coding, params, options = super()._read(args, kwargs, names)
        if not coding.approximate:
            raise TypeError(
                "ERGM has no exact sampler, so its draws are runs that add and remove ties. Ask "
                "for that with approximate='auto', which chooses their length and checks it."
            )
        return coding, params, options
