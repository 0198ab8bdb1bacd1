"""The families as ordinary PyMC distributions, where Z can be computed."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob

from pymc_exchange.distributions.codings import Coding, CountCoding
from pymc_exchange.distributions.gaps import with_finite_gradient
from pymc_exchange.distributions.kernel_op import KernelOp, entry_by_entry, same_shape
from pymc_exchange.distributions.normaliser import varying_inputs
from pymc_exchange.distributions.ops import FamilyRV, shape_of
from pymc_exchange.families.base import Size
from pymc_exchange.families.counts import series
from pymc_exchange.families.fields.ising.family import IsingFamily
from pymc_exchange.guards.callers import is_building_joint_density, new_rng
from pymc_exchange.guards.routes import before_casts, current_value, refuse_masks


class CountRV(FamilyRV):
    """One count, given its log rate and nu."""

    def rng_fn(self, rng: np.random.Generator, log_rate: Any, nu: Any, size: Any) -> Any:
        shape = np.broadcast_shapes(np.shape(log_rate), np.shape(nu)) if size is None else size
        return self.coding.draw(rng, (log_rate, nu), tuple(shape), self.name)


class FieldRV(FamilyRV):
    """One field of the shape `event`, given a vector of couplings and one of fields."""

    __props__ = (*FamilyRV.__props__, "event")

    def __init__(self, *args: Any, event: Size, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.event = event

    def _supp_shape_from_params(self, *_: Any, **__: Any) -> Size:
        return self.event

    def family_params(self, inputs: Any) -> list[Any]:
        coupling, field = inputs[-2:]
        if isinstance(self.coding.family, IsingFamily):
            return [coupling, field]
        # In a model, a Potts field has one set of parameters, however PyMC has broadcast them.
        return [coupling.ravel()[0], field.reshape((-1, field.shape[-1]))[0]]

    def rng_fn(self, rng: np.random.Generator, coupling: Any, field: Any, size: Any) -> Any:
        if size is None:
            size = np.broadcast_shapes(coupling.shape[:-1], field.shape[:-1])
        if isinstance(self.coding.family, IsingFamily):
            return self.coding.draw(rng, (coupling, field), (*size, *self.event), self.name)
        rows = (
            np.broadcast_to(p, (*size, p.shape[-1])).reshape(-1, p.shape[-1])
            for p in (coupling, field)
        )
        settings, which = np.unique(np.hstack(list(rows)), axis=0, return_inverse=True)
        draws = np.empty((len(which), *self.event), self.dtype)
        for k, row in enumerate(settings):
            shape = draws[which == k].shape
            draws[which == k] = self.coding.draw(rng, (row[0], row[1:]), shape, self.name)
        return draws.reshape(*size, *self.event)


def tractable_variable(
    kind: str, coding: Coding, params: list[Any], size: tuple[Any, ...] | None, event: Size
) -> Any:
    """Make the variable. `params` are the family's, and have been checked."""
    options: dict[str, Any] = {"name": kind, "dtype": coding.dtype, "coding": coding}
    if isinstance(coding, CountCoding):
        op: FamilyRV = CountRV(signature="(),()->()", **options)
    else:
        core = ",".join(f"x{axis}" for axis in range(len(event)))
        op = FieldRV(signature=f"(e),(s)->({core})", event=event, **options)
        params = _as_vectors(coding.family, params)
    return op.make_node(new_rng(), size, *(p.astype("float64") for p in params)).outputs[1]


def _as_vectors(family: Any, params: list[Any]) -> list[Any]:
    if not isinstance(family, IsingFamily):
        return [params[0].reshape((1,)), params[1] if len(params) > 1 else pt.zeros(family.q)]
    vectors = []
    for k, length in enumerate((len(family.graph.edges), family.graph.n)):
        leading = len(family.leading_axes(shape_of(params[k]), k))
        value = params[k].flatten(leading + 1) if params[k].ndim else params[k][None]
        value = value[..., 0, None] if shape_of(value)[-1] == 1 else value
        vectors.append(value + pt.zeros(length))
    return vectors


