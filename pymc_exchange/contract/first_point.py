"""Checks of the starting point, and trial calls of the user's functions, before sampling."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, graph_inputs

from pymc_exchange.data.inputs import first_index
from pymc_exchange.families.base import Params
from pymc_exchange.families.custom.callables import (
    CallableFamily,
    DifferentiableFamily,
    gradient_problem,
    trial_call,
)
from pymc_exchange.posterior.compiled import Target
from pymc_exchange.posterior.terms import Point, Term

_INITVALS, _COVARIATE = "Give initvals", "A covariate"


def start_problem(target: Target, point: Point) -> str | None:
    """Say why a chain cannot start at this point, if it cannot. Bad data or shapes raise."""
    if (
        (problem := _problem(target, point)) is None
        or _INITVALS in problem
        or _COVARIATE in problem
    ):
        return problem
    is_whole = all(term.unknown is None for term in target.terms) and not target.has_other_parents
    if is_whole and all(_problem(target, there) == problem for there in _nearby(target, point)):
        return problem
    return f"{problem} That is at {_describe(target, point)}. {_INITVALS} if others would do."


def _problem(target: Target, point: Point) -> str | None:
    all_params = target.natural_params(point)
    if all_params is None:
        if not np.isnan(target.flatten(point)).any() and (found := bad_covariate([target.prior])):
            return found
        return (
            f"The {_describe(target, point)} are outside the prior's support, or give another "
            f"variable zero density. {_INITVALS} inside it."
        )
    for term, natural in zip(target.terms, all_params, strict=True):
        family, data = term.family, term.data(point)
        params, _ = family.read_params(natural, family.size_of(data))
        if problem := family.domain_problem(params):
            problem = bad_parameter(term, natural) or problem
            return f"The parameters do not suit {term.name!r}. {problem}"
        if isinstance(family, CallableFamily):
            family.try_log_density(data, params, "the observed data")
        if family.log_f(data, params) == -np.inf:
            return f"The data of {term.name!r} is impossible. {family.why_impossible(data, params)}"
    return None


def _describe(target: Target, point: Point) -> str:
    with np.printoptions(precision=4, threshold=8):
        return "starting values " + ", ".join(f"{name} = {point[name]}" for name in target.names)


def _nearby(target: Target, point: Point) -> Iterator[Point]:
    """Yield other starts in the prior's support, to see whether a problem goes away."""
    for name in target.names:
        for change in (1, -1):
            z = target.flatten({**point, name: point[name] + change})
            for index, states in target.discrete.items():
                z[index] = z[index] if states is None else np.clip(z[index], states[0], states[-1])
            if target.natural_params(there := {**point, **target.values(z)}) is not None:
                yield there


def bad_parameter(term: Term, natural: Params) -> str | None:
    """Name the covariate that makes a parameter missing or infinite, where that counts."""
    for k, (tensor, value) in enumerate(zip(term.params, natural, strict=True)):
        counted = term.family.counted(np.shape(value), k)
        is_bad = ~np.isfinite(value) & (True if counted is None else counted)
        if is_bad.any() and (problem := bad_covariate([tensor], counted)):
            return problem
    return None


def bad_covariate(tensors: list[Any], counted: np.ndarray | None = None) -> str | None:
    """Name an array among the tensors' constants and data that has a missing or infinite value.

    In an array of the shape of `counted`, only those entries are looked at.
    """
    roots = [root for root in graph_inputs(tensors) if isinstance(root, Constant | SharedVariable)]
    for kind, is_bad in (("missing", np.isnan), ("infinite", np.isinf)):
        for root in roots:
            values = np.asarray(root.data if isinstance(root, Constant) else root.get_value())
            if counted is not None and values.shape == counted.shape:
                values = np.where(counted, values, 0)
            if values.dtype.kind == "f" and values.size > 1 and (bad := is_bad(values)).any():
                return (
                    f"{_COVARIATE}{f', {root.name!r},' if root.name else ''} of shape {bad.shape} "
                    f"has {kind} data: {bad.sum()} of its values, the first "
                    f"{str(values[bad][0]).replace('nan', 'NaN')} at index {first_index(bad)}. "
                    "Fill them in, or give the covariate a distribution with observed=, so that "
                    "PyMC imputes its missing values."
                )
    return None


def try_callables(target: Target, point: Point, proposal: Callable[..., Any] | None) -> None:
    """Call the user's functions at a valid start."""
    for term, params in zip(target.terms, target.natural_params(point) or [], strict=True):
        if isinstance(term.family, CallableFamily):
            term.family.try_out(term.data(point), params, uses_sampler=not term.approximate)
        if isinstance(term.family, DifferentiableFamily):
            callables = term.family.user_log_density, term.family.user_gradient
            if problem := gradient_problem(*callables, term.data(point), params):
                logging.getLogger("pymc_exchange").warning("%s It is not used.", problem)
                target.force = None
        if term.transition is not None:
            term.transition.try_out(term.data(point), params, uses_sampler=False)
    if proposal is not None:
        _try_proposal(proposal, target.flatten(point), list(target.discrete))


def _try_proposal(proposal: Callable[..., Any], z: np.ndarray, discrete: list[int]) -> None:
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
