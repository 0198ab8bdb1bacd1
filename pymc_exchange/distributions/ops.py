"""The random variable behind the distributions, and its forward draws."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV, _support_point
from pymc.pytensorf import constant_fold
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneTypeT

from pymc_exchange.distributions.codings import Coding, FieldCoding
from pymc_exchange.distributions.codings.missing import CompletingCoding
from pymc_exchange.distributions.kernel_op import call_from_numba
from pymc_exchange.errors import NormaliserError, announce_approximation
from pymc_exchange.guards.callers import current_model, is_predicting
from pymc_exchange.guards.routes import ReadingType, before_casts, current_value
from pymc_exchange.types import Array, ArrayLike, Generator, Size


def refuse_combination(op: "IntractableRV", what: str) -> NoReturn:
    raise NormaliserError(
        f"{what} has an intractable normalising constant, so it has no logp of its own and cannot "
        "be resized, mixed, censored or otherwise combined: the constant would not cancel. Add it "
        f"to a model as a named variable, and sample with pymc_exchange.ExchangeStep.{op.way_out}"
    )


def natural(params: Iterable[ArrayLike]) -> tuple[Array, ...]:
    """Return arrays as the families take them: scalars where they have no axes."""
    return tuple(value[()] for value in map(np.asarray, params))


def shape_of(tensor: TensorVariable) -> Size:
    if None not in tensor.type.shape:
        return tensor.type.shape
    return evaluate_lengths(constant_fold(list(tensor.shape), raise_not_constant=False))


def evaluate_lengths(lengths: Iterable[int | TensorVariable]) -> Size:
    return tuple(
        int(length.eval(mode="FAST_COMPILE") if isinstance(length, Variable) else length)
        for length in lengths
    )


class FamilyRV(RandomVariable):
    """A random variable whose draws come from a family."""

    __props__ = (*RandomVariable.__props__, "coding")

    def __init__(self, *args: Any, coding: Coding, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.coding = coding
        self._print_name = (self.name, rf"\operatorname{{{self.name}}}")

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def make_node(self, rng: Variable, size: TensorVariable, *params: TensorVariable) -> Apply:
        node = super().make_node(rng, size, *params)
        next_rng, value = (output.type for output in node.outputs)
        value = value.clone(shape=self.coding.stored_type(value.shape))
        value = ReadingType(value, self.coding.read_given) if self.coding.in_model else value
        return Apply(node.op, node.inputs, [next_rng(), value()])

    def family_params(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return the family's parameters, given a node's inputs."""
        return list(inputs[2:])


class IntractableRV(FamilyRV):
    """One whole data set. The first parameter is its shape, and the rest are the family's."""

    @property
    def way_out(self) -> str:
        """Return the advice to compute Z, where it can be."""
        if self.coding.family.computed_z is None:
            return ""
        return f" Or give {self.name} tractable=True, which computes the constant."

    def family_params(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return list(inputs[3:])

    def make_node(self, rng: Variable, size: TensorVariable, *params: TensorVariable) -> Apply:
        node = super().make_node(rng, size, *params)
        if node.outputs[1].ndim > self.ndim_supp:
            refuse_combination(self, self.name)
        return node

    def _supp_shape_from_params(
        self, params: list[TensorVariable], param_shapes: object = None
    ) -> list[TensorVariable]:
        return [params[0][..., axis].squeeze() for axis in range(self.ndim_supp)]

    def rng_fn(self, rng: Generator, shape: Array, *params_and_size: Any) -> Array:
        return self.coding.draw(
            rng, natural(params_and_size[:-1]), tuple(shape.tolist()), self.name
        )


class PythonOp(Op):
    """An Op whose work happens in a family, and so in Python, under every backend."""

    __props__: tuple[str, ...] = ("rv_op",)

    def __init__(self, rv_op: FamilyRV) -> None:
        self.rv_op = rv_op

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dscalar()])

    def do_constant_folding(self, *_: object) -> bool:
        return False


