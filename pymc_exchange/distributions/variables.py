"""Making a random variable of a family, with its data and parameters checked."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import Dims, convert_dims
from pytensor.graph import Constant, Variable, graph_inputs
from pytensor.tensor import TensorLike, TensorVariable

from pymc_exchange.data.inputs import as_masked, read_numbers
from pymc_exchange.distributions.codings import ArrayCoding, Coding, Lengths
from pymc_exchange.distributions.coords import (
    adopt_coords,
    check_data,
    check_names,
    own_labels,
    raster_dims,
)
from pymc_exchange.distributions.ops import IntractableRV, evaluate_lengths, natural, shape_of
from pymc_exchange.distributions.tractable import tractable_variable
from pymc_exchange.errors import warn
from pymc_exchange.guards.callers import new_rng
from pymc_exchange.guards.routes import as_tensor, current_value, refuse_random
from pymc_exchange.types import Data, Size


class _Ready(pm.Distribution):
    """Lets PyMC add a variable to a model once it has been made."""

    @classmethod
    def dist(cls, variable: TensorVariable, **_: object) -> TensorVariable:
        return variable


def add_variable(
    kind: str,
    coding: Coding,
    params: list[TensorLike],
    name: str,
    *,
    observed: Data = None,
    dims: Dims | None = None,
    shape: Lengths | int | None = None,
    size: Lengths | int | None = None,
    initval: Data = None,
) -> TensorVariable:
    """Add a variable of the distribution called `kind` to the model in context."""
    model = pm.modelcontext(None)
    coding.in_model = True
    params = [as_tensor(value) if isinstance(value, Variable) else value for value in params]
    asked = None if shape is None else _as_tuple(shape)
    if (dims := convert_dims(dims)) is not None and None not in dims:
        adopt_coords(model, dims, observed)
        if unknown := [dim for dim in dims if dim not in model.dim_lengths]:
            raise ValueError(f"dims of {name!r} names {unknown}. Add them to the model's coords.")
        asked = asked or tuple(model.dim_lengths[dim] for dim in dims)
    given: dict[int | None, tuple[Any, Size]] = {}
    observed = as_tensor(observed) if isinstance(observed, Variable) else observed
    if (data := observed) is not None:
        observed, own = _read_observed(coding, observed, f"observed data of {name!r}")
        given[None] = data, evaluate_lengths(tuple(observed.shape))
        found, wanted = evaluate_lengths(own), evaluate_lengths(own if asked is None else asked)
        if found != wanted:
            raise ValueError(
                f"The observed data of {name!r} has shape {found}, but dims or shape ask for "
                f"{wanted}."
            )
        # Dimensions come first, so that predictions follow a change of coords.
        asked, size = asked or own, None
    family = coding.family
    variable = make_variable(kind, coding, params, shape=asked, size=size)
    if observed is None and not isinstance(initval, str | Variable | None):
        coding.origin = np.asarray(initval, float)
        given[None] = initval, coding.origin.shape
    given |= {k: (value, shape_of(_as_tensor(value, kind))) for k, value in enumerate(params)}
    lengths = shape_of(variable)
    check_names(model, family, name, lengths, dims, given)
    dims = raster_dims(model, family, name, lengths, data) if dims is None else dims
    coding.check_labels = partial(
        check_data, family, name, own_labels(model, family, name, lengths, dims)
    )
    with pytensor.config.change_flags(floatX="float64"):  # or PyMC would round the data
        return _Ready(name, variable, observed=observed, dims=dims, initval=initval)


def make_variable(
    kind: str,
    coding: Coding,
    params: list[TensorLike],
    *,
    shape: Lengths | int | None = None,
    size: Lengths | int | None = None,
) -> TensorVariable:
    """Make a variable that belongs to no model."""
    if shape is not None and size is not None:
        raise ValueError("Give shape or size, not both.")
    labelled, params = dict(enumerate(params)), [_as_tensor(value, kind) for value in params]
    if size is not None:
        shape = _as_tuple(size) + coding.event_shape()
    replicates = None if shape is None else coding.size_of(evaluate_lengths(_as_tuple(shape)), kind)
    # Constants are checked whole. A value of 1 stands in for the others, to check their shapes.
    stand_ins = tuple(
        value.eval(mode="FAST_COMPILE")
        if all(isinstance(root, Constant) for root in graph_inputs([value]))
        else np.ones(shape_of(value))
        for value in params
    )
    _, replicates = coding.family.checked(stand_ins, replicates)
    if not coding.in_model:
        coding.family.checked_labels(labelled)  # type: ignore[arg-type]
    params, is_sized = coding.convert(params), shape is not None
    if shape is None:
        shape = coding.implied_size(params, replicates) + coding.event_shape()
    shape = _as_tuple(shape)
    if coding.is_tractable:
        size, event = shape[: len(replicates)], evaluate_lengths(shape[len(replicates) :])
        return tractable_variable(kind, coding, params, size if is_sized else None, event)

    def core(letter: str, ndim: int) -> str:
        return "(" + ",".join(f"{letter}{axis}" for axis in range(ndim)) + ")"

    inputs = [core(f"p{k}_", value.ndim) for k, value in enumerate(params)]
    signature = ",".join(["(d)", *inputs]) + "->" + core("x", len(shape))
    op = IntractableRV(name=kind, signature=signature, dtype=coding.dtype, coding=coding)
    lengths = pt.as_tensor(list(shape), dtype="int64").astype("int64")
    return op.make_node(new_rng(), None, lengths, *params).outputs[1]


def learn_event(coding: ArrayCoding, params: list[TensorLike], is_shaped: bool) -> None:
    """Find an observation's shape, unless the variable `is_shaped`: by its signature, or a draw."""
    if not (signature := coding.family.signature):
        return
    tensors = [_as_tensor(value, "Intractable") for value in params]
    coding.param_shapes = tuple(map(shape_of, tensors))
    if (event := signature.event_shape(list(coding.param_shapes))) is not None:
        coding.example = np.zeros(event)
    elif not is_shaped:
        try:
            values = natural(pm.draw(tensors, random_seed=0, mode="FAST_COMPILE"))
            size = signature.broadcast(values, None) or (1,)
            x = np.asarray(
                coding.family.simulator(size).exact_draw(np.random.default_rng(0), values)
            )
        except Exception as error:
            raise ValueError(
                f"A trial draw could not show the lengths of an observation's axes "
                f"{signature.event}: {error} Give the variable's whole shape, as shape= or dims=."
            ) from error
        coding.example = x[(0,) * len(size)]


