"""What the families of labelled fields on a graph have in common."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from pymc_exchange.data.graphs import Graph, as_graph
from pymc_exchange.data.inputs import (
    as_masked,
    in_columns,
    list_values,
    not_numbers,
    read_count,
    read_numbers,
    refuse_missing,
)
from pymc_exchange.data.labels import Labelled, Role
from pymc_exchange.families.base import Params, Size, replicate_roles
from pymc_exchange.families.exponential import ExponentialFamily
from pymc_exchange.families.fields import site_by_site
from pymc_exchange.families.fields.enumeration import Listing
from pymc_exchange.families.protocols import (
    HasConditionals,
    HasIndependentCase,
    HasNormaliser,
    HasPseudoLikelihood,
)


class FieldFamily(
    ExponentialFamily, HasNormaliser, HasPseudoLikelihood, HasConditionals, HasIndependentCase
):
    """Fields are int8 arrays in the graph's shape, with replicates on leading axes.

    The kernels see only `inside`, the graph without the cells that a mask leaves out. Parameters
    that have been read, and statistics, are on its sites too.
    """

    has_transition = True
    #: The values that a site can take, in increasing order.
    states: np.ndarray
    #: What a draw holds outside a mask.
    outside: int

    def __init__(self, graph: Any, max_sweeps: int | None) -> None:
        super().__init__()
        self.graph = as_graph(graph)
        self.max_sweeps = None if max_sweeps is None else read_count(max_sweeps, "max_sweeps")

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    @property
    def inside(self) -> Graph:
        return self.graph.inside

    @abstractmethod
    def check_values(self, values: np.ndarray, name: str, data: Any) -> None:
        """Refuse values, read from `data`, that are neither labels nor NaN."""

    @abstractmethod
    def cure(self, data: Any) -> str:
        """Say how to mend data that has other values."""

    @abstractmethod
    def decode(self, values: np.ndarray) -> np.ndarray:
        """Turn complete values, in any coding that `read_values` allows, into `states`."""

    @abstractmethod
    def resample(
        self, rng: Generator, x: np.ndarray, params: Params, log_likelihood: np.ndarray
    ) -> np.ndarray:
        """Return x after Gibbs sweeps for f times a likelihood that factorises over the sites.

        `log_likelihood` has a row for each of `states`, and a column for each entry of x.
        """

    @abstractmethod
    def as_potts(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        """Return the couplings and fields that `Listing` takes."""

    @cached_property
    def listing(self) -> Listing:
        return Listing(self.inside, len(self.states))

    def limit_problem(self) -> str | None:
        return self.listing.limit_problem()

    def normaliser_cost(self, params: Params, size: Size) -> float:
        return np.inf if self.limit_problem() else self.listing.cost(*self.as_potts(params))

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        params = (0.0 * params[0], params[1])
        field = self.as_potts(params)[1]
        return params, math.prod(size) / len(field) * float(logsumexp(field, axis=-1).sum())

    def label_scores(self, x: np.ndarray, params: Params) -> np.ndarray:
        """Return log p(label given the neighbours), as (labels, entries of x)."""
        labels = np.searchsorted(self.states, self.graph.gather(x))
        scores = site_by_site.log_conditionals(
            self.inside.neighbours, *self.as_potts(params), labels
        )
        return self.graph.scatter(scores, 0.0).reshape(len(scores), -1)

    def log_conditionals(self, x: np.ndarray, params: Params) -> np.ndarray:
        labels = np.searchsorted(self.states, x.ravel())
        return self.label_scores(x, params)[labels, np.arange(x.size)]

    def as_field(self, labels: np.ndarray, size: Size) -> np.ndarray:
        """Lay out labels of the sites `inside` in the graph's shape."""
        return self.graph.scatter(labels, self.outside).reshape(size + self.graph.shape)

    def counted(self, shape: Size, k: int | None) -> np.ndarray | None:
        if self.graph.mask is None or not any(r and r[0] == "site" for r in self.roles(shape, k)):
            return None
        return np.resize(self.graph.mask, shape)

    def study_area(self, shape: Size, k: int) -> np.ndarray | None:
        return None if self.counted(shape, k) is None else self.graph.mask

    def split_shape(self, shape: Size, name: str) -> Size:
        """Return the replicate axes of data that is in the graph's shape, or flat."""
        own = self.graph.shape
        if 0 not in shape:
            if shape[-len(own) :] == own:
                return shape[: -len(own)]
            if shape[-1:] == (self.graph.n,):
                return shape[:-1]
        is_transposed = shape[::-1][: len(own)] == own[::-1] or shape[: len(own)] == own
        is_transposed |= shape[-len(own) :] == own[::-1]
        flat = f" or flat as ({self.graph.n},)" if len(own) > 1 else ""
        raise ValueError(
            f"{name} has shape {shape}, but the graph has shape {own}. Give it in the graph's "
            f"shape{flat}, with any replicates on leading axes."
            + (" It may need to be transposed." if is_transposed and 0 not in shape else "")
        )

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        leading = len(self.split_shape(shape, "x"))
        is_flat = len(shape) - leading < len(self.graph.shape)
        sites = [("site", -1 if is_flat else axis) for axis in range(len(shape) - leading)]
        return [*replicate_roles(leading), *sites]

    def own_labels(self, given: Labelled) -> list[Labelled]:
        return [self.graph.site_labels()]

    def read_values(self, data: Any, name: str) -> np.ndarray:
        """Check the values in data, and return them as floats, with NaN for missing cells."""
        cells = as_masked(data, name)
        self.split_shape(cells.shape, name)
        if (counted := self.counted(cells.shape, None)) is not None:
            cells = np.ma.masked_where(~counted, cells)
        if (is_text := not_numbers(cells)).any():
            found = f"{list_values(cells.data[is_text])}{in_columns(data, is_text)}"
            raise ValueError(f"{name} holds {found}, not numbers. {self.cure(data)}")
        values = read_numbers(cells, name, "")
        self.check_values(values, name, data)
        return values if counted is None else np.where(counted, values, self.outside)

    def read_data(self, x: Any, name: str = "x") -> np.ndarray:
        values = self.read_values(x, name)
        refuse_missing(values, name)
        size = self.split_shape(values.shape, name)
        return self.decode(values).reshape(size + self.graph.shape)

    def size_of(self, x: np.ndarray) -> Size:
        return x.shape[: -len(self.graph.shape)]
