"""The part of a prior that a user's transform leaves.

A transform such as ``ordered`` cuts off part of a prior. PyMC does not scale up the rest, and its
forward draws ignore the cut.
"""

from typing import Any

import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import ChainedTransform, Transform
from pytensor.tensor import TensorVariable

from pymc_exchange.guards.routes import as_tensor


def with_own_transforms(model: Model) -> list[TensorVariable]:
    """Return the free variables whose transform is not their distribution's default."""
    transforms = ((rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs)
    return [rv for rv, own in transforms if own is not None and not _is_default(own, rv)]


def is_within_transform(model: Model, rv: TensorVariable) -> TensorVariable:
    """Return a tensor that says whether a forward draw of `rv` is one that its transform allows."""
    transform = model.rvs_to_transforms[rv]
    parts = transform.transform_list if isinstance(transform, ChainedTransform) else [transform]
    value, inputs, tests = rv, rv.owner.inputs, []
    for part in parts:
        moved = part.forward(value, *inputs)
        tests.append(pt.isclose(as_tensor(part.backward(moved, *inputs)), as_tensor(value)).all())
        value = moved
    return pt.all(tests)


def _is_default(transform: Transform, rv: TensorVariable) -> bool:
    def bounds(of: Any) -> Any:
        return getattr(getattr(of, "args_fn", None), "__code__", None)

    default = _default_transform(rv.owner.op, rv)
    return type(transform) is type(default) and bounds(transform) is bounds(default)