def _read_observed(coding: Coding, observed: Data, name: str) -> tuple[Any, Lengths]:
    """Return the data as PyMC should be given it, and the variable's shape."""
    is_symbolic = isinstance(observed, Variable)
    if is_symbolic:
        refuse_random([observed], f"The {name}")
    values = coding.observe(current_value(observed) if is_symbolic else observed, name)
    coding.size_of(coding.stored_shape(values.shape), f"The {name}")
    coding.origin = observed if is_symbolic else values
    if is_symbolic:
        return observed, coding.stored_shape(tuple(observed.shape))
    missing = np.isnan(values)
    if missing.size and missing.all():
        raise ValueError(f"All of the {name} is missing. Leave out observed= to sample it all.")
    if not math.prod(coding.stored_shape(values.shape)):
        warn(f"The {name} is empty, so it says nothing of the parameters.")
    # PyMC would narrow integers to 32 bits, and it casts floats to the variable's type.
    data = np.ma.MaskedArray(np.where(missing, 0.0, values), missing)
    return data, coding.stored_shape(values.shape)


def _as_tensor(value: TensorLike, kind: str) -> TensorVariable:
    if isinstance(value, Variable):
        return as_tensor(value)
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        return pt.as_tensor(value)
    name = f"A parameter of {kind}"
    cells = as_masked(value, name)
    if cells.dtype.kind == "O" and any(isinstance(cell, Variable) for cell in cells.data.flat):
        raise TypeError(
            f"{name} is a NumPy array of model variables, as a masked array times a variable is. "
            "Give the covariate as a plain array: covariate.filled(np.nan) if it is masked, and "
            "covariate.values if it has labels."
        )
    is_whole = cells.dtype.kind in "iu" and not cells.mask.any() and not (cells >= 2**63).any()
    numbers = (
        cells.data.astype(np.int64)
        if is_whole
        else read_numbers(value, name, "Give numbers or model variables.")
    )
    return pt.constant(numbers, dtype=numbers.dtype.name)


def _as_tuple(lengths: Any) -> Lengths:
    is_sequence = isinstance(lengths, list | tuple) or getattr(lengths, "ndim", 0) > 0
    return tuple(lengths) if is_sequence else (lengths,)
