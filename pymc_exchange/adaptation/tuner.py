"""What the steps ask of a tuner. There is one for trajectories, and one for short moves.

PyMC 5 does not tell a step how long tuning will last, so tuning is open-ended and can be stopped at
any move. All choices rest on counted work, so a seed fixes them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from pymc_exchange.adaptation.computing import Computed
from pymc_exchange.adaptation.metric import MetricEstimate
from pymc_exchange.adaptation.noise import NoiseModel
from pymc_exchange.adaptation.schedule import Kind, Schedule
from pymc_exchange.families.simulator import Workload
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Proposal, Proposed
from pymc_exchange.types import Array, Generator

#: Moves that say enough of the noise, or of the mixing.
ENOUGH = 20
#: The levels of a bridge at first, and the least for MAVM; and the most for a move that needs few.
FEW_LEVELS, SHORT_BRIDGE = 3, 12

#: Returns the log of the estimate of Z(old) / Z(new) that an exchange makes.
Exchange = Callable[[State, State, Workload], float]


class Settings(NamedTuple):
    """What the user fixed, or else None, and what the method needs and may do."""

    proposal: Callable[[Generator, Array], tuple[Array, float]] | None
    bridges: int | None
    updates: int | None
    keeps_weight: bool  #: as SAVM and MAVM do
    allows_trajectories: bool
    allows_bridges: bool  #: for short moves


class Move(NamedTuple):
    """The outcome of one move while tuning."""

    kind: Kind
    old: State
    proposed: Proposed | None  #: unless a draw failed on the way there
    now: State
    log_a: float
    has_failed: bool = False


class Tuner(ABC):
    """Learns one chain's proposals. It holds no compiled function, since PyMC copies it."""

    #: The terms whose Z is computed, and so needs no simulation.
    computed = Computed()
    #: The moves that tuning makes, over as many stored draws.
    tuning_share = 1.0

    def __init__(
        self, settings: Settings, estimate: MetricEstimate, noise: NoiseModel, schedule: Schedule
    ) -> None:
        self.settings, self.estimate = settings, estimate
        self.noise, self.schedule = noise, schedule
        #: Whether an exact draw has failed while tuning.
        self.has_seen_failure = False

    @abstractmethod
    def next_move(self, chain: Chain) -> tuple[Kind, Proposal, Workload]:
        """Return the move whose turn it is."""

    @abstractmethod
    def workload(self, posterior: Posterior) -> Workload:
        """Return how much a move of the continuous entries simulates."""

    @abstractmethod
    def learn_proposal(self, rng: Generator, chain: Chain, move: Move) -> None:
        """Steer the step size, and refit the metric."""

    @abstractmethod
    def learn_workload(self, rng: Generator, chain: Chain, move: Move, exchange: Exchange) -> None:
        """Measure the noise in log a, and choose how much to simulate."""

    @abstractmethod
    def updates(self, posterior: Posterior) -> int:
        """Return the number of moves for the next stored draw."""

    @abstractmethod
    def freeze(self, posterior: Posterior) -> None:
        """Make the last choice, which is the number of moves for each draw."""

    def successor(self, chain: Chain) -> "Tuner":
        """Return the tuner that should go on from here."""
        return self
