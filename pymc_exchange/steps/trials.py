"""Checks of the starting point, and trial calls of the user's functions, before sampling."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_exchange.families.callables import CallableFamily, trial_call
from pymc_exchange.model.target import Target
from pymc_exchange.model.terms import Point


def start_problem(target: Target, point: Point) -> str | None:
    """Say why a chain cannot start at this point, if it cannot. Bad data or shapes raise."""
    start = ", ".join(f"{name} = {np.round(point[name], 4)}" for name in target.names)
    all_params = target.natural_params(point)
    if all_params is None:
        return (
            f"The starting values {start} are outside the prior's support, or give another "
            "variable zero density. Give initvals inside it."
        )
    for term, natural in zip(target.terms, all_params, strict=True):
        family = term.family
        params, _ = family.read_params(natural, family.size_of(term.data(point)))
        if problem := family.domain_problem(params):
            return (
                f"The starting values {start} do not suit {term.name!r}. {problem} Give initvals."
            )
    return None


def try_callables(
    target: Target,
    point: Point,
    uses_sampler: bool,
    transition: Callable[..., Any] | None,
    proposal: Callable[..., Any] | None,
) -> None:
    """Call the user's functions at a valid start. `transition` replaces the terms' own."""
    for term, params in zip(target.terms, target.natural_params(point) or [], strict=True):
        if isinstance(term.family, CallableFamily):
            term.family.try_out(term.data(point), params, uses_sampler)
        if transition is not None:
            trial = CallableFamily(term.family.log_density, None, transition)
            trial.try_out(term.data(point), params, uses_sampler=False)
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
