"""Exact draws by rejection, and the exchange ratio on the trials' random numbers."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.graphs import Graph
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.fields.look_ahead import plans, trials
from pymc_exchange.families.fields.look_ahead.plans import Network, Plan
from pymc_exchange.families.fields.site_by_site import Pairwise, alike_rows
from pymc_exchange.types import Array, Generator

#: The most sites of any graph, and of one whose sites have fewer neighbours than the third.
MOST_SITES, _MOST_IF_SPARSE, _SPARSE = 1024, 128, 12
#: Single precision rounds log f by about 1e-7 of the sum of its pair terms, which stays below this.
_MOST_ENERGY = 1e4
#: The default budget of a draw: in nominal nanoseconds, and at least so many trials a replicate.
_BUDGET, _LEAST_TRIALS = 2e9, 1000
#: The trials of a pilot, and the most that it makes to find some exact draws.
_PILOT, _MOST_PILOT = 2 * trials.BATCH, 16 * trials.BATCH
#: Where more trials than this are worth one exact draw, sweeps do better.
_MOST_WASTE = 16.0
#: The log weights that are held at once.
_CHUNK = 2**18


class Row:
    """The two plans for one row of parameters. All here is a fixed function of that row."""

    def __init__(self, network: Network) -> None:
        self.network, half = network, -network.scores[:, 0]
        self.is_precise = half @ np.abs(network.J) @ half < 2 * _MOST_ENERGY

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return plans.find_moments(self.network)

    @cached_property
    def bound(self) -> Plan:
        return plans.look_back(self.network, *self._moments, True)

    @cached_property
    def close(self) -> Plan:
        return plans.look_back(self.network, *self._moments, False)

    def plan(self, is_bound: bool) -> Plan:
        return self.bound if is_bound else self.close

    @cached_property
    def waste(self) -> Array:
        """For `close` and `bound`, the trials that are worth one exact draw, by a pilot.

        `close` is mostly the better, but it can miss a mode, which only exact draws would show.
        """
        if not self.is_precise:
            return np.full(2, np.inf)
        draws = np.empty((trials.BATCH, len(self.network.J)), np.int8)
        found, _ = trials.accept(self.bound, draws, 0, _MOST_PILOT)
        return np.array([trials.waste(p, draws[:found], _PILOT) for p in (self.close, self.bound)])


def prefer_bound(*rows: Row) -> bool:
    close, bound = np.max([row.waste for row in rows], axis=0)
    return bool(bound <= close)


def are_sound(*rows: Row) -> bool:
    """Return whether one kind of plan has fairly even weights at all these rows."""
    return bool(np.max([row.waste for row in rows], axis=0).min() < _MOST_WASTE)


class LookAhead:
    """The sampler for one graph whose pair terms are products of scores."""

    def __init__(self, graph: Graph, scores: Array, counts: Array, most_trials: int | None) -> None:
        n, q = graph.n, scores.shape[1]
        self.edges, self.most_trials = tuple(graph.edges.T), most_trials
        self.counts = np.resize(counts, n)
        self.centres = (scores[:, 0] + scores[:, -1]) / 2 + np.zeros(n)
        self.scores = scores - self.centres[:, None]
        #: Nominal nanoseconds: for a row's plans and pilot, and for one trial.
        self.row_cost = 50_000.0 + n * (2500.0 * q + 2.0 * n * n)
        self.trial_cost = n * (1.0 + 0.4 * q + n / 150)
        self._row = lru_cache(maxsize=8)(self._make_row)

    @staticmethod
    def suits(graph: Graph) -> bool:
        """Acceptance falls with each site, so a large sparse graph is for bounding chains."""
        is_sparse = 2 * len(graph.edges) < _SPARSE * graph.n
        return graph.n <= (_MOST_IF_SPARSE if is_sparse else MOST_SITES)

    def row(self, model: Pairwise, r: int) -> Row:
        coupling, table = model.row(r)[:2]
        return self._row(coupling.tobytes(), table.tobytes())

    def _make_row(self, coupling: bytes, table: bytes) -> Row:
        n, q = self.scores.shape
        J = np.zeros((n, n))
        J[self.edges] = J[self.edges[::-1]] = np.frombuffer(coupling)
        own = np.frombuffer(table).reshape(-1, q) + (J @ self.centres)[:, None] * self.scores
        return Row(Network(J, own, self.scores, self.counts))

    def groups(self, replicates: int, *models: Pairwise) -> list[Array]:
        """Return the replicates that share their parameters in all the models."""
        if all(model.rows == 1 for model in models):
            return [np.arange(replicates)]
        first = replicates ** np.arange(len(models)) @ [alike_rows(*model[:2]) for model in models]
        order = np.argsort(first, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(first[order])) + 1)

    def budget(self, replicates: int, share: float) -> float:
        """Return the trials that each replicate may take."""
        default = max(_BUDGET / self.trial_cost / replicates, _LEAST_TRIALS)
        return self.most_trials or default * share

    def draw(
        self, rng: Generator, model: Pairwise, labels: Array, effort: Effort, share: float
    ) -> bool:
        """Fill (replicates, sites) labels, unless that would pass this share of the budget.

        What is accepted does not depend on how many trials it took. So, unlike coupling from the
        past, this may be given up for another method.
        """
        groups = self.groups(len(labels), model)
        each = self.budget(len(labels), share)
        unused = 0 if len(groups) == 1 else each * len(labels) / 2  # Groups help each other out.
        for members in groups:
            if not (row := self.row(model, members[0])).is_precise:
                return False
            own = np.empty((len(members), labels.shape[1]), np.int8)
            allowed = int(unused + each * len(members))
            found, made = trials.accept(row.bound, own, new_seed(rng), allowed)
            effort.add(made * labels.shape[1], self.row_cost + made * self.trial_cost)
            if found < len(members):
                return False
            labels[members], unused = own, allowed - made
        return True

    def acceptance(self, model: Pairwise) -> float:
        """Estimate the share of trials that are accepted, in the worst of the first few groups."""
        rows = (self.row(model, members[0]) for members in self.groups(model.rows, model)[:8])
        log_w, none = np.empty((1, 64 * trials.BATCH), np.float32), np.empty((0, 0), np.int8)

        def mean_weight(row: Row) -> float:
            trials.log_weights(row.bound, row.bound, none, 0, log_w)
            return float(np.exp(log_w, dtype=float).mean()) if row.is_precise else 0.0

        return min(map(mean_weight, rows))

    def pairs(
        self, groups: list[Array], start: Pairwise, end: Pairwise
    ) -> list[tuple[Plan, Plan]] | None:
        """Return each group's plans at two ends of a move. A move and its reverse get the same."""
        found = []
        for members in groups:
            rows = self.row(start, members[0]), self.row(end, members[0])
            if not are_sound(*rows):
                return None
            is_bound = prefer_bound(*rows)
            offsets = (self.centres @ row.network.J @ self.centres / 2 for row in rows)
            first, second = (
                (plan := row.plan(is_bound))._replace(log_scale=plan.log_scale + offset)
                for row, offset in zip(rows, offsets, strict=True)
            )
            found.append((first, second))
        return found

    def log_ratio(
        self, rng: Generator, start: Plan, end: Plan, draws: Array, fresh: int, effort: Effort
    ) -> float:
        """Equation 22, with M keys in place of each replicate of the auxiliary data.

        A plan's scale times the keys' mean weight is an unnormalised density for them, whose
        normaliser is Z. A key that gives an exact draw, with M - 1 `fresh` ones, is an exact draw
        from it. The same keys serve both ends, so that most of the noise cancels.
        """
        totals = np.full((2, len(draws)), -np.inf)
        for log_w in self._log_weights(rng, start, end, draws, fresh + 1):
            top = log_w.max(axis=1)
            sums = np.exp(log_w - top[:, None]).sum(axis=1, dtype=float)
            totals = np.logaddexp(totals, top + np.log(sums))
        cost = 2 * len(draws) * self.trial_cost
        effort.add(2 * draws.size * (fresh + 1), self.row_cost + (fresh + 1) * cost)
        effort.bridge_cost += fresh * cost
        return len(draws) * (end.log_scale - start.log_scale) + float((totals[1] - totals[0]).sum())

    def _log_weights(
        self, rng: Generator, start: Plan, end: Plan, draws: Array, M: int
    ) -> Iterator[Array]:
        """Yield (ends, keys, replicates) log weights, a few keys at a time."""
        step = max(_CHUNK // len(draws), 1)
        for done in range(0, M, step):
            log_w = np.empty((2, min(step, M - done) * len(draws)), np.float32)
            trials.log_weights(start, end, draws[: 0 if done else None], new_seed(rng), log_w)
            yield log_w.reshape(2, -1, len(draws))
