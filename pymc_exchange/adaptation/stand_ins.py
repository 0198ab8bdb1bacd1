"""Choosing the transitions that stand in for an exact draw, and checking that they were enough."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntFlag
from functools import partial

import numpy as np

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families import forgetting
from pymc_exchange.families.base import Effort
from pymc_exchange.families.custom.callables import CallableFamily
from pymc_exchange.families.forgetting import Forgetting
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Shape
from pymc_exchange.types import Array, Data, Generator

#: The correlation above which a posterior's sds are over 2.5% too large.
TOLERATED = 0.05
#: Tuning probes after this many draws and then at each multiple of the second, and remembers so
#: many probes. The early ones may be far from the posterior, which moves as n does.
_FIRST_PROBE, _GROWTH, _REMEMBERED = 8, 3, 3
#: Where the most transitions would keep this correlation, a run that is wrong anyway takes few.
_HOPELESS, _FEW = 0.5, 50
#: The directions in which the statistics are followed.
_DIRECTIONS = 6
#: A far start is made at parameters up to so many sds away, and this far down the log prior.
_FAR, _UNLIKELY = 128.0, 50.0


class Doubt(IntFlag):
    """What may be wrong with an approximate run, as the statistic ``exchange_doubts`` holds it."""

    GIVEN = 1  #: n was the user's
    CAPPED = 2
    OTHER_MODE = 4


def problems(correlation: float, doubts: int) -> list[str]:
    """Put what the check found in words, each with its cure."""
    found = []
    if correlation > TOLERATED:
        cure = "Raise the number of transitions, or give 'auto'." if doubts & Doubt.GIVEN else ""
        found.append(f"A stand-in draw keeps {effect(correlation)}. {cure}".strip())
    if doubts & Doubt.CAPPED:
        found.append(
            f"The transition has not forgotten the data after {forgetting.MOST:,} calls, the most "
            "that approximate='auto' makes. Make each call do more, or give approximate=n."
        )
    if doubts & Doubt.OTHER_MODE:
        found.append(
            "Runs of the transition from far starts end elsewhere than those from the data. The "
            "model may have a second mode, or collapse to an empty or a full state, and then the "
            "posterior is wrong however large n is. Use exact draws, a transition that can cross, "
            "or a model or prior that keeps the couplings weaker."
        )
    return found


def effect(correlation: float) -> str:
    excess = f"by up to {(1 - correlation) ** -0.5 - 1:.1%}" if correlation < 0.9 else "many times"
    return f"a correlation of {correlation:.2g} with the data, which widens the sds {excess}"


@dataclass
class StandIns:
    """One chain's probes of its approximate terms. The chosen lengths are in its `Effort`."""

    draws: int = 0
    due: int = _FIRST_PROBE
    probes: dict[int, list[Forgetting]] = field(default_factory=dict)
    #: The verdict, once tuning has ended.
    transitions: int = 0
    correlation: float = 0.0
    doubts: int = 0

    def learn(
        self, rng: Generator, posterior: Posterior, state: State, shape: Shape, effort: Effort
    ) -> None:
        """Count a tuning draw, and choose afresh if that is due."""
        self.draws += 1
        if self.draws == self.due:
            self.due *= _GROWTH
            for k in posterior.normalised:
                if posterior.terms[k].approximate == "auto":
                    self._probe(rng, posterior, k, state, shape, effort)

    def freeze(
        self, rng: Generator, posterior: Posterior, state: State, shape: Shape, effort: Effort
    ) -> None:
        for k in posterior.normalised:
            if not (term := posterior.terms[k]).approximate:
                continue
            self._probe(rng, posterior, k, state, shape, effort)
            n, probes = term.transitions(effort), self.probes[k]
            self.transitions = max(self.transitions, n)
            self.correlation = max(self.correlation, *(p.correlation(n) for p in probes))
            self.doubts |= Doubt.OTHER_MODE * any(p.has_other_mode for p in probes)
            if term.approximate != "auto":
                self.doubts |= Doubt.GIVEN
            elif forgetting.TIMES * max(p.decay for p in probes) > forgetting.MOST:
                self.doubts |= Doubt.CAPPED

    def _probe(
        self,
        rng: Generator,
        posterior: Posterior,
        k: int,
        state: State,
        shape: Shape,
        effort: Effort,
    ) -> None:
        term, y, theta = posterior.terms[k], state.data[k], state.params[k]
        # Slow statistics vary most, so steps that ignore the posterior's correlations find them.
        steps = rng.standard_normal((_DIRECTIONS, len(shape.where))) / np.sqrt(
            (shape.inverse**2).sum(axis=0)
        )
        nearby = [s.params[k] for step in steps if (s := _moved(posterior, state, step))]

        def run(x: Data, n: int) -> Data:
            return term.run(rng, x, theta, n, effort)

        def features(x: Data) -> Array:
            summary = term.family.summarise(x, theta)
            log_f, *others = (term.family.score(summary, params) for params in (theta, *nearby))
            return np.array([log_f, *(other - log_f for other in others)])

        is_auto = term.approximate == "auto"
        most = (
            forgetting.MOST if is_auto else math.ceil(forgetting.TIMES * term.transitions(effort))
        )
        starts = partial(_far_starts, rng, posterior, k, state, shape, effort)
        found = forgetting.probe(run, features, y, starts, most)
        self.probes[k] = probes = [*self.probes.get(k, []), found][-_REMEMBERED:]
        if is_auto:
            slowest = max(probes)
            n = math.ceil(min(forgetting.TIMES * slowest.decay, most))
            effort.transitions[term.name] = _FEW if slowest.correlation(most) > _HOPELESS else n


def _moved(posterior: Posterior, state: State, step: Array) -> State | None:
    z = state.z.copy()
    z[posterior.layout.continuous] += step
    return posterior.evaluate(z, state.given)


def _far_starts(
    rng: Generator, posterior: Posterior, k: int, state: State, shape: Shape, effort: Effort, n: int
) -> Iterator[Data]:
    """Of a user's model only its own transition is sure to make valid states, at far parameters."""
    term, y = posterior.terms[k], state.data[k]
    yield from term.family.far_starts(rng, y, state.params[k])
    if not isinstance(term.family, CallableFamily):
        return
    directions = rng.standard_normal((2, len(shape.where)))
    for direction in (*directions, *-directions):
        step = shape.basis @ direction / (np.linalg.norm(direction) or 1.0)
        with contextlib.suppress(ArithmeticError, ValueError, ExactSamplingError):
            states = (_moved(posterior, state, size * step) for size in _FAR / 2.0 ** np.arange(6))
            far = next(
                (s for s in states if s and s.log_prior > state.log_prior - _UNLIKELY), state
            )
            x = term.run(rng, y, far.params[k], 2 * n, effort)
            if math.isfinite(term.family.log_f(x, state.params[k])):
                yield x
