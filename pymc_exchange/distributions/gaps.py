"""Keeping a covariate's gaps outside the study area from spoiling gradients.

Such cells get a weight of 0 in a gradient, but 0 times NaN is NaN.
"""

import itertools
import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Op, graph_inputs, graph_replace
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.kernel_op import call_from_numba
from pymc_exchange.guards.routes import current_value
from pymc_exchange.types import Array, Size


class _Frozen(Op):
    """A copy that no gradient passes. PyMC's rewrites would remove ``disconnected_grad``."""

    __props__ = ()

    def make_node(self, tensor: TensorVariable) -> Apply:
        return Apply(self, [tensor], [tensor.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0].copy()

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]


numba_funcify.register(_Frozen, call_from_numba)


def without_gaps(tensor: TensorVariable, area: Array | None) -> TensorVariable:
    """Return a tensor with its covariates' gaps outside `area` set to the mean of the rest."""
    if area is None or not tensor.owner:
        return tensor
    filled = {}
    for root in graph_inputs([tensor]):
        if isinstance(root, Constant | SharedVariable) and "float" in getattr(root, "dtype", ""):
            values = np.asarray(current_value(root))
            is_gap = _gaps(values, area)
            if is_gap.any() and not is_gap.all():
                mean = values[np.isfinite(values)].mean() if np.isfinite(values).any() else 1.0
                is_unusable = pt.isnan(root) | pt.isinf(root)
                filled[root] = pt.switch(is_unusable & is_gap, np.array(mean, root.dtype), root)
    return graph_replace(tensor, filled) if filled else tensor


def _gaps(values: Array, area: Array) -> Array:
    """Find a raster's cells outside that are not finite, or else any array's NaNs.

    An array with an infinity elsewhere means it, as the bounds of a prior do.
    """
    if (outside := cells_outside(values.shape, area)) is None:
        return np.isnan(values)
    is_meant = np.isinf(values[~outside]).any()
    return outside & (np.isnan(values) if is_meant else ~np.isfinite(values))


def cells_outside(shape: Size, area: Array) -> Array | None:
    """Mark what is outside `area` in an array of this shape, if some of its axes are the area's."""
    for first, last in itertools.combinations(range(len(shape) + 1), 2):
        if shape[first:last] in (area.shape, (area.size,)):
            return np.resize(~area.repeat(math.prod(shape[last:])), shape)
    return None


def with_finite_gradient(tensor: TensorVariable, area: Array | None) -> TensorVariable:
    """Return a tensor with the same values, and the gradient of `without_gaps`."""
    if (filled := without_gaps(tensor, area)) is tensor:
        return tensor
    return filled + _Frozen()(tensor - filled)