class _SeededDraw(PythonOp):
    """A draw, given a seed, the variable's size if it has one, and its parameters."""

    __props__ = ("rv_op", "has_size", "ndim")

    def __init__(self, rv_op: FamilyRV, has_size: bool, ndim: int) -> None:
        self.rv_op, self.has_size, self.ndim = rv_op, has_size, ndim

    def make_node(self, *inputs: TensorVariable) -> Apply:
        output = pt.tensor(dtype=self.rv_op.dtype, shape=(None,) * self.ndim)
        return Apply(self, list(inputs), [output])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        rng, size = np.random.default_rng(int(inputs[0])), None
        if self.has_size:
            size = tuple(inputs[1].tolist())
        outputs[0][0] = self.rv_op.rng_fn(rng, *inputs[1 + self.has_size :], size)


@_support_point.register(IntractableRV)
def _start(
    op: IntractableRV,
    rv: TensorVariable,
    rng: Variable,
    size: TensorVariable,
    shape: TensorVariable,
    *params: TensorVariable,
) -> TensorVariable:
    return op.coding.start(tuple(shape[axis] for axis in range(op.ndim_supp)), list(params))


numba_funcify.register(PythonOp, call_from_numba)


@node_rewriter([FamilyRV])
def _draw_by_seed(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable]:
    """Replace a random variable by one seeded call, where numba would make one for each entry.

    A prediction of a field's missing cells gets a call of its own, which is given the seen cells.
    """
    (rng, size, *params), whole, coding = node.inputs, node.outputs[1], node.op.coding
    sizes = [] if isinstance(size.type, NoneTypeT) else [size]
    if coding.approximate:
        announce_approximation(f"Each draw of {whole.name or node.op.name}", coding.approximate)
    next_rng, seed = pt.random.integers.make_node(rng, None, 0, 2**62).outputs

    def draw(by: Coding, seed: TensorVariable) -> TensorVariable:
        op = copy.copy(node.op)
        op.coding = by
        value = _SeededDraw(op, bool(sizes), whole.ndim)(seed, *sizes, *params)
        return pt.specify_shape(value, whole.type.shape)

    replacements = {}
    data = _data_beside(coding)
    for client, _ in fgraph.clients[whole]:
        if isinstance(client.op, PartialObservedRV):
            is_asked = bool(fgraph.clients[client.outputs[1]]) and is_predicting()
            # Other families' missing observations are independent of the seen ones.
            if is_asked and data is not None and isinstance(coding, FieldCoding):
                mask = current_value(client.inputs[1])
                completing = CompletingCoding(coding, current_value(data), mask)
                replacements[client.outputs[1]] = draw(completing, seed + 1)[mask]
            data = None  # The coding holds it, with its gaps.
    own = coding if data is None else coding.following(data)
    return replacements | {node.outputs[0]: next_rng, whole: draw(own, seed)}


def _data_beside(coding: Coding) -> TensorVariable | None:
    """Return the data, or its seen cells, that the model being drawn holds for this variable."""
    if (model := current_model()) is None:
        return None
    for rv in model.observed_RVs:
        node = rv.owner
        if isinstance(node.op, PartialObservedRV) and rv is node.outputs[0]:
            node = node.inputs[0].owner
        if getattr(node.op, "coding", None) is coding:
            return before_casts(model.rvs_to_values[rv])
    return None


@node_rewriter(None)
def _draw_whole(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Make a variable with missing cells one joint draw.

    PyMC would join a new draw's seen cells to the missing ones from the trace, which belong to
    the real data.
    """
    if not getattr(node.op, "set_instead_of_inc", False) or not (parts := node.inputs[1].owner):
        return None
    if not isinstance(parts.op, PartialObservedRV) or node.inputs[1] is not parts.outputs[0]:
        return None
    whole, blank = parts.inputs[0], node.inputs[0].owner
    is_ours = whole.owner and isinstance(whole.owner.op, FamilyRV)
    is_join = blank and type(blank.op) is type(node.op) and node.outputs[0].ndim == whole.ndim
    return [whole] if is_ours and is_join else None


optdb.register("draw_whole", in2out(_draw_whole), "fast_run", "fast_compile", position=-2)
optdb.register("draw_intractable", in2out(_draw_by_seed), "fast_run", "fast_compile", position=-1)
