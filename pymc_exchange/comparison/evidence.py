"""The marginal likelihood, by importance sampling with unbiased random weights."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model
from pymc.util import RandomSeed

from pymc_exchange.comparison.draws import points_of
from pymc_exchange.comparison.estimates import Bar, Estimate, LogMean, refine
from pymc_exchange.comparison.importance import ImportanceDensity
from pymc_exchange.comparison.normalisers import Normaliser
from pymc_exchange.comparison.priors import angles, refuse_unnormalised, support_test
from pymc_exchange.comparison.provenance import other_data, refuse_foreign_draws
from pymc_exchange.data.inputs import read_scalar
from pymc_exchange.data.traces import posterior_for, statistics, was_approximate
from pymc_exchange.errors import warn
from pymc_exchange.families import forgetting
from pymc_exchange.families.effort import Effort
from pymc_exchange.posterior.compiled import Posterior, State, compile_posterior
from pymc_exchange.posterior.terms import add_up, constant_factors, evaluate_once, find_terms
from pymc_exchange.types import Array, Generator, Trace

#: The posterior draws that the importance density is fitted to, and that try out the bridges.
_FEWEST_DRAWS, _MOST_DRAWS, _TRIAL_DRAWS = 20, 8000, 32
#: The share of the budget that one trial of the bridges may take.
_TRIAL_SHARE = 0.1
#: A far draw is always weighed if it may have this share of a typical weight.
_SLIGHT = 1e-3
#: Pareto k is noisy, so above this the samples are doubled, this many times at most.
_WORST_K, _DOUBLINGS = 0.7, 3


@dataclass(frozen=True)
class Evidence:
    """What `evidence` found.

    Attributes
    ----------
    log_evidence : float
        The natural log of p(data), with every parameter integrated over its prior.
    standard_error : float
        Its Monte Carlo standard error.
    pareto_k : float
        The tail shape of the importance weights. Above 0.7, neither figure can be trusted.
        It is minus infinity if the weights are too even to have a tail.

    Examples
    --------
    Two of them give a Bayes factor:

    >>> import numpy as np, pymc_exchange as px
    >>> first, second = px.Evidence(-10.0, 0.05, 0.2), px.Evidence(-13.0, 0.05, 0.3)
    >>> print(f"{np.exp(first.log_evidence - second.log_evidence):.0f}")
    20
    """

    log_evidence: float
    standard_error: float
    pareto_k: float

    def __str__(self) -> str:
        return f"log evidence {self.log_evidence:.2f} (standard error {self.standard_error:.2f})"


def evidence(
    idata: Trace,
    model: Model | None = None,
    *,
    known: dict[str, tuple[Any, float]] | None = None,
    random_seed: RandomSeed = None,
    tolerance: float = 0.05,
    max_seconds: float = 300.0,
    progressbar: bool = True,
) -> Evidence:
    r"""Estimate a model's log marginal likelihood, with a standard error.

    .. math:: p(y) = \frac{1}{Z(c)} E_q \left[ \frac{p(\theta) f(y; \theta)}{q(\theta)}
        \frac{Z(c)}{Z(\theta)} \right]

    Here q is fitted to the trace, and c is its centre. A short bridge estimates each ratio without
    bias, and long bridges give Z(c). The model need have no intractable term. Its priors must be
    proper, and it may have no hidden field and no ``Potential``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` returned.
    model : pymc.Model, optional
        By default the model in context.
    known : dict, optional
        For each `Intractable` variable's name, ``(params, log_z)``: a tuple of parameters, and the
        log of the sum or integral of f over all data sets there; with a signature, over one
        observation.
    random_seed : int or numpy.random.Generator, optional
        Repeats the result, unless time runs short.
    tolerance : float
        The standard error at which to stop.
    max_seconds : float
        The time after which to stop anyway, with a warning.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    Evidence

    Examples
    --------
    One Poisson count of 0 under an Exponential prior has the probability 1/2:

    >>> import numpy as np, pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     y = px.COMPoisson("y", pm.Exponential("mu", 1), 1.0, observed=[0])
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     found = px.evidence(idata, tolerance=0.01, random_seed=1, progressbar=False)
    >>> print(f"{np.exp(found.log_evidence):.1f}")
    0.5
    """
    for name, value in (("tolerance", tolerance), ("max_seconds", max_seconds)):
        if not read_scalar(value, name) > 0:
            raise ValueError(f"{name} must be positive, not {value}.")
    model, rng, known = pm.modelcontext(model), np.random.default_rng(random_seed), known or {}
    posterior, draws = _read_posterior(model, posterior_for(idata, "evidence"), known)
    if others := other_data(idata, model):
        raise ValueError(
            f"The model's {others} is not what the trace was fitted to. Give the model that was "
            "sampled as model=, with the same data."
        )
    refuse_foreign_draws(idata, model)
    with np.errstate(all="ignore"), Bar(tolerance, progressbar) as bar:
        deadline, trial = time.monotonic() + max_seconds, _TRIAL_SHARE * max_seconds
        q, effort = ImportanceDensity(rng, draws, posterior.layout.discrete), Effort()
        chosen = int(np.max(statistics(idata).get("exchange_transitions", 0))) or forgetting.MOST
        states = [
            _state(posterior.condition(posterior.layout.split(z)))
            for z in rng.choice(draws, _TRIAL_DRAWS)
        ]
        centre = posterior.evaluate(q.centre, states[0].given) or states[0]

        # The factors that need no sampling, and then an estimate of each of the others.
        exact = float(
            evaluate_once(model, add_up(constant_factors(model)), posterior.layout.split(centre.z))
        )
        normalisers, parts = [], []
        for k, term in enumerate(posterior.terms):
            y, params, given = centre.data[k], centre.params[k], known.get(term.name)
            simulator = term.simulator(y, effort)
            if term.approximate == "auto":
                simulator.approximate = chosen
            normalisers.append(Normaliser(rng, term, simulator, y, params, given))
        for k, normaliser in enumerate(normalisers):
            normaliser.tune([state.params[k] for state in states], trial)
            exact -= normaliser.known[1]
            parts.append(normaliser.long_bridge(trial))
        weights = LogMean(
            _log_weights(rng, posterior, q, normalisers, angles(model), centre), effort
        )
        estimates: list[Estimate] = [weights, *filter(None, parts)]
        if is_allowed := support_test(model, rng):
            kept = (0.0 if is_allowed() else -np.inf for _ in itertools.count())
            estimates.append(LogMean(kept, effort, sign=-1))
        value, error = refine(estimates, tolerance, deadline, bar)
        for _ in range(_DOUBLINGS):
            if weights.pareto_k() > _WORST_K:
                weights.extend(len(weights.samples), deadline)
                value, error = refine(estimates, tolerance, deadline, bar)
        result = Evidence(float(exact + value), error, weights.pareto_k())
    is_exact = not (was_approximate(idata) or any(term.approximate for term in posterior.terms))
    _warn_of_doubts(result, tolerance, max_seconds, is_exact)
    return result


def _log_weights(
    rng: Generator,
    posterior: Posterior,
    q: ImportanceDensity,
    terms: list[Normaliser],
    wrapped: list[str],
    centre: State,
) -> Iterator[float]:
    """Yield the log of p(theta) f(y; theta) Z(c) / Z(theta) / q(theta), at draws from q.

    Far from the posterior an exact draw may be out of reach, and is seldom worth making. It is made
    with a probability that follows a guess at the weight, and the weight is divided by that
    probability, which keeps its mean.
    """
    typical = centre.log_density - q.log_peak
    while True:
        for z, log_q, is_far in zip(*q.draw(rng, 200), strict=True):
            state = posterior.evaluate(z, centre.given)
            if state is None or any(
                (abs(posterior.layout.split(z)[name]) > np.pi).any() for name in wrapped
            ):
                yield -np.inf
                continue
            log_w, pairs = state.log_density - log_q, list(zip(terms, state.params, strict=True))
            if is_far:
                guess = log_w + sum(term.rough_log_ratio(theta) for term, theta in pairs)
                log_chance = min(0.0, guess - typical - math.log(_SLIGHT))
                log_w = log_w - log_chance if -rng.exponential() < log_chance else -np.inf
            if log_w > -np.inf:
                log_w += sum(term.log_ratio(theta) for term, theta in pairs)
            yield log_w


def _read_posterior(model: Model, trace: xr.Dataset, known: Any) -> tuple[Posterior, Array]:
    """Return the joint density of all the free variables, and their draws as flat vectors."""
    points, terms = list(points_of(model, trace, _MOST_DRAWS)), find_terms(model)
    own = [term.name for term in terms if term.family.user_functions]
    if gappy := [term.name for term in terms if term.name in own and term.mask is not None]:
        raise ValueError(
            f"evidence cannot sum over the missing observations beside {gappy}. They add nothing "
            "to it, so fit the model without them."
        )
    if not isinstance(known, dict) or not set(known) <= set(own):
        raise ValueError(
            f"known is {known!r}. It must be a dict for the model's Intractable variables, {own}."
        )
    refuse_unnormalised(model, points[0])
    posterior = compile_posterior(model, model.value_vars, terms, points[0])
    if integers := posterior.integer_params():
        raise ValueError(
            f"evidence would hand the callables values between those of the integer parameter "
            f"{integers[0]}. Cast it to float if that is safe, or fix it at each value in turn."
        )
    draws = np.array([posterior.layout.flatten(point) for point in points])
    draws = draws[np.isfinite(draws).all(axis=1)]  # A draw may have been rounded onto its bound.
    if len(draws) < _FEWEST_DRAWS:
        raise ValueError(f"evidence needs {_FEWEST_DRAWS} draws or more, and has {len(draws)}.")
    is_still = np.zeros(posterior.layout.dimension)
    is_still[posterior.layout.continuous] = (
        np.ptp(draws[:, posterior.layout.continuous], axis=0) == 0
    )
    if names := [
        name for name, entries in posterior.layout.split(is_still).items() if entries.any()
    ]:
        raise ValueError(f"{names} never moved in the trace. Run pymc_exchange.diagnose on it.")
    return posterior, draws


def _state(state: State | None) -> State:
    if state is None:
        raise ValueError(
            "The model gives zero density to some of the trace's draws. Give the model that was "
            "sampled as model=, with the same data."
        )
    return state


def _warn_of_doubts(result: Evidence, tolerance: float, seconds: float, is_exact: bool) -> None:
    if not result.pareto_k <= _WORST_K:
        warn(
            f"The importance weights have a Pareto k of {result.pareto_k:.2f}, above {_WORST_K}, "
            "so the log evidence is probably too low, by more than its standard error. Check that "
            "the trace has converged and is of this model, take more draws, write random effects "
            "in non-centred form, or compare the models by LOO."
        )
    if not result.standard_error <= tolerance:
        warn(
            f"evidence stopped at max_seconds={seconds:g} with a standard error of "
            f"{result.standard_error:.3g}, above {tolerance:g}. Raise max_seconds."
        )
    if not is_exact:
        warn(
            "The evidence rests on approximate draws, and its standard error leaves out their "
            "bias. Double approximate= and compare."
        )
