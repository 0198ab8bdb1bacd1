"""Proving from a model's graph that each observation depends on one site of a field.

Every entry of every tensor is traced back to the lowest and highest site that it may depend on.
An Op that is not understood counts as mixing all sites, which costs speed but never correctness.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import constant_fold
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Op, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)

from pymc_exchange.posterior.terms import evaluate_once
from pymc_exchange.types import Array, Point

#: The lowest sites, and the negatives of the highest, stacked. Infinity stands for "none".
_Span = np.ndarray


class _Mixed(Exception):
    """An entry may depend on several sites."""


def split_sums(factors: list[TensorVariable]) -> list[TensorVariable]:
    """Undo the sums that end a log density, as in ``pm.Potential(name, terms.sum())``."""
    parts = []
    for factor in factors:
        while factor.owner and isinstance(factor.owner.op, Sum | ViewOp):
            factor = factor.owner.inputs[0]
        parts.append(factor)
    return parts


def sites_of(
    model: Model,
    field: TensorVariable,
    factors: list[TensorVariable],
    point: Point,
    parts: Array | None = None,
) -> list[Array] | None:
    """Give, for each entry of each factor, the flat index in `field` on which it depends.

    The index is -1 for an entry that depends on none. Returns None if one may depend on several.
    If `parts` gives each site the number of a part, such as its row, those stand for the sites.
    """
    tracer = _Tracer(model, field, point, parts)
    try:
        return [tracer.single_sites(factor).ravel() for factor in factors]
    except _Mixed:
        return None


class _Tracer:
    def __init__(
        self, model: Model, field: TensorVariable, point: Point, parts: Array | None
    ) -> None:
        self.model, self.field, self.point = model, field, point
        index = np.arange(point[field.name].size) if parts is None else parts
        index = index.astype(float).reshape(point[field.name].shape)
        self.spans: dict[Variable, _Span] = {field: np.stack([index, -index])}
        self.roots: dict[Variable, frozenset[TensorVariable]] = {
            v: frozenset([v]) for v in model.value_vars
        }

    def single_sites(self, variable: TensorVariable) -> Array:
        lowest, negative_highest = self.span(variable)
        if (-negative_highest > lowest).any():
            raise _Mixed
        return np.where(np.isfinite(lowest), lowest, -1).astype(np.intp)

    def free_roots(self, variable: TensorVariable) -> frozenset[TensorVariable]:
        """Return the value variables whose values, and not just shapes, reach this one."""
        if variable not in self.roots:
            node = variable.owner
            inputs = [] if node is None else node.inputs
            if node is not None and isinstance(node.op, Shape | Shape_i):
                inputs = self.shape_sources(variable)
            self.roots[variable] = frozenset().union(*map(self.free_roots, inputs))
        return self.roots[variable]

    def shape_sources(self, shape: TensorVariable) -> list[TensorVariable]:
        """Return the tensors whose values decide a shape, as x's do for ``x[x > 0]``."""
        [folded] = constant_fold([shape], raise_not_constant=False)
        sources, waiting, seen = [], [folded], set()
        while waiting:
            part = waiting.pop()
            if (node := getattr(part, "owner", None)) is None:
                sources += [part] if isinstance(part, Variable) else []
            elif not (isinstance(node.op, Shape | Shape_i) and node.inputs[0].owner is None):
                waiting += [] if node in seen else node.inputs
                seen.add(node)
        return sources

    def depends(self, variable: TensorVariable) -> bool:
        return self.field in self.free_roots(variable)

    def constant(self, variable: TensorVariable) -> Any:
        """Evaluate an index or a shape, which must be the same at every point."""
        if self.free_roots(variable):
            raise _Mixed
        return evaluate_once(self.model, variable, self.point)

    def shape(self, variable: TensorVariable) -> tuple[int, ...]:
        if not isinstance(variable.type, pt.TensorType):
            return ()
        if None not in variable.type.shape:
            return variable.type.shape
        return tuple(self.constant(variable.shape))

    def span(self, variable: TensorVariable) -> _Span:
        if variable not in self.spans:
            span = self.trace(variable) if self.depends(variable) else None
            shape = (2, *self.shape(variable))
            self.spans[variable] = np.broadcast_to(np.inf if span is None else span, shape)
        return self.spans[variable]

    def merge(self, variables: list[TensorVariable]) -> _Span:
        spans = [np.moveaxis(self.span(v), 0, -1) for v in variables if self.depends(v)]
        return np.moveaxis(np.min(np.broadcast_arrays(*spans), axis=0), -1, 0)

    def trace(self, variable: TensorVariable) -> _Span:
        node = variable.owner
        op, (first, *rest) = node.op, node.inputs
        if isinstance(op, Elemwise | ViewOp | ScalarFromTensor | TensorFromScalar):
            return self.merge(node.inputs)
        if isinstance(op, CheckAndRaise):
            for condition in rest if isinstance(op, CheckParameterValue) else []:
                self.check_condition(condition)
            return self.span(first)
        if isinstance(op, CAReduce):
            axes = range(first.ndim) if op.axis is None else op.axis
            return self.span(first).min(axis=tuple(a + 1 for a in axes), initial=np.inf)
        if isinstance(op, Dot) and variable.ndim == 2:
            by_row = self.span(first).min(axis=2, keepdims=True, initial=np.inf)
            return np.minimum(by_row, self.span(rest[0]).min(axis=1, keepdims=True, initial=np.inf))
        if isinstance(op, Blockwise):
            batch = op.batch_ndim(node)
            spans = [self.span(v) for v in node.inputs if self.depends(v)]
            cores = [span.min(axis=tuple(range(batch + 1, span.ndim))) for span in spans]
            return _pad(np.min(np.broadcast_arrays(*cores), axis=0), variable.ndim)
        if _is_lookup(op) and not self.depends(first):
            return _pad(self.look_up(node), variable.ndim)
        return self.rearrange(node)

    def check_condition(self, condition: TensorVariable) -> None:
        """Require a parameter check to be a list of conditions on single sites."""
        if not self.depends(condition):
            return
        node = condition.owner
        if node and isinstance(node.op, All | MakeVector | ScalarFromTensor | DimShuffle):
            for part in node.inputs:
                self.check_condition(part)
        else:
            self.single_sites(condition)

    def look_up(self, node: Apply) -> _Span:
        """Trace ``table[indices]``, where only the indices depend on the field."""
        indices = node.inputs[1:]
        has_slice = any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ()))
        if has_slice or not all("int" in getattr(i.type, "dtype", "") for i in indices):
            raise _Mixed
        merged = self.merge(indices)
        ndim = max(getattr(index.type, "ndim", 0) for index in indices)
        return merged.reshape((2,) + (1,) * (ndim + 1 - merged.ndim) + merged.shape[1:])

    def rearrange(self, node: Apply) -> _Span:
        """Apply an Op that only moves entries around to the spans themselves."""
        op = node.op
        if isinstance(op, DimShuffle | Reshape | SpecifyShape | Alloc) or _is_lookup(op):
            moved = node.inputs[:1]
        elif _is_assignment(op):
            moved = node.inputs[:2]
        elif isinstance(op, Join | MakeVector):
            moved = [v for v in node.inputs if v.ndim == node.inputs[-1].ndim]
            op = MakeVector("float64") if isinstance(op, MakeVector) else op
        else:
            raise _Mixed
        stand_in = op.make_node(
            *(v.type.clone(dtype="float64")() if v in moved else v for v in node.inputs)
        )
        halves = []
        for half in range(2):
            values = [
                np.array(self.span(v)[half]) if v in moved else self.constant(v)
                for v in node.inputs
            ]
            result: list[list[Any]] = [[None]]
            stand_in.op.perform(stand_in, values, result)
            halves.append(result[0][0])
        return np.stack(halves)


def _pad(span: _Span, ndim: int) -> _Span:
    return span.reshape(span.shape + (1,) * (ndim + 1 - span.ndim))


# The one-index forms of these Ops exist in some PyTensor releases only.
def _is_lookup(op: Op) -> bool:
    return (
        isinstance(op, Subtensor | AdvancedSubtensor) or type(op).__name__ == "AdvancedSubtensor1"
    )


def _is_assignment(op: Op) -> bool:
    is_update = isinstance(op, IncSubtensor | AdvancedIncSubtensor)
    return (is_update or type(op).__name__ == "AdvancedIncSubtensor1") and op.set_instead_of_inc
