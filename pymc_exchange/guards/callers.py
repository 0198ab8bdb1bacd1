"""The places where PyMC offers no hook, and the differences between its release lines.

PyMC does not say who is calling, so that is read from the callers' frames. Nothing is replaced.
"""

import contextlib
import inspect
import warnings
import weakref
from collections.abc import Iterator
from types import FrameType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.sampling.parallel import ProcessAdapter
from pymc.step_methods.compound import BlockedStep


def model_being_assigned() -> Any:
    """Return the model for which PyMC is choosing steps, or None.

    ``competence`` is given a variable but no model, and ``pm.sample(model=...)`` does not enter
    the model's context. Tags on variables would go stale in models cloned by ``pm.do``.
    """
    for frame in _callers("assign_step_methods"):
        return frame.f_locals["model"]
    return pm.Model.get_context(error_if_none=False)


def sample_call() -> dict[str, Any]:
    """Return the arguments and local variables of the ``pm.sample`` that is running, if one is."""
    return next((dict(frame.f_locals) for frame in _callers("sample", "pymc.sampling.mcmc")), {})


def moving_step() -> BlockedStep | None:
    """Return the step that is making a move, if one is."""
    steps = (frame.f_locals.get("self") for frame in _callers("step", ""))
    return next((step for step in steps if isinstance(step, BlockedStep)), None)


def stop_workers() -> None:
    """End the processes that ``pm.sample`` has started, and would leave behind after an error."""
    for frame in _callers("__init__", "pymc.sampling.parallel"):
        ProcessAdapter.terminate_all(frame.f_locals["self"]._samplers)


def model_being_drawn() -> Any:
    """Return the model whose predictive draws are being compiled, or None."""
    for function in ("sample_posterior_predictive", "sample_prior_predictive"):
        for frame in _callers(function):
            return frame.f_locals["model"]
    return pm.Model.get_context(error_if_none=False)


def is_building_joint_density() -> bool:
    """Return whether a log density is asked for by ``model.logp``, and not by ``pm.logp``."""
    return any(_callers("logp", "pymc.model.core"))


def is_starting_smc() -> bool:
    return any(_callers("__init__", "pymc.smc.kernels"))


def _callers(function: str, module: str = "pymc.") -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function and frame.f_globals.get("__name__", "").startswith(
            module
        ):
            yield frame
        frame = frame.f_back


def quieten_r_hat(for_life_of: Any) -> None:
    """Hide ArviZ's 0 / 0 warning, which each site that keeps its label would set off."""
    warnings.filterwarnings("ignore", "(invalid value|divide by zero)", RuntimeWarning, "arviz")
    filters: Any = warnings.filters

    def restore(entry: Any = filters[0]) -> None:
        with contextlib.suppress(ValueError):
            filters.remove(entry)

    weakref.finalize(for_life_of, restore)


def new_rng() -> Any:
    """Return a shared random generator, which PyMC seeds when it compiles a function."""
    if hasattr(pt.random, "shared_rng"):
        return pt.random.shared_rng(seed=None)
    return pytensor.shared(np.random.default_rng())
