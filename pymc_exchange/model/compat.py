"""The places where PyMC offers no hook, and the differences between its release lines."""

import functools
import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def model_being_assigned() -> Any:
    """Return the model for which PyMC is choosing steps, or None.

    ``competence`` is given a variable but no model, and ``pm.sample(model=...)`` does not enter
    the model's context. Tags on variables would go stale in models cloned by ``pm.do``.
    """
    for frame in _callers():
        if frame.f_code.co_name == "assign_step_methods" and "model" in frame.f_locals:
            return frame.f_locals["model"]
    return pm.Model.get_context(error_if_none=False)


def moved_by_gibbs_step() -> set[str] | None:
    """Return the variables' names, if one of PyMC's two Gibbs steps is compiling its function.

    Other steps make the variables that they hold fixed into shared variables. These two compile
    the whole log density as a function of every variable, exactly as ``find_MAP`` does.
    """
    gibbs = pm.BinaryGibbsMetropolis | pm.CategoricalGibbsMetropolis
    for frame in _callers():
        if frame.f_code.co_name == "__init__" and isinstance(frame.f_locals.get("self"), gibbs):
            return {variable.name for variable in frame.f_locals["vars"]}
    return None


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


@functools.cache
def after_sampling(report: Callable[[list[Any], int], None]) -> None:
    """Have ``pm.sample`` call ``report(chains' traces, tune)`` as it returns.

    A step is never told that a run is over, and may live in another process.
    """
    module = pm.sampling.mcmc
    finish = module._sample_return

    @functools.wraps(finish)
    def finish_and_report(**kwargs: Any) -> Any:
        result = finish(**kwargs)
        traces = kwargs["traces"]
        report(getattr(traces, "straces", traces), kwargs["tune"])
        return result

    module._sample_return = finish_and_report


def new_rng() -> Any:
    """Return a shared random generator, which PyMC seeds when it compiles a function."""
    if hasattr(pt.random, "shared_rng"):
        return pt.random.shared_rng(seed=None)
    return pytensor.shared(np.random.default_rng())
