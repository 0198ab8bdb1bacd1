"""The exact Ising samplers and sweeps, and the choice between them.

The choice is a fixed function of the graph and the parameters. It never sees the random numbers
of the draw itself, which would favour the states that one method reaches early.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TypeGuard

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data import topology
from pymc_exchange.families.base import Effort
from pymc_exchange.families.fields.from_the_past import ClusterChains, FromThePast, Run
from pymc_exchange.families.fields.ising import block_sweeps
from pymc_exchange.families.fields.ising.sweeper import Sweeper
from pymc_exchange.families.fields.network import NetworkField
from pymc_exchange.types import Array, Generator, Parameter, Params

#: Nominal nanoseconds by which a call of the enumeration costs Python more than the others do.
_ENUMERATION_CALL = 5000.0


class IsingMethods:
    """The kernels for a number of replicates on one graph, with scratch space for one thread.

    `J` is a float or (replicates, edges), and `h` a float or (replicates, sites); any axis may have
    length 1. Spins are int8, (replicates, sites).
    """

    def __init__(self, family: NetworkField, replicates: int, method: str) -> None:
        self.family, self.graph, self.replicates = family, family.inside, replicates
        self.method, self.max_sweeps, graph = method, family.max_sweeps, family.inside
        self.sweeper = Sweeper(graph, replicates)
        self.sites, self.degree = replicates * graph.n, self.sweeper.degree
        #: Below this, disagreements between the chains die out on any graph of this degree.
        self.weak_coupling = math.atanh(0.9 / max(self.degree - 1, 2))
        self.can_enumerate = not family.limit_problem()
        #: Nominal nanoseconds to visit every site and its neighbours in scalar code.
        self.scalar_cost = replicates * (5.0 * graph.n + 2.5 * len(graph.edges))
        self.vector_limit = block_sweeps.max_coupling(self.degree)
        self._races: dict[tuple[float, float], bool] = {}

    @cached_property
    def vector_cost(self) -> float:
        """Nominal nanoseconds for a vectorised sweep."""
        layout = self.sweeper.blocks
        return 60.0 + len(layout.pattern) * (4.0 + layout.levels) + 1.0 * len(layout.loads)

    @cached_property
    def vector_past(self) -> FromThePast:
        return FromThePast(
            0.6 * self.vector_cost / self.sites, self.vector_cost, 4096, self.max_sweeps
        )

    @cached_property
    def lane_past(self) -> FromThePast:
        cost = self.sweeper.cost
        return FromThePast(cost / self.sites, cost, 2048, self.max_sweeps)

    @cached_property
    def clusters(self) -> ClusterChains:
        return ClusterChains(self.sweeper.union.neighbours, self.max_sweeps)

    @cached_property
    def even_workspace(self) -> tuple[Array, Array, Array]:
        return np.empty(1), *block_sweeps.workspace(self.sweeper.blocks, 1)

    def is_vectorised(self, J: Parameter) -> TypeGuard[float]:
        return isinstance(J, float) and abs(J) <= self.vector_limit

    def draw(self, J: Parameter, h: Parameter, seed: int, effort: Effort) -> Array:
        """Return an exact draw, flat."""
        spins, method = np.empty(self.sites, np.int8), self.choose(J, h)
        if method == "spins" and self.is_vectorised(J):
            block_sweeps.unpack(self.sweeper.blocks, self._vector_draw(J, h, seed, effort), spins)
        elif method == "spins":
            run = self.sweeper.bounding_chains((J, h), spins)
            self._from_the_past(self.lane_past, run, "lanes", (J, h), seed, effort)
        elif method == "clusters":
            if (sign := self._gauge(J, h)) is None:
                raise ValueError(
                    "method='clusters' needs couplings and fields that a change of signs makes all "
                    "positive, and these are frustrated. Use method='auto'."
                )
            run = self._cluster_chains(J, h, spins)
            self._from_the_past(self.clusters.past, run, method, (J, h), seed, effort)
            return (2 * spins - 1) * sign
        else:
            labels = spins.reshape(self.replicates, -1)
            self.family.enumeration.draw(self.family.tabulate((J, h)), labels, seed, effort)
            return 2 * spins - 1
        return spins

    def draw_and_walk(
        self, start: Params, end: Params, moves: int, rng: Generator, effort: Effort
    ) -> Params:
        """Draw at `start`, walk toward `end`, and return the mean edge sum and spin sum."""
        (J, h), layout, family = start, self.sweeper.blocks, self.family
        room = field, state, _ = self.even_workspace
        if self.choose(J, h) == "spins" and not (self.weak_coupling < -J and family.look_ahead):
            field[0] = h
            run = partial(block_sweeps.run_bounding_chains, layout, J, *room)
            self._from_the_past(
                self.vector_past, run, int(8 * J * self.degree), start, new_seed(rng), effort
            )
        else:
            x = family.draw(rng, start, (self.replicates,), effort)
            block_sweeps.pack(layout, family.graph.gather(x).ravel(), state)
        cost = 1.15 * moves * self.vector_cost
        effort.add(moves * self.sites, cost)
        effort.bridge_cost += cost
        return block_sweeps.walk(layout, *room, *start, *end, moves, new_seed(rng))

    def sweep(self, J: Parameter, h: Parameter, spins: Array, seed: int, sweeps: int) -> float:
        """Make reversible Gibbs sweeps in place, and return their cost."""
        # Thresholds for each site cost more than one sweep in single precision does.
        if not (self.is_vectorised(J) and (isinstance(h, float) or sweeps > 1)):
            return self.sweeper.sweep(spins, (J, h), None, sweeps, sweeps, seed)[1]
        layout, field = self.sweeper.blocks, self._flat(h, self.graph.n)
        state, thresholds = self._workspace(J, field)
        block_sweeps.pack(layout, spins.ravel(), state)
        block_sweeps.sweep(layout, J, field, state, thresholds, seed, sweeps)
        block_sweeps.unpack(layout, state, spins.ravel())
        return 1.5 * self.sites + 10.0 * field.size + sweeps * self.vector_cost

    def choose(self, J: Parameter, h: Parameter) -> str:
        """Return the method that was asked for, or else the one that should be quickest."""
        if self.method != "auto":
            return self.method
        strongest = _strongest(J)
        if self.can_enumerate and self._sum_cost(J, h) <= self._past_cost(J):
            return "enumeration"
        if strongest <= self.weak_coupling:
            return "spins"
        if self._is_frustrated(J, h):
            return "enumeration" if self.can_enumerate and self._is_sum_quicker(J, h) else "spins"
        weakest_field = abs(h) if isinstance(h, float) else float(np.abs(h).min())
        return (
            "spins"
            if self.is_vectorised(strongest) and self._spins_win(strongest, weakest_field)
            else "clusters"
        )

    def costs(self, J: Parameter, h: Parameter) -> Iterator[float]:
        """Yield what `NetworkField.rival_costs` does."""
        summed = self._sum_cost(J, h) if self.can_enumerate else math.inf
        yield min(summed, past := self._past_cost(J))
        if summed > past and _strongest(J) > self.weak_coupling and self._is_frustrated(J, h):
            run = self.sweeper.bounding_chains((J, h), np.empty(self.sites, np.int8))
            if not self.lane_past.meets_soon(run, summed):
                yield summed

    def _sum_cost(self, J: Parameter, h: Parameter) -> float:
        model = self.family.tabulate((J, h))
        return self.family.enumeration.cost(model, self.replicates) + _ENUMERATION_CALL

    def _past_cost(self, J: Parameter) -> float:
        """Return what coupling from the past typically costs, where it works."""
        if _strongest(J) > self.weak_coupling:
            return 60.0 * self.scalar_cost
        return 15.0 * (self.vector_cost if self.is_vectorised(J) else self.scalar_cost)

    def _is_frustrated(self, J: Parameter, h: Parameter) -> bool:
        return not _is_plainly_attractive(J, h) and self._gauge(J, h) is None

    def _is_sum_quicker(self, J: Parameter, h: Parameter) -> bool:
        run = self.sweeper.bounding_chains((J, h), np.empty(self.sites, np.int8))
        model = self.family.tabulate((J, h))
        return self.family.enumeration.is_quicker(model, 1, self.lane_past, run)

    def _from_the_past(
        self,
        past: FromThePast,
        run: Run,
        case: int | str,
        params: Params,
        seed: int,
        effort: Effort,
    ) -> None:
        if not past.draw(run, case, seed, effort):
            raise self.family.out_of_reach(past.budget, params)

    def _spins_win(self, coupling: float, field: float) -> bool:
        """Race both methods, with fixed seeds, at the nearest harder point of a grid."""
        coupling = min(1.03 ** math.ceil(math.log(coupling, 1.03)), self.vector_limit)
        field = 2.0 ** math.floor(math.log2(field)) if field > 1e-3 else 0.0
        if (coupling, field) not in self._races:
            spins, (run, _) = np.empty(self.sites, np.int8), self._vector_chains(coupling, field)

            def meet_within(cost: float) -> bool:
                seeds = range(4 if self.sites < 5000 else 1)
                return all(self.vector_past.cost_to_meet(run, s, cost) < np.inf for s in seeds)

            def cost_on_clusters() -> float:
                past, run = self.clusters.past, self._cluster_chains(coupling, field, spins)
                budget = past.sweep_cost * past.budget
                return min(past.cost_to_meet(run, 0, budget), budget)

            least_on_clusters = 12.0 * self.scalar_cost
            wins = meet_within(least_on_clusters) or meet_within(cost_on_clusters())
            self._races[coupling, field] = wins
        return self._races[coupling, field]

    def _flat(self, values: Parameter, length: int) -> Array:
        """Return one value, or one for each site or edge of `union`."""
        if isinstance(values, float):
            return np.array([values])
        if values.size == self.replicates * length:
            return values.ravel()
        return np.broadcast_to(values, (self.replicates, length)).flatten()

    def _gauge(self, J: Parameter, h: Parameter) -> Array | None:
        """Return signs for the spins that make all couplings and fields positive, if any do."""
        if _is_plainly_attractive(J, h):
            return np.full(self.sites, -1 if h < 0 else 1, np.int8)
        sign = np.zeros(self.sites, np.int8)
        found = topology.find_gauge(
            self.sweeper.union.neighbours,
            self._flat(J, len(self.graph.edges)),
            self._flat(h, self.graph.n),
            sign,
            np.empty(self.sites, np.uint32),
        )
        return sign if found else None

    def _vector_draw(self, J: float, h: Parameter, seed: int, effort: Effort) -> Array:
        """Return an exact draw as the vectorised kernels store it."""
        run, state = self._vector_chains(J, h)
        self._from_the_past(self.vector_past, run, int(8 * J * self.degree), (J, h), seed, effort)
        return state

    def _vector_chains(self, J: float, h: Parameter) -> tuple[Run, Array]:
        layout, field = self.sweeper.blocks, self._flat(h, self.graph.n)
        state, thresholds = self._workspace(J, field)
        return partial(block_sweeps.run_bounding_chains, layout, J, field, state, thresholds), state

    def _workspace(self, J: float, field: Array) -> tuple[Array, Array]:
        if len(field) == 1:
            return self.even_workspace[1:]
        state, thresholds = block_sweeps.workspace(self.sweeper.blocks, len(field))
        block_sweeps.fill_by_site(self.sweeper.blocks, J, field, thresholds)
        return state, thresholds

    def _cluster_chains(self, J: Parameter, h: Parameter, labels: Array) -> Run:
        beta = 2.0 * np.abs(self._flat(J, len(self.graph.edges)))
        return self.clusters.at(beta, 2.0 * np.abs(self._flat(h, self.graph.n)), 2, labels)


def _strongest(J: Parameter) -> float:
    return abs(J) if isinstance(J, float) else float(np.abs(J).max(initial=0.0))


def _is_plainly_attractive(J: Parameter, h: Parameter) -> bool:
    return isinstance(J, float) and isinstance(h, float) and J >= 0
