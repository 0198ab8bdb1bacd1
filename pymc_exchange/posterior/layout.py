"""A step's value variables as one flat vector z."""

import math
from dataclasses import dataclass

import numpy as np
from pymc import Model
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_exchange.distributions.ops import FamilyRV
from pymc_exchange.posterior.terms import evaluate_once, find_terms, has_joint_entries
from pymc_exchange.types import Array, Point


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each variable lies in z, and what values its entries can take."""

    parts: tuple[tuple[str, slice, tuple[int, ...], np.dtype], ...]
    continuous: Array
    #: For each discrete entry, its possible values, or None if they may be any integers.
    discrete: dict[int, Array | None]
    #: For each entry of a vector of counts, all the entries, between which counts can move.
    partners: dict[int, Array]

    @property
    def dimension(self) -> int:
        return len(self.continuous) + len(self.discrete)

    @property
    def names(self) -> list[str]:
        return [name for name, *_ in self.parts]

    def flatten(self, point: Point) -> Array:
        return np.concatenate([point[part[0]] for part in self.parts], axis=None, dtype=np.float64)

    def split(self, z: Array) -> Point:
        return {
            name: np.array(z[at].reshape(shape) if shape else z[at.start], dtype)
            for name, at, shape, dtype in self.parts
        }


def lay_out(model: Model, value_vars: list[TensorVariable], point: Point) -> Layout:
    discrete: dict[int, Array | None] = {}
    partners: dict[int, Array] = {}
    parts, end = [], 0
    terms = {term.unknown: term for term in find_terms(model, FamilyRV)}
    for value in value_vars:
        start, shape, rv = point[value.name], point[value.name].shape, model.values_to_rvs[value]
        at = end + np.arange(math.prod(shape))
        end += len(at)
        parts.append((value.name, slice(end - len(at), end), shape, np.dtype(value.dtype)))
        if value.dtype.startswith("float"):
            continue
        term = terms.get(value)
        states = _states_of(model, rv, point) if term is None else term.states
        discrete |= dict.fromkeys(at.tolist(), states)
        if term is not None:  # The cells outside a mask stay as they are.
            discrete |= {
                int(at[i]): start.flat[[i]] for i in np.flatnonzero(term.is_outside(point))
            }
        elif states is None and has_joint_entries(rv) and shape[-1] > 1:
            partners |= {index: row for row in at.reshape(-1, shape[-1]) for index in row.tolist()}
    return Layout(tuple(parts), np.setdiff1d(np.arange(end), list(discrete)), discrete, partners)


def _states_of(model: Model, rv: TensorVariable, point: Point) -> Array | None:
    op = getattr(rv.owner.op, "core_op", rv.owner.op)  # as pymc.dims wraps it
    if isinstance(op, CategoricalRV):
        p = rv.owner.inputs[-1]
        length = p.shape[-1] if op is rv.owner.op else p.sizes[rv.owner.op.core_dims[0][0][0]]
        return np.arange(evaluate_once(model, model.replace_rvs_by_values([length])[0], point))
    return np.arange(2) if isinstance(op, BernoulliRV) else None
