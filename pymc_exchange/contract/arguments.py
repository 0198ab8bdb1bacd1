"""Checking the steps' arguments against the model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_exchange.adaptation.tuner import Settings
from pymc_exchange.contract.first_point import start_problem
from pymc_exchange.contract.owners import refuse_unmovable
from pymc_exchange.data.inputs import read_approximate, read_count
from pymc_exchange.distributions.symbolic import family_of
from pymc_exchange.errors import announce_approximation, warn
from pymc_exchange.families.base import check_sampling
from pymc_exchange.families.custom.arrays import type_of
from pymc_exchange.families.custom.callables import (
    CallableFamily,
    require_callable,
)
from pymc_exchange.families.custom.trials import trial_call
from pymc_exchange.guards.routes import refuse_random
from pymc_exchange.posterior.compiled import Posterior, compile_posterior
from pymc_exchange.posterior.gradient import Gradient, compile_gradient
from pymc_exchange.posterior.terms import Term, find_terms, inputs_of
from pymc_exchange.types import Approximate, CompileOptions, Data, Point

#: One of a model's variables or several, or None for the default.
Variables: TypeAlias = TensorVariable | Sequence[TensorVariable] | None
#: Below this the Student-t wins, and a gradient is not worth the wait for its compiler.
_LEAST_FOR_GRADIENT = 6


class Callables(NamedTuple):
    log_density: Callable[..., Any] | None
    sampler: Callable[..., Data] | None
    observed: Data
    params: Variables
    gradient: Callable[..., Any] | None
    #: Given alone, this replaces the transitions of the model's terms.
    transition: Callable[..., Data] | None


def as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def read_vars(model: Model, variables: Variables) -> list[TensorVariable]:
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


def read_posterior(
    step: str,
    model: Model,
    variables: Variables,
    callables: Callables,
    approximate: Approximate,
    point: Point | None,
    compile_kwargs: CompileOptions,
    may_use_gradient: bool,
) -> tuple[Posterior, Gradient | None, Point]:
    """Return the posterior that a step is asked to sample, its gradient if of use, and a start."""
    model, approximate = pm.modelcontext(model), read_approximate(approximate)
    value_vars = None if variables is None else read_vars(model, variables)
    terms = find_terms(model)
    if any(given is not None for given in callables[:-1]):
        terms.append(_callable_term(model, value_vars, callables))
    elif callables.transition is not None:
        for term in terms:
            term.transition = CallableFamily(term.family.log_density, None, callables.transition)
    parents = set().union(*(term.parents() for term in terms))
    value_vars = value_vars or [value for value in model.value_vars if value in parents]
    if parents.isdisjoint(value_vars):
        raise ValueError(
            f"{step} found no intractable term that depends on "
            f"{[v.name for v in value_vars] or 'a free variable'}. Add a distribution such as "
            "px.Ising, give log_density, sampler and observed, or use an ordinary step."
        )
    drawn = [term for term in terms if term.parents() & set(value_vars)]
    for term in drawn:
        term.approximate = approximate or term.approximate
        check_sampling(term.family, term.has_transition, bool(term.approximate))
    for transitions in dict.fromkeys(term.approximate for term in drawn if term.approximate):
        announce_approximation(step, transitions)
    point = model.initial_point(random_seed=0) if point is None else point
    refuse_unmovable(model, value_vars, point)
    terms = [term for term in terms if term in drawn or term.unknown in value_vars]
    posterior, gradient = compile_posterior(model, value_vars, terms, point, compile_kwargs), None
    is_large = len(posterior.layout.continuous) >= _LEAST_FOR_GRADIENT
    if may_use_gradient and is_large and not posterior.integer_params():
        if any(term.family.user_functions for term in terms):
            with np.errstate(all="ignore"):  # A first call shows whether a density is PyTensor's.
                start_problem(posterior, point)
        gradient = compile_gradient(model, posterior, point, compile_kwargs)
    return posterior, gradient, point


def _callable_term(
    model: Model, value_vars: list[TensorVariable] | None, callables: Callables
) -> Term:
    log_density, sampler, observed, params, gradient, transition = callables
    if log_density is None or observed is None:
        raise TypeError(
            f"{'observed' if log_density else 'log_density'} is missing. The callable form needs "
            "log_density, sampler and observed; with a distribution such as px.Ising in the model, "
            "give none of them."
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
    family = family_of(len(tensors), log_density, sampler, transition, gradient)
    family.dtype = type_of(observed)
    return Term("observed", family, tensors, observed, is_in_model=False)


def read_settings(
    posterior: Posterior,
    proposal: Callable[..., Any] | None,
    bridges: int | None,
    updates_per_draw: int | None,
    on_failure: str,
    keeps_weight: bool,
) -> Settings:
    """Check the options, and rule out bridges and trajectories that would be wrong or useless."""
    if on_failure not in ("flag", "raise"):
        raise ValueError(f"on_failure must be 'flag' or 'raise', not {on_failure!r}.")
    if proposal is not None:
        require_callable(proposal, "proposal")
    bridges = _optional_count(bridges, "bridges", least=0)
    if bridges and (integers := posterior.integer_params()):
        raise ValueError(
            f"bridges={bridges} would hand the callables values between those of the integer "
            f"parameter {integers[0]}. Use bridges=0, or cast it to float if that is safe."
        )
    terms = [posterior.terms[k] for k in posterior.normalised]
    if bridges is None and posterior.integer_params():
        bridges = 0
    allows_trajectories = not keeps_weight and bridges != 0
    # A fresh exact draw does more for an exchange in a move of its own than in a bridge.
    is_given = any(isinstance(term.approximate, int) for term in terms)
    allows_bridges = not is_given and (keeps_weight or any(t.has_transition for t in terms))
    updates = _optional_count(updates_per_draw, "updates_per_draw")
    return Settings(proposal, bridges, updates, keeps_weight, allows_trajectories, allows_bridges)


def _optional_count(value: object, name: str, least: int = 1) -> int | None:
    return None if value is None else read_count(value, name, least)


def check_auxiliary_density(
    model: Model, posterior: Posterior, density: Callable[..., float]
) -> None:
    model, terms = pm.modelcontext(model), posterior.terms
    if len(terms) > 1:
        raise ValueError(
            f"auxiliary_density serves one term, but vars reaches {[t.name for t in terms]}. "
            "Use theta_hat, or ExchangeStep."
        )
    if outside := [v for v in inputs_of(model, terms[0].params) if v not in posterior.vars]:
        raise ValueError(
            "auxiliary_density cannot be refreshed when another step moves a parameter, and "
            f"{[model.values_to_rvs[v].name for v in outside]} is outside vars. Add it to "
            "vars, or use theta_hat."
        )
    point = model.initial_point(random_seed=0)
    if (natural := posterior.natural_params(point)) is not None:
        value = trial_call("auxiliary_density", density, terms[0].data(point), *natural[0])
        if np.ndim(value) != 0 or not value < np.inf:
            raise ValueError(
                f"auxiliary_density returned {value!r}. It must return one number: the "
                "normalised log density of a whole data set."
            )
