"""Newton's method, from independent sites to the posterior, where trials can estimate log Z."""

import numpy as np

from pymc_exchange.adaptation.curvature import Curvature, metric_of, trials_of
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Metric
from pymc_exchange.types import Array, Generator

#: The ratio of log pseudo-likelihoods that is clearly worse.
_WORSE = 1.1
#: The most steps, and the most times that one is halved.
_STEPS, _HALVINGS = 40, 16
#: The trials for each replicate in a step's gradient.
_SWEEPS = 8
#: A step may seem to lose this much log density for each entry, since that is only estimated.
_SLACK = 0.02
#: The share of the way out to a typical draw that the chain is thrown, at most.
_SCATTER = 0.8


def predicts_worse_than_zeros(posterior: Posterior, state: State) -> bool:
    """Return whether the parameters predict some term's data clearly worse than zeros do."""
    for k in posterior.normalised:
        if score := posterior.terms[k].family.log_pseudo_likelihood:
            y, params = state.data[k], state.params[k]
            if not score(y, params) > _WORSE * score(y, tuple(0.0 * value for value in params)):
                return True
    return False


def halved(posterior: Posterior, state: State) -> State | None:
    """Return the state halfway to the origin, if the pseudo-posterior prefers it."""
    if (there := posterior.moved(state, -state.z[posterior.layout.continuous] / 2)) is None:
        return None
    after, before = (posterior.log_pseudo_posterior(s) or -np.inf for s in (there, state))
    return there if after > before + 1 else None


def climb(rng: Generator, curvature: Curvature, state: State) -> tuple[State, Metric | None]:
    """Step until the mode is within an sd in every direction, and return the last metric too.

    A hierarchy's mode is in the neck of its funnel, so entries that only the prior sees stay put.
    """
    chain, metric, height = curvature.chain, None, log_posterior(curvature.chain, state)
    slack = _SLACK * len(curvature.scales)
    for _ in range(_STEPS):
        if (precision := curvature.precision(rng, state, is_for_metric=False)) is None:
            break
        held = np.flatnonzero(~curvature.is_informed)
        own = precision[held, held]
        precision[held], precision[:, held] = 0.0, 0.0
        precision[held, held] = own
        metric = metric_of(chain.posterior, state, precision)
        gradient = chain.slopes(rng, state, frozenset(), _SWEEPS).gradient
        gradient[held] = 0.0
        whitened = metric.basis.T @ gradient
        there, reached = _line_search(chain, state, metric.basis @ whitened, height - slack)
        if there is None:
            break
        state, height = there, reached
        if np.abs(whitened).max() < 1:
            break
    return state, metric


def _line_search(
    chain: Chain, state: State, step: Array, least: float
) -> tuple[State | None, float]:
    """Halve a step until the log posterior passes `least`, and then for as long as it rises.

    A step that is only just no worse may have overshot to where there is no curvature.
    """
    best = None
    for halvings in range(_HALVINGS):
        there = chain.posterior.moved(state, step / 2**halvings)
        if there and (reached := log_posterior(chain, there)) > least:
            best, least = there, reached
        elif best:
            break
    return best, least


def scattered(rng: Generator, chain: Chain, metric: Metric, mode: State) -> State:
    """Return a state part of the way out to a typical draw.

    In many dimensions, every trajectory from the mode itself has a large error in its energy.
    """
    noise, height = _SCATTER * rng.standard_normal(len(metric.where)), log_posterior(chain, mode)
    for _ in range(_HALVINGS):
        there = chain.posterior.moved(mode, metric.basis @ noise)
        if there and log_posterior(chain, there) > height - noise @ noise:
            return there
        noise *= _SCATTER
    return mode


def log_posterior(chain: Chain, state: State) -> float:
    """Estimate the unnormalised log posterior, or give -inf where the trials cannot tell."""
    total = state.log_density
    for k, trials in trials_of(chain).items():
        if (log_z := trials.rough_log_z(state.params[k])) is None:
            return -np.inf
        total -= log_z
    return total
