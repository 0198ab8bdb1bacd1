"""What a family of distributions gives to users and to the steps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_exchange.data.inputs import describe, read_numbers, read_scalar, refuse_missing
from pymc_exchange.data.labels import Labelled, Role, compare, has_labels, labels_of

Params = tuple[Any, ...]
Size = tuple[int, ...]

#: Parameters stay below this, so that sums of their products cannot overflow.
_LARGEST = 1e100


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
    divergences
        Hamiltonian paths that blew up.
    budget_share
        The fraction of its usual budget that an exact draw may use. It is below 1 while tuning.
    memory
        What earlier draws taught about how far back to start. It may change a draw's work, but
        never its result.
    """

    draws: int = 0
    work: int = 0
    cost: float = 0.0
    bridge_cost: float = 0.0
    divergences: int = 0
    budget_share: float = 1.0
    memory: dict[Any, Any] = field(default_factory=dict)

    def add(self, work: int, cost: float) -> None:
        self.work += work
        self.cost += cost


class Family(ABC):
    """An unnormalised density f(x; params) with an exact sampler and a reversible transition.

    Users call `sample`, `log_density`, `transition` and `statistics`, which check their input.
    The steps check once, then call the unchecked methods. A subclass supplies the abstract ones.
    The others suit scalar parameters and any array of numbers as data, until it overrides them.
    """

    #: Whether `move` is a Markov transition of its own, rather than a fresh exact draw.
    has_transition = False
    #: What messages call the parameters.
    param_names: tuple[str, ...] = ()

    def __init__(self) -> None:
        self._effort = Effort()

    def sample(self, rng: Generator, *params: Any, size: int | Size | None = None) -> np.ndarray:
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

    def log_density(self, x: Any, *params: Any) -> float:
        """Return log f(x; params), unnormalised and summed over replicates."""
        x = self.checked_data(x)
        params, _ = self.checked(params, self.size_of(x))
        return self.log_f(x, params)

    def transition(self, rng: Generator, x: Any, *params: Any) -> np.ndarray:
        """Return the state after one reversible move from x that leaves f invariant."""
        _require_generator(rng)
        x = self.checked_data(x)
        params, _ = self.checked(params, self.size_of(x))
        return self.move(rng, x, params, self._effort)

    @abstractmethod
    def statistics(self, x: Any) -> dict[str, float]:
        """Return the sufficient statistics of x for scalar parameters, by name."""

    def checked(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        """Return what `in_domain` does, after a look at how the user laid out the parameters."""
        result = self.in_domain(params, size)
        if not all(isinstance(value, float) for value in params):
            self.warn_of_two_readings(params, size)
            self.checked_labels(dict(enumerate(params)))
        return result

    def checked_data(self, x: Any) -> Any:
        """Return what `read_data` does, after a look at the labels."""
        data = self.read_data(x)
        self.checked_labels({None: x})
        return data

    def in_domain(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        """Return what `read_params` does, refusing values outside the family's domain."""
        params, size = self.read_params(params, size)
        if problem := self.domain_problem(params):
            raise ValueError(problem)
        return params, size

    def checked_labels(self, values: dict[int | None, Any], name: str = "x") -> list[Labelled]:
        """Read the labels of parameter k, or of the data under None, and check them."""
        found = []
        for k, value in values.items():
            if has_labels(value) and any(roles := self.roles(value.shape, k)):
                word = name if k is None else self.param_names[k]
                found.append(labels_of(value, roles, word, word))
                self.check_labels(found[-1])
        return found

    def check_labels(self, given: Labelled) -> None:
        """Compare labels with the names that the family itself has for sites and the like."""
        for own in self.own_labels(given):
            compare(given, own)

    def own_labels(self, given: Labelled) -> list[Labelled]:
        return []

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        """Say what each axis of parameter k runs over, or of the data if k is None."""
        return replicate_roles(len(shape)) if k is None else [None] * len(shape)

    def study_area(self, shape: Size, k: int) -> np.ndarray | None:
        """Return the cells that count, for one replicate of a parameter in which not all do."""
        return self.counted(shape, k)

    def counted(self, shape: Size, k: int | None) -> np.ndarray | None:
        """Say which entries of the same count, unless all do. The rest may hold anything."""
        return None

    def warn_of_two_readings(self, params: Params, size: Size | None) -> None:
        """Warn of a parameter whose shape is legal, but may have been meant another way."""
        return

    def why_impossible(self, x: Any, params: Params) -> str:
        """Name the part of x that has zero density, where the family can tell."""
        return f"Give initvals at which it is possible: the parameters start at {params}."

    def read_data(self, x: Any, name: str = "x") -> Any:
        """Check complete data, and return it in the form that `draw` gives."""
        refuse_missing(values := read_numbers(x, name, "Give an array of numbers."), name)
        return values

    def size_of(self, x: Any) -> Size:
        """Return the shape of the independent replicates in data that has been read."""
        return ()

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        """Check the parameters' number and shapes against `size`, or infer `size` from them.

        Returns the floats and float64 arrays that the unchecked methods take. This runs for
        every proposal, so it has to be quick.
        """
        self.count_params(params)
        return tuple(map(read_scalar, params, self.param_names)), size or ()

    def count_params(self, params: Params) -> None:
        if len(params) != len(names := self.param_names):
            raise TypeError(
                f"{type(self).__name__} takes {len(names)} parameters, {' and '.join(names)}, but "
                f"got {len(params)}."
            )

    def domain_problem(self, params: Params) -> str | None:
        """Say why f is no density at these values, if it is not. Steps reject such proposals."""
        for name, value in zip(self.param_names, params, strict=True):
            largest = abs(value) if isinstance(value, float) else np.abs(value).max(initial=0.0)
            if not largest < _LARGEST:
                return f"{name} must be finite, not {describe(value, ~(np.abs(value) < _LARGEST))}."
        return None

    @abstractmethod
    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Any:
        """Make one exact draw, or raise `ExactSamplingError`. Either way, add to `effort`."""

    def move(self, rng: Generator, x: Any, params: Params, effort: Effort) -> Any:
        """Make one reversible move of about a sweep's work, leaving x itself unchanged."""
        effort.draws += 1
        return self.draw(rng, params, self.size_of(x), effort)

    @abstractmethod
    def summarise(self, x: Any, params: Params) -> Any:
        """Reduce x to what `score` needs. Only the shapes of `params` may matter."""

    @abstractmethod
    def score(self, summary: Any, params: Params) -> float:
        """Return log f(x; params) from the summary of x."""

    def log_f(self, x: Any, params: Params) -> float:
        return self.score(self.summarise(x, params), params)

    def log_ratio(self, x: Any, start: Params, end: Params) -> float:
        """Return log f(x; end) - log f(x; start)."""
        summary = self.summarise(x, start)
        return self.score(summary, end) - self.score(summary, start)


def replicate_roles(ndim: int) -> list[Role | None]:
    return [("replicate", axis) for axis in range(-ndim, 0)]


def _as_size(size: int | Size) -> Size:
    lengths = np.atleast_1d(size)
    if lengths.size and (lengths.ndim > 1 or lengths.dtype.kind not in "iu" or lengths.min() < 1):
        raise ValueError(f"size must be a positive integer or a tuple of them, not {size!r}.")
    return tuple(int(length) for length in lengths)


def _require_generator(rng: Any) -> None:
    if not isinstance(rng, np.random.Generator):
        raise TypeError(
            f"rng must be a numpy.random.Generator, not {type(rng).__name__}. "
            "Make one with numpy.random.default_rng(seed)."
        )
