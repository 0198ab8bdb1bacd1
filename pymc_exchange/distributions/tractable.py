"""The families as ordinary PyMC distributions, where Z can be computed."""

import math
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.codings import Coding, CountCoding, FieldCoding, Lengths
from pymc_exchange.distributions.gaps import with_finite_gradient
from pymc_exchange.distributions.kernel_op import KernelOp, entry_by_entry, same_shape
from pymc_exchange.distributions.normaliser import varying_inputs
from pymc_exchange.distributions.ops import FamilyRV, shape_of
from pymc_exchange.families.counts import series
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.families.fields.enumeration import Enumeration
from pymc_exchange.guards.callers import is_building_joint_density, new_rng
from pymc_exchange.guards.routes import before_casts, current_value, refuse_masks
from pymc_exchange.types import Array, Generator, Size


class CountRV(FamilyRV):
    """One count, given its log rate and nu."""

    def rng_fn(self, rng: Generator, log_rate: Array, nu: Array, size: Size | None) -> Array:
        shape = np.broadcast_shapes(np.shape(log_rate), np.shape(nu)) if size is None else size
        return self.coding.draw(rng, (log_rate, nu), tuple(shape), self.name)


class FieldRV(FamilyRV):
    """One field of the shape `event`, given its parameters for every edge and site."""

    __props__ = (*FamilyRV.__props__, "event")

    def __init__(self, *args: Any, event: Size, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.event = event

    def _supp_shape_from_params(self, *_: object, **__: object) -> Size:
        return self.event

    def rng_fn(self, rng: Generator, *params_and_size: Any) -> Array:
        *params, size = params_and_size
        pairs = zip(params, self.ndims_params, strict=True)
        size = np.broadcast_shapes(*(p.shape[:-n] for p, n in pairs)) if size is None else size
        return self.coding.draw(rng, tuple(params), (*size, *self.event), self.name)


def tractable_variable(
    kind: str, coding: Coding, params: list[TensorVariable], size: Lengths | None, event: Size
) -> TensorVariable:
    """Make the variable. `params` are the family's, and have been checked."""
    options: dict[str, Any] = {"name": kind, "dtype": coding.dtype, "coding": coding}
    if isinstance(coding, CountCoding):
        op: FamilyRV = CountRV(signature="(),()->()", **options)
    else:
        family = cast(PairwiseField, coding.family)
        params = [_in_full(family, value, k) for k, value in enumerate(params)]
        cores = [
            "(e)",
            *(f"(s,c{k})" if family.feature_axes(k) else "(s)" for k in range(1, len(params))),
        ]
        core = ",".join(f"x{axis}" for axis in range(len(event)))
        op = FieldRV(signature=f"{','.join(cores)}->({core})", event=event, **options)
    return op.make_node(new_rng(), size, *(p.astype("float64") for p in params)).outputs[1]


def _in_full(family: PairwiseField, value: TensorVariable, k: int) -> TensorVariable:
    """Give a parameter one axis for all the edges or all the sites."""
    leading, core, last = family.split_parameter(shape_of(value), k)
    lengths = (*tuple(value.shape)[: len(leading)], math.prod(core), *last)
    return value.reshape(lengths) + pt.zeros(
        (family.graph.n if k else len(family.graph.edges), *last)
    )


def _log_between(
    low: TensorVariable, high: TensorVariable, inputs: tuple[TensorVariable, ...]
) -> TensorVariable:
    return entry_by_entry(series.log_probabilities, low, high, *inputs[-2:])


def _checked_data(
    op: FamilyRV, value: TensorVariable, inputs: tuple[TensorVariable, ...]
) -> TensorVariable:
    """Read a model's data as the steps do. Data that is set later still gets a logp of -inf."""
    value = before_casts(value)
    refuse_masks(op.family_params(inputs))
    if op.coding.in_model and is_building_joint_density() and not varying_inputs([value]):
        op.coding.family.read_data(current_value(value), f"The data of {value.name or op.name!r}")
    return value


@_logprob.register(CountRV)
def _count_logp(
    op: CountRV, values: list[TensorVariable], *inputs: TensorVariable, **_: object
) -> TensorVariable:
    counts = _checked_data(op, values[0], inputs)
    return _log_between(counts, counts, inputs)


@_logcdf.register(CountRV)
def _count_logcdf(
    op: CountRV, value: TensorVariable, *inputs: TensorVariable, **_: object
) -> TensorVariable:
    return _log_between(0.0, value, inputs)


@_logccdf.register(CountRV)
def _count_logccdf(
    op: CountRV, value: TensorVariable, *inputs: TensorVariable, **_: object
) -> TensorVariable:
    return _log_between(pt.floor(value) + 1, math.inf, inputs)


@_logprob.register(FieldRV)
def _field_logp(
    op: FieldRV, values: list[TensorVariable], *inputs: TensorVariable, **_: object
) -> TensorVariable:
    """Return one value for each replicate."""
    coding = cast(FieldCoding, op.coding)
    family, (coupling, *weights) = coding.family, op.family_params(inputs)
    graph, cells, q = family.inside, family.graph.cells, len(family.match)
    value = _checked_data(op, values[0], inputs)
    x = value.flatten(value.ndim - len(op.event) + 1)[..., cells]
    is_label = pt.eq(
        x[..., None], coding.states_of(x, op.coding.in_model and bool(varying_inputs([x])))
    )
    scored = is_label * family.scores
    pairs = (
        scored[..., graph.edges[:, 0], :] @ family.match * scored[..., graph.edges[:, 1], :]
    ).sum(axis=-1)
    table = pt.zeros((graph.n, q))
    for k, (weight, features) in enumerate(zip(weights, family.features, strict=False), 1):
        weight = with_finite_gradient(weight, family.graph.mask)
        if not family.feature_axes(k):
            table += weight[..., cells, None] * features
            continue
        if len(family.counts) > 1:  # What lies past a site's last label may be anything.
            weight = pt.switch(family.counted((family.graph.n, q - 1), 1), weight, 0.0)
        table += (weight @ features)[..., cells, :]
    log_f = _inner(pairs, coupling) + _inner(
        is_label.flatten(x.ndim), table.flatten(table.ndim - 1)
    )

    rows = pt.zeros_like(coupling.sum(axis=-1)) + pt.zeros_like(table[..., 0, 0])
    coupling = (coupling + rows[..., None]).reshape((rows.size, len(graph.edges)))
    table = (table + rows[..., None, None]).reshape((rows.size, graph.n, q))
    log_z = KernelOp(cast(Enumeration, family.computed_z).log_normalisers)(coupling, table)[0]
    return pt.switch(is_label.any(axis=-1).all(axis=-1), log_f - same_shape(log_z, rows), -np.inf)


def _inner(statistics: TensorVariable, parameter: TensorVariable) -> TensorVariable:
    statistics = statistics.astype("float64")
    if all(parameter.type.broadcastable[:-1]):
        return pt.dot(statistics, parameter.ravel())
    return (statistics * parameter).sum(axis=-1)


@_support_point.register(CountRV)
@_support_point.register(FieldRV)
def _start(op: FamilyRV, rv: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    return op.coding.start(tuple(rv.shape), op.family_params(inputs))
