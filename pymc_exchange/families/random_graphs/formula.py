"""A formula on one set of nodes. This is all that calls ergmx, and only by its public names."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any

import numpy as np

from pymc_exchange.data.ties import Nodes
from pymc_exchange.families.caches import PicklesWithoutCaches
from pymc_exchange.types import Array, Generator

#: The graphs that are kept in ergmx's form: the data, and the latest few of a run.
_MOST_KEPT = 4


def _ergmx() -> ModuleType:
    try:
        import ergmx
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "ERGM needs ergmx, whose licence is GPL-3. Run pip install 'pymc-exchange[ergm]'."
        ) from error
    return ergmx


class Formula(PicklesWithoutCaches):
    """The terms of a model, as functions of adjacency matrices. They are tried out on x."""

    def __init__(self, formula: Any, nodes: Nodes, x: Array) -> None:
        ergmx = _ergmx()
        if not isinstance(formula, str | ergmx.Term | ergmx.Formula):
            raise TypeError(
                "formula must be text such as 'edges + triangle', or ergmx's terms, not "
                f"{type(formula).__name__}."
            )
        self.nodes, self.terms = nodes, ergmx.Formula([]) + formula
        for term in self.terms:
            _refuse_unsupported(term)
        #: The proposals in one transition: one for each pair of nodes.
        self.proposals = int(nodes.pairs.sum())
        try:
            self.names = tuple(ergmx.summary_stats(self._network(x), self.terms))
        except KeyError as error:
            for key, node in nodes.incomplete.items():
                if f"attribute {key!r}" in error.args[0]:
                    raise ValueError(
                        f"formula uses the attribute {key!r}, which is missing for the node "
                        f"{node!r}. Give every node a value, or leave such nodes out."
                    ) from None
            raise ValueError(f"formula does not suit the graph: {error.args[0]}.") from None
        self._try_runs(x)

    def statistics(self, x: Array) -> Array:
        return np.array(list(_ergmx().summary_stats(self._network(x), self.terms).values()))

    def log_odds(self, x: Array, theta: Array) -> Array:
        """Return a matrix of each tie's log odds, given all the others."""
        return _ergmx().predict(self._network(x), self.terms, theta, type="link").matrix()[0]

    def run(self, rng: Generator, x: Array, theta: Array, moves: int) -> Array:
        """Return the ties after so many transitions."""
        [[graph]] = self._simulate(rng, x, theta, moves, 1, "network")
        return self.nodes.matrix(graph.edges)

    def record(self, rng: Generator, x: Array, theta: Array, first: int, count: int) -> Array:
        """Return the statistics after each of `count` transitions, from number `first` on."""
        return self._simulate(rng, x, theta, first, count, "stats")

    def _simulate(
        self, rng: Generator, x: Array, theta: Array, first: int, count: int, output: str
    ) -> Any:
        """Run one chain, which needs no other thread, from a seed that is drawn from `rng`."""
        lengths = {"burnin": (first - 1) * self.proposals, "interval": self.proposals}
        return _ergmx().simulate(
            self._network(x), self.terms, theta, count, seed=rng, output=output, **lengths
        )

    def _network(self, x: Array) -> Any:
        """Return x in ergmx's own form. Making that costs as much as 1,000 proposals."""
        return self._from_cells(x.astype(bool).tobytes())

    @cached_property
    def _from_cells(self) -> Callable[[bytes], Any]:
        nodes = self.nodes

        @lru_cache(_MOST_KEPT)
        def read(cells: bytes) -> Any:
            return _ergmx().Networks([nodes.graph(np.frombuffer(cells, bool).reshape(nodes.shape))])

        return read

    def _try_runs(self, x: Array) -> None:
        """Refuse a term that is no fixed and finite function of the ties.

        ergmx defines a few by the graph at which a run starts. Such a run reports other statistics
        than its end has.
        """
        theta = np.zeros(len(self.names))
        for seed in range(3):
            [reported] = self.record(np.random.default_rng(seed), x, theta, 2, 1)
            x = self.run(np.random.default_rng(seed), x, theta, 2)
            is_finite = np.isfinite(reported)
            if not is_finite.all():
                raise ValueError(
                    f"The term {self.names[is_finite.argmin()]} is not finite for every graph. "
                    "Give it finite covariates, or leave it out."
                )
            is_same = np.isclose(reported, self.statistics(x), rtol=1e-6, atol=1e-6)
            if not is_same.all():
                raise ValueError(
                    f"The term {self.names[is_same.argmin()]} is not supported, since ergmx "
                    "defines it by the graph at which a run starts. Leave it out; or, if it takes "
                    "a reference network, give it one."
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