def _log_between(low: Any, high: Any, inputs: tuple[Any, ...]) -> Any:
    return entry_by_entry(series.log_probabilities, low, high, *inputs[-2:])


def _checked_data(op: FamilyRV, value: Any, inputs: tuple[Any, ...]) -> Any:
    """Read a model's data as the steps do. Data that is set later still gets a logp of -inf."""
    value = before_casts(value)
    refuse_masks(list(inputs[-2:]))
    if op.coding.in_model and is_building_joint_density() and not varying_inputs([value]):
        op.coding.family.read_data(current_value(value), f"The data of {value.name or op.name!r}")
    return value


@_logprob.register(CountRV)
def _count_logp(op: CountRV, values: list[Any], *inputs: Any, **_: Any) -> Any:
    counts = _checked_data(op, values[0], inputs)
    return _log_between(counts, counts, inputs)


@_logcdf.register(CountRV)
def _count_logcdf(op: CountRV, value: Any, *inputs: Any, **_: Any) -> Any:
    return _log_between(0.0, value, inputs)


@_logccdf.register(CountRV)
def _count_logccdf(op: CountRV, value: Any, *inputs: Any, **_: Any) -> Any:
    return _log_between(pt.floor(value) + 1, math.inf, inputs)


@_logprob.register(FieldRV)
def _field_logp(op: FieldRV, values: list[Any], *inputs: Any, **_: Any) -> Any:
    """Return one value for each replicate. An Ising field is a Potts field with two labels."""
    coding: Any = op.coding
    family, (coupling, field) = coding.family, inputs[-2:]
    graph, value = family.inside, _checked_data(op, values[0], inputs)
    x = value.flatten(value.ndim - len(op.event) + 1)
    if family.graph.mask is not None:
        x = x[..., family.graph.cells]
        if isinstance(family, IsingFamily):
            field = with_finite_gradient(field, family.graph.mask)[..., family.graph.cells]
    states = coding.states.tolist()
    if isinstance(family, IsingFamily):
        # Data may come in either coding, but an unknown spin must keep to two values.
        if not (op.coding.in_model and varying_inputs([value])):
            states = [-pt.eq(x, -1).any().astype("int8"), 1]
        labels, coupling, field = x > 0, 2 * coupling, 2 * field
        log_f = _inner(labels, field)
        field = pt.stack([pt.zeros_like(field), field], axis=-1)
    else:
        labels, coupling = x, coupling + pt.zeros(len(graph.edges))
        log_f = _inner(pt.eq(x[..., None], states).sum(axis=-2), field)
        field = field[..., None, :] + pt.zeros((graph.n, 1))
    log_f += _inner(pt.eq(labels[..., graph.edges[:, 0]], labels[..., graph.edges[:, 1]]), coupling)

    rows = pt.zeros_like(coupling.sum(axis=-1)) + pt.zeros_like(field[..., 0, 0])
    coupling = (coupling + rows[..., None]).reshape((rows.size, len(graph.edges)))
    field = (field + rows[..., None, None]).reshape((rows.size, graph.n, len(family.states)))
    log_z = KernelOp(family.listing.log_normalisers)(coupling, field)[0]
    is_valid = pt.eq(x[..., None], pt.as_tensor(states)).any(axis=-1).all(axis=-1)
    return pt.switch(is_valid, log_f - same_shape(log_z, rows), -np.inf)


def _inner(statistics: Any, parameter: Any) -> Any:
    statistics = statistics.astype("float64")
    if all(parameter.type.broadcastable[:-1]):
        return pt.dot(statistics, parameter.ravel())
    return (statistics * parameter).sum(axis=-1)


@_support_point.register(CountRV)
@_support_point.register(FieldRV)
def _start(op: FamilyRV, rv: Any, *inputs: Any) -> Any:
    return op.coding.start(tuple(rv.shape), list(inputs[-2:]))
