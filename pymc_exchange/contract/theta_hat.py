"""Reading the user's theta_hat."""

from typing import Any

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fn
from pytensor.tensor import TensorVariable

from pymc_exchange.contract.arguments import as_list
from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.posterior.terms import Term, evaluate_once
from pymc_exchange.types import Array, ArrayLike, Params


def read_theta_hat(
    model: Model, value_vars: list[TensorVariable], terms: list[Term], theta_hat: Any
) -> list[Params]:
    """Return each term's parameters, from values for the parameters or else for the variables."""
    is_vector = isinstance(theta_hat, np.ndarray) and theta_hat.ndim > 0
    given = list(theta_hat) if is_vector and len(value_vars) > 1 else as_list(theta_hat)
    point = model.initial_point(random_seed=0)
    tensors = [param for term in terms for param in term.params]
    templates = evaluate_once(model, tensors, point)
    values = _shaped_like(given, templates)
    if values is None:
        rvs = [model.values_to_rvs[value] for value in value_vars]
        starts = _shaped_like(given, evaluate_once(model, model.replace_rvs_by_values(rvs), point))
        if starts is None:
            raise ValueError(
                f"theta_hat is {theta_hat}. Give a list with a value for each parameter, in the "
                f"shapes {[np.shape(t) for t in templates]}, or for each of {rvs}."
            )
        initial = make_initial_point_fn(model=model, overrides=dict(zip(rvs, starts, strict=True)))
        values = evaluate_once(model, tensors, initial(0))
    remaining, result = iter(values), []
    for term in terms:
        params = term.theta([next(remaining) for _ in term.params], term.data(point))
        if problem := term.family.domain_problem(params):
            raise ValueError(f"theta_hat does not suit {term.name!r}. {problem}")
        result.append(params)
    return result


def _shaped_like(given: list[ArrayLike], templates: list[Array]) -> list[Array] | None:
    """Return the values, with scalars spread over their templates, or None if they do not fit."""
    if len(given) != len(templates):
        return None
    values = []
    for entry, template in zip(given, map(np.asarray, templates), strict=True):
        value = read_numbers(entry, "theta_hat", "Give numbers.")
        if value.shape not in ((), template.shape):
            return None
        is_whole = template.dtype.kind != "f" and (value % 1 == 0).all()
        values.append(np.full(template.shape, value, template.dtype if is_whole else np.float64))
    return values
