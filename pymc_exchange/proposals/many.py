"""Tuning for many parameters: Hamiltonian moves, for as long as they beat the other proposals."""

import numpy as np
from numpy.random import Generator

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Effort
from pymc_exchange.families.custom.callables import CallableFamily
from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals import updates
from pymc_exchange.proposals.base import Move, Proposal, Proposed
from pymc_exchange.proposals.bridges import MOVE_COST, Rung
from pymc_exchange.proposals.discrete import Discrete
from pymc_exchange.proposals.fit import Fit
from pymc_exchange.proposals.hamiltonian import Hamiltonian
from pymc_exchange.proposals.metric import MOST_DENSE, Metric
from pymc_exchange.proposals.noise import Budget
from pymc_exchange.proposals.switches import Flips, Quadratic, find_switches
from pymc_exchange.proposals.tuner import FitTuner, Settings, Tuner

#: Below this the Student-t wins, and a gradient is not worth the wait for its compiler.
_LEAST_DIMENSION = 6
#: Moves that make no exact draw, and lead from the start to the posterior with a first metric.
_WARM_UP = 150
#: The curvature under a simulated force takes sweeps that grow as the square of the dimension.
_MOST_SIMULATED = 60
#: A discrete move is short, and needs few bridges.
_DISCRETE_BRIDGES = 12
#: The record of jumps fades by this at each move, since the proposal goes on improving.
_FADE = 0.99
#: The moves after which the other proposals get a trial, and the most that they get.
_HEAD_START, _TRIAL = 150, 600
#: They must win by this factor. A short move's cost is mostly Python's, which counted work
#: understates, and its mean jump hides how slowly it crosses a skewed posterior.
_MARGIN = 5.0


def wants_force(target: Target, settings: Settings) -> bool:
    """Return whether Hamiltonian moves stand a chance. They need bridges, and equation 24."""
    is_free = not (settings.proposal or settings.keeps_weight or settings.bridges == 0)
    is_large = len(target.continuous) >= _LEAST_DIMENSION
    terms = [target.terms[k] for k in target.normalised]
    can_bridge = settings.bridges or all(
        term.has_transition or not isinstance(term.family, CallableFamily) for term in terms
    )
    return (
        bool(is_free and is_large and can_bridge and target.is_exact)
        and not target.integer_params()
    )


class PathTuner(Tuner):
    """Goes round the discrete entries, and then makes one Hamiltonian move."""

    def __init__(self, target: Target, settings: Settings, hamiltonian: Hamiltonian) -> None:
        self.settings, self.hamiltonian, self.budget = settings, hamiltonian, hamiltonian.budget
        self.computed, self.rung = self.budget.computed, Rung(0, hamiltonian)
        metric, others = hamiltonian.metric, dict(target.discrete)
        self.cycle: list[Proposal] = []
        if isinstance(metric, Quadratic):
            self.cycle = [Flips(metric)] * len(metric.switches)
            others = {i: states for i, states in others.items() if i not in metric.switches}
        self.cycle += [Discrete(others, target.partners)] * len(others) + [hamiltonian]
        self.has_others, self.latest = bool(others), self.cycle[-1]
        self.turn, self.rounds, self.moves, self.spent, self.cost = 0, 1, 0, 0.0, 0.0

    @property
    def bridges(self) -> int:
        is_short = self.latest is not self.hamiltonian and self.settings.bridges is None
        return min(self.budget.bridges, _DISCRETE_BRIDGES) if is_short else self.budget.bridges

    def updates(self, target: Target) -> int:
        return self.settings.updates or self.rounds * len(self.cycle)

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        self.latest, self.turn = self.cycle[self.turn], (self.turn + 1) % len(self.cycle)
        return self.latest.propose(rng, target, state)

    def learn(self, move: Move) -> None:
        self.latest.learn(move)
        if self.latest is self.hamiltonian:
            self.moves, self.spent = self.moves + 1, self.spent + move.effort.cost
            self.budget.learn(self.hamiltonian.log_guess, move.log_a)
            self.rung.fade(_FADE)
            self.rung.record(self.hamiltonian.metric, move)
            self.cost = _FADE * self.cost + MOVE_COST + move.effort.cost

    def merit(self) -> float:
        return self.rung.slowest_decay(self.hamiltonian.metric) * self.rung.moves / self.cost

    def freeze(self, target: Target, z: np.ndarray) -> None:
        metric = self.hamiltonian.metric
        self.hamiltonian.is_tuning = False
        metric.freeze()
        decay = self.rung.mean_decay if isinstance(metric, Quadratic) else self.rung.slowest_decay
        self.rounds = updates.rounds(target, decay(metric), self.has_others)


