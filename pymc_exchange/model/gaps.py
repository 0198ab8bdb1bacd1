"""Keeping a covariate's gaps outside the study area from spoiling gradients.

Such cells get a weight of 0 in a gradient, but 0 times NaN is NaN.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Op, graph_inputs, graph_replace
from pytensor.link.numba.dispatch.basic import numba_funcify

from pymc_exchange.model.kernel_op import call_from_numba


class _Frozen(Op):
    """A copy that no gradient passes. PyMC's rewrites would remove ``disconnected_grad``."""

    __props__ = ()

    def make_node(self, tensor: Any) -> Apply:
        return Apply(self, [tensor], [tensor.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0].copy()

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]


numba_funcify.register(_Frozen, call_from_numba)


def without_gaps(tensor: Any) -> Any:
    """Return a tensor with each missing or infinite entry of its covariates set to their mean."""
    filled = {}
    for root in graph_inputs([tensor]):
        if isinstance(root, Constant) and getattr(root, "dtype", "").startswith("float"):
            is_finite = np.isfinite(root.data)
            if is_finite.any() and not is_finite.all():
                values = np.where(is_finite, root.data, root.data[is_finite].mean())
                filled[root] = pt.constant(values, dtype=root.dtype)
    return graph_replace(tensor, filled) if filled and tensor.owner else tensor


def with_finite_gradient(tensor: Any) -> Any:
    """Return a tensor with the same values, and the gradient of `without_gaps`."""
    if (filled := without_gaps(tensor)) is tensor:
        return tensor
    return filled + _Frozen()(tensor - filled)
