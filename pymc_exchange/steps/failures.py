"""What happens after exact draws fail."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_exchange.errors import ExactSamplingError, ExchangeWarning

log = logging.getLogger("pymc_exchange")

CURE = (
    "Raise the family's budget (max_sweeps or max_events), use a prior that keeps the parameters "
    "where exact draws are practical, or ask for an approximation with ExchangeStep(approximate=n)."
)
_MOST_IN_A_ROW = 100
#: Nominal nanoseconds that a chain may lose to failures, once they are most of its work.
_MOST_WASTE = 20e9


@dataclass
class Failures:
    """One chain's failed draws since tuning ended."""

    count: int = 0
    in_a_row: int = 0
    wasted: float = 0.0
    useful: float = 0.0

    def succeed(self, cost: float) -> None:
        self.in_a_row = 0
        self.useful += cost

    def fail(self, error: ExactSamplingError, cost: float) -> None:
        """Count a failure, and raise if the chain keeps failing."""
        self.count += 1
        self.in_a_row += 1
        self.wasted += cost
        is_hopeless = self.count >= 5 and self.wasted > max(_MOST_WASTE, self.useful)
        if self.in_a_row >= _MOST_IN_A_ROW or is_hopeless:
            raise ExactSamplingError(
                f"Exact draws keep failing ({self.count} so far), so this chain cannot reach the "
                f"posterior. {CURE} The last failure: {error}"
            ) from error


def warn_of_failures(traces: list[Any], tune: int) -> None:
    """End a run with a warning if any exact draw failed after tuning."""
    failures = flagged = 0
    for trace in traces:
        if "exchange_failures" in trace.stat_names and len(trace) > tune:
            counts = np.asarray(trace.get_sampler_stats("exchange_failures"))[tune : len(trace)]
            failures += int(counts.sum())
            flagged += int(counts.reshape(len(counts), -1).any(axis=1).sum())
    if failures:
        message = (
            f"{failures} exact draws failed after tuning, in {flagged} stored draws (see "
            "sample_stats.exchange_failed). Their moves were rejected, so the posterior may be "
            f"missing the region where draws fail. {CURE}"
        )
        log.error(message)
        warnings.warn(message, ExchangeWarning, stacklevel=4)
