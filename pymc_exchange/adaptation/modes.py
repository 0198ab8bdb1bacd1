"""Looking for the other modes of a curved exponential family, such as the centred autologistic.

A log likelihood is concave in the natural parameters. It can have several modes only where the
model confines those to a curved surface, so no other model pays for this search. The
pseudo-likelihood finds the modes cheaply, but may rank them wrongly, so the likelihood weighs them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import scipy.optimize

from pymc_exchange.adaptation.metric import MetricEstimate
from pymc_exchange.adaptation.short_moves import ShortMoveTuner
from pymc_exchange.adaptation.tuner import Settings, Tuner
from pymc_exchange.adaptation.warm_up import TUNING_BUDGET, rough_walk
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.terms import Term
from pymc_exchange.proposals.base import Metric
from pymc_exchange.types import Array, Data, Generator, Params

#: The most parameters for which there is a search, its starts, and the most modes that it weighs.
_MOST_PARAMETERS, _STARTS, _MOST_MODES = 20, 32, 4
#: A start lies this many sds away, times the root of the data's size, taken as at least the third.
_NEAREST, _FURTHEST, _LEAST_SIZE = 0.2, 4.0, 400
#: A surface is flat if it leaves its plane by less than this share, at about so many entries.
_FLAT, _ENTRIES = 1e-4, 1000
#: A mode reaches this many sds beyond its typical draw.
_REACH = 3.0
#: The exchange moves in each dimension that measure a mode, and those between imputations.
_MOVES, _BETWEEN_IMPUTATIONS = 150, 10
#: The points on the line between two modes, and the transitions in an approximate draw.
_POINTS, _TRANSITIONS = 100, 30
#: Log weights are good to about 2, so a mode is ruled out only if it is this far below the best.
_NEGLIGIBLE = 6.0


class Mode(NamedTuple):
    """The posterior around one mode."""

    centre: State
    metric: Metric

    def holds(self, z: Array) -> bool:
        return _are_near(self.metric, z, self.centre.z)


def choose_mode(
    rng: Generator, chain: Chain, tuner: Tuner, start: State, found: State
) -> tuple[State, list[Metric]]:
    """Return where to go on from, given the state that warm-up `found`, and other heavy modes.

    Chains choose at random among modes of like weight, so that they show them by disagreeing. One
    whose `start` was inside a mode stays there. The tuner gets the chosen mode's metric.
    """
    posterior, first = chain.posterior, Mode(found, tuner.estimate.metric)
    peaks = _peaks(rng, posterior, first) if _is_curved(posterior, first) else []
    if len(peaks) < 2:
        return found, []
    modes: list[Mode] = []
    for peak in peaks:
        mode = _measure(rng, chain, tuner.settings, Mode(peak, first.metric))
        if not any(old.holds(mode.centre.z) or mode.holds(old.centre.z) for old in modes):
            modes.append(mode)
    log_weights = np.array([_log_weight(rng, chain, m, modes[0]) for m in modes])
    heavy = np.flatnonzero(log_weights > np.nanmax(log_weights) - _NEGLIGIBLE)
    chosen = next((k for k, m in enumerate(modes) if m.holds(start.z)), rng.choice(heavy))
    state = posterior.evaluate(modes[chosen].centre.z, start.given) or found
    tuner.estimate = MetricEstimate(modes[chosen].metric)
    return state, [modes[k].metric for k in heavy if k != chosen]


def unvisited(modes: list[Metric], z: Array) -> list[Metric]:
    """Return the modes in which z does not lie."""
    return [metric for metric in modes if not _are_near(metric, z, metric.mean)]


def _are_near(metric: Metric, a: Array, b: Array) -> bool:
    return bool(np.linalg.norm(metric.inverse @ (a - b)) < math.sqrt(len(a)) + _REACH)


def _is_curved(posterior: Posterior, mode: Mode) -> bool:
    """Return whether the natural parameters span more dimensions than the step's variables have."""
    d = posterior.layout.dimension
    if d > _MOST_PARAMETERS or posterior.layout.discrete or posterior.hidden_size:
        return False
    naturals = [t.family.natural for t in posterior.terms if t.family.natural and t.has_transition]
    if len(naturals) < len(posterior.terms):
        return False
    if posterior.log_pseudo_posterior(mode.centre) is None:
        return False

    def natural(state: State) -> Array:
        etas = [of(params) for of, params in zip(naturals, state.params, strict=True)]
        entries = [np.ravel(eta) for own in etas for eta in own]
        return np.concatenate([flat[:: 1 + len(flat) // _ENTRIES] for flat in entries])

    here = natural(mode.centre)
    if len(here) <= d:
        return False
    starts = _far_starts(np.random.default_rng(0), posterior, mode, np.full(d + 2, _NEAREST))
    changes = np.nan_to_num([natural(state) - here for state in starts], posinf=0, neginf=0)
    spreads = np.linalg.svd(changes / (np.abs(changes).max(axis=0) + _FLAT), compute_uv=False)
    return bool(spreads[d] > _FLAT * spreads[0])


def _far_starts(
    rng: Generator, posterior: Posterior, mode: Mode, distances: Array
) -> Iterator[State]:
    """Yield a state at each distance. At 1, the model has changed much at a typical site."""
    centre = mode.centre
    scale = math.sqrt(max(sum(map(np.size, centre.data)), _LEAST_SIZE))
    for distance in scale * distances:
        direction = rng.standard_normal(len(centre.z))
        step = mode.metric.basis @ direction / np.linalg.norm(direction)
        sizes = distance / 2.0 ** np.arange(8)
        states = (posterior.evaluate(centre.z + size * step, centre.given) for size in sizes)
        yield next(filter(None, states), centre)


def _peaks(rng: Generator, posterior: Posterior, mode: Mode) -> list[State]:
    """Return the pseudo-posterior's peak in this mode, and the highest of its others."""
    centre, metric = mode

    def state_at(u: Array) -> State | None:
        return posterior.evaluate(centre.z + metric.basis @ u, centre.given)

    def depth(u: Array) -> float:
        state = state_at(u)
        height = posterior.log_pseudo_posterior(state) if state else None
        return 1e100 if height is None else -height

    def climb(start: State) -> scipy.optimize.OptimizeResult:
        u = metric.inverse @ (start.z - centre.z)
        options = {"eps": 1e-3, "gtol": 0.02, "ftol": 0, "maxiter": 200}
        return scipy.optimize.minimize(depth, u, method="L-BFGS-B", options=options)

    distances = np.geomspace(_NEAREST, _FURTHEST, _STARTS)
    others = map(climb, _far_starts(rng, posterior, mode, distances))
    peaks: list[State] = []
    for end in [climb(centre), *sorted(others, key=lambda end: end.fun)]:
        state = state_at(end.x)
        if state and not any(_are_near(metric, state.z, peak.z) for peak in peaks):
            peaks.append(state)
    return peaks[:_MOST_MODES]


def _measure(rng: Generator, chain: Chain, settings: Settings, guess: Mode) -> Mode:
    """Find the true posterior's mean and covariance near a peak, by a random walk of exchanges.

    Once an exact draw has failed, the rest are approximate.
    """
    posterior, is_in_reach = chain.posterior, True
    chain.budget_share = TUNING_BUDGET

    def draw(k: int, y: Data, params: Params) -> Data:
        nonlocal is_in_reach
        if is_in_reach:
            try:
                return chain.simulators[k].draw(rng, params, y)
            except ExactSamplingError:
                is_in_reach = False
        return chain.simulators[k].transition.run(rng, y, params, _TRANSITIONS)

    def log_ratio(old: State, new: State) -> float:
        total = new.log_density - old.log_density
        for k in posterior.normalised:
            w = draw(k, new.data[k], new.params[k])
            total += posterior.terms[k].family.log_ratio(w, new.params[k], old.params[k])
        return total

    state = guess.centre
    tuner = ShortMoveTuner(settings, posterior, MetricEstimate(guess.metric._replace(mean=state.z)))
    for move in range(_MOVES * len(state.z)):
        if move % _BETWEEN_IMPUTATIONS == 0:
            parts = zip(posterior.terms, state.data, state.params, strict=True)
            data = tuple(_impute(rng, *part) for part in parts)
            given = state.given._replace(data=data, summaries=None)
            state = posterior.evaluate(state.z, given) or state
        state = rough_walk(rng, chain, tuner, state, log_ratio)
    metric = tuner.estimate.metric
    return Mode(posterior.evaluate(metric.mean, state.given) or state, metric)


def _log_weight(rng: Generator, chain: Chain, mode: Mode, reference: Mode) -> float:
    """Return Laplace's estimate of a mode's log mass, less the log likelihood at the reference."""
    total = mode.centre.log_prior + np.linalg.slogdet(mode.metric.basis)[1]
    for k in () if mode is reference else chain.posterior.normalised:
        y, ends = mode.centre.data[k], (reference.centre.params[k], mode.centre.params[k])
        # A run lags behind its parameters, which cancels between the two directions.
        total += _log_likelihood_ratio(rng, chain, k, y, *ends) / 2
        total -= _log_likelihood_ratio(rng, chain, k, y, *ends[::-1]) / 2
    return float(total)


def _log_likelihood_ratio(
    rng: Generator, chain: Chain, k: int, y: Data, start: Params, end: Params
) -> float:
    """Estimate log p(y given end) - log p(y given start), by path sampling along the line."""

    def at(point: float) -> Params:
        return tuple(a + (b - a) * point / _POINTS for a, b in zip(start, end, strict=True))

    term, transition = chain.posterior.terms[k], chain.simulators[k].transition
    total, x = 0.0, y
    for point in range(_POINTS):
        before, middle, after = at(point), at(point + 0.5), at(point + 1)
        x, y = transition.run(rng, x, middle, _TRANSITIONS), _impute(rng, term, y, middle)
        total += term.family.log_ratio(y, before, after) - term.family.log_ratio(x, before, after)
    return total


def _impute(rng: Generator, term: Term, y: Data, params: Params) -> Data:
    """Return the data, with any missing cells updated as `FieldStep` would."""
    if term.mask is None or term.states is None:
        return y
    cells = np.flatnonzero(term.mask)
    no_likelihood = np.zeros((len(term.states), len(cells)))
    return cast(PairwiseField, term.family).resample(rng, y, params, no_likelihood, cells)
