"""Reading a field's data and parameters, whose axes run over replicates, sites and edges."""

import math
from typing import Any

import numpy as np

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import (
    as_masked,
    in_columns,
    list_values,
    not_numbers,
    read_numbers,
    read_parameter,
    refuse_missing,
    refuse_where,
)
from pymc_exchange.data.labels import Labelled, Role
from pymc_exchange.data.recoding import recoding
from pymc_exchange.errors import warn
from pymc_exchange.families.reader import Reader, replicate_roles, sum_to
from pymc_exchange.types import Array, ArrayLike, Params, Size


class FieldReader(Reader):
    """Fields are arrays of `states` in the graph's shape, with replicates on leading axes.

    The first parameter is the coupling, and each other one multiplies a feature of the label. Once
    read, a parameter is (replicates, edges or sites), where either length may be 1, and both are
    dropped if both are. One with several features has them on a last axis. Its sites are those of
    `inside`, the graph without the cells that a mask leaves out.
    """

    graph: Graph
    #: The values that a site can take, in increasing order, and what a draw holds outside a mask.
    states: Array
    outside: int = -128
    #: For each parameter after the coupling, a value for each state, or several rows of them.
    features: tuple[Array, ...]

    @property
    def inside(self) -> Graph:
        return self.graph.inside

    def feature_axes(self, k: int) -> Size:
        """Return the axes that parameter k has for its several features, if it has several."""
        return self.features[k - 1].shape[:-1] if k else ()

    def cure(self, data: ArrayLike) -> str:
        """Say how to mend data that has other values."""
        return f"Labels must be among {self.states.tolist()}, with NaN for a missing cell."

    def recoding(self, data: ArrayLike) -> str:
        return recoding(data, len(self.states), self.counted(np.shape(data), None))

    def read_cells(self, cells: np.ma.MaskedArray, name: str, data: ArrayLike) -> Array:
        """Return cells, read from `data`, as floats that are each a label or NaN."""
        is_text = not_numbers(cells)
        if is_text.any():
            found = f"{list_values(cells.data[is_text])}{in_columns(data, is_text)}"
            raise ValueError(f"{name} holds {found}, not numbers. {self.cure(data)}")
        values = read_numbers(cells, name, "")
        self.check_values(values, name, data)
        return values

    def check_values(self, values: Array, name: str, data: ArrayLike) -> None:
        """Refuse values, read from `data`, that are neither labels nor NaN."""
        is_bad = ~np.isin(values, self.states) & ~np.isnan(values)
        if is_bad.any():
            refuse_where(is_bad, values, name, self.cure(data), data)

    def decode(self, values: Array) -> Array:
        """Turn complete values, in any coding that `read_values` allows, into `states`."""
        return np.ascontiguousarray(values, dtype=self.states.dtype)

    def read_values(self, data: ArrayLike, name: str) -> Array:
        """Check the values in data, and return them as floats, with NaN for missing cells."""
        cells = as_masked(data, name)
        self.split_shape(cells.shape, name)
        if (counted := self.counted(cells.shape, None)) is not None:
            cells = np.ma.masked_where(~counted, cells)
        values = self.read_cells(cells, name, data)
        return values if counted is None else np.where(counted, values, self.outside)

    def read_data(self, x: ArrayLike, name: str = "x") -> Array:
        values = self.read_values(x, name)
        refuse_missing(values, name)
        return self.decode(values).reshape(self.split_shape(values.shape, name) + self.graph.shape)

    def size_of(self, x: Array) -> Size:
        return x.shape[: -len(self.graph.shape)]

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

    def split_parameter(self, shape: Size, k: int) -> tuple[Size, Size, Size]:
        """Return parameter k's axes of replicates, of edges or sites, and of features."""
        last = self.feature_axes(k)
        cores = [self.graph.shape, (self.graph.n,)] if k else [(len(self.graph.edges),)]
        shared = [(1,) * len(core) for core in cores]
        if shape == last:
            shared.append(())
        for core in cores + shared:
            if shape[len(shape) - len(core + last) :] == core + last:
                return shape[: len(shape) - len(core + last)], core, last
        shapes = " or ".join(str(core + last) for core in dict.fromkeys(cores))
        one, each = (f"shape {last}", "row") if last else ("a scalar", "value")
        is_matrix = not k and shape == (self.graph.n,) * 2
        raise ValueError(
            f"{self.param_names[k]} has shape {shape}. Give {one}, or one {each} for each "
            f"{'site' if k else 'edge'}, in shape {shapes}."
            + (" From a matrix of couplings, take J[tuple(graph.edges.T)]." if is_matrix else "")
        )

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        self.count_params(params)
        values = list(map(read_parameter, params, self.param_names))
        axes = [self.split_parameter(np.shape(value), k) for k, value in enumerate(values)]
        try:
            size = np.broadcast_shapes(*(leading for leading, *_ in axes)) if size is None else size
            for k, (leading, core, last) in enumerate(axes):
                values[k] = _by_replicate(values[k], leading, math.prod(core), last, size)
                if k and self.graph.mask is not None and math.prod(core) > 1:
                    values[k] = values[k].take(self.graph.cells, axis=1)
        except ValueError:
            found = (
                f"{name} has shape {np.shape(p)}"
                for name, p in zip(self.param_names, params, strict=False)
            )
            raise ValueError(
                f"{' and '.join(found)}, whose leading axes do not fit each other or the "
                f"replicates' shape {size or ()}. The graph has shape {self.graph.shape} and "
                f"{len(self.graph.edges)} edges. A field that varies along only some of the "
                "graph's axes must be broadcast to its shape."
            ) from None
        return tuple(values), size

    def as_given(self, gradient: Array, k: int, shape: Size, size: Size) -> Array:
        leading, core, last = self.split_parameter(shape, k)
        if k and math.prod(core) > 1:
            gradient = self._on_raster(gradient)
        if np.size(gradient) != math.prod(shape):
            gradient = gradient.reshape(*size, -1)
            gradient = sum_to(gradient, (*leading, math.prod(core + last)))
        return np.asarray(gradient, np.float64).reshape(shape)

    def domain_problem(self, params: Params) -> str | None:
        if (problem := super().domain_problem(params)) and self.graph.mask is not None:
            shown = list(params)  # so that the message gives the user's index
            for k, value in enumerate(params[1:], 1):
                if np.shape(value)[1:2] == (self.inside.n,):
                    rows = (len(value),) if len(value) > 1 else ()
                    shown[k] = self._on_raster(value).reshape(
                        rows + self.graph.shape + value.shape[2:]
                    )
            return super().domain_problem(tuple(shown))
        return problem

    def _on_raster(self, values: Array) -> Array:
        if self.graph.mask is None:
            return values
        whole = np.zeros((len(values), self.graph.n, *values.shape[2:]))
        whole[:, self.graph.cells] = values
        return whole

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        if k is None:
            leading = self.split_shape(shape, "x")
            core, last = shape[len(leading) :], Size()
        else:
            leading, core, last = self.split_parameter(shape, k)
        own: list[Role | None] = [None] * len(core)
        if k == 0 and core == (len(self.graph.edges),):
            own = [("edge", 0)]
        elif k != 0 and core in (self.graph.shape, (self.graph.n,)):
            own = [("site", axis if core == self.graph.shape else -1) for axis in range(len(core))]
        return [*replicate_roles(len(leading)), *own, *[("label", 0)] * len(last)]

    def own_labels(self, given: Labelled) -> list[Labelled]:
        edges = given.axes.get(("edge", 0))
        if edges is None or edges.labels is None or not len(edges.labels):
            return [self.graph.site_labels()]
        return [self.graph.edge_labels(edges.labels)]

    def counted(self, shape: Size, k: int | None) -> Array | None:
        if (mask := self.study_area(shape, k)) is None:
            return None
        each = math.prod(self.split_parameter(shape, k)[2]) if k else 1
        return np.resize(mask.repeat(each), shape)

    def study_area(self, shape: Size, k: int | None) -> Array | None:
        is_raster = self.graph.mask is not None and any(
            r and r[0] == "site" for r in self.roles(shape, k)
        )
        return self.graph.mask if is_raster else None

    def check_layout(self, params: Params, size: Size | None) -> None:
        self.read_params(params, size)
        n, own = self.graph.n, self.graph.shape
        for k, (name, given) in enumerate(zip(self.param_names, params, strict=False)):
            value, length = np.asarray(given), n if k else len(self.graph.edges)
            _, core, last = self.split_parameter(value.shape, k)
            reading = f"{name} has shape {value.shape}, and is read as"
            if (
                not k
                and n > 1
                and value.shape == (n, n)
                and ((value == value.T).all() or not value.diagonal().any())
            ):
                warn(
                    f"{reading} the couplings of {n} replicates. For a matrix of couplings give "
                    f"{name}[tuple(graph.edges.T)], and for replicates {name}[None]."
                )
            axes = value.shape[: value.ndim - len(last)]
            ends = zip(axes[::-1], own[::-1], strict=False)
            agree = [found == wanted for found, wanted in ends if found > 1]
            if k and len(axes) > 1 and math.prod(core) < n and agree and all(agree):
                warn(
                    f"{reading} one value for each replicate. For that give "
                    f"{name}.reshape({axes + (1,) * (len(own) - 1) + last}), and for a field that "
                    f"varies by row, broadcast it to {own + last}."
                )
            if size is None and not last and length > 1 and value.shape == (length, 1) != own:
                warn(
                    f"{reading} {length} replicates. For those give size={length}, and otherwise "
                    f"{name}.ravel()."
                )


def _by_replicate(value: Any, leading: Size, length: int, last: Size, size: Size) -> Any:
    """Return a single row, or one for each replicate."""
    if math.prod(leading) == 1:
        if length != 1:
            return value.reshape(1, length, *last)
        return value.reshape(last) if last else value if isinstance(value, float) else value.item()
    value = value.reshape(*leading, -1)
    if leading not in (size, (1, *size)):
        value = np.broadcast_to(value, (*size, value.shape[-1])).copy()
    return value.reshape(math.prod(size), length, *last)
