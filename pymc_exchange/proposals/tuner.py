"""One chain's choice of proposal, bridges and moves per draw.

PyMC 5 does not tell a step how long tuning will last, so the schedule is open-ended and can be
stopped at any move. All choices rest on counted work, so a seed fixes them.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals import updates
from pymc_exchange.proposals.axes import AxisSearch
from pymc_exchange.proposals.base import Move, Proposal, Proposed
from pymc_exchange.proposals.bridges import BRIDGES, Ladder
from pymc_exchange.proposals.discrete import Discrete
from pymc_exchange.proposals.fit import Fit
from pymc_exchange.proposals.fitted import Mixture
from pymc_exchange.proposals.given import Given
from pymc_exchange.proposals.screen import Screen

#: A rung with fewer moves than this has no record worth reading.
_FEW_MOVES = 20


class Settings(NamedTuple):
    """What the user fixed, or else None, and what the method needs."""

    proposal: Callable[..., Any] | None
    bridges: int | None
    updates: int | None
    keeps_weight: bool  #: as SAVM and MAVM do


class Tuner(Proposal):
    """A proposal that also says how each of its moves is to be judged, and how many to make."""

    #: The terms whose ratio of normalisers is computed, which is a bridge's limit as K grows.
    computed: frozenset[int] = frozenset()

    @property
    @abstractmethod
    def bridges(self) -> int:
        """K, for the latest proposal."""

    @abstractmethod
    def updates(self, target: Target) -> int:
        """Return the number of moves for the next stored draw."""

    @abstractmethod
    def freeze(self, target: Target, z: np.ndarray) -> None:
        """Make the final choices."""

    def centre(self, z: np.ndarray) -> np.ndarray:
        """Return z with its continuous entries at the posterior's estimated mean, if known."""
        return z


class FitTuner(Tuner):
    """Searches along the axes until it has a fit, and then proposes from the fit."""

    def __init__(self, target: Target, settings: Settings, z: np.ndarray, fit: Fit | None) -> None:
        self.settings, self.screen = settings, Screen()
        self.discrete = (
            Given(settings.proposal)
            if settings.proposal
            else Discrete(target.discrete, target.partners)
        )
        self.discrete_share = 0.0 if settings.proposal else updates.discrete_share(target)
        self.choices = _bridge_choices(target, settings)
        self.search: AxisSearch | None = AxisSearch(target.continuous)
        self._use(fit or self.search.fit(z))
        if fit or settings.proposal or not len(target.continuous):
            self.search = None
        self.latest: Proposal = self.discrete
        self.fixed_updates = settings.updates or (1 if settings.proposal else None)

    @property
    def bridges(self) -> int:
        return self.ladder.rung.bridges

    def updates(self, target: Target) -> int:
        return self.fixed_updates or updates.while_tuning(
            target, self.ladder.moves, self.ladder.draw_cost
        )

    def centre(self, z: np.ndarray) -> np.ndarray:
        centre = z.copy()
        if self.fit.has_mean:
            centre[self.fit.where] = self.fit.mean
        return centre

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        is_discrete = self.discrete_share and rng.random() < self.discrete_share
        self.latest = self.discrete if is_discrete else self.search or self.ladder.rung.proposal
        z, log_q_ratio = self.latest.propose(rng, target, state)
        if isinstance(self.latest, Mixture):
            log_q_ratio += self.screen.log_factor(rng, target, self.fit, state, z, log_q_ratio)
        return z, log_q_ratio

    def learn(self, move: Move) -> None:
        self.latest.learn(move)
        self.screen.learn(move)
        if self.latest is self.search and self.search.is_done:
            self._use(self.search.fit(move.now))
            self.search = None
        elif self.latest is self.ladder.rung.proposal and self.fit.dimension:
            self.ladder.learn(move)
            if change := self.fit.learn(move.now):  # The records are in the old coordinates.
                self.ladder.fade(math.exp(-2 * change))

    def freeze(self, target: Target, z: np.ndarray) -> None:
        if self.search is not None:
            self._use(self.search.fit(z))
            self.search = None
        self.fit.freeze()
        self.ladder.freeze()
        rung, fit = self.ladder.rung, self.fit
        if self.fixed_updates or (fit.dimension and rung.moves < _FEW_MOVES):
            self.fixed_updates = self.updates(target)
            return
        slowest = rung.slowest_decay(fit) if fit.dimension else 1.0
        self.fixed_updates = updates.after_tuning(
            target, slowest, self.settings.keeps_weight, self.ladder.draw_cost
        )

    def _use(self, fit: Fit) -> None:
        is_ours = fit.dimension and not self.settings.proposal
        proposal = Mixture(fit) if is_ours else self.discrete
        self.fit, self.ladder = (
            fit,
            Ladder(self.choices, proposal, fit, 1 + self.settings.keeps_weight),
        )


def _bridge_choices(target: Target, settings: Settings) -> tuple[int, ...]:
    terms = [target.terms[k] for k in target.normalised]
    if settings.bridges is not None:
        return (settings.bridges,)
    if target.integer_params() or any(term.approximate for term in terms):
        return (0,)
    if settings.keeps_weight:
        return BRIDGES[1:]
    # An exact draw does more for an exchange in a move of its own than in a bridge.
    return BRIDGES if any(term.has_transition for term in terms) else (0,)
