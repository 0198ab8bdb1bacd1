"""A family made of a user's callables."""

import copy
import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Effort, Family
from pymc_exchange.types import Data, Generator, Params, Size

# Nothing is known of a callable's cost, so a call of either kind counts the same.
_CALL_COST = 10_000.0


class UserFunction:
    """A user's function, which gets copies and hands back copies, and so shares no array with us.

    Read-only views would be cheaper, but would break functions that work in place.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        require_callable(function, name)
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return _copied(self.function(*map(_copied, arguments)))


def _copied(value: Data) -> Data:
    if isinstance(value, float | int | np.generic | Generator):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return value.copy("K")
    try:
        return copy.deepcopy(value)
    except (TypeError, ValueError, RecursionError, copy.Error):  # as for a handle to a C object
        return value


class CallableFamily(Family):
    """A user's ``log_density``, ``sampler``, ``transition`` and ``gradient``."""

    def __init__(
        self,
        log_density: Callable[..., Any],
        sampler: Callable[..., Any] | None,
        transition: Callable[..., Any] | None,
        gradient: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        self.user_log_density = UserFunction(log_density, "log_density")
        self.sampler = None if sampler is None else UserFunction(sampler, "sampler")
        self.user_transition = (
            None if transition is None else UserFunction(transition, "transition")
        )
        self.user_gradient = None if gradient is None else UserFunction(gradient, "gradient")
        self.has_transition, self.has_gradient = transition is not None, gradient is not None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "has_gradient" not in state:  # An earlier release kept the bare functions.
            functions = self.user_log_density, self.sampler, self.user_transition
            CallableFamily.__init__(self, *functions, state.get("user_gradient"))

    def statistics(self, x: Data) -> dict[str, float]:
        return {"mean": float(np.mean(x)), "sd": float(np.std(x))}

    def read_data(self, x: Data, name: str = "x") -> Data:
        if isinstance(x, np.ndarray) and x.dtype.kind in "iu" and not (x >= 2**63).any():
            return x.astype(np.int64)  # so that sums and products do not wrap around
        return x

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        return params, ()

    def domain_problem(self, params: Params) -> str | None:
        for value in params:
            if math.isnan(value) if isinstance(value, float) else np.isnan(value).any():
                return f"A parameter is NaN: {value}."
        return None

    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Data:
        if self.sampler is None:
            check_sampling(self, self.has_transition, is_approximate=False)
        assert self.sampler is not None
        try:
            x = self.sampler(rng, *params)
        except ExactSamplingError as error:
            raise ExactSamplingError(
                f"sampler gave up at the parameters {reprlib.repr(params)}: {error}\nGive it more "
                "room, use a prior that rules such values out, or ask for an approximation by "
                "transition= and approximate=n."
            ) from error
        effort.add(_sites(x), _CALL_COST)
        return x

    def move(self, rng: Generator, x: Data, params: Params, effort: Effort) -> Data:
        if self.user_transition is None:
            return super().move(rng, x, params, effort)
        effort.add(_sites(x), _CALL_COST)
        return self.user_transition(rng, x, *params)

    def summarise(self, x: Data, params: Params) -> Data:
        return x

    def score(self, summary: Data, params: Params) -> float:
        return float(self.user_log_density(summary, *params))

    def gradient(self, summary: Data, params: Params) -> Params:
        assert self.user_gradient is not None
        pairs = zip(self.user_gradient(summary, *params), params, strict=True)
        return tuple(np.asarray(g, float) if is_real(p) else 0.0 * p for g, p in pairs)


def is_real(value: object) -> bool:
    return np.asarray(value).dtype.kind == "f"


def check_sampling(family: Family, has_transition: bool, is_approximate: bool) -> None:
    """Refuse callables that lack what exact draws, or approximate ones, need."""
    if not isinstance(family, CallableFamily):
        return
    if is_approximate and not has_transition:
        raise TypeError(
            "approximate needs a transition to run from the data, and none was given. "
            "Give transition=, or leave out approximate= to use the exact sampler."
        )
    if not is_approximate and family.sampler is None:
        raise TypeError(
            "sampler is missing. Give an exact sampler, or give transition= and ask for an "
            "approximation with approximate=n, which predictive draws take from the distribution."
        )


def require_callable(function: object, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def _sites(x: Data) -> int:
    return x.size if isinstance(x, np.ndarray) else 1
