"""A family made of a user's callables, and the trial calls that check them."""

import copy
import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Effort, Family, Params, Size
from pymc_exchange.families.protocols import HasGradient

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


def _copied(value: Any) -> Any:
    if isinstance(value, float | int | np.generic | Generator):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return value.copy("K")
    try:
        return copy.deepcopy(value)
    except (TypeError, ValueError, RecursionError, copy.Error):  # as for a handle to a C object
        return value


class CallableFamily(Family):
    """A user's ``log_density``, ``sampler`` and ``transition``."""

    def __init__(
        self,
        log_density: Callable[..., Any],
        sampler: Callable[..., Any] | None,
        transition: Callable[..., Any] | None,
    ) -> None:
        super().__init__()
        self.user_log_density = UserFunction(log_density, "log_density")
        self.sampler = None if sampler is None else UserFunction(sampler, "sampler")
        self.user_transition = (
            None if transition is None else UserFunction(transition, "transition")
        )
        self.has_transition = transition is not None

    def statistics(self, x: Any) -> dict[str, float]:
        return {"mean": float(np.mean(x)), "sd": float(np.std(x))}

    def read_data(self, x: Any, name: str = "x") -> Any:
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

    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Any:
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

    def move(self, rng: Generator, x: Any, params: Params, effort: Effort) -> Any:
        if self.user_transition is None:
            return super().move(rng, x, params, effort)
        effort.add(_sites(x), _CALL_COST)
        return self.user_transition(rng, x, *params)

    def summarise(self, x: Any, params: Params) -> Any:
        return x

    def score(self, summary: Any, params: Params) -> float:
        return float(self.user_log_density(summary, *params))

    def try_out(self, data: Any, params: Params, uses_sampler: bool) -> None:
        """Call each callable a few times, and raise an error that names any that misbehaves."""
        values = [self.try_log_density(data, params, "the observed data") for _ in range(3)]
        if not all(math.isclose(value, values[0], rel_tol=1e-6) for value in values):
            raise ValueError(
                f"log_density returned {values} for the same data and parameters. It must not be "
                "random: an estimate in place of log f gives a wrong posterior."
            )
        if uses_sampler and self.sampler is not None:
            try:
                self._try_random("sampler", self.sampler, [], data, params)
            except ExactSamplingError:
                return  # Tuning may yet lead the chain to where draws succeed.
        if self.user_transition is not None:
            self._try_random("transition", self.user_transition, [data], data, params)

    def try_log_density(self, x: Any, params: Params, source: str) -> float:
        value = trial_call("log_density", self.user_log_density, x, *params)
        if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
            found = f"an array of shape {np.shape(value)}" if np.ndim(value) else repr(value)
            raise ValueError(
                f"log_density returned {found} for {source}. It must return one real number: "
                "sum over the data."
            )
        if not value < np.inf:
            raise ValueError(
                f"log_density returned {str(value).replace('nan', 'NaN')} for {source}, at the "
                f"parameters {params}. It must return a finite number, or -inf outside the support."
            )
        return float(value)

    def _try_random(
        self, name: str, function: Callable[..., Any], start: list[Any], data: Any, params: Params
    ) -> None:
        def run(seed: int) -> tuple[Any, bool]:
            rng = np.random.default_rng(seed)
            x = trial_call(name, function, rng, *start, *params)
            return x, rng.random() != np.random.default_rng(seed).random()

        x, used_rng = run(0)
        if x is None:
            raise ValueError(f"{name} returned None. It must return the new x.")
        if isinstance(data, np.ndarray) and np.shape(x) != data.shape:
            # Draws may differ in size among themselves, as point patterns do.
            others = (run(seed)[0] for seed in range(1, 20))
            if np.ndim(x) != data.ndim or all(np.shape(y) == np.shape(x) for y in others):
                raise ValueError(
                    f"{name} returned shape {np.shape(x)}, but the observed data has shape "
                    f"{data.shape}. It must return one whole data set."
                )
        if isinstance(x, np.ndarray | float) and np.any(x != x):
            raise ValueError(f"{name} returned NaN at the parameters {params}.")
        log_f = self.try_log_density(x, params, f"what {name} returned")
        if log_f == -np.inf and not start:
            raise ValueError(
                f"{name} made a draw at which log_density is -inf, at the parameters {params}. "
                "The two must describe the same distribution."
            )

        def is_same(seed: int) -> bool:
            y = run(seed)[0]
            if isinstance(x, np.ndarray | float | int):
                return np.array_equal(x, y)
            return math.isclose(self.score(y, params), log_f)

        if not all(is_same(0) for _ in range(5)) or (not used_rng and is_same(1)):
            raise ValueError(
                f"{name} ignores its rng, or has another source of randomness: one seed must give "
                "one result. Take all random numbers from the numpy.random.Generator it is given."
            )