class Race(Tuner):
    """Tries the proposals from a fit once against the Hamiltonian one, and keeps the better."""

    def __init__(self, paths: PathTuner) -> None:
        self.paths = paths
        self.rival: FitTuner | None = None
        self.current: Tuner = paths
        self.spent, self.is_over = 0.0, False

    @property
    def bridges(self) -> int:
        return self.current.bridges

    @property
    def computed(self) -> frozenset[int]:  # type: ignore[override]
        return self.current.computed

    def updates(self, target: Target) -> int:
        if not self.is_over and self.paths.moves >= _HEAD_START:
            self._judge(target)
        return self.current.updates(target)

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        return self.current.propose(rng, target, state)

    def learn(self, move: Move) -> None:
        self.current.learn(move)
        self.spent += move.effort.cost * (self.current is self.rival)

    def freeze(self, target: Target, z: np.ndarray) -> None:
        if not self.is_over:
            self.current, self.is_over = self.paths, True
        self.current.freeze(target, z)

    def _judge(self, target: Target) -> None:
        metric = self.paths.hamiltonian.metric
        if self.rival is None:
            weight = 2.0 * metric.dimension
            fit = Fit(metric.where, metric.mean, metric.basis, weight, has_mean=True)
            self.current = self.rival = FitTuner(
                target, self.paths.settings, metric.history[-1], fit
            )
        elif self.rival.ladder.moves >= _TRIAL or self.spent > self.paths.spent:
            ladder = self.rival.ladder
            best = ladder.rungs[ladder.best]
            wins = best.slowest_decay(metric) / ladder.cost(best) > _MARGIN * self.paths.merit()
            self.current, self.is_over = self.rival if wins else self.paths, True


def warm_up(
    rng: Generator, target: Target, settings: Settings, state: State, effort: Effort
) -> tuple[Tuner, State] | None:
    """Return a tuner and a state near the posterior, or None if the force is of no use there.

    Each path is accepted by its own guess at the energy, so no exact draw is needed on the way.
    """
    z = state.z.copy()
    z[target.continuous] += 1e-6 * rng.standard_normal(len(target.continuous))  # to part equal rows
    switches = find_switches(rng, target, state)
    z[list(switches)] = 1
    state = target.probe(z) or state
    try:
        budget = Budget(rng, target, state, settings.bridges, effort)
        force = budget.pull(rng, target, state, 1).force
    except ExactSamplingError:
        return None
    if not np.isfinite(force).all():
        return None
    hamiltonian = Hamiltonian(Metric(target.continuous, state.z, force), budget)
    # The first value of a hidden field says nothing of its parameters.
    for _ in range(0 if target.is_mostly_hidden else _WARM_UP):
        old = state
        try:
            z, _ = hamiltonian.propose(rng, target, old)
        except ExactSamplingError:
            hamiltonian.log_guess = -np.inf
        if -rng.standard_exponential() < hamiltonian.log_guess:
            state = target.probe(z) or old
        hamiltonian.learn(Move(old.z, z, state.z, hamiltonian.log_guess, False, effort))

    d, is_computed = len(target.continuous), budget.computed_forces == set(target.normalised)
    if switches and d <= (MOST_DENSE if is_computed else _MOST_SIMULATED):
        hamiltonian.metric = Quadratic(hamiltonian.metric, switches, budget)
        return PathTuner(target, settings, hamiltonian), state
    tuner = PathTuner(target, settings, hamiltonian)
    return Race(tuner) if d <= MOST_DENSE else tuner, state
