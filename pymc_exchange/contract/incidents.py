"""What may have spoilt a chain after tuning: failed draws, rounding, variables that never moved."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_exchange.errors import ExactSamplingError, warn
from pymc_exchange.families.base import Effort
from pymc_exchange.families.rounding import ROUNDING, rounding_matters
from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.posterior.terms import Point

#: A chain gives up after this many failures in a row; or once several have been most of its work,
#: and have cost it this many nominal nanoseconds.
_MOST_IN_A_ROW, _SEVERAL, _MOST_WASTE = 100, 5, 20e9

_MISSING = "rejected, so the posterior may be missing the region where draws fail."
DIVERGENCE = (
    "A Hamiltonian path diverged after tuning, so the chain may reach part of the posterior only "
    "slowly. Write a hierarchy in its non-centred form, narrow a vague prior, or tune for longer."
)


class Announcement(SamplerWarning):
    """A sampler statistic that becomes an `ExchangeWarning` in the main process.

    A worker's own warnings never reach the user's filters. PyMC sends this statistic to the main
    process and logs it there, which is the one time that it reads `level`.
    """

    def __init__(self, message: str) -> None:
        self.kind, self.message, self._is_due = WarningType.BAD_PARAMS, message, True

    @property
    def level(self) -> str:
        if self._is_due:
            self._is_due = False
            warn(self.message)
        return "error"


@dataclass
class Incidents:
    """One chain's record since tuning ended."""

    STATISTICS: ClassVar[dict[str, Any]] = {
        "exchange_failed": (bool, []),
        "exchange_failures": (np.int64, []),
        "exchange_rounding": (bool, []),
        "exchange_unmoved": (np.int64, []),
        "exchange_divergences": (np.int64, []),
        "warning": (SamplerWarning, None),
    }
    #: Their values while tuning.
    NONE: ClassVar[dict[str, Any]] = dict(
        zip(STATISTICS, (False, 0, False, 0, 0, None), strict=True)
    )

    on_failure: str
    draws_left: int | None  #: if PyMC has said
    overflows: int  #: the target's count at the last stored draw
    failures: int = 0
    reported: int = 0
    in_a_row: int = 0
    wasted: float = 0.0
    useful: float = 0.0
    last_error: str = ""
    has_told_of_failures: bool = False
    has_told_of_rounding: bool = False
    has_told_of_divergences: bool = False
    unmoved: dict[str, tuple[np.ndarray, Any]] | None = None

    @staticmethod
    def refuse_nan(log_a: float, state: State) -> None:
        if math.isnan(log_a):
            raise ExactSamplingError(
                f"A log density was NaN on the way to the parameters {state.params}. log_density "
                "must return a finite number, or -inf outside the support."
            )

    def succeed(self, cost: float) -> None:
        self.in_a_row = 0
        self.useful += cost

    def fail(self, error: ExactSamplingError, cost: float) -> None:
        """Count a failure, and raise if the chain keeps failing."""
        if self.on_failure == "raise":
            raise error
        self.failures += 1
        self.in_a_row += 1
        self.wasted += cost
        self.last_error = str(error)
        is_hopeless = self.failures >= _SEVERAL and self.wasted > max(_MOST_WASTE, self.useful)
        if self.in_a_row >= _MOST_IN_A_ROW or is_hopeless:
            raise ExactSamplingError(
                f"Exact draws keep failing ({self.failures} so far), so this chain cannot reach "
                f"the posterior. The last failure: {error}"
            ) from error

    def report(
        self, rng: Generator, target: Target, state: State, point: Point, effort: Effort
    ) -> dict[str, Any]:
        """End a stored draw, and return its statistics."""
        failures, is_rounded = self.failures - self.reported, target.overflows > self.overflows
        self.reported, self.overflows = self.failures, target.overflows
        for term, data, params in zip(target.terms, state.data, state.params, strict=True):
            is_rounded |= rounding_matters(term.family, rng, data, params, effort)
        return {
            "exchange_failed": failures > 0,
            "exchange_failures": failures,
            "exchange_rounding": is_rounded,
            "exchange_unmoved": self._count_unmoved(point),
            "exchange_divergences": effort.divergences,
            "warning": self._announcement(is_rounded) or self._note(effort.divergences),
        }

    def _count_unmoved(self, point: Point) -> int:
        """Count the variables with an entry that has yet to move; if discrete, with no other."""
        if self.unmoved is None:
            self.unmoved = {name: (np.array(x), np.True_) for name, x in point.items() if x.size}
        for name, (first, is_same) in list(self.unmoved.items()):
            is_same = is_same & (point[name] == first)
            self.unmoved[name] = first, is_same
            if not (is_same.any() if first.dtype.kind == "f" else is_same.all()):
                del self.unmoved[name]
        return len(self.unmoved)

    def _note(self, divergences: int) -> SamplerWarning | None:
        """Log the first divergence, as PyMC logs those of NUTS. The moves are exact regardless."""
        if not divergences or self.has_told_of_divergences:
            return None
        self.has_told_of_divergences = True
        return SamplerWarning(WarningType.DIVERGENCES, DIVERGENCE, "warn")

    def _announcement(self, is_rounded: bool) -> Announcement | None:
        """Speak of each kind of trouble at once, and give the count at last."""
        messages = []
        if self.draws_left is not None:
            self.draws_left -= 1
        if self.failures and self.draws_left == 0:
            messages.append(
                f"{self.failures} exact draws failed in a chain after tuning. Their moves were "
                f"{_MISSING} The last failure: {self.last_error}"
            )
        elif self.failures and not self.has_told_of_failures:
            self.has_told_of_failures = True
            messages.append(
                f"An exact draw failed after tuning, and px.diagnose will give the count. Its move "
                f"was {_MISSING} {self.last_error}"
            )
        if is_rounded and not self.has_told_of_rounding:
            self.has_told_of_rounding = True
            messages.append(ROUNDING)
        return Announcement("\n".join(messages)) if messages else None
