"""What may have spoilt a chain after tuning: failed draws, rounding, variables that never moved."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.rounding import ROUNDING
from pymc_exchange.model.contract import Announcement
from pymc_exchange.model.terms import Point

#: A chain gives up after this many failures in a row; or once several have been most of its work,
#: and have cost it this many nominal nanoseconds.
_MOST_IN_A_ROW, _SEVERAL, _MOST_WASTE = 100, 5, 20e9

_MISSING = "rejected, so the posterior may be missing the region where draws fail."


@dataclass
class Incidents:
    """One chain's record since tuning ended."""

    draws_left: int | None  #: if PyMC has said
    failures: int = 0
    in_a_row: int = 0
    wasted: float = 0.0
    useful: float = 0.0
    last_error: str = ""
    has_told_of_failures: bool = False
    has_told_of_rounding: bool = False
    unmoved: dict[str, tuple[np.ndarray, Any]] | None = None

    def succeed(self, cost: float) -> None:
        self.in_a_row = 0
        self.useful += cost

    def fail(self, error: ExactSamplingError, cost: float) -> None:
        """Count a failure, and raise if the chain keeps failing."""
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

    def count_unmoved(self, point: Point) -> int:
        """Count the variables with an entry that has yet to move; if discrete, with no other."""
        if self.unmoved is None:
            self.unmoved = {name: (np.array(x), np.True_) for name, x in point.items() if x.size}
        for name, (first, is_same) in list(self.unmoved.items()):
            is_same = is_same & (point[name] == first)
            self.unmoved[name] = first, is_same
            if not (is_same.any() if first.dtype.kind == "f" else is_same.all()):
                del self.unmoved[name]
        return len(self.unmoved)

    def announcement(self, is_rounded: bool) -> Announcement | None:
        """End a stored draw. Speak of each kind of trouble at once, and give the count at last."""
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
