"""Checks of the starting point, and trial calls of the user's functions, before sampling."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, graph_inputs
from pytensor.tensor import TensorVariable

from pymc_exchange.data.inputs import first_index, log_of_zero
from pymc_exchange.distributions.gaps import cells_outside
from pymc_exchange.families.custom.trials import (
    gradient_problem,
    trial_call,
    try_log_density,
    try_out,
)
from pymc_exchange.posterior.compiled import Posterior
from pymc_exchange.posterior.terms import Term
from pymc_exchange.types import Array, Params, Point


def start_problem(posterior: Posterior, point: Point) -> str | None:
    """Say why a chain cannot start at this point, if it cannot. Bad data or shapes raise."""
    if (all_params := posterior.natural_params(point)) is None:
        is_number = not np.isnan(posterior.layout.flatten(point)).any()
        return (bad_covariate([posterior.prior]) if is_number else None) or (
            f"The {_describe(posterior, point)} are outside the prior's support, or give another "
            "variable zero density. Give initvals inside it."
        )
    if (problem := _misfit(posterior, point, all_params)) is None:
        return None
    for term, natural in zip(posterior.terms, all_params, strict=True):
        if covariate := bad_parameter(term, natural):
            return f"The parameters do not suit {term.name!r}. {covariate}"
    is_whole = all(
        t.unknown is None and t.parents().isdisjoint(posterior.others) for t in posterior.terms
    )
    if is_whole and all(
        _misfit(posterior, *there) == problem for there in _nearby(posterior, point)
    ):
        return problem
    return f"{problem} That is at {_describe(posterior, point)}. Give initvals if others would do."


def _misfit(posterior: Posterior, point: Point, all_params: list[Params]) -> str | None:
    """Say which term's parameters or data are impossible, if any are."""
    for term, natural in zip(posterior.terms, all_params, strict=True):
        family, data = term.family, term.data(point)
        params = term.theta(natural, data)
        if problem := family.domain_problem(params):
            return f"The parameters do not suit {term.name!r}. {problem}"
        if family.user_functions:
            try_log_density(family.user_functions, data, params, "the observed data")
        if family.log_f(data, params) == -np.inf:
            reason = family.why_impossible(data, params) or f"The parameters start at {params}."
            return f"The data of {term.name!r} is impossible. {reason}"
    return None


def _describe(posterior: Posterior, point: Point) -> str:
    with np.printoptions(precision=4, threshold=8):
        return "starting values " + ", ".join(
            f"{name} = {point[name]}" for name in posterior.layout.names
        )


def _nearby(posterior: Posterior, point: Point) -> Iterator[tuple[Point, list[Params]]]:
    """Yield other starts in the prior's support, to see whether a problem goes away."""
    for name, change in itertools.product(posterior.layout.names, (1, -1)):
        z = posterior.layout.flatten({**point, name: point[name] + change})
        for index, states in posterior.layout.discrete.items():
            z[index] = z[index] if states is None else np.clip(z[index], states[0], states[-1])
        there = point | posterior.layout.split(z)
        if all_params := posterior.natural_params(there):
            yield there, all_params


def bad_parameter(term: Term, natural: Params) -> str | None:
    """Name the covariate that makes a parameter missing or infinite, where that counts."""
    for k, (tensor, value) in enumerate(zip(term.params, natural, strict=True)):
        counted = term.family.counted(np.shape(value), k)
        is_bad = ~np.isfinite(value) & (True if counted is None else counted)
        area = term.family.study_area(np.shape(value), k)
        if is_bad.any() and (problem := bad_covariate([tensor], counted, area)):
            return problem
    return None


def bad_covariate(tensors: list[TensorVariable], *areas: Array | None) -> str | None:
    """Name an array among the tensors' constants and data that has a missing or infinite value.

    In an array that is laid out over one of the `areas`, only the entries inside are looked at.
    """
    roots = [root for root in graph_inputs(tensors) if isinstance(root, Constant | SharedVariable)]
    for kind, is_bad in (("missing", np.isnan), ("infinite", np.isinf)):
        for root in roots:
            values = np.asarray(root.data if isinstance(root, Constant) else root.get_value())
            for area in areas:
                if area is not None and (outside := cells_outside(values.shape, area)) is not None:
                    values = np.where(outside, 0, values)
            if values.dtype.kind != "f" or values.size < 2:
                continue
            bad = is_bad(values)
            if bad.any():
                return (
                    f"A covariate{f', {root.name!r},' if root.name else ''} of shape {bad.shape} "
                    f"has {kind} data: {bad.sum()} of its values, the first "
                    f"{str(values[bad][0]).replace('nan', 'NaN')} at index {first_index(bad)}. "
                    "Fill them in, or give the covariate a distribution with observed=, so that "
                    f"PyMC imputes its missing values.{log_of_zero(values[bad])}"
                )
    return None


def try_callables(
    posterior: Posterior, point: Point, proposal: Callable[..., Any] | None
) -> str | None:
    """Call the user's functions at a valid start. Only a wrong gradient is returned, not raised."""
    problem = None
    for term, params in zip(posterior.terms, posterior.natural_params(point) or [], strict=True):
        if family := term.family.user_functions:
            try_out(family, term.data(point), params, uses_sampler=not term.approximate)
            problem = gradient_problem(family, term.data(point), params) or problem
        if term.transition is not None:
            try_out(term.transition, term.data(point), params, uses_sampler=False)
    if proposal is not None:
        _try_proposal(proposal, posterior.layout.flatten(point), list(posterior.layout.discrete))
    return problem


def _try_proposal(proposal: Callable[..., Any], z: Array, discrete: list[int]) -> None:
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
