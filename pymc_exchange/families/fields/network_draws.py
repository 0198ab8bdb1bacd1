"""The look-ahead sampler's exact draws, for fields whose pair terms are products of scores."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.compiled.vectors import LANES
from pymc_exchange.families.fields import sharing
from pymc_exchange.families.fields.look_ahead import rejection
from pymc_exchange.families.fields.look_ahead.row_by_row import accept_by_row
from pymc_exchange.families.fields.look_ahead.rows import Row, Rows
from pymc_exchange.families.fields.look_ahead.slices import log_total
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.families.fields.sharing import Division, Parts
from pymc_exchange.families.sampler import Declined
from pymc_exchange.types import Array, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.fields.base import PairwiseField

#: The most sites of any graph, and of one whose sites have fewer neighbours than the third.
_MOST_SITES, _MOST_IF_SPARSE, _SPARSE = 1024, 128, 12
#: Plans pay for themselves in a ratio or a gradient if this many replicates share them.
LEAST_SHARING = 8
#: The default budget of a draw: in nominal nanoseconds, and at least so many trials a replicate.
_BUDGET, _LEAST_TRIALS = 2e9, 1000
#: In sets of plans: the cost of finding slices, and of a bound.
_FINDING, _BOUNDING = 3.0, 1.5
#: A field of a trial's own multiplies its cost by this.
OWN_FIELD = 1.5
#: Slices from tuning may be out of date if they accept less than this share of their trials.
_STALE = 0.02
#: The trials for each replicate that a small group makes with another's slices, before its own.
_BORROWING = 100
#: Up to so many small groups find their own. More borrow, with so many entries of J held at once.
_FEW_ROWS, _MOST_ENTRIES = 4, 2**21
#: Below this share of accepted trials, one part of a posterior may be in reach and another not.
_RARELY = 0.003
#: A pilot cannot tell a lower acceptance than this from 0.
_UNSEEN = 5e-7


class LookAhead(FieldSampler["PairwiseField"]):
    """Draws by rejection.

    Replicates that differ by a field at most form a group, which is split into cohorts if those
    fields are far apart. It may have learnt the cohorts, and each one's slices under its first
    replicate. Where it has learnt none, it finds slices from the parameters.
    """

    @staticmethod
    def why_impossible(family: "PairwiseField") -> str | None:
        if family.inside.n <= _MOST_SITES:
            return None
        return f"needs at most {_MOST_SITES} sites, but the graph has {family.inside.n}"

    @classmethod
    def suits(cls, family: "PairwiseField") -> bool:
        """Return whether the graph is small or dense enough.

        Acceptance falls with each site, so a large sparse graph is for bounding chains.
        """
        is_sparse = 2 * len(family.inside.edges) < _SPARSE * family.inside.n
        return family.inside.n <= (_MOST_IF_SPARSE if is_sparse else _MOST_SITES)

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.family.inside, self.family.scores, self.family.counts)

    def _divide(self, *ends: Params) -> Division:
        return sharing.divide(self.family, self.replicates, *ends)

    def _cohorts(self, parts: Parts, *groups: Array) -> list[Array]:
        """Split groups as tuning did, if their replicates have fields."""
        if not len(parts.fields) or (keys := self.learnt.get("cohorts")) is None:
            return list(groups)
        return [own for members in groups for own in sharing.split(members, keys[members])]

    def _row(self, parts: Parts, members: Array) -> Row:
        return self.rows.at(parts, members, self.learnt.get(int(members[0])))

    def _row_for_draws(self, parts: Parts, members: Array) -> Row:
        row = self._row(parts, members)
        if not (self.learnt and row.is_precise and row.acceptance < _STALE):
            return row
        return min(row, self.rows.at(parts, members), key=lambda own: log_total(own.bound))

    def _acceptance(self, parts: Parts, groups: list[Array]) -> float:
        """Estimate the share of trials that are accepted, in the worst of the first few groups.

        Where fields leave next to nothing, their people get plans of their own.
        """
        shares, are_large = [], self.replicates >= LEAST_SHARING * len(groups)
        for members in self._cohorts(parts, *groups[: 8 if are_large else 2]):
            share = self._row_for_draws(parts, members).acceptance
            if len(parts.fields) and share < (least := self.rows.trial_cost / self.rows.row_cost):
                share = min(self.rows.at(parts, members[:1]).acceptance, least)
            shares.append(share)
        return min(shares)

    def _plans_cost(self, groups: int) -> float:
        """Return the cost of the bounds for so many groups, of which small ones share slices."""
        if groups > 1 and self.replicates < LEAST_SHARING * groups:
            return self.rows.plans_cost * (_BOUNDING + _FINDING) + self.rows.row_cost * groups
        return self.rows.plans_cost * groups * (_BOUNDING + (0 if self.learnt else _FINDING))

    def cost(self, params: Params, limit: float) -> float:
        for_plans, for_trials = self._plans_cost(1), self.replicates * self.rows.trial_cost
        if for_plans + for_trials > limit:
            return for_plans + for_trials
        groups, [parts], _ = self._divide(params)
        for_plans = self._plans_cost(len(groups))
        for_trials *= OWN_FIELD if len(parts.fields) else 1
        if for_plans + for_trials > limit:
            return for_plans + for_trials
        return for_plans + for_trials / min(max(self._acceptance(parts, groups), _UNSEEN), 1.0)

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        """Draw by rejection: with shared plans, then with borrowed slices, then with a row's own.

        What is accepted does not depend on how long it took, so each way may give up at any time.
        """
        family, (groups, [parts], _) = self.family, self._divide(params)
        usual = max(_BUDGET / self.rows.trial_cost / self.replicates, _LEAST_TRIALS)
        each = family.max_sweeps or usual * budget_share
        labels = np.empty((self.replicates, family.inside.n), np.int8)
        unused = 0 if len(groups) == 1 else each * len(labels) / 2  # Groups help each other out.
        if len(parts.fields):
            groups = self._cohorts(parts, *groups)
            left = np.concatenate([self._with_fields(rng, parts, g, labels, each) for g in groups])
            parts = Parts(family.tabulate(params)) if len(left) else parts
            groups = sharing.alike(parts.model, left) if len(left) else []
        small = [members for members in groups if len(members) < LEAST_SHARING]
        if len(small) > _FEW_ROWS:
            groups = [members for members in groups if len(members) >= LEAST_SHARING]
            groups += self._row_by_row(rng, parts, small, labels, int(min(_BORROWING, each / 2)))
        for members in groups:
            own, most = labels[members], int(unused + each * len(members))
            row = self._row_for_draws(parts, members)
            found, made = rejection.accept(rng, row.bound, own, most) if row.is_precise else (0, 0)
            self._count(made, _BOUNDING * self.rows.plans_cost)
            if found < len(members):
                raise Declined(family.out_of_reach(int(family.max_sweeps or usual), params))
            labels[members], unused = own, most - made
        return family.as_field(family.values_of(labels), self.size)

    def _with_fields(
        self, rng: Generator, parts: Parts, members: Array, labels: Array, each: float
    ) -> Array:
        """Draw a cohort's labels, until plans of their own are cheaper. Return who is left."""
        if (
            len(members) < LEAST_SHARING
            or not (row := self._row_for_draws(parts, members)).is_precise
        ):
            return members
        own, most = labels[members], min(each / 2, self.rows.row_cost / self.rows.trial_cost)
        left, made = rejection.accept_each(rng, row.bound, own, int(most))
        labels[members] = own
        self._count(OWN_FIELD * made, _BOUNDING * self.rows.plans_cost)
        return members[left]

    def _row_by_row(
        self, rng: Generator, parts: Parts, groups: list[Array], labels: Array, most: int
    ) -> list[Array]:
        """Draw small groups' labels with the slices of the first. Return what is left of them."""
        lender, left = self._row(parts, groups[0]), []
        if not lender.is_precise:
            return groups
        step = max(_MOST_ENTRIES // labels.shape[1] ** 2, 1)
        for some in (groups[first : first + step] for first in range(0, len(groups), step)):
            networks, is_precise = self.rows.stacked(parts.model, np.array([g[0] for g in some]))
            starts, everyone = np.cumsum([0, *map(len, some)]), np.concatenate(some)
            own, slices = labels[everyone], lender.slices
            found, made = accept_by_row(
                networks, slices.cut, slices.moments, starts, own, most * is_precise, new_seed(rng)
            )
            labels[everyone] = own
            left += [g[count:] for g, count in zip(some, found, strict=True) if count < len(g)]
            self._count(LANES * made, len(some) * self.rows.row_cost)
        return left

    def _count(self, trials: float, for_plans: float) -> None:
        work = int(trials) * self.family.inside.n
        self.effort.add(work, for_plans + trials * self.rows.trial_cost)

    def why_slow(self, params: Params) -> str | None:
        groups, [parts], _ = self._divide(params)
        share = self._acceptance(parts, groups)
        if share > _RARELY:
            return None
        return (
            f"Rejection accepts under 1 trial in {0.5 / max(share, _UNSEEN):,.0f}, as happens with "
            "few rows, many items and wide priors. Use a tighter prior on J, such as an sd of 0.1, "
            "or give approximate='auto' to the distribution or to an ExchangeStep."
        )
