"""What every proposal reads, does and returns."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.types import Array, Generator


class Metric(NamedTuple):
    """The posterior of ``z[where]`` has about this mean, and the covariance ``basis @ basis.T``."""

    where: Array
    mean: Array
    basis: Array
    inverse: Array  #: of the basis

    @property
    def variances(self) -> Array:
        return (self.basis**2).sum(axis=1)


class Trajectory(NamedTuple):
    """What a Hamiltonian proposal saw on its way."""

    log_guess: float  #: minus its error in the energy, which is log a without any noise
    points: list[tuple[Array, Array]]  #: the continuous entries, and the gradient there
    has_diverged: bool = False


class Proposed(NamedTuple):
    z: Array
    state: State | None  #: None outside the support, or if the proposal was withdrawn
    log_q_ratio: float  #: log q(z | z') - log q(z' | z), or -inf if it was withdrawn
    trajectory: Trajectory | None = None


class Proposal(Protocol):
    """A distribution q(z' | z) for the flat vector of value variables."""

    def propose(self, rng: Generator, posterior: Posterior, old: State) -> Proposed: ...


def arrive(posterior: Posterior, old: State, z: Array, log_q_ratio: float) -> Proposed:
    state = posterior.evaluate(z, old.given) if log_q_ratio > -np.inf else None
    return Proposed(z, state, log_q_ratio)


class UserProposal(NamedTuple):
    function: Callable[[Generator, Array], tuple[Array, float]]

    def propose(self, rng: Generator, posterior: Posterior, old: State) -> Proposed:
        z, log_q_ratio = self.function(rng, old.z.copy())
        return arrive(posterior, old, np.array(z, dtype=np.float64), float(log_q_ratio))
