"""The look-ahead sampler, for fields whose pair terms are products of scores."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.compiled.vectors import LANES
from pymc_exchange.families.fields import sharing
from pymc_exchange.families.fields.look_ahead import moments, person_moments, ratio, rejection
from pymc_exchange.families.fields.look_ahead.cohorts import Cohort, cohorts
from pymc_exchange.families.fields.look_ahead.rare import allow_for_rare_labels
from pymc_exchange.families.fields.look_ahead.row_by_row import accept_by_row
from pymc_exchange.families.fields.look_ahead.rows import Row, Rows
from pymc_exchange.families.fields.look_ahead.slices import find_slices, log_total
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.families.fields.sharing import Division, Parts
from pymc_exchange.families.sampler import Declined, Trials
from pymc_exchange.families.sparse import sparse_rows
from pymc_exchange.types import Array, Data, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.fields.base import PairwiseField

#: The most sites of any graph, and of one whose sites have fewer neighbours than the third.
_MOST_SITES, _MOST_IF_SPARSE, _SPARSE = 1024, 128, 12
#: Plans pay for themselves in a ratio or a gradient if this many replicates share them.
_LEAST_SHARING = 8
#: The default budget of a draw: in nominal nanoseconds, and at least so many trials a replicate.
_BUDGET, _LEAST_TRIALS = 2e9, 1000
#: In sets of plans: the cost of finding slices, and of a bound. In trials: a gradient's trial.
_FINDING, _BOUNDING, _DESCRIBING = 3.0, 1.5, 2.0
#: Slices from tuning may be out of date if they accept less than this share of their trials.
_STALE = 0.02
#: The trials for each replicate that a small group makes with another's slices, before its own.
_BORROWING = 100
#: Up to so many small groups find their own. More borrow, with so many entries of J held at once.
_FEW_ROWS, _MOST_ENTRIES = 4, 2**21
#: A field of a trial's own multiplies its cost by the first, and an information's trials by the
#: second, since each person's own parameters learn only from theirs.
_OWN_FIELD, _FOR_FIELDS = 1.5, 2
#: Below this share of accepted trials, one part of a posterior may be in reach and another not.
_RARELY = 0.003
#: A pilot cannot tell a lower acceptance than this from 0.
_UNSEEN = 5e-7
#: The trials for a rough log Z, for each replicate and at most.
_EACH_FOR_Z, _MOST_FOR_Z = 8, 2**17
#: An information matrix for fewer statistics than the first is cheap, so it takes as many trials as
#: for that many. One with more rows than the second would not fit in memory.
_LEAST_STATISTICS, _MOST_STATISTICS = 1500, 6000


class Rejection(FieldSampler["PairwiseField"], Trials):
    """Draws by rejection, and uses its trials for ratios and gradients too.

    Replicates that differ by a field at most form a group, which is split into cohorts if those
    fields are far apart. It learns the cohorts, and each one's slices under its first replicate.
    Where it has learnt none, it finds them from the parameters.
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

    @property
    def trials(self) -> Trials | None:  # type: ignore[override]
        return self if self.replicates >= _LEAST_SHARING else None

    @property
    def unit_cost(self) -> float:
        return _DESCRIBING * self.replicates * self.rows.trial_cost

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.family.inside, self.family.scores, self.family.counts)

    def _divide(self, *ends: Params) -> Division:
        return sharing.divide(self.family, self.replicates, *ends)

    def _shared(self, *ends: Params) -> Division | None:
        """Return the replicates in groups, if those are large and have many parameters."""
        if all(np.shape(value)[1:2] in ((), (1,)) for value in ends[0]):
            return None
        division = self._divide(*ends)
        return division if self.replicates >= _LEAST_SHARING * len(division.groups) else None

    def _cohorts(self, parts: Parts, *groups: Array) -> list[Array]:
        """Split groups as tuning did, if their replicates have fields."""
        if not len(parts.fields) or (keys := self.learnt.get("cohorts")) is None:
            return list(groups)
        return [own for members in groups for own in sharing.split(members, keys[members])]

    def _new_cohorts(self, parts: Parts, groups: list[Array]) -> list[Cohort]:
        row_of = partial(self.rows.at, parts)
        return [cohort for members in groups for cohort in cohorts(members, row_of)]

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
        shares = []
        for members in self._cohorts(parts, *groups)[:8]:
            share = self._row_for_draws(parts, members).acceptance
            if len(parts.fields) and share < (least := self.rows.trial_cost / self.rows.row_cost):
                share = min(self.rows.at(parts, members[:1]).acceptance, least)
            shares.append(share)
        return min(shares)

    def _plans_cost(self, groups: int) -> float:
        """Return the cost of the bounds for so many groups, of which small ones share slices."""
        if groups > 1 and self.replicates < _LEAST_SHARING * groups:
            return self.rows.plans_cost * (_BOUNDING + _FINDING) + self.rows.row_cost * groups
        return self.rows.plans_cost * groups * (_BOUNDING + (0 if self.learnt else _FINDING))

    def cost(self, params: Params, limit: float) -> float:
        for_plans, for_trials = self._plans_cost(1), self.replicates * self.rows.trial_cost
        if for_plans + for_trials > limit:
            return for_plans + for_trials
        groups, [parts], _ = self._divide(params)
        for_plans = self._plans_cost(len(groups))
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
        small = [members for members in groups if len(members) < _LEAST_SHARING]
        if len(small) > _FEW_ROWS:
            groups = [members for members in groups if len(members) >= _LEAST_SHARING]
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
            len(members) < _LEAST_SHARING
            or not (row := self._row_for_draws(parts, members)).is_precise
        ):
            return members
        own, most = labels[members], min(each / 2, self.rows.row_cost / self.rows.trial_cost)
        left, made = rejection.accept_each(rng, row.bound, own, int(most))
        labels[members] = own
        self._count(_OWN_FIELD * made, _BOUNDING * self.rows.plans_cost)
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
            "or give approximate='auto' to the distribution."
        )

    def serves(self, params: Params) -> bool:
        return self._shared(params) is not None

    def adapt(self, params: Params) -> bool:
        if not (shared := self._shared(params)):
            return False
        groups, [parts], _ = shared
        found, keys = self._new_cohorts(parts, groups), np.empty(self.replicates, int)
        if not all(cohort.row.is_sound for cohort in found):
            return False
        for k, (members, row, _) in enumerate(found):
            self.learnt[int(members[0])], keys[members] = row.tested_slices(), k
        if len(parts.fields):
            self.learnt["cohorts"] = keys
        return True

    def rough_log_z(self, params: Params) -> float | None:
        if not (shared := self._shared(params)):
            return None
        groups, [parts], _ = shared
        total = parts.constant
        for members, row, _ in self._new_cohorts(parts, groups):
            count = min(_EACH_FOR_Z * max(len(members), 256), _MOST_FOR_Z)
            if (log_z := row.log_z(count)) is None:
                return None
            total += len(members) * (log_z + self.rows.offset(row.network))
        return total

    def log_weight(
        self, rng: Generator, draw: Callable[[], Array], start: Params, end: Params, trials: int
    ) -> float | None:
        if not (shared := self._shared(start, end)):
            return None
        groups, (here, there), _ = shared
        groups = self._cohorts(here, *groups)
        pairs = [self._ends(members, here, there) for members in groups]
        if not all(row.is_sound for pair in pairs for row in pair):
            return None
        labels, total = self.family.labels_of(draw()), there.constant - here.constant
        for members, (first, second) in zip(groups, pairs, strict=True):
            plans = first.evenest, second.evenest
            total += ratio.log_ratio(rng, *plans, self.rows.scores, labels[members], trials)
            rise = self.rows.offset(second.network) - self.rows.offset(first.network)
            total += len(members) * rise
        each = 2 * self.replicates * (_OWN_FIELD if len(here.fields) else 1)
        self._count((trials + 2) * each, self._plans_cost(len(groups)))
        self.effort.bridge_cost += trials * each * self.rows.trial_cost
        return total

    def _ends(self, members: Array, start: Parts, end: Parts) -> tuple[Row, Row]:
        """Return a group's rows at both ends of a move. A move and its reverse get the same."""
        slices = self.learnt.get(int(members[0]))
        if slices is None:  # Slices in common let the noise cancel.
            a, b = (self.rows.network(parts, members) for parts in (start, end))
            J, table, fields = (a.J + b.J) / 2, (a.table + b.table) / 2, (a.fields + b.fields) / 2
            slices = find_slices(a._replace(J=J, table=table, fields=fields))
        return self.rows.at(start, members, slices), self.rows.at(end, members, slices)

    def mean_gradient(self, rng: Generator, params: Params, sweeps: int) -> Params | None:
        if not self.learnt or not (shared := self._shared(params)):
            return None
        (groups, [parts], _), (i, j), c = shared, self.rows.edges, self.rows.centres
        groups = self._cohorts(parts, *groups)
        pairs = np.empty((len(groups), len(i)))
        shares = np.empty((len(groups), *self.rows.scores.shape))
        group, scores = np.empty(self.replicates, int), np.empty(parts.fields.shape)
        for k, members in enumerate(groups):
            if not (mean := self._row(parts, members).mean(rng, sweeps * len(members))):
                return None
            products, shares[k], cost = mean.products, mean.labels, _DESCRIBING
            if mean.scores is not None:
                scores[members], cost = mean.scores + c, _DESCRIBING * _OWN_FIELD
            self._count(cost * mean.trials, 3 * self.rows.plans_cost)
            s = (shares[k] * self.rows.scores).sum(axis=1)
            pairs[k], group[members] = products[i, j] + c[i] * s[j] + (s[i] + c[i]) * c[j], k
        return sharing.by_parameter(self.family, params, parts, group, (pairs, shares, scores))

    def changes(self, params: Params, nearby: Iterable[Params]) -> scipy.sparse.csr_array:
        """Return the changes of each group's coefficients, and then of any fields."""
        groups, _, way = self._divide(params)

        def coefficients(params: Params) -> Array:
            (model, fields, _), rows = way(self.family, params), self.rows
            own = (rows.coefficients(rows.network(Parts(model), members)) for members in groups)
            return np.concatenate([*own, fields.ravel()])

        here = coefficients(params)
        return sparse_rows(coefficients(there) - here for there in nearby)

    def information(
        self, rng: Generator, params: Params, changes: scipy.sparse.csr_array, each: int, y: Data
    ) -> Array | None:
        if not self.learnt or not (shared := self._shared(params)):
            return None
        (groups, [parts], _), (n, q), d = shared, self.rows.scores.shape, changes.shape[0]
        p = (changes.shape[1] - parts.fields.size) // len(groups)
        if max(d, p) > _MOST_STATISTICS:
            return None
        of_fields = changes[:, p * len(groups) :]
        moved = np.flatnonzero(np.diff(of_fields.indptr))  # the changes that move a field
        of_fields, total = of_fields[moved].tocsc(), np.zeros((d, d))
        count = each * max(p, _LEAST_STATISTICS)
        for k, group in enumerate(groups):
            own = np.zeros((len(moved) + p,) * 2)
            for members in self._cohorts(parts, group):
                if not (row := self._row(parts, members)).is_sound:
                    return None
                plans = rng, row.network, row.evenest, self.rows.edges
                if len(parts.fields):
                    theirs = of_fields[:, (n * members[:, None] + np.arange(n)).ravel()]
                    share = _FOR_FIELDS * count * len(members) // len(group)
                    own += person_moments.covariance(*plans, theirs, share)
                else:
                    own += len(members) * moments.covariance(*plans, count)
            labels = None if y is None else self.family.labels_of(y)[group]
            allow_for_rare_labels(own, self.rows.counts, q, labels)
            itself = scipy.sparse.eye_array(d, format="csc")[:, moved]
            change = scipy.sparse.hstack([itself, changes[:, k * p : (k + 1) * p]], format="csr")
            total += change @ (change @ own).T
        return total
