"""Coupling from the past for Ising fields: on the spins, and on the random clusters."""

import math
from abc import abstractmethod
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_exchange.data import topology
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.fields.from_the_past import ClusterChains, FromThePast, Run
from pymc_exchange.families.fields.ising import block_sweeps
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.types import Array, Generator, Parameter, Params, Size

if TYPE_CHECKING:
    from pymc_exchange.families.fields.ising.family import IsingFamily

#: The sweeps that a draw costs at least: on spins where couplings are weak, and on either kind of
#: chain where they are strong.
_WEAK_SWEEPS, _STRONG_SWEEPS = 15.0, 48.0
#: Pilots are run on a grid of couplings and fields, with these ratios between neighbours.
_COUPLING_RATIO, _FIELD_RATIO = 1.03, 2.0
#: Uneven couplings are priced on spins as even ones of their mean size, but of at least this share
#: of the strongest. One strong region can keep the chains apart, however weak the rest.
_LEAST_SHARE = 0.95
#: Below this many sites the time to meet varies much, so a pilot takes the worst of a few seeds.
_SMALL, _SEEDS = 5000, 4


class _IsingChains(FieldSampler["IsingFamily"]):
    """What the two samplers share. All replicates are drawn together, as one graph."""

    def __init__(self, family: "IsingFamily", size: Size, effort: Effort) -> None:
        super().__init__(family, size, effort)
        self.sweeper, self.graph = family.sweeper(self.replicates), family.inside
        #: Below this, disagreements between the chains die out on any graph of this degree.
        self.weak_coupling = math.atanh(0.9 / max(self.sweeper.degree - 1, 2))
        #: Nominal nanoseconds to visit every site and its neighbours in scalar code.
        self.scalar_cost = self.replicates * (5.0 * self.graph.n + 2.5 * len(self.graph.edges))
        #: For each point of the grid: a pilot's cost, and the limit that it was given.
        self._pilots: dict[tuple[int, float], tuple[float, float]] = {}

    def gauge(self, J: Parameter, h: Parameter) -> Array | None:
        """Return signs for the spins that make all couplings and fields positive, if any do."""
        if _is_plainly_attractive(J, h):
            return np.array([-1 if h < 0 else 1], np.int8)
        is_shared = np.shape(J)[:1] in ((), (1,)) and np.shape(h)[:1] in ((), (1,))
        sweeper = self.family.sweeper(1) if is_shared else self.sweeper
        sign, queue = np.zeros(sweeper.sites, np.int8), np.empty(sweeper.sites, np.uint32)
        J, h = sweeper.spread(J, len(self.graph.edges)), sweeper.spread(h, self.graph.n)
        is_found = topology.find_gauge(sweeper.union.neighbours, J, h, sign, queue)
        return sign.reshape(-1, self.graph.n) if is_found else None

    def is_frustrated(self, J: Parameter, h: Parameter) -> bool:
        return not _is_plainly_attractive(J, h) and self.gauge(J, h) is None

    def cost_on_grid(self, coupling: float, h: Parameter, limit: float) -> float:
        """Return the cost of an attractive model, by a pilot at the nearest harder grid point."""
        weakest = abs(h) if isinstance(h, float) else float(np.abs(h).min())
        step = math.ceil(math.log(coupling, _COUPLING_RATIO))
        field = (
            _FIELD_RATIO ** math.floor(math.log(weakest, _FIELD_RATIO)) if weakest > 1e-3 else 0.0
        )
        cost, allowed = self._pilots.get((step, field), (0.0, -1.0))
        if allowed < cost <= limit:  # The last pilot was cut short, and that leaves it open.
            cost = self.pilot_cost(_COUPLING_RATIO**step, field, limit)
            self._pilots[step, field] = cost, limit
        return cost

    @abstractmethod
    def pilot_cost(self, J: float, h: float, limit: float) -> float:
        """Estimate a draw's cost with fixed seeds, and stop once it passes `limit`."""


