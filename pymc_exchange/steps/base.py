"""Metropolis-Hastings with an estimated ratio of normalisers: propose, estimate, accept, report."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pymc import Model
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator

from pymc_exchange.adaptation.approximation import Approximation, list_doubts
from pymc_exchange.adaptation.funnel import out_of_the_neck
from pymc_exchange.adaptation.modes import choose_mode, unvisited
from pymc_exchange.adaptation.schedule import Kind
from pymc_exchange.adaptation.tuner import Move, Tuner
from pymc_exchange.adaptation.warm_up import warm_up, within_reach
from pymc_exchange.contract.arguments import Callables, Variables, read_posterior, read_settings
from pymc_exchange.contract.incidents import Incidents, highest_gamma
from pymc_exchange.contract.step import PosteriorStep, Statistics
from pymc_exchange.errors import ExactSamplingError, interruptible
from pymc_exchange.families.simulator import Workload
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import State
from pymc_exchange.proposals.base import Metric
from pymc_exchange.steps.bridge import log_exchange_ratio
from pymc_exchange.types import Approximate, Array, CompileOptions, Data, Params, Point
from pymc_exchange.version import VERSION_NUMBER


@dataclass_state
class NormaliserStepState(StepMethodState):
    """All that changes as one chain runs."""

    tune: bool
    state: State | None  #: where the chain is, with all that was computed there
    has_moved: bool  #: from where it was put
    tuner: Tuner | None
    learnt: list[Any] | None  #: by each term's simulator
    acceptance: float  #: the mean of min(1, a) in the latest draw that made a move
    incidents: Incidents
    approximation: Approximation
    other_modes: list[Metric]  #: those that tuning found to matter, until a stored draw visits them


class NormaliserStep(PosteriorStep):
    """A step in which a subclass estimates each ratio Z(theta) / Z(theta')."""

    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int] | None]]] = {
        "exchange_accept": (np.float64, []),
        "exchange_draws": (np.int64, []),
        "exchange_work": (np.int64, []),
        "exchange_exact": (bool, []),
        "exchange_transitions": (np.int64, []),
        "exchange_approximation": (np.float64, []),
        "exchange_doubts": (np.int64, []),
        "exchange_bridges": (np.int64, []),
        "exchange_updates": (np.int64, []),
        "exchange_callables": (bool, []),
        "exchange_checksum": (np.float64, []),
        "exchange_unvisited": (np.int64, []),
        "exchange_gamma": (np.float64, []),
        "exchange_version": (np.int64, []),
    } | Incidents.STATISTICS
    _state_class = NormaliserStepState
    _keeps_weight = False

    def __init__(
        self,
        vars: Variables = None,
        *,
        log_density: Callable[..., float] | None = None,
        sampler: Callable[..., Data] | None = None,
        observed: Data = None,
        params: Variables = None,
        transition: Callable[..., Data] | None = None,
        gradient: Callable[..., Params] | None = None,
        bridges: int | None = None,
        proposal: Callable[..., tuple[Array, float]] | None = None,
        updates_per_draw: int | None = None,
        on_failure: str = "flag",
        approximate: Approximate = None,
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: CompileOptions = None,
        blocked: bool = True,
    ) -> None:
        callables = Callables(log_density, sampler, observed, params, gradient, transition)
        self._posterior, self._gradient, point = read_posterior(
            type(self).__name__,
            model,
            vars,
            callables,
            approximate,
            initial_point,
            compile_kwargs,
            not proposal,
        )
        options = proposal, bridges, updates_per_draw, on_failure, self._keeps_weight
        self._settings, self._on_failure = read_settings(self._posterior, *options), on_failure
        self._start = point
        super().__init__(point, initial_point is None, rng, blocked)

    def start_chain(self, draws: int | None) -> None:
        self.state: State | None = None
        self.tuner: Tuner | None = None
        self._chain: Chain | None = None
        self.acceptance, self.has_moved = 0.0, False
        self.incidents, self.approximation = Incidents(self._on_failure, draws), Approximation()
        self.other_modes: list[Metric] = []

    @property
    def learnt(self) -> list[Any] | None:
        """What the simulators have learnt, without their families and scratch space."""
        if self._chain is None:
            return None
        return [simulator.learnt for simulator in self._chain.simulators]

    @learnt.setter
    def learnt(self, learnt: list[Any] | None) -> None:
        self._chain = None
        if learnt and self.state:
            self._chain = Chain(self._posterior, self._gradient, self.state.data)
            for simulator, own in zip(self._chain.simulators, learnt, strict=True):
                simulator.learnt = own

    @interruptible
    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        """Make the moves for one stored draw."""
        posterior = self._posterior
        with np.errstate(all="ignore"):
            if self.tune and not self.has_moved:
                point = out_of_the_neck(posterior, point, self._start)
            chain, tuner, state = self._take_up(point)
            accepted, updates = 0.0, tuner.updates(posterior)
            for _ in range(updates):
                tuner, state, acceptance = self._move(chain, tuner, state)
                accepted += acceptance
            if updates:
                self.acceptance = accepted / updates
            self.tuner = tuner
            self.has_moved = self.has_moved or not np.array_equal(
                state.z, posterior.layout.flatten(point)
            )
            point, self.state = posterior.leave(point, state)
            if self.tune:
                stats = self.incidents.while_tuning(chain, state, tuner.tuning_share)
            else:
                stats = self.incidents.report(self.rng, chain, state, point)
                self.other_modes = unvisited(self.other_modes, state.z)
        effort = chain.effort
        stats = stats | {
            "exchange_accept": self.acceptance,
            "exchange_draws": effort.draws,
            "exchange_work": effort.work,
            "exchange_exact": posterior.is_exact,
            "exchange_transitions": self.approximation.transitions,
            "exchange_approximation": self.approximation.correlation,
            "exchange_doubts": int(self.approximation.doubts),
            "exchange_bridges": tuner.workload(posterior).levels,
            "exchange_updates": updates,
            "exchange_callables": not posterior.terms[-1].is_in_model,
            "exchange_checksum": posterior.checksum(state),
            "exchange_unvisited": len(self.other_modes),
            "exchange_gamma": highest_gamma(posterior, state),
            "exchange_version": VERSION_NUMBER,
        }
        effort.draws = effort.work = 0
        return point, [stats]

    def _move(self, chain: Chain, tuner: Tuner, old: State) -> tuple[Tuner, State, float]:
        """Make one move, and return the tuner for the next, the chain's state and min(1, a)."""
        rng, posterior, effort = self.rng, chain.posterior, chain.effort
        kind, proposal, workload = tuner.next_move(chain)
        effort.cost = effort.bridge_cost = 0.0
        proposed, new, log_a, failure = None, None, -np.inf, None
        try:
            # Propose. A theta' outside the prior's support is rejected before any draw is made.
            proposed = proposal.propose(rng, posterior, old)
            if (new := proposed.state) is not None:
                if computed := tuner.computed.ratios:
                    old, new = chain.with_log_z(old, computed), chain.with_log_z(new, computed)
                # Estimate. This is a of equations 9, 18, 22 and 24, which differ in the last term.
                log_posterior_ratio = new.log_density - old.log_density  # p(theta) f(y; theta)
                log_z_ratio = self._log_z_ratio(chain, tuner, old, new, workload)
                log_a = proposed.log_q_ratio + log_posterior_ratio + log_z_ratio
                Incidents.refuse_nan(log_a, new)
        except ExactSamplingError as error:
            log_a, failure = -np.inf, error

        # Accept.
        state, acceptance = old, math.exp(min(log_a, 0.0))
        if new is not None and rng.random() < acceptance:
            state = new
            self._accept()

        if self.tune:
            self.incidents.pace.spend(effort.cost)
            if kind is Kind.TRAJECTORY and (new or failure):
                self.incidents.note_tuning(chain, failure)
            move = Move(kind, old, proposed, state, log_a, failure is not None)
            tuner = self._learn(chain, tuner, move)
        else:
            self.incidents.note(posterior, old, proposed, failure, effort.cost)
        return tuner, state, acceptance

    @abstractmethod
    def _log_z_ratio(
        self, chain: Chain, tuner: Tuner, old: State, new: State, workload: Workload
    ) -> float:
        """Return the log of the method's estimate of Z(theta) / Z(theta')."""

    def _accept(self) -> None:
        """Keep whatever belongs to the latest proposal."""

    def _learn(self, chain: Chain, tuner: Tuner, move: Move) -> Tuner:
        with contextlib.suppress(ExactSamplingError):
            tuner.learn_workload(
                self.rng, chain, move, partial(log_exchange_ratio, self.rng, chain)
            )
        with contextlib.suppress(ExactSamplingError):
            tuner.learn_proposal(self.rng, chain, move)
        return tuner.successor(chain) if move.kind is Kind.TRAJECTORY else tuner

    def _take_up(self, point: Point) -> tuple[Chain, Tuner, State]:
        """Start the chain if this is its first point, and end its tuning if that is due."""
        rng, chain, tuner = self.rng, self._chain, self.tuner
        state = self._posterior.condition(point, self.state) if tuner else None
        if chain is None or tuner is None or state is None:
            state = self.check_start(point)
            chain = self._chain = Chain(self._posterior, self._gradient, state.data)
            tuner, near = warm_up(rng, chain, self._settings, state)
            if self.tune:  # Otherwise the chain starts where it was put.
                near, self.other_modes = choose_mode(rng, chain, tuner, state, near)
                state = within_reach(rng, chain, tuner, near)
        if self.tune:
            self.approximation.learn(rng, chain, state, tuner.estimate.metric)
        elif not tuner.schedule.is_frozen:
            verdict = self.approximation
            verdict.freeze(rng, chain, state, tuner.estimate.metric)
            self.incidents.doubts = tuple(list_doubts(verdict.correlation, verdict.doubts))
            tuner.freeze(self._posterior)
            chain.budget_share = 1.0
        return chain, tuner, state
