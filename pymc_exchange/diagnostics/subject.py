"""The draws on which a user's functions are checked."""

import math
from collections.abc import Iterator
from functools import partial

import arviz as az
import numpy as np

from pymc_exchange.families.custom.arrays import type_of
from pymc_exchange.families.custom.callables import BadReturn, CallableFamily
from pymc_exchange.families.custom.trials import gradient_problem, trial_call, try_log_density
from pymc_exchange.types import Array, Data, Generator, Params

SETTINGS = ("params_a", "params_b")
#: A bias in the transition builds up over several moves.
_MOVES = 4
_CELLS = 6
#: Without a sampler: the moves that show how soon a run forgets, and the autocorrelation times
#: between its draws, which may be no more than so many moves.
_PILOT, _TIMES, _MOST_BETWEEN = 4000, 3, 150


class Subject:
    """The user's callables, called so that any error names the one at fault."""

    def __init__(
        self, family: CallableFamily, settings: list[Params], start: Data, rng: Generator
    ) -> None:
        if family.sampler is None and (start is None or not family.user_transition):
            raise TypeError(
                "Give a sampler; or a transition, and a state to run it from as start=."
            )
        self.family, self.rng = family, rng
        family.dtype = type_of(start)
        # Only a plain log_density is handed each setting just as it was written.
        is_plain = family.density_name == "log_density" and not family.signature
        self.settings = (
            settings if is_plain else [tuple(np.asarray(v)[()] for v in s) for s in settings]
        )
        #: Why a run of the transition cannot stand in for exact draws, if it cannot.
        self.doubt: str | None = None
        self._draws = [
            self._exact(side) if family.sampler else self._run(side, start) for side in (0, 1)
        ]

    def paths(self, side: int, count: int) -> Array:
        """Return features by draw, time and feature.

        The times are 0 and, with a transition, 1 and `_MOVES`. The features are log f at both
        settings and, with a transition, any cells that all the states have.
        """
        moving = self.family.user_transition is not None
        log_f, cells = [], []
        for _ in range(count):
            x = next(self._draws[side])
            for time in range(_MOVES + 1 if moving else 1):
                if time > 0:
                    x = self._move(side, x)
                if time in (0, 1, _MOVES):
                    log_f.append(self._log_f(x))
                    if moving:
                        cells.append(_first_cells(x))
        features = np.array(log_f)
        if len({shape for shape, _ in cells}) == 1:
            features = np.hstack([features, np.nan_to_num([values for _, values in cells])])
        return features.reshape(count, -1, features.shape[1])

    def gradient_problems(self) -> list[str]:
        for side in (0, 1) * _MOVES:
            x, params = next(self._draws[side]), self.settings[side]
            # A setting such as 2 or [1, 2] is a value of a real parameter, unless it cannot be.
            real = tuple(np.asarray(value, float)[()] for value in params)
            try:
                problem = gradient_problem(self.family, x, real)
            except (TypeError, IndexError, ValueError):
                problem = gradient_problem(self.family, x, params)
            if problem:
                return [f"At {SETTINGS[side]}, {problem}"]
        return []

    def _exact(self, side: int) -> Iterator[Data]:
        """Make exact draws at one side's parameters.

        With a signature, each call makes two draws, as consecutive observations.
        """
        params, signature = self.settings[side], self.family.signature
        size = signature.broadcast(params, None) if signature else ()
        rows = np.tile(np.arange(math.prod(size)), 2)
        params = signature.take(params, size, rows) if signature else params
        while True:
            x = trial_call(
                "sampler", partial(self.family.call_sampler, rows.shape), self.rng, *params
            )
            if not signature:
                yield x
            elif self.family.size_of(x) != rows.shape:
                raise BadReturn(
                    f"sampler returned shape {np.shape(x)} for size={rows.shape}. It must return "
                    "that many observations."
                )
            else:
                signature.event_shape(list(map(np.shape, params)), np.shape(x))
                yield from np.reshape(x, (2, *(size or (1,)), *np.shape(x)[1:]))

    def _run(self, side: int, x: Data) -> Iterator[Data]:
        seen = []
        for _ in range(_PILOT):
            x = self._move(side, x)
            a, b = self._log_f(x)
            seen.append([a, b, b - a, *_first_cells(x)[1]])
        later = np.nan_to_num([row[: min(map(len, seen))] for row in seen[_PILOT // 4 :]])
        sizes = [np.asarray(az.ess(column[None])).item() for column in later.T if np.ptp(column)]
        between = math.ceil(_TIMES * len(later) / min(sizes, default=1.0))
        if between > _MOST_BETWEEN:
            between, self.doubt = (
                1,
                (
                    f"At {SETTINGS[side]}, the transition takes over {_MOST_BETWEEN // _TIMES} "
                    "calls to "
                    "forget its past. Make each call do more, or try a smaller case."
                ),
            )
        while True:
            for _ in range(between):
                x = self._move(side, x)
            yield x

    def _move(self, side: int, x: Data) -> Data:
        function = self.family.call_transition
        return trial_call("transition", function, self.rng, x, *self.settings[side])

    def _log_f(self, x: Data) -> list[float]:
        return [try_log_density(self.family, x, params, "a draw") for params in self.settings]


def _first_cells(x: Data) -> tuple[tuple[int, ...] | None, list[float]]:
    """Return the shape and the first few cells of a number or numeric array."""
    if isinstance(x, np.ndarray | np.generic | int | float):
        array = np.asarray(x)
        if array.dtype.kind in "biuf":
            return array.shape, array.flat[:_CELLS].tolist()
    return None, []
