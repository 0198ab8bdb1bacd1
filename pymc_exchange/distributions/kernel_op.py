"""A PyTensor Op for any kernel that returns a value together with its derivatives."""

import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor import TensorVariable

from pymc_exchange.compiled.interrupts import check_signals
from pymc_exchange.types import Array


class KernelOp(Op):
    """The kernel returns a vector, and its derivatives by its last two arguments, row by row."""

    __props__ = ("kernel",)

    def __init__(self, kernel: Callable[..., Any]) -> None:
        self.kernel = kernel

    def __str__(self) -> str:
        return self.kernel.__name__

    def make_node(self, *inputs: TensorVariable) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        derivatives = (tensor.type.clone(shape=(None,) * tensor.ndim)() for tensor in tensors[-2:])
        return Apply(self, tensors, [pt.dvector(), *derivatives])

    def vectorise(self, node: Apply, *inputs: TensorVariable) -> list[TensorVariable]:
        """Take leading axes, such as those of a posterior's draws, as further rows."""
        extras = [new.ndim - old.ndim for new, old in zip(inputs, node.inputs, strict=True)]
        padded = [pt.shape_padleft(v, max(extras) - n) for v, n in zip(inputs, extras, strict=True)]
        leading = pt.broadcast_shape(
            *(v[(..., *[0] * old.ndim)] for v, old in zip(padded, node.inputs, strict=True))
        )
        shapes = [(*leading, *tuple(v.shape)[len(leading) :]) for v in padded]
        rows = (
            pt.broadcast_to(v, shape).reshape((-1, *shape[len(leading) + 1 :]))
            for v, shape in zip(padded, shapes, strict=True)
        )
        wanted = [shapes[-1][: len(leading) + 1], *shapes[-2:]]
        return [part.reshape(shape) for part, shape in zip(self(*rows), wanted, strict=True)]

    def infer_shape(self, *arguments: Any) -> list[TensorVariable]:
        *_, first, second = arguments[-1]
        return [first[:1], first, second]

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        results = self.kernel(*(np.require(value, requirements=["C", "W"]) for value in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def pull_back(
        self,
        inputs: list[TensorVariable],
        outputs: list[TensorVariable],
        cotangents: list[TensorVariable],
    ) -> list[TensorVariable]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            raise NotImplementedError("A computed normalising constant has no second derivative.")
        steps = [pt.zeros_like(value, dtype="float64") for value in inputs[:-2]]
        return steps + [pt.shape_padright(cotangents[0], d.ndim - 1) * d for d in outputs[1:]]

    if hasattr(Op, "pullback"):
        pullback = pull_back
    else:
        L_op = pull_back


_vectorize_node.register(KernelOp, KernelOp.vectorise)


@numba_funcify.register(KernelOp)
def call_from_numba(op: Op, node: Apply, **kwargs: Any) -> Any:
    """Go through Python. Linking a kernel in would compile it again for every function."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        through_python = generate_fallback_impl(op, node, **kwargs)

    @numba.njit
    def call(*inputs):  # type: ignore[no-untyped-def]  # numba reads this signature
        check_signals()  # or numba would turn a waiting Ctrl-C into a SystemError
        return through_python(*inputs)

    return call


def entry_by_entry(kernel: Callable[..., Any], *arguments: Any) -> TensorVariable:
    """Apply a kernel of flat arrays to tensors that broadcast together."""
    tensors = [pt.as_tensor(value).astype("float64") for value in arguments]
    zeros = pt.add(*map(pt.zeros_like, tensors))
    return same_shape(KernelOp(kernel)(*((t + zeros).ravel() for t in tensors))[0], zeros)


def same_shape(flat: TensorVariable, template: TensorVariable) -> TensorVariable:
    return pt.specify_shape(flat.reshape(template.shape, ndim=template.ndim), template.type.shape)
