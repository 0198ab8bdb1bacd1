"""The transition of any pairwise field: Gibbs sweeps, and cluster moves where it is cold."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.families.fields import site_by_site, swendsen_wang
from pymc_exchange.families.transition import Transition
from pymc_exchange.types import Array, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.fields.base import PairwiseField

FieldType = TypeVar("FieldType", bound="PairwiseField")


class Sweeps(Transition[FieldType]):
    """Reversible sweeps, each forward or backward at random."""

    def move(self, rng: Generator, x: Array, params: Params) -> Array:
        return self.sweeps(rng, x, params, 1)

    def sweeps(self, rng: Generator, x: Array, params: Params, count: int) -> Array:
        family = self.family
        sites = count * x.size // family.graph.n * family.inside.n
        self.effort.add(sites, sites * site_by_site.update_cost(family.inside, len(family.match)))
        return family.sweep(rng, x, family.tabulate(params), np.ones((1, 1), bool), count)

    def run(self, rng: Generator, x: Array, params: Params, moves: int) -> Array:
        """Sweep, or in a cold field move clusters. A table holds those back, so then do both."""
        family = self.family
        if not family.agreement:
            return self.sweeps(rng, x, params, moves)
        model = family.tabulate(params)
        beta = family.agreement * model.coupling
        clusters = int(moves * swendsen_wang.share_of_moves(family.inside, beta) + rng.random())
        sweeps = moves if model.table.any() else moves - clusters
        if not clusters:
            return self.sweeps(rng, x, params, sweeps)
        if not sweeps:
            return self._cluster_moves(rng, x, beta, model.table, clusters)
        # Only in a random order are the two together reversible, as a bridge's move must be.
        if rng.random() < 0.5:
            x = self.sweeps(rng, x, params, sweeps)
            return self._cluster_moves(rng, x, beta, model.table, clusters)
        x = self._cluster_moves(rng, x, beta, model.table, clusters)
        return self.sweeps(rng, x, params, sweeps)

    def far_starts(self, rng: Generator, x: Array, params: Params) -> list[Array]:
        """Return independent labels, all of the lowest, and all of the highest."""
        family, lowest = self.family, np.zeros_like(self.family.labels_of(x))
        even = (family.values_of(lowest + k) for k in (0, family.counts - 1))
        return [family.any_field(rng, self.size), *(family.as_field(v, self.size) for v in even)]

    def _cluster_moves(
        self, rng: Generator, x: Array, beta: Array, table: Array, count: int
    ) -> Array:
        family, graph, labels = self.family, self.family.inside, self.family.labels_of(x)
        swendsen_wang.run(graph.edges, beta, table, labels, new_seed(rng), count)
        work = count * len(labels) * (graph.n + len(graph.edges))
        self.effort.add(work, work * swendsen_wang.COST)
        return family.as_field(family.values_of(labels), self.size)
