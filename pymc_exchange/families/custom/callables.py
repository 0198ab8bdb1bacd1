"""A family made of a user's callables."""

import contextlib
import inspect
import math
import reprlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import BURN_IN, Effort, Family
from pymc_exchange.families.custom.arrays import copied, promoted
from pymc_exchange.families.custom.loops import Loops
from pymc_exchange.families.custom.signatures import Signature
from pymc_exchange.families.reader import sum_to
from pymc_exchange.types import Data, Generator, Params, Size

#: Nothing is known of a callable's cost, so every call counts the same, and for more than our own
#: work. Then tuning spends the fewest calls, and an added function cannot make a fit much dearer.
CALL_COST = 100_000.0
#: The least and the most transitions that are tried on the way to a far start.
_LEAST_CLIMB, _MOST_CLIMB = 12, 500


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

    def __init__(
        self,
        log_density: Callable[..., Any],
        sampler: Callable[..., Any] | None,
        transition: Callable[..., Any] | None,
        gradient: Callable[..., Any] | None = None,
        signature: Signature | None = None,
    ) -> None:
        super().__init__()
        self.density, self.signature = UserFunction(log_density, self.density_name), signature
        self.sampler, self.user_transition, self.user_gradient = (
            None if function is None else UserFunction(function, name)
            for name, function in {
                "sampler": sampler,
                "transition": transition,
                "gradient": gradient,
            }.items()
        )
        self.has_transition = transition is not None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_loops"}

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
    def has_gradient(self) -> bool:  # type: ignore[override]
        """A density that turns out to be written in PyTensor brings its own."""
        return bool(self.user_gradient or getattr(self.density.function, "derivative", None))

    @cached_property
    def _loops(self) -> Loops:
        functions = self.density, self.sampler, self.user_transition, self.user_gradient
        density, *others = (function and function.function for function in functions)
        return Loops(self.density_name == "statistics", self.dtype, density, *others)

    def statistics(self, x: Data) -> dict[str, float]:
        return {"mean": float(np.mean(x)), "sd": float(np.std(x))}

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
        return stored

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
        if self.sampler is None:
            check_sampling(self, self.has_transition, is_approximate=False)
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

    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Data:
        x = _explained(params, self.call_sampler, size, rng, *params)
        effort.add(_sites(x), CALL_COST)
        return x

    def move(self, rng: Generator, x: Data, params: Params, effort: Effort) -> Data:
        if self.user_transition is None:
            return super().move(rng, x, params, effort)
        effort.add(_sites(x), CALL_COST)
        return self.call_transition(rng, x, *params)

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

    def gradient(self, summary: Data, params: Params) -> Params:
        function = self.user_gradient or self.density.function.derivative  # type: ignore[attr-defined]
        return self.summed(function(summary, *params), params)

    def summed(self, slopes: Params, params: Params) -> Params:
        """With a signature, a derivative may come for each observation."""
        pairs = zip(slopes, params, strict=True)
        return tuple(sum_to(g, np.shape(p)) if is_real(p) else 0.0 * p for g, p in pairs)

    def far_starts(self, rng: Generator, x: Data, params: Params) -> list[Data]:
        """Return the states of least and greatest sum that the transition can be led to from x.

        No state is made up, since only the user's own functions know which arrays are states.
        """
        if not self.has_transition or self.dtype is None:
            return []
        ends = (self._climb(rng, x, params, sign) for sign in (-1, 1))
        return [end for end in ends if end is not None]

    def _climb(self, rng: Generator, x: Data, params: Params, sign: int) -> Data | None:
        """Keep the moves that add to sign * sum(x), until the latter half of them have not.

        Return None if that kept none, or all as any run from x would.
        """
        tried = kept = last_gain = 0
        height = sign * np.sum(x)
        while tried < min(_LEAST_CLIMB + 2 * last_gain, _MOST_CLIMB):
            moved, tried = self.move(rng, x, params, Effort()), tried + 1
            if (new_height := sign * np.sum(moved)) > height:
                x, height, kept, last_gain = moved, new_height, kept + 1, tried
        return x if 0 < kept < tried else None

    def _extra(self, size: Size) -> Params:
        return (size,) if self.signature else ()

    def _count(self, x: Data, moves: int, effort: Effort) -> None:
        effort.draws += 0 if self.has_transition else moves
        effort.add(moves * _sites(x), moves * CALL_COST)

    def run(self, rng: Generator, x: Data, params: Params, moves: int, effort: Effort) -> Data:
        arguments = rng, x, params, moves, self._extra(self.size_of(x))
        if not moves or (end := _explained(params, self._loops.run, *arguments)) is None:
            return super().run(rng, x, params, moves, effort)
        self._count(x, moves, effort)
        return end

    def mean_gradient(
        self, rng: Generator, x: Data, params: Params, moves: int, effort: Effort
    ) -> Params:
        skipped = self.has_transition * moves // BURN_IN
        arguments = rng, x, params, skipped, moves, self._extra(self.size_of(x))
        if (totals := _explained(params, self._loops.total_slopes, *arguments)) is None:
            return super().mean_gradient(rng, x, params, moves, effort)
        self._count(x, moves, effort)
        return tuple(total / (moves - skipped) for total in self.summed(totals, params))

    def log_weight(
        self,
        rng: Generator,
        start: Params,
        end: Params,
        moves: int,
        size: Size,
        effort: Effort,
        stand_in: Data = None,
    ) -> float | None:
        ends = start, end, moves, self._extra(size)
        if stand_in is None:
            found = _explained(start, self._loops.exchange, rng, *ends)
        else:
            found = _explained(start, self._loops.bridge, rng, stand_in, *ends)
        if found is None:
            return None
        (log_w, sites), calls = found, moves + (stand_in is None)
        effort.draws += calls - moves * self.has_transition
        effort.add(calls * sites, calls * CALL_COST)
        effort.bridge_cost += moves * CALL_COST
        return float(log_w)


def _explained(params: Params, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except ExactSamplingError as error:
        raise ExactSamplingError(
            f"sampler gave up at the parameters {reprlib.repr(params)}: {error}\nGive it more "
            "room, use a prior that rules such values out, or ask for an approximation by "
            "transition= and approximate='auto'."
        ) from error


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
            "approximation with approximate=n or 'auto', which predictions take from the "
            "distribution."
        )


def require_callable(function: object, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def _sites(x: Data) -> int:
    return x.size if isinstance(x, np.ndarray) else 1
