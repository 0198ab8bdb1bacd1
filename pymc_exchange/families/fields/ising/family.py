"""The Ising family."""

import math
import threading
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
from numpy.random import Generator

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.inputs import in_columns, list_values, read_parameter
from pymc_exchange.data.labels import Labelled, Role
from pymc_exchange.data.recoding import recoding
from pymc_exchange.errors import warn
from pymc_exchange.families.base import Effort, Params, Size, replicate_roles
from pymc_exchange.families.exponential import HasCompiledBridge
from pymc_exchange.families.fields.base import FieldFamily
from pymc_exchange.families.fields.ising import ising_scalar
from pymc_exchange.families.fields.ising.methods import METHODS, IsingMethods, as_matrices, as_potts
from pymc_exchange.families.fields.ising.sweeper import like
from pymc_exchange.families.protocols import BURN_IN, sum_to

#: A hidden field's likelihood costs about as much to evaluate as this many sweeps do.
_FIELD_SWEEPS = 32


class IsingFamily(FieldFamily, HasCompiledBridge):
    r"""Spins of -1 and +1 on a graph, with parameters ``(J, h)``.

    .. math:: \log f(y) = \sum_{(i, j)} J_{ij} y_i y_j + \sum_i h_i y_i

    Each edge counts once. ``J`` is a scalar or has one entry for each of ``graph.edges``. ``h`` is
    a scalar or has one entry for each site, in the graph's shape or flat. Leading axes give each
    replicate its own values. Data may be bool, 0/1 or -1/+1; draws are int8 and -1/+1.

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The sites and edges.
    method : {"auto", "spins", "clusters", "enumeration"}
        The exact sampler: coupling from the past on spins or on random clusters, or enumeration
        of components of up to 30 sites. By default the quickest for the parameters.
    max_sweeps : int, optional
        How far back coupling from the past may start. The default is a few seconds' work.
    """

    states, outside = np.array([-1, 1], np.int8), 0
    rule = "Binary data must be bool, 0/1 or -1/+1, with NaN for a missing cell."
    param_names, statistic_names = ("J", "h"), ("edge_sum", "spin_sum")

    def __init__(self, graph: Any, *, method: str = "auto", max_sweeps: int | None = None) -> None:
        super().__init__(graph, max_sweeps)
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
        self.method = method
        self._cache: dict[tuple[int, int], IsingMethods] = {}
        if method == "enumeration" and (problem := self.limit_problem()):
            raise ValueError(f"method='enumeration' {problem}. Use method='auto'.")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}

    def pseudo_likelihood_estimate(self, x: Any) -> tuple[float, float]:
        """Return the scalar ``(J, h)`` that maximise Besag's pseudo-likelihood of x.

        Where the maximum is at infinity, as for a constant field, the search stops at 5 in size.
        """
        spins = self.graph.gather(self.checked_data(x))
        around = np.zeros(spins.shape)
        for near, far in (self.inside.edges.T, self.inside.edges.T[::-1]):
            np.add.at(around.T, near, spins.T[far])
        covariates = 2.0 * np.column_stack([(spins * around).ravel(), spins.ravel()])

        def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
            log_odds = covariates @ theta
            gradient = -scipy.special.expit(-log_odds) @ covariates
            return -scipy.special.log_expit(log_odds).sum(), gradient

        fit = scipy.optimize.minimize(loss, np.zeros(2), jac=True, bounds=[(-5, 5)] * 2, tol=1e-12)
        return float(fit.x[0]), float(fit.x[1])

    def check_values(self, values: np.ndarray, name: str, data: Any) -> None:
        is_present = ~np.isnan(values)
        bad = is_present & ~np.isin(values, (-1, 0, 1))
        if not bad.any():  # Of two codings in one data set, the rarer is the slip.
            bad = min(values == -1, values == 0, key=np.count_nonzero)
        if bad.any():
            where = in_columns(data, bad)
            found = values[:, bad.any(axis=0)] if where and values.ndim == 2 else values
            if np.isin(values[bad], (-1, 0)).all():
                found, where = values, where and f", with {values[bad][0]:g}{where}"
            listed = list_values(found[~np.isnan(found)])
            raise ValueError(f"{name} holds {listed}{where}. {self.cure(data)}")

    def cure(self, data: Any) -> str:
        return f"{self.rule} {recoding(data, 2, self.counted(np.shape(data), None))}"

    def decode(self, values: np.ndarray) -> np.ndarray:
        return 2 * np.ascontiguousarray(values > 0).view(np.int8) - 1

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        self.count_params(params)
        J, h = params
        if isinstance(J, float) and isinstance(h, float):
            return (float(J), float(h)), size or ()
        J, h = read_parameter(J, "J"), read_parameter(h, "h")
        if isinstance(J, float) and isinstance(h, float):
            return (J, h), size or ()
        J_size, h_size = self.leading_axes(np.shape(J), 0), self.leading_axes(np.shape(h), 1)
        try:
            size = np.broadcast_shapes(J_size, h_size) if size is None else size
            J, h = _by_replicate(J, J_size, size), _by_replicate(h, h_size, size)
        except ValueError:
            raise ValueError(
                f"J has shape {np.shape(J)} and h has shape {np.shape(h)}, whose leading axes do "
                f"not fit each other or the replicates' shape {size or ()}. The graph has shape "
                f"{self.graph.shape} and {len(self.graph.edges)} edges. A field that varies along "
                "only some of the graph's axes must be broadcast to its shape."
            ) from None
        return (J, self.graph.gather(h) if np.shape(h)[-1:] == (self.graph.n,) else h), size

    def domain_problem(self, params: Params) -> str | None:
        problem = super().domain_problem(params)
        if problem and self.graph.mask is not None and np.shape(params[1])[1:] == (self.inside.n,):
            h = self.graph.scatter(params[1], 0.0)  # so that the message gives the user's index
            size = (len(h),) * (len(h) > 1)
            return super().domain_problem((params[0], h.reshape(size + self.graph.shape)))
        return problem

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        if k == 0 and shape[-1:] == (len(self.graph.edges),):
            return [*replicate_roles(len(shape) - 1), ("edge", 0)]
        if k is None or (k == 1 and shape and self._is_by_site(shape)):
            return super().roles(shape, k)
        leading = len(self.leading_axes(shape, k))
        return replicate_roles(leading) + [None] * (len(shape) - leading)

    def own_labels(self, given: Labelled) -> list[Labelled]:
        edges = given.axes.get(("edge", 0))
        if edges is None or edges.labels is None or not len(edges.labels):
            return super().own_labels(given)
        return [self.graph.edge_labels(edges.labels)]

    def warn_of_two_readings(self, params: Params, size: Size | None) -> None:
        (J, h), n, own = map(np.asanyarray, params), self.graph.n, self.graph.shape
        doubts = []
        if n > 1 and J.shape == (n, n) and ((J == J.T).all() or not J.diagonal().any()):
            doubts.append(
                f"J has shape {J.shape}, and is read as the couplings of {n} replicates. For a "
                "matrix of couplings give J[tuple(graph.edges.T)], and for replicates J[None]."
            )
        tail = zip(h.shape[::-1], own[::-1], strict=False)
        if h.ndim > 1 and h.shape[-1] == 1 and not self._is_by_site(h.shape):
            lengths = [length == wanted for length, wanted in tail if length > 1]
            if lengths and all(lengths):
                doubts.append(
                    f"h has shape {h.shape}, and is read as one value for each replicate. For "
                    f"that give h.reshape({h.shape + (1,) * (len(own) - 1)}), and for a field that "
                    f"varies by row, broadcast it to {own}."
                )
        for name, value, length in (("J", J, len(self.graph.edges)), ("h", h, n)):
            if size is None and length > 1 and value.shape == (length, 1) != own:
                doubts.append(
                    f"{name} has shape {value.shape}, and is read as {length} replicates. For "
                    f"those give size={length}, and otherwise {name}.ravel()."
                )
        for doubt in doubts:
            warn(doubt)

    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> np.ndarray:
        spins = self._methods(math.prod(size)).draw(params[0], params[1], new_seed(rng), effort)
        return self.as_field(spins, size)

    def move(self, rng: Generator, x: np.ndarray, params: Params, effort: Effort) -> np.ndarray:
        spins = self.graph.gather(x).copy()
        cost = self._methods(len(spins)).sweep(params[0], params[1], spins, new_seed(rng), 1)
        effort.add(spins.size, cost)
        return self.as_field(spins, self.size_of(x))

    def resample(
        self, rng: Generator, x: np.ndarray, params: Params, log_likelihood: np.ndarray
    ) -> np.ndarray:
        spins = self.graph.gather(x).copy()
        methods = self._methods(len(spins))
        J, h = params
        h = h + 0.5 * self.graph.gather(log_likelihood[1] - log_likelihood[0])
        methods.sweep(J, h, spins, new_seed(rng), _FIELD_SWEEPS)
        return self.as_field(spins, self.size_of(x))

    def summarise(self, x: np.ndarray, params: Params) -> Params:
        totals = [np.zeros(getattr(value, "shape", ()) or (1, 1)) for value in params]
        ising_scalar.add_statistics(self.inside.edges, self.graph.gather(x), *totals)
        return tuple(
            total.item() if isinstance(value, float) else total
            for total, value in zip(totals, params, strict=True)
        )

    def mean_along(
        self, rng: Generator, start: Params, end: Params, moves: int, size: Size, effort: Effort
    ) -> Params:
        methods = self._methods(math.prod(size))
        if isinstance(start[1], float) and all(map(methods.is_vectorised, (start[0], end[0]))):
            return methods.draw_and_walk(start, end, moves, rng, effort)
        x = self.draw(rng, start, size, effort)
        first = self.summarise(x, start)
        if not moves:
            return first
        spins = self.graph.gather(x)
        rest, cost = methods.sweeper.sweep(spins, start, end, moves, 0, new_seed(rng))
        effort.add(moves * spins.size, cost)
        effort.bridge_cost += cost
        return tuple((a + b) / (moves + 1) for a, b in zip(first, rest, strict=True))

    def mean_gradient(
        self, rng: Generator, x: np.ndarray, params: Params, moves: int, effort: Effort
    ) -> Params:
        spins, skipped = self.graph.gather(x).copy(), moves // BURN_IN
        sweeper = self._methods(len(spins)).sweeper
        totals, cost = sweeper.sweep(spins, params, None, moves, skipped, new_seed(rng))
        effort.add(moves * spins.size, cost)
        return tuple(total / (moves - skipped) for total in totals)

    def as_given(self, gradient: Any, k: int, shape: Size, size: Size) -> np.ndarray:
        if k == 1 and math.prod(shape) > 1 and self._is_by_site(shape):
            gradient = self.graph.scatter(gradient, 0.0)
        if np.size(gradient) != math.prod(shape):
            gradient = gradient.reshape(*size, -1)
            gradient = sum_to(gradient, (*self.leading_axes(shape, k), gradient.shape[-1]))
        return np.asarray(gradient, np.float64).reshape(shape)

    def as_potts(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        return as_potts(self.inside, *params)

    def log_normaliser(
        self, params: Params, size: Size, with_gradient: bool
    ) -> tuple[float, Params | None]:
        coupling, field = self.as_potts(params)
        log_z, *means = self.listing.log_normalisers(coupling, field, with_gradient)
        count, gradient = math.prod(size) / len(field), None
        if means:
            gradient = like(
                (count * (2 * means[0] - 1), count * (2 * means[1][..., 1] - 1)), params
            )
        return count * (log_z.sum() - coupling.sum() / 2), gradient

    def log_pseudo_likelihood(self, x: np.ndarray, params: Params) -> float:
        return ising_scalar.log_pseudo_likelihood(
            self.inside.neighbours, *as_matrices(*params), self.graph.gather(x)
        )

    def _is_by_site(self, shape: Size) -> bool:
        return shape[-len(self.graph.shape) :] == self.graph.shape or shape[-1] == self.graph.n

    def leading_axes(self, shape: Size, k: int) -> Size:
        """Return the replicate axes of J or h, whose last axes fit the graph or are all 1."""
        if not shape:
            return ()
        cores = [self.graph.shape, (self.graph.n,)] if k else [(len(self.graph.edges),)]
        for core in [*cores, *((1,) * len(core) for core in cores)]:
            if shape[-len(core) :] == core:
                return shape[: -len(core)]
        is_matrix = not k and shape == (self.graph.n,) * 2
        raise ValueError(
            f"{self.param_names[k]} has shape {shape}. Give a scalar, or one value for each "
            f"{'site' if k else 'edge'}, in shape {' or '.join(map(str, dict.fromkeys(cores)))}."
            + " From a matrix of couplings, take J[tuple(graph.edges.T)]."
            * is_matrix
        )

    def _methods(self, replicates: int) -> IsingMethods:
        key = replicates, threading.get_ident()
        if (methods := self._cache.get(key)) is None:
            if len(self._cache) >= 8:
                self._cache.clear()
            methods = IsingMethods(self.listing, replicates, self.method, self.max_sweeps)
            self._cache[key] = methods
        return methods


def _by_replicate(value: Any, leading: Size, size: Size) -> Any:
    """Return a float, or a matrix with a single row or one for each replicate."""
    if isinstance(value, float):
        return value
    if value.size == 1:
        return value.item()
    if math.prod(leading) == 1:
        return value.reshape(1, value.size)
    value = value.reshape(*leading, -1)
    if leading not in (size, (1, *size)):
        value = np.broadcast_to(value, (*size, value.shape[-1])).copy()
    return value.reshape(math.prod(size), -1)
