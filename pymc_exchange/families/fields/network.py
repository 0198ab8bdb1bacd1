"""The look-ahead sampler, for fields whose pair terms are products of scores."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_exchange.families.fields.look_ahead import controls
from pymc_exchange.families.fields.look_ahead.sampler import (
    MOST_SITES,
    LookAhead,
    are_sound,
    prefer_bound,
)
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.families.sampler import Declined, Trials
from pymc_exchange.types import Array, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.fields.base import PairwiseField

#: A plan pays for itself in a ratio or a gradient if this many replicates share it.
_LEAST_SHARING = 8
#: The entries of all the groups' regressions, at four bytes each.
_MOST_ENTRIES = 2**25
#: A gradient's trials are dearer than a ratio's, and this share of them balances the two noises.
_GRADIENT_SHARE = 0.75
#: The trials for each statistic in an information matrix: on the way to the posterior, and at last.
_ROUGH, _FINE = 6, 30
#: Below this share of accepted trials, one part of a posterior may be in reach and another not.
_RARELY = 0.003
#: A pilot cannot tell a lower acceptance than this from 0.
_UNSEEN = 5e-7
#: Made-up replicates with each label. They stand for the wall that a rare label's likelihood has
#: on one side, of which the curvature elsewhere says nothing.
_WALL = 0.5


class Rejection(FieldSampler["PairwiseField"], Trials):
    """Draws by rejection, and uses its trials for ratios and gradients too.

    It learns a regression on control variates for each group of replicates.
    """

    @staticmethod
    def why_impossible(family: "PairwiseField") -> str | None:
        if family.inside.n <= MOST_SITES:
            return None
        return f"needs at most {MOST_SITES} sites, but the graph has {family.inside.n}"

    @classmethod
    def suits(cls, family: "PairwiseField") -> bool:
        return LookAhead.suits(family.inside)

    @property
    def trials(self) -> Trials | None:  # type: ignore[override]
        return self if self.replicates >= _LEAST_SHARING else None

    @cached_property
    def look_ahead(self) -> LookAhead:
        family = self.family
        return LookAhead(family.inside, family.scores, family.counts, family.max_sweeps)

    def cost(self, params: Params, limit: float) -> float:
        sampler = self.look_ahead
        for_plans, for_trials = sampler.row_cost, self.replicates * sampler.trial_cost
        if for_plans + for_trials > limit:
            return for_plans + for_trials
        model = self.family.tabulate(params)
        for_plans *= len(sampler.groups(self.replicates, model))
        if for_plans + for_trials > limit:
            return for_plans + for_trials
        return for_plans + for_trials / min(max(sampler.acceptance(model), _UNSEEN), 1.0)

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        family, sampler = self.family, self.look_ahead
        labels = np.empty((self.replicates, family.inside.n), np.int8)
        if not sampler.draw(rng, family.tabulate(params), labels, self.effort, budget_share):
            raise Declined(family.out_of_reach(int(sampler.budget(self.replicates, 1.0)), params))
        return family.as_field(family.values_of(labels), self.size)

    def why_slow(self, params: Params) -> str | None:
        share = self.look_ahead.acceptance(self.family.tabulate(params))
        if share > _RARELY:
            return None
        return (
            f"Rejection accepts under 1 trial in {0.5 / max(share, _UNSEEN):,.0f}, as happens with "
            "few rows, many items and wide priors. Use a tighter prior on J, such as an sd of 0.1, "
            "or give approximate='auto' to the distribution."
        )

    def _shared(self, *ends: Params) -> tuple[list[Array], list[Pairwise]] | None:
        """Return the replicates in groups, if those are large and have many parameters."""
        if all(np.shape(value)[1:2] in ((), (1,)) for value in ends[0]):
            return None
        models = list(map(self.family.tabulate, ends))
        groups = self.look_ahead.groups(self.replicates, *models)
        return (groups, models) if self.replicates >= _LEAST_SHARING * len(groups) else None

    def log_weight(
        self, rng: Generator, draw: Callable[[], Array], start: Params, end: Params, trials: int
    ) -> float | None:
        if not (shared := self._shared(start, end)):
            return None
        (groups, models), sampler = shared, self.look_ahead
        if not (pairs := sampler.pairs(groups, *models)):
            return None
        labels = self.family.labels_of(draw())
        return sum(
            sampler.log_ratio(rng, *plans, labels[members], trials, self.effort)
            for members, plans in zip(groups, pairs, strict=True)
        )

    def serves(self, params: Params) -> bool:
        if not (shared := self._shared(params)):
            return False
        return len(shared[0]) * controls.statistic_count(self.look_ahead) ** 2 <= _MOST_ENTRIES

    def information(
        self, rng: Generator, params: Params, nearby: Iterable[Params], is_last: bool
    ) -> Array | None:
        if not (shared := self._shared(params)):
            return None
        (groups, [model]), sampler, graph = shared, self.look_ahead, self.family.inside
        rows = [sampler.row(model, members[0]) for members in groups]
        if not all(row.is_precise for row in rows):
            return None

        def coefficients(params: Params) -> list[Array]:
            model = self.family.tabulate(params)
            return [controls.natural(sampler, sampler.row(model, m[0]).network) for m in groups]

        here = np.array(coefficients(params))
        changes = np.stack([coefficients(there) - here for there in nearby], axis=1)
        total, m, each = 0.0, len(graph.edges), _FINE if is_last else _ROUGH
        for members, row, change in zip(groups, rows, changes, strict=True):
            covariance, B = controls.fit(rng, sampler, row, prefer_bound(row), each)
            self.learnt[int(members[0])] = prefer_bound(row), B
            by_site = change[:, m:].reshape(len(change), graph.n, -1)
            mean = by_site.sum(axis=2) / np.sqrt(sampler.counts)
            walls = change[:, m:] @ change[:, m:].T - mean @ mean.T
            total += len(members) * (change @ covariance @ change.T) + _WALL * walls
        if is_last and not all(map(are_sound, rows)):  # Sweeps give the better gradient then.
            self.learnt.clear()
        return np.asarray(total)

    def mean_gradient(self, rng: Generator, params: Params, sweeps: int) -> Params | None:
        if not self.learnt or not (shared := self._shared(params)):
            return None
        (groups, [model]), sampler, family = shared, self.look_ahead, self.family
        pairs = np.empty((len(groups), len(family.inside.edges)))
        shares = np.empty((len(groups), *sampler.scores.shape))
        group = np.empty(self.replicates, int)
        for k, members in enumerate(groups):
            row = sampler.row(model, members[0])
            if not row.is_precise:
                return None
            fitted = self.learnt.get(int(members[0]), self.learnt[0])
            count, group[members] = int(_GRADIENT_SHARE * sweeps * len(members)), k
            pairs[k], shares[k] = controls.mean(rng, sampler, row, count, fitted, self.effort)
        if model.rows == 1:
            return family.by_parameter(len(group) * pairs, len(group) * shares, params)
        return family.by_parameter(pairs[group], shares[group], params)
