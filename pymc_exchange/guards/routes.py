"""The routes by which data reach a variable after it is made, all led to its coding's reader."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Type, Variable, graph_inputs
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_exchange.data.inputs import first_index
from pymc_exchange.types import Array, ArrayLike


class ReadingType(pt.TensorType):
    """A variable's type, to which ``pm.observe`` and ``pm.do`` hand data as the user gave it.

    In all else it is the plain type, and so is any type that is derived or copied from it.
    """

    def __init__(self, plain: pt.TensorType, read: Callable[[Any], Array]) -> None:
        super().__init__(plain.dtype, plain.shape)
        self._plain, self._read = plain, read

    def filter_variable(self, other: Variable | ArrayLike, allow_convert: bool = True) -> Variable:
        data = other if isinstance(other, Variable) else self._read(other)
        return self._plain.filter_variable(data, allow_convert)

    def clone(self, *args: Any, **kwargs: Any) -> pt.TensorType:
        return self._plain.clone(*args, **kwargs)

    def is_super(self, otype: Type) -> bool:
        return self._plain.is_super(otype)

    def __eq__(self, other: object) -> bool:
        return self._plain == getattr(other, "_plain", other)

    def __hash__(self) -> int:
        return hash(self._plain)

    def __reduce__(self) -> tuple[Any, ...]:
        return pt.TensorType, (self.dtype, self.shape)


def before_casts(value: Variable) -> Variable:
    """Return data as it is held. PyMC's casts would cut off a fraction, or wrap a large count."""
    while value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast):
        value = value.owner.inputs[0]
    return value


def current_value(data: Variable) -> Array:
    """Return what a tensor of data holds now, with any mask that ``pm.set_data`` put there."""
    data = before_casts(data)
    if isinstance(data, Constant):
        return data.data
    if isinstance(data, SharedVariable):
        return data.get_value(borrow=True)
    refuse_masks([data])
    return data.eval(mode="FAST_COMPILE")


def refuse_masks(tensors: list[Variable]) -> None:
    """Refuse a mask that ``pm.set_data`` let in, and that compiled code would take no notice of."""
    for root in graph_inputs(tensors):
        values = root.get_value(borrow=True) if isinstance(root, SharedVariable) else None
        if not isinstance(values, np.ma.MaskedArray):
            continue
        is_hidden = np.ma.getmaskarray(values) & ~np.isnan(values.data)
        if is_hidden.any():
            raise ValueError(
                f"{root.name!r} was set to a masked array, and PyTensor would use the values under "
                f"the mask, the first at index {first_index(is_hidden)}. Hold floats in it, and "
                "set values.filled(np.nan)."
            )
        root.set_value(values.data)  # PyMC masks each NaN, and numba takes no masked array.


def refuse_random(tensors: list[TensorVariable], what: str) -> None:
    """Refuse tensors that would change from one evaluation to the next."""
    if any(isinstance(root.type, RandomType) for root in graph_inputs(tensors)):
        raise ValueError(
            f"{what} is random, but is no variable of this model: it involves a pm.Minibatch, a "
            ".dist(), a pm.Simulator or a variable from another model. Exact sampling needs all "
            "the data at once, and a name and a prior for every unknown."
        )


def as_tensor(variable: TensorVariable) -> TensorVariable:
    """Return the plain tensor behind a variable of ``pymc.dims``, or any other as it is."""
    return variable if isinstance(variable.type, pt.TensorType) else variable.values
