"""The places where PyMC offers no hook, and the differences between its release lines.

PyMC does not say who is calling, so that is read from the callers' frames. Nothing is replaced.
Each place is declared, and one that PyMC has changed raises an error: no check is ever skipped.
"""

import contextlib
import importlib
import inspect
import warnings
import weakref
from collections.abc import Iterator
from operator import attrgetter
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.backends.base import IBaseTrace
from pymc.sampling.parallel import ProcessAdapter
from pymc.step_methods.compound import BlockedStep
from pytensor.compile import SharedVariable

from pymc_exchange.types import Array


def refuse_release(change: str) -> NoReturn:
    raise RuntimeError(
        f"PyMC {pm.__version__} {change}, on which pymc_exchange relies to keep a wrong use of a "
        "model from giving a wrong posterior. Upgrade pymc_exchange, or install an earlier PyMC."
    )


class Place(NamedTuple):
    """A function of PyMC's, and the local variables that are read from it."""

    module: str
    path: str
    names: tuple[str, ...] = ()

    def running(self) -> dict[str, Any] | None:
        """Return those of the variables that are set, if the function is among the callers."""
        try:
            attrgetter(self.path)(importlib.import_module(self.module))
        except (ImportError, AttributeError):
            refuse_release(f"has no {self.module}.{self.path}")
        for frame in _callers(self.path.rpartition(".")[2]):
            if frame.f_globals.get("__name__") == self.module:
                code = frame.f_code
                if lost := set(self.names) - {*code.co_varnames, *code.co_cellvars}:
                    refuse_release(f"has no {' or '.join(sorted(lost))} in {self.path}")
                return {name: frame.f_locals[name] for name in self.names if name in frame.f_locals}
        return None


def _callers(function: str) -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function:
            yield frame
        frame = frame.f_back


class Run(NamedTuple):
    """A call of ``pm.sample``. The last four are None until its chains are about to start."""

    model: pm.Model
    idata_kwargs: dict[str, Any] | None
    nuts_sampler: str | None
    step: BlockedStep
    initial_points: list[dict[str, Array]]
    traces: list[IBaseTrace]
    has_population_samplers: bool


_MCMC, _FORWARD, _PARALLEL = (f"pymc.sampling.{name}" for name in ("mcmc", "forward", "parallel"))
_SAMPLE = Place(_MCMC, "sample", Run._fields)
_ASSIGNING = Place(_MCMC, "assign_step_methods", ("model",))
_DRAWING = [
    Place(_FORWARD, f"sample_{kind}_predictive", ("model",)) for kind in ("posterior", "prior")
]
_STARTING_WORKERS = Place(_PARALLEL, "ParallelSampler.__init__", ("self",))
_WORKERS = (
    Place(_PARALLEL, "_Process._start_loop"),
    Place("pymc.sampling.population", "PopulationStepper._run_secondary"),
)
_JOINT_DENSITY = Place("pymc.model.core", "Model.logp")
_SMC = Place("pymc.smc.kernels", "SMC_KERNEL.__init__")


def current_run() -> Run | None:
    """Return the call of ``pm.sample`` that is running, if one is."""
    found = _SAMPLE.running()
    return None if found is None else Run._make(map(found.get, Run._fields))


def model_being_assigned() -> pm.Model | None:
    """Return the model for which PyMC is choosing steps.

    ``competence`` is given a variable but no model, and ``pm.sample(model=...)`` does not enter
    the model's context. Tags on variables would go stale in models cloned by ``pm.do``.
    """
    return _model_at([_ASSIGNING])


def model_being_drawn() -> pm.Model | None:
    """Return the model whose predictive draws are being compiled."""
    return _model_at(_DRAWING)


def is_predicting() -> bool:
    """Return whether the draws being compiled are ``pm.sample_posterior_predictive``'s."""
    return _DRAWING[0].running() is not None


def _model_at(places: list[Place]) -> pm.Model | None:
    found = next(filter(None, map(Place.running, places)), None)
    return found["model"] if found else pm.Model.get_context(error_if_none=False)


def moving_step() -> BlockedStep | None:
    """Return the step that is making a move, if one is."""
    steps = (frame.f_locals.get("self") for frame in _callers("step"))
    return next((step for step in steps if isinstance(step, BlockedStep)), None)


def is_worker() -> bool:
    return any(place.running() is not None for place in _WORKERS)


def stop_workers() -> None:
    """End the processes that ``pm.sample`` has started, and would leave behind after an error."""
    if found := _STARTING_WORKERS.running():
        ProcessAdapter.terminate_all(workers := found["self"]._samplers, patience=0)
        for worker in workers:
            worker.join()


def is_building_joint_density() -> bool:
    """Return whether a log density is asked for by ``model.logp``, and not by ``pm.logp``."""
    return _JOINT_DENSITY.running() is not None


def is_starting_smc() -> bool:
    return _SMC.running() is not None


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
