"""Choosing the transitions of an approximate draw, and checking that they were enough."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntFlag
from functools import partial

import numpy as np

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families import forgetting
from pymc_exchange.families.forgetting import Forgetting
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import State
from pymc_exchange.proposals.base import Metric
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


def list_doubts(correlation: float, doubts: int) -> list[str]:
    """Put what the check found in words, each with its cure."""
    found = []
    if correlation > TOLERATED:
        cure = "Raise the number of transitions, or give 'auto'." if doubts & Doubt.GIVEN else ""
        found.append(f"An approximate draw keeps {effect(correlation)}. {cure}".strip())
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
class Approximation:
    """One chain's probes of its approximate terms. The chosen lengths are in its simulators."""

    draws: int = 0
    due: int = _FIRST_PROBE
    probes: dict[int, list[Forgetting]] = field(default_factory=dict)
    #: The verdict, once tuning has ended.
    transitions: int = 0
    correlation: float = 0.0
    doubts: int = 0

    def learn(self, rng: Generator, chain: Chain, state: State, metric: Metric) -> None:
        """Count a tuning draw, and choose afresh if that is due."""
        self.draws += 1
        if self.draws == self.due:
            self.due *= _GROWTH
            for k in chain.posterior.normalised:
                if chain.posterior.terms[k].approximate == "auto":
                    self._probe(rng, chain, k, state, metric)

    def freeze(self, rng: Generator, chain: Chain, state: State, metric: Metric) -> None:
        """Probe each approximate term once more, and give the verdict."""
        for k in chain.posterior.normalised:
            term = chain.posterior.terms[k]
            if not term.approximate:
                continue
            self._probe(rng, chain, k, state, metric)
            n, probes = chain.simulators[k].approximate, self.probes[k]
            self.transitions = max(self.transitions, n)
            self.correlation = max(self.correlation, *(p.correlation(n) for p in probes))
            if any(p.has_other_mode for p in probes):
                self.doubts |= Doubt.OTHER_MODE
            if term.approximate != "auto":
                self.doubts |= Doubt.GIVEN
            elif forgetting.TIMES * max(p.decay for p in probes) > forgetting.MOST:
                self.doubts |= Doubt.CAPPED

    def _probe(self, rng: Generator, chain: Chain, k: int, state: State, metric: Metric) -> None:
        """Measure how soon term k's transitions forget the data, and choose their number."""
        term, simulator = chain.posterior.terms[k], chain.simulators[k]
        y, theta = state.data[k], state.params[k]
        # Slow statistics vary most, so steps that ignore the posterior's correlations find them.
        steps = rng.standard_normal((_DIRECTIONS, len(metric.where))) / np.sqrt(
            (metric.inverse**2).sum(axis=0)
        )
        moved = (chain.posterior.moved(state, step) for step in steps)
        nearby = [there.params[k] for there in moved if there]

        def run(x: Data, n: int) -> Data:
            return simulator.transition.run(rng, x, theta, n)

        def features(x: Data) -> Array:
            summary = term.family.summarise(x, theta)
            log_f, *others = (term.family.score(summary, params) for params in (theta, *nearby))
            return np.array([log_f, *(other - log_f for other in others)])

        is_auto = term.approximate == "auto"
        most = forgetting.MOST if is_auto else math.ceil(forgetting.TIMES * simulator.approximate)
        starts = partial(_far_starts, rng, chain, k, state, metric)
        found = forgetting.probe(run, features, y, starts, most)
        self.probes[k] = probes = [*self.probes.get(k, []), found][-_REMEMBERED:]
        if is_auto:
            slowest = max(probes)
            n = math.ceil(min(forgetting.TIMES * slowest.decay, most))
            simulator.approximate = _FEW if slowest.correlation(most) > _HOPELESS else n


def _far_starts(
    rng: Generator, chain: Chain, k: int, state: State, metric: Metric, n: int
) -> Iterator[Data]:
    """Yield states from which a run might reach another mode.

    Of a user's model only its own transition is sure to make valid states, so that is run at far
    parameters. One parameter alone changes the model most, as the posterior's correlations cancel.
    """
    term, y, transition = chain.posterior.terms[k], state.data[k], chain.simulators[k].transition
    yield from transition.far_starts(rng, y, state.params[k])
    if not term.family.user_functions:
        return
    d = len(metric.where)
    along_axes = [
        np.where(np.arange(d) == j, np.sqrt(metric.variances), 0.0)
        for j in rng.permutation(d)[:_DIRECTIONS]
    ]
    directions = rng.standard_normal((2, d))
    at_random = [metric.basis @ u / (np.linalg.norm(u) or 1.0) for u in directions]
    for step in (*along_axes, *at_random):
        for far in (_furthest(chain, state, step), _furthest(chain, state, -step)):
            with contextlib.suppress(ArithmeticError, ValueError, ExactSamplingError):
                x = transition.run(rng, y, far.params[k], 2 * n)
                if math.isfinite(term.family.log_f(x, state.params[k])):
                    yield x


def _furthest(chain: Chain, state: State, step: Array) -> State:
    """Return a state many such steps away, which the prior still allows."""
    for size in _FAR / 2.0 ** np.arange(6):
        with contextlib.suppress(ArithmeticError, ValueError):
            there = chain.posterior.moved(state, size * step)
            if there and there.log_prior > state.log_prior - _UNLIKELY:
                return there
    return state
