"""Metropolis-Hastings with an estimated ratio of normalisers: propose, estimate, accept, report."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
from pymc import Model
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator

from pymc_exchange.adaptation.stand_ins import StandIns, problems
from pymc_exchange.adaptation.tuner import Kind, Move, Tuner
from pymc_exchange.adaptation.warm_up import warm_up, within_reach
from pymc_exchange.contract.arguments import Callables, Variables, read_posterior, read_settings
from pymc_exchange.contract.incidents import Incidents
from pymc_exchange.contract.step import PosteriorStep, Statistics
from pymc_exchange.errors import ExactSamplingError, interruptible
from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import State
from pymc_exchange.steps.bridge import log_exchange_ratio
from pymc_exchange.types import Approximate, Array, CompileOptions, Data, Params, Point


@dataclass_state
class NormaliserStepState(StepMethodState):
    """All that changes as one chain runs."""

    tune: bool
    state: State | None  #: where the chain is, with all that was computed there
    tuner: Tuner | None
    effort: Effort
    incidents: Incidents
    stand_ins: StandIns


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
        self._posterior, self._force, point = read_posterior(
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
        super().__init__(point, initial_point is None, rng, blocked)

    def start_chain(self, draws: int | None) -> None:
        self.state: State | None = None
        self.tuner: Tuner | None = None
        self.effort, self.incidents = Effort(), Incidents(self._on_failure, draws)
        self.stand_ins = StandIns()

    @interruptible
    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        """Make the moves for one stored draw."""
        posterior, effort = self._posterior, self.effort
        with np.errstate(all="ignore"):
            tuner, state = self._take_up(point)
            accepted, updates = 0.0, tuner.updates(posterior)
            for _ in range(updates):
                state, acceptance = self._move(tuner, state)
                accepted += acceptance
            point, self.state = posterior.leave(point, state)
            stats = (
                self.incidents.while_tuning(posterior, state)
                if self.tune
                else self.incidents.report(self.rng, posterior, state, point, effort)
            )
        stats = stats | {
            "exchange_accept": accepted / updates,
            "exchange_draws": effort.draws,
            "exchange_work": effort.work,
            "exchange_exact": posterior.is_exact,
            "exchange_transitions": self.stand_ins.transitions,
            "exchange_approximation": self.stand_ins.correlation,
            "exchange_doubts": int(self.stand_ins.doubts),
            "exchange_bridges": tuner.bridges(Kind.PATH, posterior),
            "exchange_updates": updates,
            "exchange_callables": not posterior.terms[-1].is_in_model,
            "exchange_checksum": posterior.checksum(state),
        }
        effort.draws = effort.work = 0
        return point, [stats]

    def _move(self, tuner: Tuner, old: State) -> tuple[State, float]:
        """Make one move, and return the chain's state and min(1, a)."""
        rng = self.rng
        posterior = self._posterior
        effort = self.effort
        kind = tuner.next_kind()
        effort.cost = effort.bridge_cost = 0.0
        proposed, new, log_a, failure = None, None, -np.inf, None
        try:
            # Propose. A theta' outside the prior's support is rejected before any draw is made.
            proposed = tuner.proposal(kind, posterior, self._force).propose(
                rng, posterior, old, effort
            )
            if (new := proposed.state) is not None:
                if computed := tuner.computed.ratios:
                    old, new = (posterior.with_log_z(end, computed, effort) for end in (old, new))
                # Estimate. This is a of equations 9, 18, 22 and 24, which differ in the last term.
                log_posterior_ratio = new.log_density - old.log_density  # p(theta) f(y; theta)
                log_z_ratio = self._log_z_ratio(tuner, old, new, tuner.bridges(kind, posterior))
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
            if kind is Kind.PATH and (new or failure):
                self.incidents.note_tuning(failure, effort)
            self._learn(tuner, Move(kind, old, proposed, state, log_a, failure is not None))
        else:
            self.incidents.note(posterior, old, proposed, failure, effort.cost)
        return state, acceptance

    @abstractmethod
    def _log_z_ratio(self, tuner: Tuner, old: State, new: State, K: int) -> float:
        """Return the log of the method's estimate of Z(theta) / Z(theta'), with K bridges."""

    def _accept(self) -> None:
        """Keep whatever belongs to the latest proposal."""

    def _learn(self, tuner: Tuner, move: Move) -> None:
        exchange = partial(log_exchange_ratio, self.rng, self._posterior, self.effort)
        with contextlib.suppress(ExactSamplingError):
            tuner.learn_bridges(self._posterior, move, self.effort, exchange)
        with contextlib.suppress(ExactSamplingError):
            tuner.learn_proposal(self.rng, self._posterior, self._force, move, self.effort)
        if move.kind is Kind.PATH and tuner.paths_fail():
            tuner.use_short_moves(self._posterior)

    def _take_up(self, point: Point) -> tuple[Tuner, State]:
        """Start the chain if this is its first point, and end its tuning if that is due."""
        rng, posterior, tuner = self.rng, self._posterior, self.tuner
        if tuner is None or (state := posterior.condition(point, self.state)) is None:
            state = self.check_start(point)
            tuner, near = warm_up(rng, posterior, self._force, self._settings, state, self.effort)
            if self.tune:  # Otherwise the chain starts where it was put.
                state = within_reach(rng, posterior, self._force, tuner, near, self.effort)
            self.tuner = tuner
        if self.tune:
            self.stand_ins.learn(rng, posterior, state, tuner.estimate.shape, self.effort)
        elif tuner.frozen_updates is None:
            self.stand_ins.freeze(rng, posterior, state, tuner.estimate.shape, self.effort)
            self.incidents.doubts = tuple(
                problems(self.stand_ins.correlation, self.stand_ins.doubts)
            )
            tuner.freeze(posterior)
            self.effort.budget_share = 1.0
        return tuner, state
