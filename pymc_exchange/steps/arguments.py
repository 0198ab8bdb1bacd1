"""Checking the steps' arguments against the model."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable, ancestors

from pymc_exchange.errors import warn
from pymc_exchange.families.callables import CallableFamily
from pymc_exchange.inputs import read_count
from pymc_exchange.model.terms import Term, inputs_of, refuse_random
from pymc_exchange.steps.tuning import BRIDGES


def as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def read_vars(model: Any, variables: Any) -> list[Any]:
    """Return the value variables of `vars`, refusing by name all that is not free in the model."""
    values = []
    for variable in as_list(variables):
        if not isinstance(variable, Variable):
            raise TypeError(f"vars must hold the model's free variables, not {variable!r}.")
        value = model.rvs_to_values[variable] if variable in model.free_RVs else variable
        if value in values:
            raise ValueError(f"vars holds {variable} twice. List each variable once.")
        if value not in model.value_vars:
            if variable in model.observed_RVs:
                found, cure = "is observed", "List the parameters that it depends on."
            elif variable in model.deterministics:
                found, cure = "is a Deterministic", "List the free variables that it depends on."
            else:
                found, cure = "is no free variable of this model", "Is it from another model?"
            raise ValueError(f"vars holds {variable}, which {found}. {cure}")
        values.append(value)
    return values


def callable_term(
    model: Any,
    value_vars: list[Any] | None,
    log_density: Any,
    sampler: Any,
    transition: Any,
    observed: Any,
    params: Any,
) -> Term:
    """Make the term of the callable form."""
    for name, given in (("log_density", log_density), ("observed", observed)):
        if given is None:
            raise TypeError(
                f"{name} is missing. The callable form needs log_density, sampler and observed; "
                "with a distribution such as px.Ising in the model, give none of them."
            )
    if params is None:
        params = [model.values_to_rvs[value] for value in value_vars or model.value_vars]
    tensors = list(model.replace_rvs_by_values([pt.as_tensor(p) for p in as_list(params)]))
    refuse_random(tensors, "params")
    if outside := [v for v in inputs_of(model, tensors) if value_vars and v not in value_vars]:
        names = ", ".join(model.values_to_rvs[value].name for value in outside)
        warn(
            f"params depends on {names}, outside vars. An ordinary step would move that without "
            "the likelihood, and give a wrong posterior. Add it to vars."
        )
    if isinstance(observed, pd.Series) or hasattr(observed, "coords"):
        observed = np.asarray(observed)
    return Term("observed", CallableFamily(log_density, sampler, transition), tensors, observed)


def optional_count(value: Any, name: str, least: int = 1) -> int | None:
    return None if value is None else read_count(value, name, least)


def bridge_choices(
    terms: list[Term],
    value_vars: list[Any],
    bridges: int | None,
    approximate: int | None,
    keeps_weight: bool,
) -> tuple[int, ...]:
    """Return the numbers of bridges that tuning may choose between."""
    integers = [
        param
        for term in terms
        if isinstance(term.family, CallableFamily)
        for param in term.params
        if "float" not in param.dtype and set(value_vars) & set(ancestors([param]))
    ]
    if bridges and integers:
        raise ValueError(
            f"bridges={bridges} would hand the callables values between those of the integer "
            f"parameter {integers[0]}. Use bridges=0, or cast it to float if that is safe."
        )
    if bridges is not None:
        return (bridges,)
    if integers or approximate:
        return (0,)
    if keeps_weight:
        return BRIDGES[1:]
    # An exact draw does more for an exchange in a move of its own than in a bridge.
    return BRIDGES if any(term.family.has_transition for term in terms) else (0,)
