"""Exact draws of any pairwise field, one replicate at a time, by coupling from the past."""

import math
from abc import abstractmethod
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_exchange.families.fields import site_by_site
from pymc_exchange.families.fields.from_the_past import FromThePast, Run
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.types import Array, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.fields.base import PairwiseField  # noqa: F401

#: The sweeps that a draw takes where the couplings are weak, and Python's nominal nanoseconds.
_FEW_SWEEPS, _CALL_COST = 10, 5000.0


class BoundingChains(FieldSampler["PairwiseField"]):
    """A sampler for which a subclass gives the chains."""

    @property
    @abstractmethod
    def past(self) -> FromThePast:
        """What runs its typical chains."""

    @abstractmethod
    def chains(self, model: Pairwise, labels: Array) -> tuple[FromThePast, Run]:
        """Return chains for one row of parameters, which write their draw to `labels`."""

    def applies(self, model: Pairwise) -> bool:
        return True

    def cost(self, params: Params, limit: float) -> float:
        model = self.family.tabulate(params)
        if not self.applies(model):
            return math.inf
        each = _CALL_COST + _FEW_SWEEPS * self.past.sweep_cost
        if self.replicates * each <= limit:
            past, run = self.chains(model.row(0), np.empty(self.family.inside.n, np.int8))
            each = max(each, past.cost_if_safe(run, limit / self.replicates))
        return self.replicates * each

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        family, model = self.family, self.family.tabulate(params)
        latest = np.empty(family.inside.n, np.int8)
        labels = np.empty((self.replicates, len(latest)), np.int8)
        case = int(8 * model.coupling.max(initial=0))
        for r, replicate in enumerate(labels):
            if r < model.rows:
                past, run = self.chains(model.row(r), latest)
            past.draw(rng, run, params, case, budget_share)
            replicate[:] = latest
        return family.as_field(family.values_of(labels), self.size)


class SetsOfLabels(BoundingChains):
    """Chains that follow the set of labels that each site could have."""

    @cached_property
    def past(self) -> FromThePast:
        graph, q = self.family.inside, len(self.family.states)
        unit_cost = q * (20.0 + q * len(graph.neighbours.site) / graph.n)
        return FromThePast(self, unit_cost, unit_cost * graph.n, 256)

    def chains(self, model: Pairwise, labels: Array) -> tuple[FromThePast, Run]:
        possible = np.empty((len(labels), len(self.family.states)), np.uint8)
        graph = self.family.inside.neighbours
        return self.past, partial(site_by_site.run_bounding_chains, graph, model, possible, labels)
