"""What PyMC offers no hook for, and the differences between its release lines.

PyMC does not tell a step who is calling, so that is read from the call stack, here and nowhere
else. Only public functions are looked for, and their values by type wherever that is enough.
What a later PyMC has moved raises `NotFound`, and each check says whether it may then be skipped.
"""

import contextlib
import inspect
import multiprocessing
import pkgutil
import warnings
import weakref
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.sampling import sample, sample_posterior_predictive
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pytensor.compile import SharedVariable

from pymc_exchange.errors import warn
from pymc_exchange.types import Point

_CURE = "Upgrade pymc_exchange, or install an earlier PyMC."


class NotFound(Exception):
    """This release of PyMC does not have something where it was looked for."""


@contextlib.contextmanager
def optional(check: str) -> Iterator[None]:
    """Run a check that only helps the user, or warn that this PyMC does not allow it."""
    try:
        yield
    except NotFound as lost:
        warn(
            f"Skipped {check}: {lost} could not be found in PyMC {pm.__version__}. The posterior "
            f"does not depend on it. {_CURE}"
        )


@contextlib.contextmanager
def required(check: str) -> Iterator[None]:
    """Run a check on which the posterior depends, or stop if this PyMC does not allow it."""
    try:
        yield
    except NotFound as lost:
        raise RuntimeError(
            f"Cannot make {check}: {lost} could not be found in PyMC {pm.__version__}. Without it "
            f"the posterior could be wrong. {_CURE}"
        ) from None


class Run:
    """A call of ``pm.sample``, seen through its local variables."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self._variables = variables

    def option(self, name: str) -> Any:
        """Return the value of one of ``pm.sample``'s keyword arguments."""
        return self._named(name)

    @property
    def initial_points(self) -> list[Point]:
        return self._named("initial_points")

    @property
    def model(self) -> pm.Model:
        return self._matching("model", _is_model)[0]

    @property
    def steps(self) -> list[BlockedStep]:
        """Return every step of the run, with compound steps taken apart."""
        found = self._matching("steps", lambda x: isinstance(x, BlockedStep | CompoundStep))
        return max(map(flatten_steps, found), key=len)

    @property
    def traces(self) -> list[Any]:
        """Return each chain's trace."""
        kind = _resolve("pymc.backends.base.IBaseTrace")

        def holds_traces(value: object) -> bool:
            return isinstance(value, list) and any(isinstance(item, kind) for item in value)

        return self._matching("traces", holds_traces)[0]

    def _named(self, name: str) -> Any:
        if name not in self._variables:
            raise NotFound(f"pm.sample's {name}")
        return self._variables[name]

    def _matching(self, what: str, is_wanted: Callable[[object], bool]) -> list[Any]:
        found = list(filter(is_wanted, self._variables.values()))
        if not found:
            raise NotFound(f"pm.sample's {what}")
        return found


def current_run() -> Run | None:
    """Return the call of ``pm.sample`` that this process has to check, if there is one.

    A worker leaves that to the main process, where PyMC calls each step's progress bar hook. If
    that hook is gone, the worker gets a run in which nothing can be found.
    """
    if is_worker():
        return None if hasattr(BlockedStep, "_progressbar_config") else Run({})
    frame = _call_of(sample)
    return None if frame is None else Run(dict(frame.f_locals))


def current_model() -> pm.Model | None:
    """Return the model that PyMC is working on, or else the one whose context is open.

    Neither ``competence`` nor a rewrite is given a model, and ``pm.sample(model=...)`` does not
    enter its context. Tags on variables would go stale in models cloned by ``pm.do``.
    """
    for value in _held_by_pymc():
        if _is_model(value):
            return value
    return pm.Model.get_context(error_if_none=False)


def is_predicting() -> bool:
    """Return whether the draws being compiled are ``pm.sample_posterior_predictive``'s."""
    return _call_of(sample_posterior_predictive) is not None


def moving_step() -> BlockedStep | None:
    """Return the step that is making a move, if one is."""
    for frame in _stack():
        code = frame.f_code
        if code.co_name == "step" and code.co_argcount:
            owner = frame.f_locals.get(code.co_varnames[0])
            if isinstance(owner, BlockedStep):
                return owner
    return None


def is_worker() -> bool:
    """Return whether PyMC started this process, as opposed to the user or a cluster."""
    run = _call_of(sample)
    for frame in _stack():
        if frame is run:  # In a forked worker, that call lies beyond the start of the process.
            return False
        if frame.f_back and frame.f_back.f_code is multiprocessing.Process.run.__code__:
            return _is_in(frame, "pymc")
    return False


def stop_workers() -> None:
    """End the processes that ``pm.sample`` has started, and would leave behind after an error."""
    if not multiprocessing.active_children():
        return
    with optional("stopping the chains' processes"):
        pool = _resolve("pymc.sampling.parallel.ParallelSampler")
        terminate = _resolve("pymc.sampling.parallel.ProcessAdapter.terminate_all")
        sampler = next((value for value in _held_by_pymc() if isinstance(value, pool)), None)
        if sampler is None:
            return
        if not hasattr(sampler, "_samplers"):
            raise NotFound("the list of workers")
        terminate(sampler._samplers, patience=0)
        for worker in sampler._samplers:
            worker.join()


def is_building_joint_density() -> bool:
    """Return whether a log density is asked for by ``model.logp``, and not by ``pm.logp``."""
    return _call_of(pm.Model.logp) is not None


def is_in_smc() -> bool:
    """Return whether PyMC's sequential Monte Carlo is among the callers."""
    package = _resolve("pymc.smc").__name__
    return any(_is_in(frame, package) for frame in _stack())


def _stack() -> Iterator[FrameType]:
    """Yield the callers' frames, nearest first."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _call_of(function: Callable[..., Any]) -> FrameType | None:
    code = inspect.unwrap(function).__code__
    return next((frame for frame in _stack() if frame.f_code is code), None)


def _is_in(frame: FrameType, package: str) -> bool:
    return f"{frame.f_globals.get('__name__')}.".startswith(f"{package}.")


def _held_by_pymc() -> Iterator[Any]:
    """Yield the values of the local variables of PyMC's running functions, nearest first."""
    for frame in _stack():
        if _is_in(frame, "pymc"):
            yield from list(frame.f_locals.values())


def _is_model(value: object) -> bool:
    # PyMC 6's frozen models share Model's metaclass, but are no subclass of it.
    return isinstance(type(value), type(pm.Model))


def _resolve(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        raise NotFound(name) from None


def quieten_r_hat(for_life_of: object) -> None:
    """Hide ArviZ's 0 / 0 warning, which each site that keeps its label would set off."""
    warnings.filterwarnings("ignore", "(invalid value|divide by zero)", RuntimeWarning, "arviz")
    filters: Any = warnings.filters

    def restore(entry: object = filters[0]) -> None:
        with contextlib.suppress(ValueError):
            filters.remove(entry)

    weakref.finalize(for_life_of, restore)


def new_rng() -> SharedVariable:
    """Return a shared random generator, which PyMC seeds when it compiles a function."""
    if hasattr(pt.random, "shared_rng"):
        return pt.random.shared_rng(seed=None)
    return pytensor.shared(np.random.default_rng())
