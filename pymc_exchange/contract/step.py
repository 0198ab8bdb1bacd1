"""What PyMC asks of a step on both of its release lines."""

import contextlib
import inspect
import logging
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

import numpy as np
from pymc.step_methods.compound import BlockedStep
from pymc.util import RandomGenerator, get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_exchange.adaptation.tuner import Settings
from pymc_exchange.contract.first_point import start_problem, try_callables
from pymc_exchange.contract.owners import refuse_options, refuse_rivals
from pymc_exchange.data.inputs import refuse_unknown
from pymc_exchange.guards import callers
from pymc_exchange.guards.impossible import warn_of_impossible_label
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.gradient import Gradient
from pymc_exchange.posterior.sitewise import unknown_fields
from pymc_exchange.types import Array, Point

Statistics = dict[str, object]
_Columns = tuple[list[TextColumn], dict[str, list[float]]]


class Step(BlockedStep):
    """A step that starts each chain afresh, and looks over a run before it begins."""

    #: The initial points of the last such run, by which it is recognised.
    _looked_over: list[Point] | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if cls.__module__.startswith("pymc_exchange"):
            own = [c for c in cls.__mro__ if c.__module__.startswith("pymc_exchange.steps")]
            known = [name for c in own for name in inspect.signature(c.__init__).parameters]  # type: ignore[misc]
            refuse_unknown(kwargs, (n for n in known if n not in ("self", "options")), cls.__name__)
        return super().__new__(cls, *args, **kwargs)

    def start_chain(self, draws: int | None) -> None:
        """Forget the last chain. PyMC 5 does not say how many draws will be stored."""

    def check_start(self, point: Point) -> State | None:
        """Raise an error if a chain cannot start here."""

    @property
    def minds_rivals(self) -> bool:
        """Return whether another step that moved these variables could make the posterior wrong."""
        return False

    def objection_to(self, other: BlockedStep, point: Point) -> str | None:
        """Say why another step must not move the same variables, if it must not."""
        return None

    def set_rng(self, rng: RandomGenerator) -> None:
        """Start a fresh chain, under the name that PyMC 5 uses."""
        self.setup_chain(rng, None, None)

    def setup_chain(self, rng: RandomGenerator, tune: int | None, draws: int | None) -> None:
        """Start a fresh chain, and look over its run unless that has been done."""
        is_built = "rng" in vars(self)  # The constructor makes the first call.
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self.start_chain(draws)
        if is_built:
            self._look_over_once()

    def _progressbar_config(self, n_chains: int = 1) -> _Columns:
        # Parallel chains are set up in their workers. This is PyMC's only call in the main process.
        try:
            self._look_over_once()
        except BaseException:
            callers.stop_workers()
            raise
        return [], {}

    def _look_over_once(self) -> None:
        if (run := callers.current_run()) is None:
            return
        points = None
        with contextlib.suppress(callers.NotFound):  # Each check that needs them will say so.
            points = run.initial_points
        if points is None or points is not self._looked_over:
            self._look_over(run)
            self._looked_over = points

    def _look_over(self, run: callers.Run) -> None:
        refuse_options(run)
        # A chain checks its own start again, at its first move.
        with callers.optional("the early check of every chain's starting point"):
            for point in run.initial_points:
                self.check_start(point)
        if self.minds_rivals:
            refuse_rivals(self, run)
        with callers.optional("hiding ArviZ's warning about constant draws"):
            callers.quieten_r_hat(run.traces[0])


class PosteriorStep(Step):
    """A step for the parameters of intractable terms."""

    _posterior: Posterior
    _gradient: Gradient | None
    _settings: Settings

    def __init__(self, point: Point, may_change: bool, rng: RandomGenerator, blocked: bool) -> None:
        self.vars, self.blocked, self._is_tried = self._posterior.vars, blocked, False
        # Unless it gave this point, pm.sample may yet be given better initvals.
        if not (may_change and start_problem(self._posterior, point)):
            self.check_start(point)
        self.set_rng(rng)

    def check_start(self, point: Point) -> State:
        with np.errstate(all="ignore"):
            if problem := start_problem(self._posterior, point):
                raise ValueError(problem)
            if not self._is_tried:
                if problem := try_callables(self._posterior, point, self._settings.proposal):
                    logging.getLogger("pymc_exchange").warning("%s It is not used.", problem)
                    self._gradient = None
                self._is_tried = True
            return cast(State, self._posterior.condition(point))

    def _look_over(self, run: callers.Run) -> None:
        super()._look_over(run)
        with callers.optional("the check for labels that the likelihood rules out"):
            self._warn_of_slips(run)

    def _warn_of_slips(self, run: callers.Run) -> None:
        for field in unknown_fields(run.model):
            if field.unknown in self.vars and field.mask is None:
                point = run.initial_points[0]
                name, sites = field.unknown.name, np.flatnonzero(~field.is_outside(point))
                children = partial(self._log_f_of_children, name, point)
                warn_of_impossible_label(
                    name, np.asarray(field.states), point[name], sites, children
                )

    def _log_f_of_children(self, name: str, point: Point, value: Array) -> float:
        if (state := self._posterior.condition(point | {name: value})) is None:
            return -np.inf
        children = [
            (k, t) for k, t in enumerate(self._posterior.terms) if name in map(str, t.parents())
        ]
        return sum(term.family.score(state.summary(k), state.params[k]) for k, term in children)

    @property
    def minds_rivals(self) -> bool:
        return not self._posterior.terms[-1].is_in_model

    def objection_to(self, other: BlockedStep, point: Point) -> str | None:
        own = self.callable_densities(point)
        if not own or (isinstance(other, PosteriorStep) and other.callable_densities(point) == own):
            return None
        return (
            "It does not know that step's log_density, so it would move them without that "
            "likelihood. px.Intractable puts the likelihood in the model, where every step sees it."
        )

    def callable_densities(self, point: Point) -> list[float]:
        """Return the callable form's log f near a point, to tell whether two steps share it."""
        term = self._posterior.terms[-1]
        if term.is_in_model:
            return []
        nudged = {name: x + 0.01 if x.dtype.kind == "f" else x for name, x in point.items()}
        found = filter(None, map(self._posterior.natural_params, (point, nudged)))
        return [round(term.family.log_f(term.data(point), params[-1]), 8) for params in found]

    def _progressbar_config(self, n_chains: int = 1) -> _Columns:
        super()._progressbar_config(n_chains)
        text, column = "{task.fields[exchange_accept]:0.2f}", Column("Accept", ratio=1)
        return [TextColumn(text, table_column=column)], {"exchange_accept": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Statistics], Statistics]]:
        def update(stats: Statistics) -> Statistics:
            return {
                "exchange_accept": stats["exchange_accept"],
                "failing": stats["exchange_failed"],
            }

        return (update,)
