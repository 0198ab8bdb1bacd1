"""Monte Carlo estimates of a logarithm, which grow until their joint error is small enough."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import arviz as az
import numpy as np
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp, softmax

from pymc_exchange.families.effort import Effort

#: Nominal nanoseconds that Python spends on one sample.
_SAMPLE_COST = 5e4
#: Each round adds this share to the part that repays it best.
_GROWTH = 0.2
#: Weights that all stay below this many times their mean have no tail. Pareto k takes no notice of
#: scale, and would find one in a slight bump.
_LEAST_TAIL = 8.0


class Estimate(ABC):
    """One term of the log evidence, from independent samples whose cost goes to `effort`."""

    #: The samples without which the variance means little: in any case, and if time allows.
    fewest: int
    enough: int

    def __init__(self, samples: Iterator[Any], effort: Effort, sign: int = 1) -> None:
        self._source, self._effort, self.sign = samples, effort, sign
        self.samples: list[Any] = []
        self.cost = 0.0

    def extend(self, count: int, deadline: float) -> None:
        for _ in range(count):
            if time.monotonic() > deadline and len(self.samples) >= self.fewest:
                return
            before = self._effort.cost
            self.samples.append(next(self._source))
            self.cost += self._effort.cost - before + _SAMPLE_COST

    @abstractmethod
    def result(self) -> tuple[float, float]:
        """Return the estimate and its variance."""


class LogMean(Estimate):
    """The log of the mean of some weights, given their logs."""

    fewest, enough = 100, 2000

    def result(self) -> tuple[float, float]:
        log_w = np.array(self.samples)
        if (top := log_w.max()) == -np.inf:
            return -np.inf, np.inf
        w = np.exp(log_w - top)
        return top + math.log(w.mean()), w.var(ddof=1) / w.mean() ** 2 / len(w)

    def pareto_k(self) -> float:
        log_w = np.maximum(self.samples, max(self.samples) - 700, dtype=np.float64)
        if not np.isfinite(log_w).all() or softmax(log_w).max() * len(log_w) < _LEAST_TAIL:
            return -np.inf
        if hasattr(az, "psislw"):
            return float(az.psislw(log_w)[1])
        from arviz_stats.base import array_stats

        return float(array_stats.psislw(-log_w)[1])


class LogRatio(Estimate):
    """log Z(b) / Z(a), given the log weights of bridges from a to b, and from b back to a.

    This is the estimate of Bennett (1976), with the variance of Shirts and others (2003). Bridges
    in one direction can all miss a mode of the other end, and then agree on a wrong answer. With
    both, that shows as a large variance.
    """

    fewest, enough = 4, 100

    def result(self) -> tuple[float, float]:
        there, back = np.array(self.samples).T
        both = np.concatenate([there, -back])
        if not (np.isfinite(there).any() and np.isfinite(back).any()):
            return 0.0, np.inf

        def imbalance(value: float) -> float:
            return logsumexp(log_expit(there - value)) - logsumexp(log_expit(back + value))

        finite = both[np.isfinite(both)]
        value = brentq(imbalance, finite.min() - 50, finite.max() + 50)
        overlap = np.mean(expit(both - value) * expit(value - both))
        return value, max(1 / overlap - 4, 0.0) / len(both) if overlap > 1e-300 else np.inf


def refine(
    parts: list[Estimate], tolerance: float, deadline: float, bar: "Bar"
) -> tuple[float, float]:
    """Add samples until the sum's standard error is within `tolerance`, and return both."""
    for part in parts:
        share = (deadline - time.monotonic()) / len(parts)
        part.extend(part.enough - len(part.samples), time.monotonic() + share)
    results = [part.result() for part in parts]
    while True:
        variances = np.array([variance for _, variance in results])
        error = math.sqrt(variances.sum())
        bar.show(error)
        if error <= tolerance or time.monotonic() > deadline:
            return sum(p.sign * value for p, (value, _) in zip(parts, results, strict=True)), error
        k = int(np.argmax(variances / [part.cost for part in parts]))
        parts[k].extend(math.ceil(_GROWTH * len(parts[k].samples)), deadline)
        results[k] = parts[k].result()


class Bar(Progress):
    """The share of the samples made so far, judging by the standard error."""

    def __init__(self, tolerance: float, is_shown: bool) -> None:
        columns = TextColumn("Evidence"), BarColumn(), TextColumn("{task.description}")
        super().__init__(*columns, TimeElapsedColumn(), disable=not is_shown)
        self._tolerance, self._task = tolerance, self.add_task("starting", total=1.0)

    def show(self, error: float) -> None:
        done = (self._tolerance / max(error, self._tolerance)) ** 2
        self.update(self._task, completed=done, description=f"standard error {error:.3f}")
