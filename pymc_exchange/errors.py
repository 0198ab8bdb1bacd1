"""The package's exceptions and warnings."""

import functools
import inspect
import logging
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")
_LIBRARIES = ("pymc_exchange", "pymc", "pytensor")


class ExactSamplingError(RuntimeError):
    """An exact sampler used up its work budget.

    A user's ``sampler`` may raise it too, and the steps then treat the draw as failed.

    Examples
    --------
    >>> import numpy as np, pymc_exchange as px
    >>> family = px.PottsFamily(px.lattice((20, 20)), 3, max_sweeps=8)
    >>> try:
    ...     family.sample(np.random.default_rng(1), -4.0)
    ... except px.ExactSamplingError as error:
    ...     print(str(error)[:35])
    No exact Potts draw within 8 sweeps
    """


class NormaliserError(NotImplementedError, ValueError):
    """A computation needs the value of a normalising constant that nobody can compute.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model() as model:
    ...     J = pm.Uniform("J", 0, 1)
    ...     y = px.Ising("y", J, graph=px.lattice(8), observed=[1, 1, 1, 0, 0, 0, 1, 1])
    >>> try:
    ...     model.compile_logp()(model.initial_point())
    ... except px.NormaliserError:
    ...     print("refused")
    refused
    """


class ExchangeWarning(UserWarning):
    """The result may not be the posterior that was asked for.

    Examples
    --------
    To stop at the first doubt:

    >>> import warnings, pymc_exchange as px
    >>> with warnings.catch_warnings(action="error", category=px.ExchangeWarning):
    ...     graph = px.lattice((10, 10))  # and the rest of the analysis
    """


def warn(message: str) -> None:
    """Issue an `ExchangeWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ExchangeWarning, stacklevel=level)


def interruptible(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Undo numba's turning of Ctrl-C into a SystemError, as it hands back several arrays."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        try:
            return function(*args, **kwargs)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise

    return call


def announce_approximation(what: str, transitions: int | str) -> None:
    count, advice = transitions, "approximate='auto' would choose their number, and check it."
    if transitions == "auto":
        count, advice = "some", "Their number is chosen so that they forget it, and is checked."
    logging.getLogger("pymc_exchange").warning(
        "%s is approximate: %s transitions, started at any data, replace each exact draw. %s",
        *(what, count, advice),
    )
