"""One term's normaliser, at the posterior's centre and relative to it."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_exchange.adaptation.noise import NoiseModel
from pymc_exchange.comparison.estimates import LogRatio
from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.errors import NormaliserError
from pymc_exchange.families.simulator import Simulator, Workload
from pymc_exchange.posterior.terms import Term
from pymc_exchange.steps.bridge import log_weight, same_params
from pymc_exchange.types import Array, Data, Generator, Params, Size

#: Z is computed where that costs fewer nominal nanoseconds than this: once, or at every draw.
_ONCE, _EACH_TIME = 5e9, 5e6
#: The variance of the log weight that suits the long bridge, and the short ones.
_LONG_NOISE, _SHORT_NOISE = 1.0, 0.3
#: The round trips that measure it.
_TRIAL_PAIRS = 16


class Normaliser:
    """Z(theta) = Z(known) x Z(centre) / Z(known) x Z(theta) / Z(centre), for data like y."""

    def __init__(
        self, rng: Generator, term: Term, simulator: Simulator, y: Data, centre: Params, given: Any
    ) -> None:
        self._rng, self._term, self._simulator = rng, term, simulator
        self._y, self._centre, self._bridges = y, centre, 0
        family, size, computed_z = term.family, simulator.size, term.family.computed_z
        self._cost = computed_z.cost(centre, size) if computed_z else np.inf
        #: What computes Z at every draw, where that is cheap.
        self._computed_z = computed_z if self._cost < _EACH_TIME else None
        #: Parameters at which log Z is known, and its value.
        self.known: tuple[Params, float]
        if computed_z and self._cost < _ONCE:
            self.known = centre, computed_z.log_z(centre, size, False)[0]
        elif family.without_interaction:
            self.known = family.without_interaction(centre, size)
        else:
            params, log_z = read_known(term, centre, size, given)
            self.known = params, float(log_z.sum())

    def long_bridge(self, seconds: float) -> LogRatio | None:
        """Return the estimate of log Z(known) / Z(centre), unless they are the same."""
        if same_params(self.known[0], self._centre):
            return None
        K = _long_enough(lambda K: sum(self._both_ways(self.known[0], K)), _LONG_NOISE, seconds)
        return LogRatio(
            (self._both_ways(self.known[0], K) for _ in itertools.count()), self._simulator.effort
        )

    def tune(self, draws: list[Params], seconds: float) -> None:
        """Choose the length of the short bridges, by trying them on posterior draws."""
        moved = [theta for theta in draws if not same_params(theta, self._centre)]
        if self._computed_z or not moved:
            return
        turns = itertools.cycle(moved)

        def round_trip(K: int) -> float:
            out, back = self._both_ways(next(turns), K)
            if out == -np.inf:
                raise NormaliserError(
                    f"The data sets that {self._term.name!r} can produce depend on its parameters, "
                    "so no bridge can compare their normalisers. Fix the parameter that sets the "
                    "support, and find the evidence for each of its values."
                )
            return out + back

        self._bridges = _long_enough(round_trip, _SHORT_NOISE, seconds)

    def log_ratio(self, theta: Params) -> float:
        """Return the log of an unbiased estimate of Z(centre) / Z(theta)."""
        if same_params(theta, self._centre):
            return 0.0
        if self._computed_z:
            self._simulator.effort.add(0, self._cost)
            return self.known[1] - self._computed_z.log_z(theta, self._simulator.size, False)[0]
        return self._bridge(theta, self._centre, self._bridges)

    def rough_log_ratio(self, theta: Params) -> float:
        """Guess the same, on the high side, without an exact draw at theta."""
        if self._computed_z or same_params(theta, self._centre):
            return self.log_ratio(theta)
        return -self._bridge(self._centre, theta, 4 * self._bridges + 8)

    def _both_ways(self, theta: Params, K: int) -> tuple[float, float]:
        return self._bridge(self._centre, theta, K), self._bridge(theta, self._centre, K)

    def _bridge(self, start: Params, end: Params, K: int) -> float:
        workload = Workload(levels=K, trials=K)
        log_w = log_weight(self._rng, self._simulator, self._y, start, end, workload)
        if not log_w < np.inf:
            raise ValueError(
                f"The density of {self._term.name!r} is not a number somewhere on the straight "
                f"line from the parameters {start} to {end}. Write it in other parameters."
            )
        return log_w


def _long_enough(round_trip: Callable[[int], float], noise: float, seconds: float) -> int:
    """Return a K that leaves about this variance, unless its trial would take over `seconds`."""
    model = NoiseModel(noise, 0)
    while True:
        K, start = model.length, time.monotonic()
        model.variances.clear()
        for _ in range(_TRIAL_PAIRS):
            model.learn(K, round_trip(K), copies=2)
        affordable = seconds / max(time.monotonic() - start, 1e-9)
        if model.variance(K) < 1.5 * noise or affordable < 1.5:
            return K
        model.reach(noise, affordable)


def read_known(term: Term, centre: Params, size: Size, given: Any) -> tuple[Params, Array]:
    """Return parameters like `centre`, and log Z there for each of `size` observations."""
    form = f"known={{{term.name!r}: (params, log_z)}}, with a tuple of {len(centre)} parameters"
    if given is None:
        unit = "one observation" if term.family.signature else "the whole data set"
        raise NormaliserError(
            f"This needs log Z of {term.name!r}, for {unit}, at one value of its parameters. "
            f"Give {form}."
        )
    try:
        params, log_z = given
        values = [read_numbers(value, "known", "") for value in params]
        pairs = zip(values, centre, strict=True)
        values = [np.broadcast_to(value, np.shape(like)).copy() for value, like in pairs]
        log_z = np.broadcast_to(read_numbers(log_z, "known", ""), size)
        is_valid = all(np.isfinite(value).all() for value in [*values, log_z])
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        shapes = [np.shape(value) for value in centre]
        raise ValueError(f"known holds {given!r}. Give {form}, finite and of the shapes {shapes}.")
    # A constant that does not move keeps its type, which may be an integer's.
    pairs = zip(values, centre, strict=True)
    return tuple(like if np.array_equal(v, like) else v[()] for v, like in pairs), log_z
