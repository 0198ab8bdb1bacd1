"""The look-ahead sampler, for fields whose pair terms are products of scores."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from pymc_exchange.families.fields.look_ahead import moments, ratio, rejection
from pymc_exchange.families.fields.look_ahead.rare import allow_for_rare_labels
from pymc_exchange.families.fields.look_ahead.rows import Row, Rows
from pymc_exchange.families.fields.look_ahead.slices import find_slices, log_total
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.families.fields.site_by_site import Pairwise, alike_rows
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

    Replicates with the same parameters form a group. It learns each group's slices, under the
    group's first replicate. Where it has learnt none, it finds them from the parameters.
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

    def _groups(self, *models: Pairwise) -> list[Array]:
        """Return the replicates that share their parameters in all the models."""
        if all(model.rows == 1 for model in models):
            return [np.arange(self.replicates)]
        firsts = [np.resize(alike_rows(*model[:2]), self.replicates) for model in models]
        keys = self.replicates ** np.arange(len(models)) @ firsts
        order = np.argsort(keys, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)

    def _shared(self, *ends: Params) -> tuple[list[Array], list[Pairwise]] | None:
        """Return the replicates in groups, if those are large and have many parameters."""
        if all(np.shape(value)[1:2] in ((), (1,)) for value in ends[0]):
            return None
        models = list(map(self.family.tabulate, ends))
        groups = self._groups(*models)
        return (groups, models) if self.replicates >= _LEAST_SHARING * len(groups) else None

    def _row(self, model: Pairwise, members: Array) -> Row:
        return self.rows.at(model, members[0], self.learnt.get(int(members[0])))

    def _row_for_draws(self, model: Pairwise, members: Array) -> Row:
        row = self._row(model, members)
        if not (self.learnt and row.is_precise and row.acceptance < _STALE):
            return row
        return min(row, self.rows.at(model, members[0]), key=lambda own: log_total(own.bound))

    def _acceptance(self, model: Pairwise) -> float:
        """Estimate the share of trials that are accepted, in the worst of the first few groups."""
        return min(
            self._row_for_draws(model, group).acceptance for group in self._groups(model)[:8]
        )

    def _plans_cost(self, groups: int) -> float:
        """Return the cost of the bounds for so many groups, of which small ones share slices."""
        are_large = self.replicates >= _LEAST_SHARING * groups
        finding = 0 if self.learnt else (groups if are_large else 1)
        return self.rows.plans_cost * (_BOUNDING * groups + _FINDING * finding)

    def cost(self, params: Params, limit: float) -> float:
        for_plans, for_trials = self._plans_cost(1), self.replicates * self.rows.trial_cost
        if for_plans + for_trials > limit:
            return for_plans + for_trials
        model = self.family.tabulate(params)
        for_plans = self._plans_cost(len(self._groups(model)))
        if for_plans + for_trials > limit:
            return for_plans + for_trials
        return for_plans + for_trials / min(max(self._acceptance(model), _UNSEEN), 1.0)

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        """Draw each group by rejection.

        What is accepted does not depend on how long it took, so this may decline at any time.
        """
        family, model = self.family, self.family.tabulate(params)
        usual = max(_BUDGET / self.rows.trial_cost / self.replicates, _LEAST_TRIALS)
        each, groups = family.max_sweeps or usual * budget_share, self._groups(model)
        labels = np.empty((self.replicates, family.inside.n), np.int8)
        unused = 0 if len(groups) == 1 else each * len(labels) / 2  # Groups help each other out.
        slices = None
        for members in groups:
            own, found, left = labels[members], 0, int(unused + each * len(members))
            if slices and len(members) < _LEAST_SHARING:  # The last group's may well do.
                most = min(_BORROWING * len(members), left // 2)
                found, made = self._accept(rng, self.rows.at(model, members[0], slices), own, most)
                left -= made
            if found < len(members):
                row = self._row_for_draws(model, members)
                more, made = self._accept(rng, row, own[found:], left)
                if found + more < len(members):
                    raise Declined(family.out_of_reach(int(family.max_sweeps or usual), params))
                slices, left = row.slices, left - made
            labels[members], unused = own, left
        return family.as_field(family.values_of(labels), self.size)

    def _accept(self, rng: Generator, row: Row, draws: Array, most: int) -> tuple[int, int]:
        if not row.is_precise:
            return 0, 0
        found, made = rejection.accept(rng, row.bound, draws, most)
        self._count(made, _BOUNDING * self.rows.plans_cost)
        return found, made

    def _count(self, trials: float, for_plans: float) -> None:
        work = int(trials) * self.family.inside.n
        self.effort.add(work, for_plans + trials * self.rows.trial_cost)

    def why_slow(self, params: Params) -> str | None:
        share = self._acceptance(self.family.tabulate(params))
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
        groups, [model] = shared
        rows = [self.rows.at(model, members[0]) for members in groups]
        if not all(row.is_sound for row in rows):
            return False
        for members, row in zip(groups, rows, strict=True):
            self.learnt[int(members[0])] = row.tested_slices()
        return True

    def rough_log_z(self, params: Params) -> float | None:
        if not (shared := self._shared(params)):
            return None
        (groups, [model]), total = shared, 0.0
        for members in groups:
            row = self.rows.at(model, members[0])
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
        groups, models = shared
        pairs = [self._ends(members, *models) for members in groups]
        if not all(row.is_sound for pair in pairs for row in pair):
            return None
        labels, total = self.family.labels_of(draw()), 0.0
        for members, (first, second) in zip(groups, pairs, strict=True):
            plans = first.evenest, second.evenest
            total += ratio.log_ratio(rng, *plans, self.rows.scores, labels[members], trials)
            rise = self.rows.offset(second.network) - self.rows.offset(first.network)
            total += len(members) * rise
        self._count(2 * (trials + 2) * self.replicates, self._plans_cost(len(groups)))
        self.effort.bridge_cost += 2 * trials * self.replicates * self.rows.trial_cost
        return total

    def _ends(self, members: Array, start: Pairwise, end: Pairwise) -> tuple[Row, Row]:
        """Return a group's rows at both ends of a move. A move and its reverse get the same."""
        slices = self.learnt.get(int(members[0]))
        if slices is None:  # Slices in common let the noise cancel.
            a, b = (self.rows.network(model, members[0]) for model in (start, end))
            slices = find_slices(a._replace(J=(a.J + b.J) / 2, table=(a.table + b.table) / 2))
        return self.rows.at(start, members[0], slices), self.rows.at(end, members[0], slices)

    def mean_gradient(self, rng: Generator, params: Params, sweeps: int) -> Params | None:
        if not self.learnt or not (shared := self._shared(params)):
            return None
        (groups, [model]), (i, j), c = shared, self.rows.edges, self.rows.centres
        pairs = np.empty((len(groups), len(i)))
        shares = np.empty((len(groups), *self.rows.scores.shape))
        group = np.empty(self.replicates, int)
        for k, members in enumerate(groups):
            if not (mean := self._row(model, members).mean(rng, sweeps * len(members))):
                return None
            products, shares[k] = mean.products, mean.labels
            self._count(_DESCRIBING * mean.trials, 3 * self.rows.plans_cost)
            s = (shares[k] * self.rows.scores).sum(axis=1)
            pairs[k], group[members] = products[i, j] + c[i] * s[j] + (s[i] + c[i]) * c[j], k
        if model.rows == 1:
            return self.family.by_parameter(len(group) * pairs, len(group) * shares, params)
        return self.family.by_parameter(pairs[group], shares[group], params)

    def changes(self, params: Params, nearby: Iterable[Params]) -> scipy.sparse.csr_array:
        firsts = [members[0] for members in self._groups(self.family.tabulate(params))]

        def coefficients(params: Params) -> Array:
            model, rows = self.family.tabulate(params), self.rows
            return np.concatenate([rows.coefficients(rows.network(model, r)) for r in firsts])

        here = coefficients(params)
        return sparse_rows(coefficients(there) - here for there in nearby)

    def information(
        self, rng: Generator, params: Params, changes: scipy.sparse.csr_array, each: int, y: Data
    ) -> Array | None:
        if not self.learnt or not (shared := self._shared(params)):
            return None
        (groups, [model]), q = shared, self.rows.scores.shape[1]
        d, p = changes.shape[0], changes.shape[1] // len(groups)
        if max(d, p) > _MOST_STATISTICS:
            return None
        total, count = np.zeros((d, d)), each * max(p, _LEAST_STATISTICS)
        for k, members in enumerate(groups):
            row = self._row(model, members)
            if not row.is_sound:
                return None
            own = moments.covariance(rng, row.network, row.evenest, self.rows.edges, count)
            own *= len(members)
            labels = None if y is None else self.family.labels_of(y)[members]
            allow_for_rare_labels(own, self.rows.counts, q, labels)
            change = changes[:, k * p : (k + 1) * p]
            total += change @ (change @ own).T
        return total
