"""A family made of a user's callables."""

import contextlib
import inspect
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_exchange.data.padding import padded
from pymc_exchange.families.base import Family
from pymc_exchange.families.custom.arrays import copied, promoted
from pymc_exchange.families.custom.loops import Loops
from pymc_exchange.families.custom.signatures import Signature
from pymc_exchange.families.custom.simulation import UserDraws, UserSampler, UserTransition
from pymc_exchange.families.reader import sum_to
from pymc_exchange.families.sampler import Sampler
from pymc_exchange.families.transition import Transition
from pymc_exchange.types import Data, Generator, Params, Size


class BadReturn(TypeError, ValueError):
    """A user's function returned the wrong kind of thing."""


class UserFunction:
    """A user's function, which gets copies and hands back copies, and so shares no array with us.

    Read-only views would be cheaper, but would break functions that work in place.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        require_callable(function, name)
        self.function = function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return copied(self.function(*map(copied, arguments), **options))


class CallableFamily(Family):
    """A user's ``log_density``, ``sampler``, ``transition`` and ``gradient``.

    With a `signature`, log f comes for each observation, and the sampler is told how many to draw.
    """

    #: What messages call the function that gives log f.
    density_name = "log_density"
    #: The data's wide type, which draws are given too; or None if the data is no array of numbers.
    dtype: np.dtype | None = None
    #: The rows of a pattern that the user gave padded, and whose functions may count on that.
    padded_to = 0
    #: Nominal nanoseconds. Nothing is known of a function's cost, so every call counts the same,
    #: and for more than our own work. Tuning then spends the fewest calls.
    call_cost = 100_000.0
    fresh_draws = UserDraws

    def __init__(
        self,
        log_density: Callable[..., Any],
        sampler: Callable[..., Any] | None,
        transition: Callable[..., Any] | None,
        gradient: Callable[..., Any] | None = None,
        signature: Signature | None = None,
    ) -> None:
        self.density, self.signature = UserFunction(log_density, self.density_name), signature
        self.sampler, self.user_transition, self.user_gradient = (
            None if function is None else UserFunction(function, name)
            for name, function in {
                "sampler": sampler,
                "transition": transition,
                "gradient": gradient,
            }.items()
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "density" in state:
            self.__dict__.update(state)
        else:  # Earlier releases kept the functions under these names, bare or not.
            kept = map(
                state.get, ("user_log_density", "sampler", "user_transition", "user_gradient")
            )
            functions: Any = [f.function if isinstance(f, UserFunction) else f for f in kept]
            CallableFamily.__init__(self, *functions)

    @property
    def user_functions(self) -> Self:  # type: ignore[override]
        return self

    @property
    def samplers(self) -> list[type[Sampler]]:  # type: ignore[override]
        return [UserSampler] if self.sampler else []

    @property
    def markov_transition(self) -> type[Transition] | None:  # type: ignore[override]
        return UserTransition if self.user_transition else None

    @property
    def gradient(self) -> Callable[..., Params] | None:  # type: ignore[override]
        """The user's gradient. A density that turns out to be written in PyTensor has its own."""
        function = self.user_gradient or getattr(self.density.function, "derivative", None)
        if function is None:
            return None
        return lambda summary, params: self.summed(function(summary, *params), params)

    @cached_property
    def loops(self) -> Loops:
        functions = self.density, self.sampler, self.user_transition, self.user_gradient
        density, *others = (function and function.function for function in functions)
        return Loops(self.density_name == "statistics", self.dtype, density, *others)

    def statistics(self, x: Data) -> dict[str, float]:
        return {"mean": float(np.nanmean(x)), "sd": float(np.nanstd(x))}

    def read_data(self, x: Data, name: str = "x") -> Data:
        if not isinstance(x, np.ndarray | np.generic):
            return x
        if self.dtype is None:
            return copied(x)
        stored = x.astype(self.dtype)
        if self.dtype.kind != "f" and not np.array_equal(stored, x):
            raise ValueError(
                f"{name} has values that the variable's dtype, {self.dtype}, cannot hold. "
                "Give dtype='float64'."
            )
        return padded(stored, self.padded_to) if self.padded_to else stored

    def size_of(self, x: Data) -> Size:
        return self.signature.size_of(np.shape(x), "The data") if self.signature else ()

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        return params, self.signature.broadcast(params, size) if self.signature else ()

    def domain_problem(self, params: Params) -> str | None:
        for value in params:
            if math.isnan(value) if isinstance(value, float) else np.isnan(value).any():
                return f"A parameter is NaN: {value}."
        return None

    def call_sampler(self, size: Size, rng: Generator, *params: Any) -> Data:
        assert self.sampler is not None
        if not self.signature:
            x = self.sampler(rng, *params)
        elif self._names_size:
            x = self.sampler(rng, *params, size=size)
        else:
            x = self.sampler(rng, *params, size)
        return promoted(x, self.dtype)

    def call_transition(self, rng: Generator, x: Data, *params: Any) -> Data:
        assert self.user_transition is not None
        return promoted(self.user_transition(rng, x, *params), self.dtype)

    @cached_property
    def _names_size(self) -> bool:
        with contextlib.suppress(TypeError, ValueError):
            inspect.signature(self.sampler.function).bind_partial(size=())  # type: ignore[union-attr]
            return True
        return False

    def pointwise(self, x: Data, *params: Any) -> Any:
        """Return log f as the user gave it: for each observation, if there is a signature."""
        value = self.density(x, *params)
        if self.signature and np.shape(value) != self.size_of(x):
            raise BadReturn(
                f"log_density returned shape {np.shape(value)}. With a signature it must return "
                f"one value for each observation, in shape {self.size_of(x)}."
            )
        return value

    def total(self, x: Data, *params: Any) -> Any:
        return np.sum(self.pointwise(x, *params)) if self.signature else self.pointwise(x, *params)

    def summarise(self, x: Data, params: Params) -> Data:
        return x

    def score(self, summary: Data, params: Params) -> float:
        return float(self.total(summary, *params))

    def summed(self, slopes: Params, params: Params) -> Params:
        """Sum each derivative to its parameter's shape.

        With a signature, a derivative may come for each observation.
        """
        pairs = zip(slopes, params, strict=True)
        return tuple(sum_to(g, np.shape(p)) if is_real(p) else 0.0 * p for g, p in pairs)


def is_real(value: object) -> bool:
    return np.asarray(value).dtype.kind == "f"


def require_callable(function: object, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
