"""What a family of distributions gives to users and to the steps."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pymc_exchange.families.caches import PicklesWithoutCaches
from pymc_exchange.families.custom.signatures import Signature
from pymc_exchange.families.reader import Reader
from pymc_exchange.families.sampler import Sampler
from pymc_exchange.families.simulator import NO_SAMPLER, Simulator
from pymc_exchange.families.transition import FreshDraws, Transition
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Params, Size

if TYPE_CHECKING:
    from pymc_exchange.families.custom.callables import CallableFamily

#: The simulators that a family keeps for calls from outside a chain.
_MOST_KEPT = 8


class ComputedZ(Protocol):
    """A way to compute the normalising constant of all the replicates together."""

    def cost(self, params: Params, size: Size) -> float:
        """Return the nominal nanoseconds that it takes."""

    def log_z(self, params: Params, size: Size, with_gradient: bool) -> tuple[float, Params | None]:
        """Return log Z, and its gradient, or None if that was not computed."""


class Family(Reader, PicklesWithoutCaches, ABC):
    """An unnormalised density f(x; params), with a list of exact samplers.

    Users call `sample`, `log_density`, `transition` and `statistics`, which check their input. The
    steps check once, and then call the unchecked methods. Each optional part below is None unless
    a subclass gives it, as an attribute or as a method.
    """

    #: The exact samplers. A family with none can only be sampled approximately.
    samplers: Sequence[type[Sampler]] = ()
    #: A Markov transition; and what serves without one, by making a fresh exact draw each time.
    markov_transition: type[Transition] | None = None
    fresh_draws: type[Transition] = FreshDraws
    #: ``gradient(summary, params)``: the derivative of log f by each parameter, in its shape.
    gradient: Callable[..., Params] | None = None
    #: A way to compute Z, which `tractable=True` needs and which may be quicker than simulating.
    computed_z: ComputedZ | None = None
    #: ``without_interaction(params, size)``: parameters at which nothing interacts, and log Z.
    without_interaction: Callable[..., tuple[Params, float]] | None = None
    #: ``log_conditionals(x, params)``: log p(x_i given the other entries), flat, for LOO.
    log_conditionals: Callable[..., Array] | None = None
    #: ``log_pseudo_likelihood(x, params)``: a cheap likelihood, which starts and screens a chain.
    log_pseudo_likelihood: Callable[..., float] | None = None
    #: ``natural(params)``: the parameters in which log f is linear, in an exponential family.
    natural: Callable[..., Params] | None = None
    #: ``repulsion(params)``: a factor that cannot pass 1, and that clustered data pile against it.
    repulsion: Callable[..., float] | None = None
    #: A user's own functions, which have to be tried before sampling, and whose cost is unknown.
    user_functions: "CallableFamily | None" = None
    #: How a user's data divides into independent observations.
    signature: Signature | None = None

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
        return self.simulator(shape).exact_draw(rng, params)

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
        return self.simulator(self.size_of(x)).transition.move(rng, x, params)

    @abstractmethod
    def statistics(self, x: Data) -> dict[str, float]:
        """Return the sufficient statistics of x for scalar parameters, by name."""

    def goodness_of_fit(self, x: Data) -> dict[str, Any]:
        """Return the numbers and curves by which predictions are compared with the data."""
        return {name.replace("_", " "): value for name, value in self.statistics(x).items()}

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

    def simulator(self, size: Size) -> Simulator:
        """Return this thread's simulator for draws outside any chain. A chain makes its own."""
        key, kept = (size, threading.get_ident()), self._simulators
        if (simulator := kept.get(key)) is None:
            if len(kept) >= _MOST_KEPT:
                kept.clear()
            simulator = kept[key] = Simulator(self, size)
        return simulator

    @cached_property
    def _simulators(self) -> dict[tuple[Size, int], Simulator]:
        return {}


def check_sampling(family: Family, has_transition: bool, is_approximate: bool) -> None:
    """Refuse a family that lacks what exact draws, or approximate ones, need."""
    if is_approximate and family.user_functions and not has_transition:
        raise TypeError(
            "approximate needs a transition to run from the data, and none was given. "
            "Give transition=, or leave out approximate= to use the exact sampler."
        )
    if not is_approximate and not family.samplers:
        raise TypeError(NO_SAMPLER)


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