class DifferentiableFamily(CallableFamily, HasGradient):
    """The same, with a user's ``gradient``."""

    def __init__(self, *callables: Any) -> None:
        super().__init__(*callables[:-1])
        self.user_gradient = UserFunction(callables[-1], "gradient")

    def gradient(self, summary: Any, params: Params) -> Params:
        pairs = zip(self.user_gradient(summary, *params), params, strict=True)
        return tuple(np.asarray(g, float) if _is_real(p) else 0.0 * p for g, p in pairs)


def callable_family(log_density: Any, sampler: Any, transition: Any, gradient: Any) -> Family:
    if gradient is None:
        return CallableFamily(log_density, sampler, transition)
    return DifferentiableFamily(log_density, sampler, transition, gradient)


def gradient_problem(log_density: Any, gradient: Any, x: Any, params: Params) -> str | None:
    """Compare a gradient with finite differences of log f. A malformed one raises."""
    found, rng = trial_call("gradient", gradient, x, *params), np.random.default_rng(0)
    if not isinstance(found, tuple | list) or len(found) != len(params):
        raise ValueError(
            f"gradient returned {reprlib.repr(found)}. It must return a tuple, with the derivative "
            f"of log f by each of the {len(params)} parameters."
        )
    for k, (derivative, value) in enumerate(zip(found, params, strict=True)):
        if not _is_real(value):
            continue
        if np.shape(derivative) != np.shape(value) or np.isnan(derivative).any():
            raise ValueError(
                f"gradient returned {reprlib.repr(derivative)} for parameter {k}. It must return "
                f"numbers in that parameter's shape, {np.shape(value)}."
            )
        direction = rng.uniform(0.5, 1, np.shape(value)) * rng.choice([-1, 1], np.shape(value))
        direction = direction * np.where(value == np.zeros(1), 1.0, np.abs(value)).reshape(
            np.shape(value)
        )
        slope, quotients = float(np.vdot(derivative, direction)), []
        for step in (1e-3, 1e-5, 1e-7):  # One of these suits the curvature and the rounding.
            sides = ((*params[:k], value + s * direction, *params[k + 1 :]) for s in (step, -step))
            up, down = (float(log_density(x, *side)) for side in sides)
            quotients.append((up - down) / (2 * step))
            slack = 1e-3 * np.linalg.norm(derivative * direction) + 1e-6 + 1e-14 * abs(up) / step
            if not abs(quotients[-1] - slope) > slack:
                break
        else:
            return (
                f"gradient does not match log_density in parameter {k}: along one direction it "
                f"gives the slope {slope:.4g}, where log f has {quotients[1]:.4g}."
            )
    return None


def _is_real(value: Any) -> bool:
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


def require_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def trial_call(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function, and put its name on any error."""
    try:
        return function(*args)
    except ExactSamplingError:
        raise
    except Exception as error:
        raise ValueError(
            f"{name} raised {type(error).__name__} in a trial call with {len(args)} arguments: "
            f"{error}"
        ) from error


def _sites(x: Any) -> int:
    return x.size if isinstance(x, np.ndarray) else 1
