"""What PyMC asks of a step on both of its release lines."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from pymc.step_methods.compound import BlockedStep, flatten_steps
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_exchange.contract.first_point import start_problem, try_callables
from pymc_exchange.contract.owners import refuse_options, refuse_rivals
from pymc_exchange.data.inputs import refuse_unknown
from pymc_exchange.guards.callers import quieten_r_hat, sample_call, stop_workers
from pymc_exchange.guards.impossible import warn_of_impossible_label
from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.posterior.sitewise import unknown_fields
from pymc_exchange.posterior.terms import Point


class Step(BlockedStep):
    """A step that starts each chain afresh, and looks over a run before it begins."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        signatures = (inspect.signature(c.__init__) for c in cls.__mro__ if issubclass(c, Step))  # type: ignore[misc]
        known = [name for signature in signatures for name in signature.parameters]
        if cls.__module__.startswith("pymc_exchange"):
            hidden = ("self", "args", "kwargs", "options", "target")
            refuse_unknown(kwargs, (name for name in known if name not in hidden), cls.__name__)
        return super().__new__(cls, *args, **kwargs)

    def start_chain(self, draws: int | None) -> None:
        """Forget the last chain. PyMC 5 does not say how many draws will be stored."""

    def check_start(self, point: Point) -> Any:
        """Raise an error if a chain cannot start here."""

    def objection_to(self, other: Any, point: Point) -> str | None:
        """Say why another step must not move the same variables, if it must not."""
        return None

    def set_rng(self, rng: Any) -> None:
        """Start a fresh chain, under the name that PyMC 5 uses."""
        self.setup_chain(rng, None, None)

    def setup_chain(self, rng: Any, tune: int | None, draws: int | None) -> None:
        """Start a fresh chain."""
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self.start_chain(draws)
        if "traces" in (call := sample_call()) and call.get("has_population_samplers"):
            self._look_over(call)  # These have a progress bar of their own, and copy each step.

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        # PyMC's only call in the main process between choosing the steps and starting the chains.
        if "traces" in (call := sample_call()):
            try:
                self._look_over(call)
            except BaseException:
                stop_workers()
                raise
        return [], {}

    def _look_over(self, call: dict[str, Any]) -> None:
        refuse_options(call)
        for point in call["initial_points"]:
            self.check_start(point)
        others = [step for step in flatten_steps(call["step"]) if step.vars is not self.vars]
        refuse_rivals(self, others, call["initial_points"][0])
        quieten_r_hat(call["traces"][0])


class TargetStep(Step):
    """A step for the parameters of intractable terms."""

    def __init__(
        self, target: Target, proposal: Any, initial_point: Point | None, rng: Any, blocked: bool
    ) -> None:
        self.vars, self.blocked, self._target = target.vars, blocked, target
        self._proposal, self._is_tried = proposal, False
        # Without an initial point, pm.sample may yet be given better initvals.
        if initial_point is not None or not start_problem(target, target.point):
            self.check_start(target.point)
        self.set_rng(rng)

    def check_start(self, point: Point) -> State:
        with np.errstate(all="ignore"):
            if problem := start_problem(self._target, point):
                raise ValueError(problem)
            if not self._is_tried:
                try_callables(self._target, point, self._proposal)
                self._is_tried = True
            return cast(State, self._target.condition(point))

    def _look_over(self, call: dict[str, Any]) -> None:
        super()._look_over(call)
        point = call["initial_points"][0]
        for field in unknown_fields(call["model"]):
            if field.unknown in self.vars and field.mask is None:
                name, sites = field.unknown.name, np.flatnonzero(~field.is_outside(point))
                children = partial(self._log_f_of_children, field.unknown, point)
                warn_of_impossible_label(
                    name, np.asarray(field.states), point[name], sites, children
                )

    def _log_f_of_children(self, parent: Any, point: Point, value: np.ndarray) -> float:
        point, total = {**point, parent.name: value}, 0.0
        if (all_params := self._target.natural_params(point)) is None:
            return -np.inf
        for term, natural in zip(self._target.terms, all_params, strict=True):
            if parent in term.parents():
                family, data = term.family, term.data(point)
                params, _ = family.read_params(natural, family.size_of(data))
                total += -np.inf if family.domain_problem(params) else family.log_f(data, params)
        return total

    def objection_to(self, other: Any, point: Point) -> str | None:
        own = self.callable_densities(point)
        if not own or (isinstance(other, TargetStep) and other.callable_densities(point) == own):
            return None
        return (
            "It does not know that step's log_density, so it would move them without that "
            "likelihood. px.Intractable puts the likelihood in the model, where every step sees it."
        )

    def callable_densities(self, point: Point) -> list[float]:
        """Return the callable form's log f near a point, to tell whether two steps share it."""
        if (term := self._target.terms[-1]).is_in_model:
            return []
        nudged = {name: x + 0.01 if x.dtype.kind == "f" else x for name, x in point.items()}
        found = filter(None, map(self._target.natural_params, (point, nudged)))
        return [round(term.family.log_f(term.data(point), params[-1]), 8) for params in found]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        super()._progressbar_config(n_chains)
        text, column = "{task.fields[exchange_accept]:0.2f}", Column("Accept", ratio=1)
        return [TextColumn(text, table_column=column)], {"exchange_accept": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., dict[str, Any]]]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            return {
                "exchange_accept": stats["exchange_accept"],
                "failing": stats["exchange_failed"],
            }

        return (update,)
