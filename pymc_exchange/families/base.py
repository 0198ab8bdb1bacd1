"""What a family of distributions gives to users and to the steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_exchange.families.custom.signatures import Signature
from pymc_exchange.families.reader import Reader
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Params, Size

#: The first of this many parts of a run from the data still resembles the data, and is left out.
BURN_IN = 4
#: Nominal nanoseconds that Python spends around a transition and its statistics.
LEVEL_COST = 12_000.0
#: What a family has fitted to lessen the noise of its force. Only the family reads it.
Controls = dict[int, tuple[bool, Array]]


@dataclass
class Effort:
    """One chain's account of the work that a family does for it.

    Attributes
    ----------
    draws, work
        Exact draws begun, for whatever use; and site updates, or the family's nearest equivalent.
    cost
        The same work in nominal nanoseconds: counts times fixed weights, never a clock reading.
        Tuning weighs exact draws against transitions by it.
    bridge_cost
        The part of `cost` that went on bridges, and on simulated forces.
    budget_share
        The fraction of its usual budget that an exact draw may use. It is below 1 while tuning.
    memory
        What earlier draws taught about how far back to start. It may change a draw's work, but
        never its result.
    controls
        What tuning fitted for each term's force, by the term's number.
    transitions
        The length of a stand-in that tuning chose, by the term's name.
    """

    draws: int = 0
    work: int = 0
    cost: float = 0.0
    bridge_cost: float = 0.0
    budget_share: float = 1.0
    memory: dict[Hashable, tuple[float, float]] = field(default_factory=dict)
    controls: dict[int, Controls] = field(default_factory=dict)
    transitions: dict[str, int] = field(default_factory=dict)

    def add(self, work: int, cost: float) -> None:
        self.work += work
        self.cost += cost


class Information(NamedTuple):
    covariance: Array
    controls: Controls
    is_sound: bool  #: or else the controls give only a rough force


class Family(Reader, ABC):
    """An unnormalised density f(x; params) with an exact sampler and a reversible transition.

    Users call `sample`, `log_density`, `transition` and `statistics`, which check their input.
    The steps check once, then call the unchecked methods. A subclass supplies the abstract ones.
    Those from `gradient` on are optional, and each brings speed or a further use.
    """

    #: Whether `move` is a Markov transition of its own, rather than a fresh exact draw.
    has_transition = False
    #: Whether there is a `gradient`, which allows Hamiltonian proposals.
    has_gradient = False
    #: How a user's data divides into independent observations, if it does.
    signature: Signature | None = None

    def __init__(self) -> None:
        self._effort = Effort()

    def sample(self, rng: Generator, *params: ArrayLike, size: int | Size | None = None) -> Array:
        """Make one exact draw.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness.
        *params
            The family's parameters, in order.
        size : int or tuple of int, optional
            The shape of the independent replicates. By default the parameters imply it.

        Raises
        ------
        ExactSamplingError
            If the draw uses up the family's work budget.
        """
        _require_generator(rng)
        params, shape = self.checked(params, None if size is None else _as_size(size))
        return self.draw(rng, params, shape, self._effort)

    def log_density(self, x: Data, *params: ArrayLike) -> float:
        """Return log f(x; params), unnormalised and summed over replicates."""
        x = self.checked_data(x)
        params, _ = self.checked(params, self.size_of(x))
        return self.log_f(x, params)

    def transition(self, rng: Generator, x: Data, *params: ArrayLike) -> Array:
        """Return the state after one reversible move from x that leaves f invariant."""
        _require_generator(rng)
        x = self.checked_data(x)
        params, _ = self.checked(params, self.size_of(x))
        return self.move(rng, x, params, self._effort)

    @abstractmethod
    def statistics(self, x: Data) -> dict[str, float]:
        """Return the sufficient statistics of x for scalar parameters, by name."""

    @abstractmethod
    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Data:
        """Make one exact draw, or raise `ExactSamplingError`. Either way, add to `effort`."""

    def move(self, rng: Generator, x: Data, params: Params, effort: Effort) -> Data:
        """Make one reversible move of about a sweep's work, leaving x itself unchanged."""
        effort.draws += 1
        return self.draw(rng, params, self.size_of(x), effort)

    def run(self, rng: Generator, x: Data, params: Params, moves: int, effort: Effort) -> Data:
        """Return the state after so many moves, or others that forget x sooner."""
        for _ in range(moves):
            x = self.move(rng, x, params, effort)
        return x

    @abstractmethod
    def summarise(self, x: Data, params: Params) -> Data:
        """Reduce x to what `score` needs. Only the shapes of `params` may matter."""

    @abstractmethod
    def score(self, summary: Data, params: Params) -> float:
        """Return log f(x; params) from the summary of x."""

    def log_f(self, x: Data, params: Params) -> float:
        return self.score(self.summarise(x, params), params)

    def log_ratio(self, x: Data, start: Params, end: Params) -> float:
        """Return log f(x; end) - log f(x; start)."""
        summary = self.summarise(x, start)
        return self.score(summary, end) - self.score(summary, start)

    def gradient(self, summary: Data, params: Params) -> Params:
        """Return the derivative of log f by each parameter, in that parameter's shape."""
        raise NotImplementedError

    def mean_gradient(
        self, rng: Generator, x: Data, params: Params, moves: int, effort: Effort
    ) -> Params:
        """Estimate the gradient of log Z, which is the mean of `gradient`, by moves from x."""
        skipped, totals = self.has_transition * moves // BURN_IN, (0.0,) * len(params)
        for turn in range(moves):
            x = self.move(rng, x, params, effort)
            if turn >= skipped:
                parts = self.gradient(self.summarise(x, params), params)
                totals = tuple(a + b for a, b in zip(totals, parts, strict=True))
        effort.add(0, moves * LEVEL_COST)
        return tuple(total / (moves - skipped) for total in totals)

    def hardship(self, params: Params, size: Size) -> str | None:
        """Say why exact draws are barely within reach at these parameters, if they are."""
        return None

    def has_controls(self, params: Params, size: Size) -> bool:
        """Return whether the next two methods serve such parameters, where they are not extreme."""
        return False

    def information(
        self, rng: Generator, params: Params, size: Size, nearby: Iterable[Params], each: int
    ) -> Information | None:
        """Estimate the covariance of the changes in log f from `params` to each of `nearby`.

        It takes `each` draws of one replicate for each of that replicate's statistics.
        """
        return None

    def controlled_gradient(
        self,
        rng: Generator,
        params: Params,
        size: Size,
        moves: int,
        fitted: Controls,
        effort: Effort,
    ) -> Params | None:
        """Do as `mean_gradient` with less noise, by what `information` fitted not far away."""
        return None

    def log_weight(
        self,
        rng: Generator,
        start: Params,
        end: Params,
        moves: int,
        size: Size,
        effort: Effort,
        stand_in: Data = None,
    ) -> float | None:
        """Return what `steps.bridge.log_weight` does, if the family has a quicker way.

        An approximate run gives a `stand_in` for the exact draw.
        """
        return None

    def far_starts(self, rng: Generator, x: Data, params: Params) -> list[Data]:
        """Return states like x in shape alone, from which a run might reach another mode."""
        return []

    def limit_problem(self) -> str | None:
        """Say why Z cannot be computed, if it cannot."""
        return "needs a normalising constant that can be computed"

    def normaliser_cost(self, params: Params, size: Size) -> float:
        """Return nominal nanoseconds for Z, or infinity where it is out of reach."""
        return math.inf

    def log_normaliser(
        self, params: Params, size: Size, with_gradient: bool
    ) -> tuple[float, Params | None]:
        """Return log Z of all the replicates, and its gradient, or None if not computed."""
        raise NotImplementedError

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float] | None:
        """Return parameters at which nothing interacts, and log Z there, for the evidence."""
        return None

    def log_conditionals(self, x: Data, params: Params) -> Array | None:
        """Return log p(x_i given the other entries), flat, for LOO."""
        return None

    def log_pseudo_likelihood(self, x: Data, params: Params) -> float | None:
        """Return a tractable stand-in for the log likelihood, which starts and screens a chain."""
        return None


def _as_size(size: int | Size) -> Size:
    lengths = np.atleast_1d(size)
    if lengths.size and (lengths.ndim > 1 or lengths.dtype.kind not in "iu" or lengths.min() < 1):
        raise ValueError(f"size must be a positive integer or a tuple of them, not {size!r}.")
    return tuple(int(length) for length in lengths)


def _require_generator(rng: Generator) -> None:
    if not isinstance(rng, np.random.Generator):
        raise TypeError(
            f"rng must be a numpy.random.Generator, not {type(rng).__name__}. "
            "Make one with numpy.random.default_rng(seed)."
        )
