"""What the look-ahead sampler's trials estimate: ratios, gradients and the information."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import scipy.sparse

from pymc_exchange.families.fields import sharing
from pymc_exchange.families.fields.look_ahead import moments, person_moments, ratio
from pymc_exchange.families.fields.look_ahead.cohorts import Cohort, cohorts
from pymc_exchange.families.fields.look_ahead.rare import allow_for_rare_labels
from pymc_exchange.families.fields.look_ahead.rows import Row
from pymc_exchange.families.fields.look_ahead.slices import find_slices
from pymc_exchange.families.fields.network_draws import LEAST_SHARING, OWN_FIELD, LookAhead
from pymc_exchange.families.fields.sharing import Division, Parts
from pymc_exchange.families.sampler import Trials
from pymc_exchange.families.sparse import sparse_rows
from pymc_exchange.types import Array, Data, Generator, Params

#: The cost of a gradient's trial, in plain ones.
_DESCRIBING = 2.0
#: With fields an information takes this many times the trials, since a person's own parameters
#: learn only from theirs.
_FOR_FIELDS = 2
#: The trials for a rough log Z, for each replicate and at most.
_EACH_FOR_Z, _MOST_FOR_Z = 8, 2**17
#: An information matrix for fewer statistics than the first is cheap, so it takes as many trials as
#: for that many. One with more rows than the second would not fit in memory.
_LEAST_STATISTICS, _MOST_STATISTICS = 1500, 6000


class Rejection(LookAhead, Trials):
    """Uses the trials for ratios and gradients too, and learns the cohorts and their slices."""

    @property
    def trials(self) -> Trials | None:  # type: ignore[override]
        return self if self.replicates >= LEAST_SHARING else None

    @property
    def unit_cost(self) -> float:
        each = _DESCRIBING * (OWN_FIELD if "cohorts" in self.learnt else 1)
        return each * self.replicates * self.rows.trial_cost

    def _shared(self, *ends: Params) -> Division | None:
        """Return the replicates in groups, if those are large and have many parameters."""
        if all(np.shape(value)[1:2] in ((), (1,)) for value in ends[0]):
            return None
        division, graph = self._divide(*ends), self.family.inside
        has_one_coupling = len(division.ends[0].fields) and np.ndim(ends[0][0]) == 0
        if has_one_coupling and 4 * len(graph.edges) < graph.n * (graph.n - 1):
            return None  # It is a map, whose sweeps are quicker.
        return division if self.replicates >= LEAST_SHARING * len(division.groups) else None

    def _new_cohorts(self, parts: Parts, groups: list[Array]) -> list[Cohort]:
        row_of = partial(self.rows.at, parts)
        return [cohort for members in groups for cohort in cohorts(members, row_of)]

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
        each = 2 * self.replicates * (OWN_FIELD if len(here.fields) else 1)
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
                scores[members], cost = mean.scores + c, _DESCRIBING * OWN_FIELD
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
