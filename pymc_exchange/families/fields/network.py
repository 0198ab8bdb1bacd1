"""Fields whose pair terms are products of scores, for which the look-ahead sampler works."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from pymc_exchange.data.graphs import GraphLike
from pymc_exchange.families.base import Controls, Effort, Information
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.families.fields.look_ahead import controls
from pymc_exchange.families.fields.look_ahead.sampler import (
    MOST_SITES,
    LookAhead,
    are_sound,
    prefer_bound,
)
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.types import Array, Generator, Params, Size

#: A plan pays for itself in a ratio or a force if this many replicates share it.
_LEAST_SHARING = 8
#: The entries of all the groups' controls, at four bytes each.
_MOST_CONTROLS = 2**25
#: A force's trials are dearer than a ratio's, and this share of them balances the two noises.
_FORCE_SHARE = 0.75
#: Below this share of accepted trials, one part of a posterior may be in reach and another not.
_RARELY = 0.003
#: Made-up replicates with each label. They stand for the wall that a rare label's likelihood has
#: on one side, of which the curvature elsewhere says nothing.
_WALL = 0.5


class NetworkField(PairwiseField):
    """Draws by rejection where that is quickest, and uses its trials for ratios and forces too."""

    methods: tuple[str, ...]

    def __init__(self, graph: GraphLike, method: str, max_sweeps: int | None) -> None:
        super().__init__(graph, max_sweeps)
        if method not in self.methods:
            raise ValueError(f"method must be one of {self.methods}, not {method!r}.")
        self.method = method

    def check_method(self) -> None:
        problem = self.limit_problem() if self.method == "enumeration" else None
        if self.method == "rejection" and self.inside.n > MOST_SITES:
            problem = f"needs at most {MOST_SITES} sites, but the graph has {self.inside.n}"
        if problem:
            raise ValueError(f"method={self.method!r} {problem}. Use method='auto'.")

    @cached_property
    def look_ahead(self) -> LookAhead | None:
        if self.method == "rejection" or (self.method == "auto" and LookAhead.suits(self.inside)):
            return LookAhead(self.inside, self.scores, self.counts, self.max_sweeps)
        return None

    @abstractmethod
    def rival_costs(self, params: Params, replicates: int) -> Iterator[float]:
        """Yield what a draw by another method costs: at best, and then on a closer look."""

    def draw_otherwise(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Array:
        return super().draw(rng, params, size, effort)

    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Array:
        if sampler := self.look_ahead:
            count, is_forced = math.prod(size), self.method == "rejection"
            for most in [math.inf] if is_forced else self.rival_costs(params, count):
                if most > sampler.row_cost:
                    labels = np.empty((count, self.inside.n), np.int8)
                    if sampler.draw(rng, self.tabulate(params), labels, effort, most):
                        return self.as_field(self.values_of(labels), size)
            if is_forced:
                raise self.out_of_reach(int(sampler.budget(count, Effort())), params)
        return self.draw_otherwise(rng, params, size, effort)

    def hardship(self, params: Params, size: Size) -> str | None:
        if not self.look_ahead or self.method != "auto":
            return None
        share = self.look_ahead.acceptance(self.tabulate(params))
        if share > _RARELY or list(self.rival_costs(params, math.prod(size)))[-1] < math.inf:
            return None
        return (
            f"Rejection accepts under 1 trial in {0.5 / max(share, 5e-7):,.0f}, as happens with "
            "few rows, many items and wide priors. Use a tighter prior on J, such as an sd of 0.1, "
            "or give approximate='auto' to the distribution."
        )

    def _shared(
        self, size: Size, *ends: Params
    ) -> tuple[LookAhead, list[Array], list[Pairwise]] | None:
        """Return the replicates in groups, if those are large and have many parameters."""
        count = math.prod(size)
        if count < _LEAST_SHARING or not (sampler := self.look_ahead):
            return None
        if all(np.shape(value)[1:2] in ((), (1,)) for value in ends[0]):
            return None
        groups = sampler.groups(count, *(models := list(map(self.tabulate, ends))))
        return (sampler, groups, models) if count >= _LEAST_SHARING * len(groups) else None

    def log_weight(
        self,
        rng: Generator,
        start: Params,
        end: Params,
        moves: int,
        size: Size,
        effort: Effort,
        stand_in: Array | None = None,
    ) -> float | None:
        """Each replicate gets a fresh trial in place of each move along a bridge."""
        if not (shared := self._shared(size, start, end)):
            return None
        sampler, groups, models = shared
        if not (pairs := sampler.pairs(groups, *models)):
            return None
        effort.draws += stand_in is None
        labels = self.labels_of(
            self.draw(rng, start, size, effort) if stand_in is None else stand_in
        )
        return sum(
            sampler.log_ratio(rng, *plans, labels[members], moves, effort)
            for members, plans in zip(groups, pairs, strict=True)
        )

    def has_controls(self, params: Params, size: Size) -> bool:
        if not (shared := self._shared(size, params)):
            return False
        return len(shared[1]) * controls.statistic_count(shared[0]) ** 2 <= _MOST_CONTROLS

    def information(
        self, rng: Generator, params: Params, size: Size, nearby: Iterable[Params], each: int
    ) -> Information | None:
        if not (shared := self._shared(size, params)):
            return None
        sampler, groups, [model] = shared
        rows = [sampler.row(model, members[0]) for members in groups]
        if not all(row.is_precise for row in rows):
            return None

        def coefficients(model: Pairwise) -> list[Array]:
            return [controls.natural(sampler, sampler.row(model, m[0]).network) for m in groups]

        here = np.array(coefficients(model))
        changes = np.stack([coefficients(self.tabulate(there)) - here for there in nearby], axis=1)
        total, fitted, m = 0.0, {}, len(self.inside.edges)
        for members, row, change in zip(groups, rows, changes, strict=True):
            covariance, B = controls.fit(rng, sampler, row, prefer_bound(row), each)
            fitted[int(members[0])] = prefer_bound(row), B
            by_site = change[:, m:].reshape(len(change), self.inside.n, -1)
            mean = by_site.sum(axis=2) / np.sqrt(sampler.counts)
            walls = change[:, m:] @ change[:, m:].T - mean @ mean.T
            total += len(members) * (change @ covariance @ change.T) + _WALL * walls
        return Information(np.asarray(total), fitted, all(map(are_sound, rows)))

    def controlled_gradient(
        self,
        rng: Generator,
        params: Params,
        size: Size,
        moves: int,
        fitted: Controls,
        effort: Effort,
    ) -> Params | None:
        if not (shared := self._shared(size, params)):
            return None
        sampler, groups, [model] = shared
        pairs = np.empty((len(groups), len(self.inside.edges)))
        shares, group = (
            np.empty((len(groups), *sampler.scores.shape)),
            np.empty(math.prod(size), int),
        )
        for k, members in enumerate(groups):
            row, own = sampler.row(model, members[0]), fitted.get(int(members[0]), fitted[0])
            if not row.is_precise:
                return None
            count, group[members] = int(_FORCE_SHARE * moves * len(members)), k
            pairs[k], shares[k] = controls.mean(rng, sampler, row, count, own, effort)
        if model.rows == 1:
            return self.by_parameter(len(group) * pairs, len(group) * shares, params)
        return self.by_parameter(pairs[group], shares[group], params)
