"""Summing over every state of a field whose components are small."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.families.fields import three_way_split, two_way_split
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.families.fields.site_by_site import Pairwise, alike_rows
from pymc_exchange.types import Array, Generator, Params, Size

if TYPE_CHECKING:
    from pymc_exchange.families.fields.base import PairwiseField

#: Nominal nanoseconds: for each state, for each entry of a matrix, and for each component.
_STATE_COST, _ENTRY_COST, _COMPONENT_COST = 0.1, 4.0, 3000.0
#: Nominal nanoseconds by which a draw costs Python more than another sampler's does.
_CALL_COST = 5000.0


def why_too_large(family: "PairwiseField") -> str | None:
    """Say why a field's states cannot be summed, if they cannot."""
    sizes, bits = _components(family)
    if bits.max() < three_way_split.MOST_BITS + 1e-9:
        return None
    sites = sizes[bits.argmax()]
    most = int(three_way_split.MOST_BITS * sites / bits.max() + 1e-9)
    return f"needs components of at most {most} sites (2^30 states), but one has {sites}"


def _components(family: "PairwiseField") -> tuple[Array, Array]:
    """Return each component's number of sites, and the base-2 log of its number of states."""
    components, counts = family.inside.components, family.counts
    sizes = np.diff(components.start)
    if len(counts) == 1:
        return sizes, sizes * np.log2(counts[0])
    return sizes, np.add.reduceat(np.log2(counts)[components.order], components.start[:-1])


def distinct_rows(model: Pairwise) -> int:
    return 1 if model.rows == 1 else len(np.unique(alike_rows(*model[:2])))


class Enumeration:
    """Z of a field that is small enough, for any parameters."""

    def __init__(self, family: "PairwiseField") -> None:
        self.family, self.graph, self.q = family, family.inside, len(family.match)
        pair_terms = family.match, family.scores, family.counts
        #: The first arguments of each kernel.
        self.layout = self.graph.neighbours, self.graph.components, pair_terms
        sizes, bits = _components(family)
        entries = 3 * 2 ** (np.ceil(2 * sizes / 3) * bits / sizes)
        costs = _STATE_COST * 2**bits + _ENTRY_COST * entries + _COMPONENT_COST
        #: Nominal nanoseconds: for each distinct row of parameters, and for each replicate drawn.
        self.row_cost = float(costs.sum())
        self.replicate_cost = float(_ENTRY_COST * (sizes + 2 * 2 ** (bits / 3)).sum())

    @cached_property
    def _halves(self) -> two_way_split.Halves | None:
        counts = np.broadcast_to(self.family.counts, self.graph.n)
        if np.log2(counts).sum() > two_way_split.MOST_BITS:
            return None
        return two_way_split.Halves(self.graph.edges, counts, self.q)

    def _costs(self, model: Pairwise, rows: int) -> tuple[float, float]:
        """Return the costs of summing so many distinct rows: one by one, and all at once."""
        if rows > 1 and len(model.coupling) == 1 and self._halves:
            return rows * self.row_cost, self._halves.cost(rows)
        return rows * self.row_cost, math.inf

    def cost(self, params: Params, size: Size) -> float:
        model = self.family.tabulate(params)
        return min(self._costs(model, distinct_rows(model)))

    def log_z(self, params: Params, size: Size, with_gradient: bool) -> tuple[float, Params | None]:
        model = self.family.tabulate(params)
        found = self._at_once(model, with_gradient) if model.rows > 1 else None
        log_z, *means = found or self.log_normalisers(*self.in_full(model), with_gradient)
        count = math.prod(size) / len(log_z)
        total = count * float(log_z.sum())
        if not with_gradient:
            return total, None
        return total, self.family.by_parameter(count * means[0], count * means[1], params)

    def _at_once(self, model: Pairwise, with_gradient: bool) -> tuple[Array, ...] | None:
        """Sum rows that share their couplings together, if that is quicker and keeps its digits."""
        alike = alike_rows(*model[:2])
        firsts, row, replicates = np.unique(alike, return_inverse=True, return_counts=True)
        one_by_one, at_once = self._costs(model, len(firsts))
        if one_by_one < at_once:
            return None
        assert self._halves
        distinct = model._replace(table=model.table[firsts])
        if not (sums := self._halves.sums(distinct, replicates, with_gradient)):
            return None
        if sums.pairs is None or sums.shares is None:
            return (sums.log_z[row],)
        return sums.log_z[row], sums.pairs[None], sums.shares[row]

    def in_full(self, model: Pairwise) -> tuple[Array, Array]:
        """Return the couplings as (rows, edges), and the tables as (rows, sites, labels)."""
        coupling = np.empty((model.rows, len(self.graph.edges)))
        table = np.empty((model.rows, self.graph.n, self.q))
        coupling[...], table[...] = model[:2]
        return coupling, table

    def log_normalisers(
        self, coupling: Array, table: Array, with_gradient: bool = True
    ) -> tuple[Array, ...]:
        """Return log Z for each full row; and, only if they are asked for, its two derivatives."""
        rows = coupling, table, alike_rows(coupling, table)
        results = three_way_split.log_normalisers(*self.layout, *rows, with_gradient)
        return results if with_gradient else results[:1]


class BySumming(FieldSampler["PairwiseField"]):
    """Draws from the summed states."""

    why_impossible = staticmethod(why_too_large)

    @classmethod
    def suits(cls, family: "PairwiseField") -> bool:
        return family.computed_z is not None

    @property
    def enumeration(self) -> Enumeration:
        assert self.family.computed_z
        return self.family.computed_z

    def cost(self, params: Params, limit: float) -> float:
        enumeration = self.enumeration
        for_draws = _CALL_COST + self.replicates * enumeration.replicate_cost
        if self.replicates == 1 or for_draws + enumeration.row_cost > limit:
            return for_draws + enumeration.row_cost
        return for_draws + enumeration.row_cost * distinct_rows(self.family.tabulate(params))

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        family, enumeration = self.family, self.enumeration
        labels = np.empty((self.replicates, family.inside.n), np.int8)
        rows = enumeration.in_full(family.tabulate(params))
        alike = alike_rows(*rows)
        cost = len(set(alike)) * enumeration.row_cost + len(labels) * enumeration.replicate_cost
        self.effort.add(labels.size, cost)
        first = np.resize(alike, len(labels))
        order = first.argsort(kind="stable")
        three_way_split.draw_labels(*enumeration.layout, *rows, first, order, labels, new_seed(rng))
        return family.as_field(family.values_of(labels), self.size)
