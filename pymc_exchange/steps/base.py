"""Metropolis-Hastings with an estimated ratio of normalisers: propose, estimate, accept, report."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_exchange.contract.arguments import Callables, read_options, read_target
from pymc_exchange.contract.incidents import Incidents
from pymc_exchange.contract.step import TargetStep
from pymc_exchange.errors import ExactSamplingError, interruptible
from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import State
from pymc_exchange.posterior.force import compile_force
from pymc_exchange.posterior.terms import Point
from pymc_exchange.proposals import start
from pymc_exchange.proposals.base import Move
from pymc_exchange.proposals.many import wants_force
from pymc_exchange.proposals.tuner import Settings, Tuner


@dataclass
class Chain:
    """All that changes as one chain runs."""

    tuner: Tuner
    effort: Effort
    incidents: Incidents | None = None  #: once tuning is over
    auxiliary: Any = None  #: what SAVM and MAVM keep between moves


@dataclass_state
class _StepState(StepMethodState):
    tune: bool
    _chain: Chain | None


class NormaliserStep(TargetStep):
    """A step in which a subclass estimates each ratio Z(theta) / Z(theta')."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "exchange_accept": (np.float64, []),
        "exchange_draws": (np.int64, []),
        "exchange_work": (np.int64, []),
        "exchange_exact": (bool, []),
        "exchange_bridges": (np.int64, []),
        "exchange_updates": (np.int64, []),
        "exchange_callables": (bool, []),
        "exchange_checksum": (np.float64, []),
    } | Incidents.STATISTICS
    _state_class = _StepState
    _keeps_weight = False

    def __init__(
        self,
        vars: Any = None,
        *,
        log_density: Callable[..., float] | None = None,
        sampler: Callable[..., Any] | None = None,
        observed: Any = None,
        params: Any = None,
        transition: Callable[..., Any] | None = None,
        gradient: Callable[..., Any] | None = None,
        bridges: int | None = None,
        proposal: Callable[..., Any] | None = None,
        updates_per_draw: int | None = None,
        on_failure: str = "flag",
        approximate: int | None = None,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        callables = Callables(log_density, sampler, observed, params, gradient, transition)
        target = read_target(
            type(self).__name__, model, vars, callables, approximate, initial_point, compile_kwargs
        )
        options = read_options(target, proposal, bridges, updates_per_draw, on_failure)
        self._settings, self._on_failure = Settings(*options, self._keeps_weight), on_failure
        if wants_force(target, self._settings):
            target.force = compile_force(pm.modelcontext(model), target, compile_kwargs)
        super().__init__(target, proposal, initial_point, rng, blocked)

    def start_chain(self, draws: int | None) -> None:
        self._target.forget()
        self._chain: Chain | None = None
        self._draws = draws

    @interruptible
    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make the moves for one stored draw."""
        target = self._target
        with np.errstate(all="ignore"):
            chain, state = self._take_up(point)
            accepted, updates = 0.0, chain.tuner.updates(target)
            for _ in range(updates):
                state, acceptance = self._move(chain, state)
                accepted += acceptance
            point = target.leave(point, state)
            return point, [self._report(chain, state, point, accepted / updates, updates)]

    def _move(self, chain: Chain, old: State) -> tuple[State, float]:
        """Make one move, and return the chain's state and min(1, a)."""
        chain.effort.cost = chain.effort.bridge_cost = 0.0
        z, new, log_a, has_failed = old.z, None, -np.inf, False
        try:
            # Propose. A theta' outside the prior's support is rejected before any draw is made.
            z, log_q_ratio = chain.tuner.propose(self.rng, self._target, old)
            new = self._target.evaluate(z) if log_q_ratio > -np.inf else None
            if new is not None:
                # Estimate. This is a of equations 9, 18, 22 and 24, which differ in the last term.
                log_posterior_ratio = new.log_density - old.log_density  # p(theta) f(y; theta)
                log_a = log_q_ratio + log_posterior_ratio + self._log_z_ratio(chain, old, new)
                Incidents.refuse_nan(log_a, new)
        except ExactSamplingError as error:
            log_a, has_failed = -np.inf, True
            if chain.incidents:
                chain.incidents.fail(error, chain.effort.cost)

        # Accept.
        state, acceptance = old, math.exp(min(log_a, 0.0))
        if new is not None and self.rng.random() < acceptance:
            state = new
            self._accept(chain)

        if chain.incidents is None:
            chain.tuner.learn(Move(old.z, z, state.z, log_a, has_failed, chain.effort))
        elif new is not None and not has_failed:
            chain.incidents.succeed(chain.effort.cost)
        return state, acceptance

    @abstractmethod
    def _log_z_ratio(self, chain: Chain, old: State, new: State) -> float:
        """Return the log of the method's estimate of Z(theta) / Z(theta')."""

    def _accept(self, chain: Chain) -> None:
        """Keep whatever belongs to the latest proposal."""

    def _report(
        self, chain: Chain, state: State, point: Point, acceptance: float, updates: int
    ) -> dict[str, Any]:
        incidents, effort = chain.incidents, chain.effort
        stats = Incidents.NONE
        if incidents is not None:
            stats = incidents.report(self.rng, self._target, state, point, effort)
        stats = stats | {
            "exchange_accept": acceptance,
            "exchange_draws": effort.draws,
            "exchange_work": effort.work,
            "exchange_exact": self._target.is_exact,
            "exchange_bridges": chain.tuner.bridges,
            "exchange_updates": updates,
            "exchange_callables": not self._target.terms[-1].is_in_model,
            "exchange_checksum": self._target.checksum(state),
        }
        effort.draws = effort.work = effort.divergences = 0
        return stats

    def _take_up(self, point: Point) -> tuple[Chain, State]:
        """Start the chain if this is its first point, and end its tuning if that is due."""
        target, chain = self._target, self._chain
        if chain is None or (state := target.condition(point)) is None:
            state, effort = self.check_start(point), Effort()
            tuner, state = start.begin(self.rng, target, self._settings, state, effort, self.tune)
            chain = self._chain = Chain(tuner, effort)
        if not self.tune and chain.incidents is None:
            chain.tuner.freeze(target, state.z)
            chain.incidents = Incidents(self._on_failure, self._draws, target.overflows)
            chain.effort.budget_share = 1.0
        return chain, state
