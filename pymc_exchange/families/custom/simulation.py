"""A user's sampler and transition, run in compiled loops where numba can compile them."""

import reprlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Family
from pymc_exchange.families.sampler import Sampler
from pymc_exchange.families.simulator import Simulator
from pymc_exchange.families.transition import FreshDraws, Transition
from pymc_exchange.types import Data, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.custom.callables import CallableFamily

#: The least and the most transitions that are tried on the way to a far start.
_LEAST_CLIMB, _MOST_CLIMB = 12, 500


class UserSampler(Sampler["CallableFamily"]):
    def draw(self, rng: Generator, params: Params, budget_share: float) -> Data:
        x = _explained(params, self.family.call_sampler, self.size, rng, *params)
        self.effort.add(_sites(x), self.family.call_cost)
        return x


class _Compiled(Transition["CallableFamily"]):
    """Runs, gradients and bridges in one call of compiled code each, or else in Python."""

    #: The exact draws that each move makes.
    draws_each: int

    def run(self, rng: Generator, x: Data, params: Params, moves: int) -> Data:
        arguments = rng, x, params, moves, self._extra
        if not moves or (end := _explained(params, self.family.loops.run, *arguments)) is None:
            return super().run(rng, x, params, moves)
        self._count(moves, _sites(x))
        return end

    def mean_gradient(self, rng: Generator, x: Data, params: Params, moves: int) -> Params:
        skipped = self.burn_in(moves)
        arguments = rng, x, params, skipped, moves, self._extra
        if (totals := _explained(params, self.family.loops.total_slopes, *arguments)) is None:
            return super().mean_gradient(rng, x, params, moves)
        self._count(moves, _sites(x))
        return tuple(total / (moves - skipped) for total in self.family.summed(totals, params))

    def compiled_log_weight(
        self, rng: Generator, y: Data, start: Params, end: Params, levels: int
    ) -> float | None:
        loops, ends = self.family.loops, (start, end, levels, self._extra)
        if not self.simulator.approximate:
            found = _explained(start, loops.exchange, rng, *ends)
        elif loops.bridge.is_possible:
            found = _explained(start, loops.bridge, rng, self.simulator.draw(rng, start, y), *ends)
        else:
            return None
        if found is None:
            return None
        log_w, sites = found
        if not self.simulator.approximate:
            self.effort.draws += 1
            self.effort.add(sites, self.family.call_cost)
        self._count(levels, sites)
        self.effort.bridge_cost += levels * self.family.call_cost
        return float(log_w)

    @property
    def _extra(self) -> Params:
        """What the sampler takes after the parameters."""
        return (self.size,) if self.family.signature else ()

    def _count(self, moves: int, sites: int) -> None:
        self.effort.draws += moves * self.draws_each
        self.effort.add(moves * sites, moves * self.family.call_cost)


class UserDraws(_Compiled, FreshDraws["CallableFamily"]):
    """What serves as the transition if the user gave only a sampler."""

    draws_each = 1


class UserTransition(_Compiled):
    draws_each = 0

    def move(self, rng: Generator, x: Data, params: Params) -> Data:
        self._count(1, _sites(x))
        return self.family.call_transition(rng, x, *params)

    def far_starts(self, rng: Generator, x: Data, params: Params) -> list[Data]:
        """Return the states of least and greatest sum that the transition can be led to from x.

        No state is made up, since only the user's own functions know which arrays are states.
        """
        if self.family.dtype is None:
            return []
        ends = (self._climb(rng, x, params, sign) for sign in (-1, 1))
        return [end for end in ends if end is not None]

    def _climb(self, rng: Generator, x: Data, params: Params, sign: int) -> Data | None:
        """Keep the moves that add to sign * sum(x), until the latter half of them have not.

        Return None if that kept none, or all as any run from x would.
        """
        tried = kept = last_gain = 0
        height = sign * np.nansum(x)
        while tried < min(_LEAST_CLIMB + 2 * last_gain, _MOST_CLIMB):
            moved, tried = self.move(rng, x, params), tried + 1
            if (new_height := sign * np.nansum(moved)) > height:
                x, height, kept, last_gain = moved, new_height, kept + 1, tried
        return x if 0 < kept < tried else None


class GivenTransition(Transition[Family]):
    """A transition that was given to a step, in place of a distribution's own."""

    def __init__(self, functions: "CallableFamily", simulator: Simulator) -> None:
        super().__init__(simulator)
        self.functions = functions

    def move(self, rng: Generator, x: Data, params: Params) -> Data:
        self.effort.add(_sites(x), self.functions.call_cost)
        return self.family.read_data(self.functions.call_transition(rng, x, *params))

    def far_starts(self, rng: Generator, x: Data, params: Params) -> list[Data]:
        return self.family.simulator(self.size).transition.far_starts(rng, x, params)


def _explained(params: Params, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, and add the parameters and the cures to any `ExactSamplingError`."""
    try:
        return function(*arguments)
    except ExactSamplingError as error:
        raise ExactSamplingError(
            f"sampler gave up at the parameters {reprlib.repr(params)}: {error}\nGive it more "
            "room, use a prior that rules such values out, or ask for an approximation by "
            "transition= and approximate='auto'."
        ) from error


def _sites(x: Data) -> int:
    return x.size if isinstance(x, np.ndarray) else 1
