"""A formula on one set of nodes. This is all that calls ergmx, and only by its public names."""

from types import ModuleType
from typing import Any

import numpy as np

from pymc_exchange.data.ties import Nodes
from pymc_exchange.types import Array, Generator


def _ergmx() -> ModuleType:
    try:
        import ergmx
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "ERGM needs ergmx, whose licence is GPL-3. Run pip install 'pymc-exchange[ergm]'."
        ) from error
    return ergmx


class Formula:
    """The terms of a model, tried out on the ties x. Its methods take ``nodes.graph(x)``."""

    def __init__(self, formula: Any, nodes: Nodes, x: Array) -> None:
        ergmx = _ergmx()
        if not isinstance(formula, str | ergmx.Term | ergmx.Formula):
            raise TypeError(
                f"formula must be text such as 'edges + triangle', or ergmx's terms, not "
                f"{type(formula).__name__}."
            )
        self.terms = ergmx.Formula([]) + formula
        for term in self.terms:
            _refuse_unsupported(term)
        #: The proposals in one transition: one for each pair of nodes.
        self.proposals = int(nodes.pairs.sum())
        graph = nodes.graph(x)
        try:
            self.names = tuple(ergmx.summary_stats(graph, self.terms))
        except KeyError as error:
            for key, node in nodes.incomplete.items():
                if f"attribute {key!r}" in error.args[0]:
                    raise ValueError(
                        f"formula uses the attribute {key!r}, which is missing for the node "
                        f"{node!r}. Give every node a value, or leave such nodes out."
                    ) from None
            raise ValueError(f"formula does not suit the graph: {error.args[0]}.") from None
        self._refuse_moving_terms(graph)

    def statistics(self, graph: Any) -> Array:
        return np.array(list(_ergmx().summary_stats(graph, self.terms).values()))

    def log_odds(self, graph: Any, theta: Array) -> Array:
        """Return a matrix of each tie's log odds, given all the others."""
        return _ergmx().predict(graph, self.terms, theta, type="link").matrix()

    def run(self, rng: Generator, graph: Any, theta: Array, moves: int) -> Any:
        """Return the graph after so many transitions."""
        return self._simulate(rng, graph, theta, moves, 1, "network")[0]

    def record(self, rng: Generator, graph: Any, theta: Array, first: int, count: int) -> Array:
        """Return the statistics after each of `count` transitions, from number `first` on."""
        return self._simulate(rng, graph, theta, first, count, "stats")

    def _simulate(
        self, rng: Generator, graph: Any, theta: Array, first: int, count: int, output: str
    ) -> Any:
        """Run one chain, on the calling thread, from a seed that is drawn from `rng`."""
        lengths = {"burnin": (first - 1) * self.proposals, "interval": self.proposals}
        return _ergmx().simulate(
            graph, self.terms, theta, count, seed=rng, output=output, **lengths
        )

    def _refuse_moving_terms(self, graph: Any) -> None:
        """Refuse a term that ergmx defines by the graph at which a run starts.

        It would be another statistic in each call. A run then reports other values than its end has.
        """
        theta = np.zeros(len(self.names))
        for seed in range(3):
            reported = self.record(np.random.default_rng(seed), graph, theta, 2, 1)[0]
            graph = self.run(np.random.default_rng(seed), graph, theta, 2)
            is_same = np.isclose(reported, self.statistics(graph), rtol=1e-6, atol=1e-6)
            if not is_same.all():
                raise ValueError(
                    f"The term {self.names[is_same.argmin()]} is not supported, since ergmx defines "
                    "it by the graph at which a run starts. Leave it out; or, if it takes a "
                    "reference network, give it one."
                )


def _refuse_unsupported(term: Any) -> None:
    if term.is_offset:
        raise ValueError(
            f"The term {term!r} is an offset, which is not supported. Write it as a plain term, "
            "and put its fixed coefficient in theta."
        )
    if term.curved:
        raise ValueError(
            f"The term {term!r} is curved, which is not supported. Fix its decay, as in "
            "gwesp(0.5, fixed=TRUE)."
        )
