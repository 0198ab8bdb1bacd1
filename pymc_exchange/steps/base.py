"""The base class that proposes, accepts, tunes and reports for all three methods."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Effort, Family, Params
from pymc_exchange.families.callables import CallableFamily, require_callable
from pymc_exchange.families.inputs import read_count
from pymc_exchange.model.compat import after_sampling
from pymc_exchange.model.target import State, Target
from pymc_exchange.model.terms import Point, find_terms
from pymc_exchange.steps import arguments, bridge, laplace
from pymc_exchange.steps.failures import Failures, log, warn_of_failures
from pymc_exchange.steps.tuning import BRIDGES, Proposal, Tuner

#: While tuning: the share of its budget that a draw gets, the transitions that stand in for a draw
#: that is out of reach, and the fall in log prior past which a proposal is not worth a draw.
_TUNING_BUDGET, _STAND_IN_MOVES, _HOPELESS = 1 / 16, 30, 100.0


@dataclass
class Chain:
    """All that changes as one chain runs."""

    tuner: Tuner
    effort: Effort = field(default_factory=Effort)
    failures: Failures = field(default_factory=Failures)
    auxiliary: Any = None  #: what SAVM and MAVM keep between moves
    has_started: bool = False
    stranded: int = 0  #: tuning moves made, from a start where exact draws are out of reach
    exact_draws: int = 0
    inexact_draws: int = 0


@dataclass_state
class _StepState(StepMethodState):
    tune: bool
    _chain: Chain


class NormaliserStep(BlockedStep):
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
        self._updates = _optional_count(updates_per_draw, "updates_per_draw")
        self._approximate = _optional_count(approximate, "approximate")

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
        point = model.initial_point(random_seed=0) if initial_point is None else initial_point
        self._target = Target(model, self.vars, terms, point, compile_kwargs)

        self._transition = None if is_callable_form else transition
        self._bridge_choices = self._read_bridges(_optional_count(bridges, "bridges", least=0))
        self._check_samplers()
        self._is_tried = False
        self._try_out(point, must_be_valid=initial_point is not None)
        if self._approximate:
            log.warning(
                "%s is approximate: %d transitions from the data stand in for each exact draw. "
                "Double approximate= and compare, to check that it is enough.",
                type(self).__name__,
                self._approximate,
            )
        after_sampling(warn_of_failures)
        self.set_rng(rng)

    # What PyMC calls.

    def set_rng(self, rng: Any) -> None:
        """Start a fresh chain."""
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._target.forget()
        is_hidden = any(t.unknown is not None and t.mask is None for t in self._target.terms)
        tuner = Tuner(
            self._target.dimension,
            self._target.discrete,
            self._bridge_choices,
            self._proposal,
            self._updates,
            self._keeps_weight,
            # A hidden field limits the mixing, however often its parameters move.
            most_updates=3 if is_hidden else 16,
        )
        self._chain = Chain(tuner)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a fresh chain, under the name that PyMC 6 uses."""
        self.set_rng(rng)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make the moves for one stored draw."""
        chain, effort = self._chain, self._chain.effort
        chain.exact_draws = chain.inexact_draws = effort.work = 0
        failures = chain.failures.count
        effort.budget_share = _TUNING_BUDGET if self.tune else 1.0
        with np.errstate(all="ignore"):
            state = self._take_up(point)
            if not self.tune:
                chain.tuner.freeze()
            accepted = 0.0
            for _ in range(updates := chain.tuner.updates):
                state, acceptance = self._move(state)
                accepted += acceptance
        self._target.remember(state)
        stats = {
            "exchange_accept": accepted / updates,
            "exchange_draws": chain.exact_draws,
            "exchange_work": effort.work,
            "exchange_failed": chain.failures.count > failures,
            "exchange_failures": chain.failures.count - failures,
            "exchange_exact": not (self._approximate or chain.inexact_draws),
            "exchange_bridges": chain.tuner.bridges,
            "exchange_updates": updates,
        }
        return {**point, **self._target.values(state.z)}, [stats]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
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
        chain = self._chain
        cost = chain.effort.cost
        z, log_q_ratio = chain.tuner.propose(self.rng, old.z)
        new = self._target.evaluate(z)
        if new is None or log_q_ratio == -np.inf:
            log_a = -np.inf
        elif self.tune:
            log_a = log_q_ratio + self._log_tuning_ratio(old, new)
        else:
            try:
                log_a = log_q_ratio + self._log_posterior_ratio(old, new)
                chain.failures.succeed(chain.effort.cost - cost)
            except ExactSamplingError as error:
                if self._on_failure == "raise":
                    raise
                chain.failures.fail(error, chain.effort.cost - cost)
                log_a = -np.inf
        acceptance = math.exp(min(log_a, 0.0)) if log_a == log_a else 0.0
        state = old
        if new is not None and self.rng.random() < acceptance:
            state = new
            self._accept()
        if self.tune:
            chain.tuner.learn(old.z, z, state.z, acceptance, chain.effort.cost - cost)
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
                x = self._draw(k, new.params[k], new.data[k])
                log_w += self._bridge(k, x, new.params[k], old.params[k])
        return log_w

    def _draw(self, k: int, params: Params, data: Any) -> Any:
        """Return an exact draw from term k, unless a stand-in was asked for."""
        chain, family = self._chain, self._target.terms[k].family
        moves = self._approximate or (_STAND_IN_MOVES if self.tune and chain.stranded else 0)
        if not moves:
            x = family.draw(self.rng, params, family.size_of(data), chain.effort)
            chain.exact_draws += 1
            return x
        chain.inexact_draws += 1
        for _ in range(moves):
            data = (self._user_move(family) or family.move)(self.rng, data, params, chain.effort)
        return data

    def _bridge(self, k: int, x: Any, start: Params, end: Params) -> float:
        chain, family = self._chain, self._target.terms[k].family
        move = self._user_move(family)
        return bridge.log_weight(
            family, move, self.rng, x, start, end, chain.tuner.bridges, chain.effort
        )

    def _user_move(self, family: Family) -> bridge.Move | None:
        return None if self._transition is None else partial(_apply, self._transition, family)

    # Starting, and tuning, where draws are thrown away and any means will do.

    def _take_up(self, point: Point) -> State:
        state = self._target.condition(point) if self._chain.has_started else None
        if state is not None:
            return state
        self._try_out(point, must_be_valid=True)
        state = self._target.condition(point)
        if state is None or math.isnan(state.log_density):
            raise ValueError(
                "The data has zero or undefined density at the starting values "
                f"{self._describe(point)}. Give initvals at which it is possible."
            )
        self._chain.has_started = True
        return self._begin(state)

    def _begin(self, state: State) -> State:
        """Fit the pseudo-posterior and, if this is tuning, jump into it."""
        tuner = self._chain.tuner
        is_mostly_observed = all(
            term.unknown is None or (term.mask is not None and term.mask.mean() < 0.5)
            for term in self._target.terms
        )
        log_density = partial(self._log_pseudo_posterior, state.z)
        start = state.z[tuner.continuous]
        if len(start) and is_mostly_observed and log_density(start) > -np.inf:
            if (fit := laplace.approximate(log_density, start)) is not None:
                tuner.adopt(*fit)
            if fit is not None and self.tune:
                z = tuner.centre(state.z)
                z[tuner.continuous] += fit[1] @ self.rng.standard_normal(len(start))
                state = self._target.evaluate(z) or state
        if self.tune and not self._approximate:
            self._chain.stranded = int(not self._can_draw(state))
        return state

    def _log_pseudo_posterior(self, z: np.ndarray, continuous: np.ndarray) -> float:
        z = z.copy()
        z[self._chain.tuner.continuous] = continuous
        if (state := self._target.evaluate(z)) is None:
            return -np.inf
        total = state.log_prior
        for term, data, params in zip(self._target.terms, state.data, state.params, strict=True):
            if (part := term.family.log_pseudo_likelihood(data, params)) is None:
                return -np.inf
            total += part
        return total if math.isfinite(total) else -np.inf

    def _can_draw(self, state: State) -> bool:
        chain = self._chain
        try:
            for k in self._target.normalised:
                family = self._target.terms[k].family
                family.draw(self.rng, state.params[k], family.size_of(state.data[k]), chain.effort)
                chain.exact_draws += 1
        except ExactSamplingError:
            return False
        return True

    def _log_tuning_ratio(self, old: State, new: State) -> float:
        chain = self._chain
        if new.log_prior < old.log_prior - _HOPELESS:
            return -np.inf
        if chain.stranded:
            chain.stranded += 1
            has_stand_in = all(self._has_transition(k) for k in self._target.normalised)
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
            return -np.inf

    # Checks before sampling.

    def _has_transition(self, k: int) -> bool:
        return self._transition is not None or self._target.terms[k].family.has_transition

    def _read_bridges(self, bridges: int | None) -> tuple[int, ...]:
        whole = [
            param
            for term in self._target.terms
            if isinstance(term.family, CallableFamily)
            for param in term.params
            if "float" not in param.dtype
            and term.parents() & set(self.vars)
            and set(self.vars) & set(arguments.ancestors([param]))
        ]
        if bridges and whole:
            raise ValueError(
                f"bridges={bridges} would hand the callables values between those of the integer "
                f"parameter {whole[0]}. Use bridges=0, or cast it to float if that is safe."
            )
        if bridges is not None:
            return (bridges,)
        can_bridge = any(self._has_transition(k) for k in self._target.normalised)
        return BRIDGES if can_bridge and not whole and not self._approximate else (0,)

    def _check_samplers(self) -> None:
        for k in self._target.normalised:
            family = self._target.terms[k].family
            if not isinstance(family, CallableFamily):
                continue
            if self._approximate and not self._has_transition(k):
                raise TypeError(
                    "approximate needs a transition to run from the data, and none was given. "
                    "Give transition=, or leave out approximate= to use the exact sampler."
                )
            if not self._approximate and family.sampler is None:
                raise TypeError(
                    "sampler is missing. Give an exact sampler, or give transition= and ask for "
                    "an approximation with approximate=n."
                )

    def _try_out(self, point: Point, must_be_valid: bool) -> None:
        """Check the start and the data, and make trial calls of the user's functions."""
        all_params = self._target.natural_params(point)
        if all_params is None:
            if not must_be_valid:
                return  # pm.sample may yet be given other initial values.
            raise ValueError(
                f"The starting values {self._describe(point)} are outside the prior's support, or "
                "give another variable zero density. Give initvals inside it."
            )
        for term, natural in zip(self._target.terms, all_params, strict=True):
            family, data = term.family, term.data(point)
            params, _ = family.read_params(natural, family.size_of(data))
            if problem := family.domain_problem(params):
                if not must_be_valid:
                    return
                raise ValueError(
                    f"The starting values {self._describe(point)} do not suit {term.name!r}. "
                    f"{problem} Change the prior, or give initvals."
                )
            if self._is_tried:
                continue
            with np.errstate(all="ignore"):
                if isinstance(family, CallableFamily):
                    family.try_out(data, params, uses_sampler=not self._approximate)
                if self._transition is not None:
                    trial = CallableFamily(family.log_density, None, self._transition)
                    trial.try_out(data, natural, uses_sampler=False)
        if self._proposal is not None and not self._is_tried:
            z = np.concatenate([np.ravel(point[v.name]) for v in self.vars], dtype=np.float64)
            arguments.try_proposal(self._proposal, z, list(self._target.discrete))
        self._is_tried = True

    def _describe(self, point: Point) -> str:
        return ", ".join(f"{v.name} = {np.round(point[v.name], 4)}" for v in self.vars)


def same_params(a: Params, b: Params) -> bool:
    return all(
        x == y if isinstance(x, float) else np.array_equal(x, y) for x, y in zip(a, b, strict=True)
    )


def _apply(
    transition: Callable[..., Any],
    family: Family,
    rng: np.random.Generator,
    x: Any,
    params: Params,
    effort: Effort,
) -> Any:
    """Run a user's transition in place of a built-in family's."""
    moved = CallableFamily(family.log_density, None, transition).move(rng, x, params, effort)
    return family.read_data(moved)


def _optional_count(value: Any, name: str, least: int = 1) -> int | None:
    return None if value is None else read_count(value, name, least)
