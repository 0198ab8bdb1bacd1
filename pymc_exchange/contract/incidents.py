"""What may have spoilt a chain after tuning: failed draws, rounding, variables that never moved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_exchange.contract.pace import Pace
from pymc_exchange.errors import ExactSamplingError, warn
from pymc_exchange.families.rounding import ROUNDING, rounding_matters
from pymc_exchange.guards.callers import is_worker
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Proposed
from pymc_exchange.types import Array, Generator, Point

#: A chain gives up after this many failures in a row; or once several have been most of its work,
#: and have cost it this many nominal nanoseconds.
_MOST_IN_A_ROW, _SEVERAL, _MOST_WASTE = 100, 5, 20e9

_MISSING = "rejected, so the posterior may be missing the region where draws fail."
DIVERGENCE = (
    "A Hamiltonian trajectory diverged after tuning, so the chain may reach part of the posterior "
    "only slowly. Write a hierarchy in its non-centred form, narrow a vague prior, or tune for "
    "longer."
)


class _Relay(SamplerWarning):
    """A warning on its way from a worker, whose own warnings never reach the user's filters."""

    def __reduce__(self) -> tuple[Callable[[str], SamplerWarning], tuple[str]]:
        return _announce, (self.message,)


def _announce(message: str) -> SamplerWarning:
    """Give an `ExchangeWarning` in the main process, and return the statistic that PyMC logs."""
    if is_worker():
        return _Relay(WarningType.BAD_PARAMS, message, "error")
    warn(message)
    return SamplerWarning(WarningType.BAD_PARAMS, message, "error")


def highest_gamma(posterior: Posterior, state: State) -> float:
    """Return the highest gamma of any Strauss term, or 0. A trace does not say which that is."""
    pairs = zip(posterior.terms, state.params, strict=True)
    gammas = [term.family.repulsion(params) for term, params in pairs if term.family.repulsion]
    return max(gammas, default=0.0)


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
    looks_left: int = 20
    pace: Pace = field(default_factory=Pace)
    #: What the check of an approximate run found, until the user has been told.
    doubts: tuple[str, ...] = ()
    #: Since the last stored draw:
    has_overflowed: bool = False
    divergences: int = 0
    #: In all:
    failures: int = 0
    reported: int = 0
    in_a_row: int = 0
    wasted: float = 0.0
    useful: float = 0.0
    last_error: str = ""
    has_told_of_failures: bool = False
    has_told_of_rounding: bool = False
    has_told_of_divergences: bool = False
    unmoved: dict[str, tuple[Array, Any]] | None = None

    @staticmethod
    def refuse_nan(log_a: float, state: State) -> None:
        if math.isnan(log_a):
            raise ExactSamplingError(
                f"A log density was NaN on the way to the parameters {state.params}. log_density "
                "must return a finite number, or -inf outside the support."
            )

    def note_tuning(self, chain: Chain, failure: ExactSamplingError | None) -> None:
        """Take in a trajectory's exact draw, which is in the posterior and so should not fail."""
        self.in_a_row = self.in_a_row + 1 if failure else 0
        if self.in_a_row == _SEVERAL and chain.budget_share < 1:
            self.in_a_row, chain.budget_share = 0, 1.0
        if self.in_a_row == 2 * _SEVERAL:
            raise ExactSamplingError(f"Exact draws keep failing in the posterior. {failure}")

    def while_tuning(self, chain: Chain, state: State, tuning_share: float) -> dict[str, object]:
        """End a draw that is thrown away. The first few show whether the run will be hard."""
        messages, self.looks_left = [], self.looks_left - 1
        if self.looks_left >= 0 and (reasons := chain.why_slow(state)):
            self.looks_left = 0
            messages += ["Exact draws are slow in this posterior, and may fail.", *reasons]
        if any(simulator.trials for simulator in chain.simulators):
            messages += self.pace.end_draw(self.draws_left, tuning_share)
        return self.NONE | {"warning": _announce(" ".join(messages))} if messages else self.NONE

    def note(
        self,
        posterior: Posterior,
        old: State,
        proposed: Proposed | None,
        failure: ExactSamplingError | None,
        cost: float,
    ) -> None:
        """Take in what became of one move."""
        if failure:
            self._fail(failure, cost)
        if failure or not proposed:
            return
        if proposed.state:
            self.in_a_row, self.useful = 0, self.useful + cost
        elif proposed.trajectory:  # On the way to a proposal, an overflow cuts nothing off.
            self.divergences += proposed.trajectory.has_diverged
        elif proposed.log_q_ratio > -np.inf:
            self.has_overflowed |= posterior.overflows_at(proposed.z, old.given)

    def _fail(self, error: ExactSamplingError, cost: float) -> None:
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

    def report(self, rng: Generator, chain: Chain, state: State, point: Point) -> dict[str, object]:
        """End a stored draw, and return its statistics."""
        failures = self.failures - self.reported
        is_rounded = self.has_overflowed
        divergences = self.divergences
        self.reported, self.has_overflowed, self.divergences = self.failures, False, 0
        for simulator, data, params in zip(chain.simulators, state.data, state.params, strict=True):
            is_rounded |= rounding_matters(rng, simulator, data, params)
        return {
            "exchange_failed": failures > 0,
            "exchange_failures": failures,
            "exchange_rounding": is_rounded,
            "exchange_unmoved": self._count_unmoved(point),
            "exchange_divergences": divergences,
            "warning": self._announcement(is_rounded) or self._log(divergences),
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

    def _log(self, divergences: int) -> SamplerWarning | None:
        """Log the first divergence, as PyMC logs those of NUTS. The moves are exact regardless."""
        if not divergences or self.has_told_of_divergences:
            return None
        self.has_told_of_divergences = True
        return SamplerWarning(WarningType.DIVERGENCES, DIVERGENCE, "warn")

    def _announcement(self, is_rounded: bool) -> SamplerWarning | None:
        """Speak of each kind of trouble at once, and give the count at last."""
        messages, self.doubts = list(self.doubts), ()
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
        return _announce("\n".join(messages)) if messages else None