class Spins(_IsingChains):
    """Summary states of the spins, which meet soon unless the couplings are strong."""

    def cost(self, params: Params, limit: float) -> float:
        (J, h), sweeper = params, self.sweeper
        strongest = _strongest(J)
        is_weak = strongest <= self.weak_coupling
        if sweeper.runs_on_blocks(J):
            least = _WEAK_SWEEPS * sweeper.block_cost
        else:
            least = (_WEAK_SWEEPS if is_weak else _STRONG_SWEEPS) * self.scalar_cost
        if is_weak or least > limit:
            return least
        if self.is_frustrated(J, h):
            run = sweeper.bounding_chains(params, np.empty(sweeper.sites, np.int8))
            return max(least, self._past_on_lanes.cost_if_safe(run, limit))
        if not sweeper.runs_on_blocks(strongest):
            return math.inf
        even = strongest if isinstance(J, float) else float(np.abs(J).mean())
        return max(least, self.cost_on_grid(max(even, _LEAST_SHARE * strongest), h, limit))

    def pilot_cost(self, J: float, h: float, limit: float) -> float:
        run, _ = self._chains_on_blocks(min(J, self.sweeper.largest_on_blocks), h)
        cost = 0.0
        for seed in range(_SEEDS if self.sweeper.sites < _SMALL else 1):
            if cost <= limit:
                cost = max(cost, self._past_on_blocks.pilot_cost(run, limit, seed))
        return cost

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        spins = np.empty(self.sweeper.sites, np.int8)
        if self.sweeper.runs_on_blocks(params[0]):
            _, state, _ = self.draw_on_blocks(rng, params, budget_share)
            block_sweeps.unpack(self.sweeper.blocks, state, spins)
        else:
            run = self.sweeper.bounding_chains(params, spins)
            self._past_on_lanes.draw(rng, run, params, "lanes", budget_share)
        return self.family.as_field(spins, self.size)

    def draw_on_blocks(
        self, rng: Generator, params: Params, budget_share: float
    ) -> tuple[Array, Array, Array]:
        """Make an exact draw, and return the block kernels' workspace, which holds it."""
        run, workspace = self._chains_on_blocks(*params)
        case = int(8 * params[0] * self.sweeper.degree)
        self._past_on_blocks.draw(rng, run, params, case, budget_share)
        return workspace

    def _chains_on_blocks(self, J: float, h: Parameter) -> tuple[Run, tuple[Array, Array, Array]]:
        if isinstance(h, float):
            workspace = self._workspace_for_one_field
            workspace[0][0] = h
        else:
            workspace = self.sweeper.block_workspace(J, h)
        run = partial(block_sweeps.run_bounding_chains, self.sweeper.blocks, J, *workspace)
        return run, workspace

    @cached_property
    def _workspace_for_one_field(self) -> tuple[Array, Array, Array]:
        return self.sweeper.block_workspace(0.0, 0.0)

    @cached_property
    def _past_on_blocks(self) -> FromThePast:
        cost = self.sweeper.block_cost
        return FromThePast(self, 0.6 * cost / self.sweeper.sites, cost, 4096)

    @cached_property
    def _past_on_lanes(self) -> FromThePast:
        cost = self.sweeper.lane_cost
        return FromThePast(self, cost / self.sweeper.sites, cost, 2048)


class Clusters(_IsingChains):
    """Random clusters, which meet soon at any strength, but need a model with no frustration."""

    def cost(self, params: Params, limit: float) -> float:
        strongest = _strongest(params[0])
        if strongest <= self.weak_coupling or self.is_frustrated(*params):
            return math.inf
        least = _STRONG_SWEEPS * self.scalar_cost
        if least > limit:
            return least
        # It is the last resort for an attractive model, so it is never priced out of reach.
        most = self._chains.past.budget * self._chains.past.sweep_cost
        return max(least, min(self.cost_on_grid(strongest, params[1], min(limit, most)), most))

    def pilot_cost(self, J: float, h: float, limit: float) -> float:
        run = self._run(J, h, np.empty(self.sweeper.sites, np.int8))
        return self._chains.past.pilot_cost(run, limit)

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        if (sign := self.gauge(*params)) is None:
            raise ValueError(
                "method='clusters' needs couplings and fields that a change of signs makes all "
                "positive, and these are frustrated. Use method='auto'."
            )
        labels = np.empty((self.replicates, self.graph.n), np.int8)
        run = self._run(params[0], params[1], labels.ravel())
        self._chains.past.draw(rng, run, params, "clusters", budget_share)
        return self.family.as_field((2 * labels - 1) * sign, self.size)

    def _run(self, J: Parameter, h: Parameter, labels: Array) -> Run:
        beta = 2.0 * np.abs(self.sweeper.spread(J, len(self.graph.edges)))
        return self._chains.at(beta, 2.0 * np.abs(self.sweeper.spread(h, self.graph.n)), 2, labels)

    @cached_property
    def _chains(self) -> ClusterChains:
        return ClusterChains(self, self.sweeper.union.neighbours)


def _strongest(J: Parameter) -> float:
    return abs(J) if isinstance(J, float) else float(np.abs(J).max(initial=0.0))


def _is_plainly_attractive(J: Parameter, h: Parameter) -> bool:
    return isinstance(h, float) and (J if isinstance(J, float) else J.min(initial=0.0)) >= 0
