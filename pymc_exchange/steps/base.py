"""The base class that proposes, accepts, tunes and reports for all three methods."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from rich.progress import TextColumn
from rich.table import Column

from pymc_exchange.errors import ExactSamplingError, announce_approximation
from pymc_exchange.families.base import Effort, Params
from pymc_exchange.families.callables import require_callable, with_transition
from pymc_exchange.families.rounding import rounding_matters
from pymc_exchange.model import starts as trials
from pymc_exchange.model.contract import Step
from pymc_exchange.model.owners import refuse_unmovable
from pymc_exchange.model.target import State, Target
from pymc_exchange.model.terms import Point, find_terms
from pymc_exchange.steps import arguments
from pymc_exchange.steps.bridge import log_weight, log_weight_from
from pymc_exchange.steps.failures import Incidents
from pymc_exchange.steps.pseudo import fit_pseudo_posterior, screen
from pymc_exchange.steps.tuning import Proposal, Tuner

#: While tuning: the share of its budget that a draw gets, the transitions that stand in for a draw
#: that is out of reach, and the fall in log prior past which a proposal is not worth a draw.
_TUNING_BUDGET, _STAND_IN_MOVES, _HOPELESS = 1 / 16, 30, 100.0


@dataclass
class Chain:
    """All that changes as one chain runs."""

    tuner: Tuner
    failures: Incidents
    effort: Effort = field(default_factory=Effort)
    auxiliary: Any = None  #: what SAVM and MAVM keep between moves
    has_started: bool = False
    stranded: int = 0  #: tuning moves made, from a start where exact draws are out of reach
    exact_draws: int = 0
    inexact_draws: int = 0


@dataclass_state
class _StepState(StepMethodState):
    tune: bool
    _chain: Chain


class NormaliserStep(Step):
    """Metropolis-Hastings in which a subclass estimates each ratio Z(theta) / Z(theta')."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "exchange_accept": (np.float64, []),
        "exchange_draws": (np.int64, []),
        "exchange_work": (np.int64, []),
        "exchange_failed": (bool, []),
        "exchange_failures": (np.int64, []),
        "exchange_exact": (bool, []),
        "exchange_bridges": (np.int64, []),
        "exchange_updates": (np.int64, []),
        "exchange_rounding": (bool, []),
        "exchange_unmoved": (np.int64, []),
        "warning": (SamplerWarning, None),
    }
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
        bridges: int | None = None,
        proposal: Proposal | None = None,
        updates_per_draw: int | None = None,
        on_failure: str = "flag",
        approximate: int | None = None,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if on_failure not in ("flag", "raise"):
            raise ValueError(f"on_failure must be 'flag' or 'raise', not {on_failure!r}.")
        for name, function in (("proposal", proposal), ("transition", transition)):
            if function is not None:
                require_callable(function, name)
        self.blocked, self._on_failure, self._proposal = blocked, on_failure, proposal
        self._updates = arguments.optional_count(updates_per_draw, "updates_per_draw")
        approximate = arguments.optional_count(approximate, "approximate")

        value_vars = None if vars is None else arguments.read_vars(model, vars)
        terms = find_terms(model)
        is_callable_form = any(x is not None for x in (log_density, sampler, observed, params))
        if is_callable_form:
            callables = (log_density, sampler, transition)
            terms.append(arguments.callable_term(model, value_vars, *callables, observed, params))
        parents = set().union(*(term.parents() for term in terms))
        self.vars = value_vars or [value for value in model.value_vars if value in parents]
        if parents.isdisjoint(self.vars):
            raise ValueError(
                f"{type(self).__name__} found no intractable term that depends on "
                f"{[v.name for v in self.vars] or 'a free variable'}. Add a distribution such as "
                "px.Ising, give log_density, sampler and observed, or use an ordinary step."
            )
        terms = [t for t in terms if t.unknown in self.vars or t.parents() & set(self.vars)]
        self._transition = None if is_callable_form else transition
        if self._transition is not None:
            for term in terms:
                term.family = with_transition(term.family, self._transition)
        point = model.initial_point(random_seed=0) if initial_point is None else initial_point
        refuse_unmovable(model, self.vars, point)
        self._callable = terms[-1] if is_callable_form else None
        self._target = Target(model, self.vars, terms, point, compile_kwargs)

        drawn = [terms[k] for k in self._target.normalised]
        for term in terms:
            term.approximate = approximate or term.approximate
        for term in drawn:
            term.family.check_sampling(bool(term.approximate))
        self._approximate = max(term.approximate or 0 for term in drawn)
        bridges = arguments.optional_count(bridges, "bridges", least=0)
        self._bridge_choices = arguments.bridge_choices(
            drawn, self.vars, bridges, self._approximate, self._keeps_weight
        )
        self._is_tried = False
        if not (problem := trials.start_problem(self._target, point)):
            self._try_callables(point)
        elif initial_point is not None:  # Otherwise pm.sample may yet be given better initvals.
            raise ValueError(problem)
        if self._approximate:
            announce_approximation(type(self).__name__, self._approximate)
        self.set_rng(rng)

    # What PyMC calls.

    def start_chain(self, draws: int | None) -> None:
        self._target.forget()
        tuner = Tuner(
            self._target.dimension,
            self._target.discrete,
            self._target.partners,
            self._bridge_choices,
            self._proposal,
            self._updates,
            self._keeps_weight,
            # A hidden field limits the mixing, however often its parameters move.
            most_updates=3 if self._target.is_mostly_hidden else 16,
        )
        self._chain = Chain(tuner, Incidents(draws))

    def check_start(self, point: Point) -> None:
        with np.errstate(all="ignore"):
            if problem := trials.start_problem(self._target, point):
                raise ValueError(problem)
        self._try_callables(point)

    def objection_to(self, other: Any, point: Point) -> str | None:
        if self._callable is None or (
            isinstance(other, NormaliserStep)
            and other._fingerprint(point) == self._fingerprint(point)
        ):
            return None
        return (
            "It does not know that step's log_density, so it would move them without that "
            "likelihood. px.Intractable puts the likelihood in the model, where every step sees it."
        )

    def _fingerprint(self, point: Point) -> list[float] | None:
        """Return the callable form's log f near a point, to tell whether two steps share it."""
        if (term := self._callable) is None:
            return None
        shifted = {name: x + 0.01 * (x.dtype.kind == "f") for name, x in point.items()}
        points = point, {name: np.asarray(x, point[name].dtype) for name, x in shifted.items()}
        found = (self._target.natural_params(there) for there in points)
        return [term.family.score(term.data(point), params[-1]) for params in found if params]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make the moves for one stored draw."""
        chain, effort = self._chain, self._chain.effort
        chain.exact_draws = chain.inexact_draws = effort.work = 0
        failures, overflows = chain.failures.failures, self._target.overflows
        effort.budget_share = _TUNING_BUDGET if self.tune else 1.0
        with np.errstate(all="ignore"):
            state = (chain.has_started and self._target.condition(point)) or self._begin(point)
            if not self.tune:
                chain.tuner.freeze()
            accepted = 0.0
            for _ in range(updates := chain.tuner.updates):
                state, acceptance = self._move(state)
                accepted += acceptance
            is_rounded = not self.tune and (
                self._target.overflows > overflows
                or any(
                    rounding_matters(term.family, self.rng, data, params)
                    for term, data, params in zip(
                        self._target.terms, state.data, state.params, strict=True
                    )
                )
            )
        point = self._target.leave(point, state)
        stats = {
            "exchange_accept": accepted / updates,
            "exchange_draws": chain.exact_draws,
            "exchange_work": effort.work,
            "exchange_failed": chain.failures.failures > failures,
            "exchange_failures": chain.failures.failures - failures,
            "exchange_exact": not (self._approximate or chain.inexact_draws),
            "exchange_bridges": chain.tuner.bridges,
            "exchange_updates": updates,
            "exchange_rounding": is_rounded,
            "exchange_unmoved": 0 if self.tune else chain.failures.count_unmoved(point),
            "warning": None if self.tune else chain.failures.announcement(is_rounded),
        }
        return point, [stats]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        super()._progressbar_config(n_chains)
        column = TextColumn(
            "{task.fields[exchange_accept]:0.2f}", table_column=Column("Accept", ratio=1)
        )
        return [column], {"exchange_accept": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., dict[str, Any]]]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            return {
                "exchange_accept": stats["exchange_accept"],
                "failing": stats["exchange_failed"],
            }

        return (update,)

    # One move.

    @abstractmethod
    def _log_normaliser_ratio(self, old: State, new: State) -> float:
        """Return the log of the method's estimate of Z(theta) / Z(theta')."""

    def _accept(self) -> None:
        """Keep whatever belongs to the latest proposal."""

    def _move(self, old: State) -> tuple[State, float]:
        """Make one move, and return the chain's state and min(1, a)."""
        chain, effort = self._chain, self._chain.effort
        effort.cost = effort.bridge_cost = 0.0
        z, log_q_ratio = chain.tuner.propose(self.rng, old.z)
        new = self._target.evaluate(z) if log_q_ratio > -np.inf else None
        if new is not None and chain.tuner.is_screened:
            log_q_ratio += screen(self._target, self.rng, old, new)
        if new is None or log_q_ratio == -np.inf:
            log_a = -np.inf
        elif self.tune:
            log_a = log_q_ratio + self._log_tuning_ratio(old, new)
        else:
            try:
                log_a = log_q_ratio + self._log_posterior_ratio(old, new)
                chain.failures.succeed(effort.cost)
            except ExactSamplingError as error:
                if self._on_failure == "raise":
                    raise
                chain.failures.fail(error, effort.cost)
                log_a = -np.inf
        acceptance = 0.0 if math.isnan(log_a) else math.exp(min(log_a, 0.0))
        state = old
        if new is not None and self.rng.random() < acceptance:
            state = new
            self._accept()
        if self.tune:
            chain.tuner.learn(old.z, z, state.z, acceptance, effort)
        return state, acceptance

    def _log_posterior_ratio(self, old: State, new: State) -> float:
        """Return log a of equations 9, 18, 22 and 24, but for the proposal's densities."""
        estimate = (
            self._log_exchange_ratio
            if self._chain.tuner.uses_exchange
            else self._log_normaliser_ratio
        )
        log_ratio = new.log_density - old.log_density + estimate(old, new)
        if math.isnan(log_ratio) or math.isnan(new.log_density):
            raise ExactSamplingError(
                f"A log density was NaN on the way to the parameters {new.params}. log_density "
                "must return a finite number, or -inf outside the support."
            )
        return log_ratio

    def _log_exchange_ratio(self, old: State, new: State) -> float:
        """Equation 24: draw at theta', and bridge back to theta."""
        log_w = 0.0
        for k in self._target.normalised:
            if len(new.params) == 1 or not same_params(old.params[k], new.params[k]):
                log_w += self._bridge(k, new.params[k], old.params[k], new.data[k])
        return log_w

    def _bridge(self, k: int, start: Params, end: Params, data: Any) -> float:
        """Return the log of an estimate of term k's Z(end) / Z(start)."""
        chain, family = self._chain, self._target.terms[k].family
        bridges, effort = chain.tuner.bridges, chain.effort
        if self._stand_in_moves(k):
            x = self._draw(k, start, data)
            return log_weight_from(x, family, self.rng, start, end, bridges, effort)
        log_w = log_weight(family, self.rng, start, end, bridges, family.size_of(data), effort)
        chain.exact_draws += 1
        return log_w

    def _draw(self, k: int, params: Params, data: Any) -> Any:
        """Return an exact draw from term k, unless a stand-in is called for."""
        chain, family = self._chain, self._target.terms[k].family
        if not (moves := self._stand_in_moves(k)):
            x = family.draw(self.rng, params, family.size_of(data), chain.effort)
            chain.exact_draws += 1
            return x
        chain.inexact_draws += 1
        for _ in range(moves):
            data = family.move(self.rng, data, params, chain.effort)
        return data

    def _stand_in_moves(self, k: int) -> int:
        return self._target.terms[k].approximate or (
            _STAND_IN_MOVES if self.tune and self._chain.stranded else 0
        )

    # Starting, and tuning, where draws are thrown away and any means will do.

    def _begin(self, point: Point) -> State:
        """Check the start, fit the pseudo-posterior and, if this is tuning, jump into it."""
        chain, tuner = self._chain, self._chain.tuner
        self.check_start(point)
        state = self._target.condition(point)
        assert state is not None
        if (fit := fit_pseudo_posterior(self._target, state, tuner.continuous)) is not None:
            tuner.adopt(*fit)
            if self.tune:
                z = tuner.centre(state.z)
                z[tuner.continuous] += fit[1] @ self.rng.standard_normal(len(fit[0]))
                state = self._target.evaluate(z) or state
        if self.tune and not self._approximate:
            chain.stranded = int(not self._can_draw(state))
        chain.has_started = True
        return state

    def _can_draw(self, state: State) -> bool:
        chain = self._chain
        try:
            for k in self._target.normalised:
                family = self._target.terms[k].family
                family.draw(self.rng, state.params[k], family.size_of(state.data[k]), chain.effort)
                chain.exact_draws += 1
        except ExactSamplingError:
            chain.tuner.saw_failure = True
            return False
        return True

    def _log_tuning_ratio(self, old: State, new: State) -> float:
        chain = self._chain
        if new.log_prior < old.log_prior - _HOPELESS:
            return -np.inf
        if chain.stranded:
            chain.stranded += 1
            has_stand_in = all(term.family.has_transition for term in self._target.terms)
            # Failures are dear, so a chain with a stand-in looks for the way out ever more rarely.
            is_due = not has_stand_in or math.isqrt(chain.stranded // 4) ** 2 * 4 == chain.stranded
            if is_due and self._can_draw(new):
                chain.stranded = 0
                return np.inf
            if not has_stand_in:
                chain.inexact_draws += 1
                return new.log_prior - old.log_prior
        try:
            return self._log_posterior_ratio(old, new)
        except ExactSamplingError:
            chain.tuner.saw_failure = True
            return -np.inf

    def _try_callables(self, point: Point) -> None:
        if not self._is_tried:
            with np.errstate(all="ignore"):
                trials.try_callables(self._target, point, self._transition, self._proposal)
            self._is_tried = True


def same_params(a: Params, b: Params) -> bool:
    return all(
        x == y if isinstance(x, float) else np.array_equal(x, y) for x, y in zip(a, b, strict=True)
    )
