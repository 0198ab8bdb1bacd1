"""How many transitions it takes to forget the data, for the approximate mode.

If an approximate draw keeps a correlation rho with the data's statistics, the posterior's variance
is too large by 1 / (1 - rho). A run that is stuck in one mode shows no correlation, and so runs
from far starts must be seen to join it.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pymc_exchange.types import Array, Data

#: ``run(x, n)`` makes n transitions, and ``features(x)`` gives the statistics that matter.
Run = Callable[[Data, int], Data]
Features = Callable[[Data], Array]

#: The most transitions that "auto" gives a draw.
MOST = 2000
#: A draw runs for this many decay times. That leaves 0.007, and 0.02 if the time is a quarter
#: too low, which is about its error.
TIMES = 5.0
#: The records of a long run, and the decay time in records that these can measure.
_RECORDS, _MEASURABLE = 600, 3.0
#: A correlation below this is lost in the noise, and ends their sum.
_NOISE = 0.05
#: The short runs from the data, and the standard errors by which their mean may miss.
_RUNS, _MISS = 12, 4.0
#: That is about an sd, so a draw runs this many times as long as they took.
_TAIL = 1.75
#: A run from a far start gets this many times a draw's transitions to arrive.
PATIENCE = 25


class Forgetting(NamedTuple):
    """What was found at one value of the parameters."""

    decay: float  #: the transitions in which the slowest correlation falls by e; it may be infinite
    has_other_mode: bool

    def correlation(self, n: int) -> float:
        return math.exp(-n / self.decay)


def probe(
    run: Run, features: Features, y: Data, far_starts: Callable[[int], Iterable[Data]], most: int
) -> Forgetting:
    """Measure runs from the data y, as far as matters for draws of up to `most` transitions.

    `far_starts` is told how many transitions a draw needs.
    """
    x, stride = y, 1
    while True:
        x, records = record(run, features, x, stride, _RECORDS + _RECORDS // 8)
        cloud = _Cloud(records[-_RECORDS:])
        decay = cloud.decay()
        if decay <= _MEASURABLE or not cloud.axes.size or TIMES * _MEASURABLE * stride >= most:
            break
        stride = min(stride * math.ceil(min(decay / 1.5, 8)), math.ceil(most / TIMES / _MEASURABLE))
    error, decay = math.sqrt(1 / _RUNS + 2 * max(decay, 0.5) / _RECORDS), decay * stride

    # Data that the model would not produce can take longer to leave than its own states do.
    states, time, step = [y] * _RUNS, 0, math.ceil(min(TIMES * decay / 2, most))
    while cloud.axes.size and time < most:
        states = [run(x, step) for x in states]
        mean = np.mean([features(x) for x in states], axis=0)
        if time:
            decay = max(decay, _TAIL * (time + step) / TIMES)
        time, step = time + step, math.ceil((time + step) / 4)
        if np.abs(cloud.whiten(mean)).max() < _MISS * error:
            break
    needed = math.ceil(min(TIMES * decay, most))

    def arrives(x: Data) -> bool:
        for _ in range(PATIENCE):
            x = run(x, needed)
            if cloud.holds(features(x)):
                return True
        return False

    starts = [x for x in far_starts(needed) if not cloud.holds(features(x))]
    has_other_mode = not all(map(arrives, starts))
    # A run that never changes is right only if it is where other runs go too.
    is_frozen = not cloud.axes.size and (has_other_mode or not starts)
    return Forgetting(math.inf if is_frozen else decay, has_other_mode)


def record(run: Run, features: Features, x: Data, stride: int, count: int) -> tuple[Data, Array]:
    """Return the end of a run, and its features after each of `count` strides."""
    records = []
    for _ in range(count):
        x = run(x, stride)
        records.append(features(x))
    return x, np.nan_to_num(records, posinf=0.0, neginf=0.0)


class _Cloud:
    """The features along a run that has settled, in coordinates that make their covariance 1."""

    def __init__(self, records: Array) -> None:
        self.mean = records.mean(axis=0)
        self.scales = records.std(axis=0) + 1e-5 * np.abs(self.mean) / _RECORDS + 1e-100
        _, spreads, directions = np.linalg.svd(
            (records - self.mean) / self.scales, full_matrices=False
        )
        is_real = spreads > 1e-4 * len(records) ** 0.5
        self.axes = directions[is_real].T * (len(records) ** 0.5 / spreads[is_real])
        self.points = self.whiten(records)
        self._reach = np.abs((records - self.mean) / self.scales).max(axis=0)

    def whiten(self, features: Array) -> Array:
        return (features - self.mean) / self.scales @ self.axes

    def holds(self, features: Array) -> bool:
        is_near = np.abs(features - self.mean) / self.scales <= self._reach + 1
        radius = np.linalg.norm(self.points, axis=1).max()
        return bool(is_near.all() and np.linalg.norm(self.whiten(features)) <= radius + 1)

    def decay(self) -> float:
        """Return the decay time in records of the slowest direction, from its summed correlations.

        Each half of the run picks the direction in which the other is measured, since a direction
        that was picked for being slow would seem slower than it is.
        """
        if not self.axes.size:
            return 0.2
        series = []
        halves = np.split(self.points, 2)
        for first, second in (halves, halves[::-1]):
            lagged = first[1:].T @ first[:-1] + first[2:].T @ first[:-2]
            series.append(second @ np.linalg.eigh(lagged + lagged.T)[1][:, -1])
        variance, total = sum(s @ s for s in series) + 1e-100, 0.0
        for lag in range(1, _RECORDS // 4):
            if (correlation := sum(s[lag:] @ s[:-lag] for s in series) / variance) < _NOISE:
                break
            total += correlation
        return 1 / math.log1p((1 - _NOISE) / total) if total else 0.2
