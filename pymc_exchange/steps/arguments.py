"""Checking the steps' arguments against the model."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable, ancestors

from pymc_exchange.errors import ExchangeWarning
from pymc_exchange.families.callables import CallableFamily, trial_call
from pymc_exchange.model.terms import Term, inputs_of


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
    for variable in ancestors(tensors):
        if variable.owner and isinstance(variable.owner.op, pt.random.op.RNGConsumerOp):
            raise ValueError(
                f"params depends on {variable}, which is no free variable of this model. Is it "
                "from another model?"
            )
    if outside := [v for v in inputs_of(model, tensors) if value_vars and v not in value_vars]:
        names = ", ".join(model.values_to_rvs[value].name for value in outside)
        warnings.warn(
            f"params depends on {names}, outside vars. An ordinary step would move that without "
            "the likelihood, and give a wrong posterior. Add it to vars.",
            ExchangeWarning,
            stacklevel=4,
        )
    if isinstance(observed, pd.Series) or hasattr(observed, "coords"):
        observed = np.asarray(observed)
    return Term("observed", CallableFamily(log_density, sampler, transition), tensors, observed)


def try_proposal(proposal: Callable[..., Any], z: np.ndarray, discrete: list[int]) -> None:
    """Call a user's proposal, and raise an error that names it if it misbehaves."""
    first, second = (
        trial_call("proposal", proposal, np.random.default_rng(0), z.copy()) for _ in range(2)
    )
    contract = f"It must return (z_new, log q ratio), with z_new of shape {z.shape} and one number."
    if not isinstance(first, tuple | list) or len(first) != 2:
        raise ValueError(f"proposal returned {first!r}. {contract}")
    new, log_q_ratio = first
    if np.shape(new) != z.shape or np.ndim(log_q_ratio) != 0:
        raise ValueError(
            f"proposal returned shapes {np.shape(new)} and {np.shape(log_q_ratio)}. {contract}"
        )
    if np.isnan(new).any() or np.isnan(log_q_ratio):
        raise ValueError(f"proposal returned NaN at z = {z}. {contract}")
    if (np.asarray(new)[discrete] % 1).any():
        raise ValueError("proposal returned a fraction for a discrete variable. Round it.")
    if not np.array_equal(new, second[0]):
        raise ValueError(
            "proposal ignores its rng. Take all random numbers from the generator it is given."
        )
