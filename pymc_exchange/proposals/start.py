"""Finding where to start. Tuning draws are thrown away, so any means will do."""

import math

import numpy as np
from numpy.random import Generator

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals import laplace
from pymc_exchange.proposals.fit import Fit
from pymc_exchange.proposals.many import warm_up
from pymc_exchange.proposals.tuner import FitTuner, Settings, Tuner

#: The curvature takes a number of evaluations that is quadratic in the number of parameters.
_MOST_PARAMETERS = 300
#: Tuning strays far, so its draws get only this share of their budget.
_TUNING_BUDGET = 1 / 16
#: A failure is dear, so a stranded chain tries few draws, and makes many moves a dimension between.
_TRIES, _MOVES_BETWEEN = 12, 20
#: The transitions that stand in for each of its exact draws, and the range of its log steps.
_STAND_IN, _LOG_STEPS = 30, (-5.0, 1.5)


def begin(
    rng: Generator, target: Target, settings: Settings, state: State, effort: Effort, tune: bool
) -> tuple[Tuner, State]:
    """Return a chain's tuner and its first state. Without tuning, that is the state given."""
    if tune and target.force and (found := warm_up(rng, target, settings, state, effort)):
        tuner, state = found
        drawn = [k for k in target.normalised if k not in tuner.computed]
        return tuner, _within_reach(rng, target, drawn, state, effort)
    fit = _fit_pseudo_posterior(target, state)
    if tune:
        state = _within_reach(
            rng, target, target.normalised, _jump(rng, target, state, fit), effort
        )
    return FitTuner(target, settings, state.z, fit), state


def _fit_pseudo_posterior(target: Target, state: State) -> Fit | None:
    """Return a Gaussian approximation for the continuous entries of z, if there is one.

    There is none for a family without a pseudo-likelihood, or for a field that is mostly unknown,
    whose starting value says nothing.
    """
    where = target.continuous

    def log_density(values: np.ndarray) -> float:
        z = state.z.copy()
        z[where] = values
        there = target.evaluate(z)
        return -np.inf if there is None else target.log_pseudo_posterior(there)

    is_useful = 0 < len(where) <= _MOST_PARAMETERS and not target.is_mostly_hidden
    if not is_useful or log_density(state.z[where]) == -np.inf:
        return None
    found = laplace.approximate(log_density, state.z[where])
    # It is often off by a standard deviation or more, and so is worth few draws.
    return found and Fit(where, *found, weight=2.0 * len(where), has_mean=True)


def _jump(rng: Generator, target: Target, state: State, fit: Fit | None) -> State:
    """Return a draw from the fit, if there is one."""
    if fit is None:
        return state
    z = state.z.copy()
    z[fit.where] = fit.mean + fit.basis @ rng.standard_normal(fit.dimension)
    return target.evaluate(z) or state


def _within_reach(
    rng: Generator, target: Target, drawn: list[int], state: State, effort: Effort
) -> State:
    """Return a state at which exact draws succeed, and set the budget that tuning will need."""
    for budget_share in [_TUNING_BUDGET] * _TRIES + [1.0]:
        effort.budget_share = budget_share
        try:
            for k in drawn:
                target.terms[k].draw(rng, state.params[k], state.data[k], effort)
            return state
        except ExactSamplingError as error:
            failure = error
        for _ in range(_MOVES_BETWEEN * len(target.continuous)):
            state = _wander(rng, target, state, effort)
    raise ExactSamplingError(f"Exact draws keep failing wherever this chain starts. {failure}")


def _wander(rng: Generator, target: Target, old: State, effort: Effort) -> State:
    """Make an approximate exchange move. A term without a transition is left out of it."""
    z = old.z.copy()
    z[rng.choice(target.continuous)] += math.exp(rng.uniform(*_LOG_STEPS)) * rng.normal()
    if (new := target.evaluate(z)) is None:
        return old
    log_a = new.log_prior - old.log_prior
    for term, y, theta, theta_new in zip(
        target.terms, new.data, old.params, new.params, strict=True
    ):
        if term.has_transition:
            w = term.run(rng, y, theta_new, _STAND_IN, effort)
            log_a += term.family.log_ratio(y, theta, theta_new)
            log_a -= term.family.log_ratio(w, theta, theta_new)
    return new if -rng.standard_exponential() < log_a else old
