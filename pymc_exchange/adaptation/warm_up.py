"""Finding where to start. Tuning draws are thrown away, so its moves need no exact draw."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_exchange.adaptation.computing import Computed, choose_computed
from pymc_exchange.adaptation.curvature import Curvature, adapt_trials, has_trials, metric_of
from pymc_exchange.adaptation.metric import MOST_DENSE, MetricEstimate
from pymc_exchange.adaptation.newton import (
    climb,
    halved,
    log_posterior,
    predicts_worse_than_zeros,
    scattered,
)
from pymc_exchange.adaptation.schedule import Kind
from pymc_exchange.adaptation.short_moves import ShortMoveTuner
from pymc_exchange.adaptation.switches import find_switches
from pymc_exchange.adaptation.trajectories import TrajectoryTuner
from pymc_exchange.adaptation.trials import TrialTuner
from pymc_exchange.adaptation.tuner import Move, Settings, Tuner
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.simulator import LEAST_SWEEPS
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Proposed
from pymc_exchange.types import Generator

#: The trajectories that lead from the start to the posterior, with a first metric.
_TRAJECTORIES = 150
#: Where curvature gives the metric, it is measured after every so many, up to the second number of
#: times. The metric is the mean of the third number of those.
_BETWEEN_FITS, _MOST_FITS, _AVERAGED = 3, 16, 4
#: Those trajectories stop after this many nominal nanoseconds, so that a slow fit is told of soon.
_MOST_COST = 8e9
#: They may also end this much lower in log density than the dimension explains.
_LEEWAY = 20.0
#: A gradient whose mean square is below this, in the metric's coordinates, is in the posterior.
_NEAR = 4.0
#: Walks go on until this many refits change no scale much, or for this many in each dimension.
_SETTLED, _MOST_MOVES = 3, 1000
#: Tuning strays far, so its draws get only this share of their budget.
TUNING_BUDGET = 1 / 16
#: A failure is dear, so a stranded chain tries few draws. Between them it makes a trajectory, or
#: so many short moves, for each dimension and at most.
_TRIES, _MOVES_BETWEEN, _MOST_BETWEEN = 12, 20, 200
#: The transitions that replace each of its exact draws.
_TRANSITIONS = 30

#: Returns a rough log acceptance ratio for a move from one state to another.
LogRatio = Callable[[State, State], float]


def warm_up(rng: Generator, chain: Chain, settings: Settings, state: State) -> tuple[Tuner, State]:
    """Return a tuner with a first metric, and a state near the posterior.

    With a gradient, each trajectory is accepted by its own guess at the energy. Otherwise a random
    walk follows the pseudo-posterior, if there is one. A hidden field's start says nothing, so it
    gets neither.
    """
    posterior, where = chain.posterior, chain.posterior.layout.continuous
    if chain.gradient and (found := _by_trajectories(rng, chain, settings, state)):
        leader, state = found
        if leader.should_give_up(chain):
            tuner = leader.hand_over(chain)
        else:
            return leader if settings.allows_trajectories else leader.hand_over(chain), state
    else:
        estimate = MetricEstimate.starting_at(where, state.z, np.ones(len(where)))
        tuner = ShortMoveTuner(settings, posterior, estimate)
    if not len(where) or posterior.hidden_size or posterior.log_pseudo_posterior(state) is None:
        return tuner, state
    for _ in range(_MOST_MOVES * len(where)):
        if tuner.estimate.settled >= _SETTLED:
            break
        state = rough_walk(rng, chain, tuner, state, partial(_pseudo_log_ratio, posterior))
    return tuner.restarted(posterior, tuner.estimate), state


def _pseudo_log_ratio(posterior: Posterior, old: State, new: State) -> float:
    after, before = map(posterior.log_pseudo_posterior, (new, old))
    return -np.inf if after is None or before is None else after - before


def _by_trajectories(
    rng: Generator, chain: Chain, settings: Settings, state: State
) -> tuple[TrajectoryTuner, State] | None:
    """Lead the chain to the posterior with every indicator on, unless the gradient is of no use."""
    posterior, where, z = chain.posterior, chain.posterior.layout.continuous, state.z.copy()
    z[where] += 1e-6 * rng.standard_normal(len(where))  # to part equal rows
    if switches := find_switches(rng, chain, state):
        z[switches.flags] = 1
    state = posterior.evaluate(z, state.given) or state
    has_curvature = has_trials(chain, state) and not posterior.hidden_size
    start = _by_curvature if has_curvature else _by_gradients
    if not (found := start(rng, chain, settings, state)):
        return None
    tuner, state = found
    if settings.bridges is not None:
        tuner.computed = tuner.computed._replace(ratios=frozenset())
    if switches and len(where) <= MOST_DENSE:
        tuner.add_flips(chain, switches, state)
    return tuner, state


def _first_estimate(
    rng: Generator, chain: Chain, state: State, computed: Computed, sweeps: int
) -> MetricEstimate | None:
    """Scale each entry by its gradient at the start, if that is finite."""
    gradient = chain.slopes(rng, state, computed.gradients, sweeps).gradient
    if not np.isfinite(gradient).all():
        return None
    scales = np.maximum(np.abs(gradient), 1.0) ** -0.5
    return MetricEstimate.starting_at(chain.posterior.layout.continuous, state.z, scales)


def _by_gradients(
    rng: Generator, chain: Chain, settings: Settings, state: State
) -> tuple[TrajectoryTuner, State] | None:
    """Run trajectories, and learn the metric from the gradients along them."""
    posterior = chain.posterior
    noise = TrajectoryTuner.first_noise_model(settings, len(posterior.layout.continuous))
    try:
        computed = choose_computed(rng, chain, state, noise.length)
        estimate = _first_estimate(rng, chain, state, computed, noise.length)
    except ExactSamplingError:
        return None
    if estimate is None:
        return None
    tuner = TrajectoryTuner(settings, posterior, estimate, noise, computed)
    if not posterior.hidden_size:
        for _ in range(_TRAJECTORIES):
            state = rough_trajectory(rng, chain, tuner, state)
    return tuner, state


def _by_curvature(
    rng: Generator, chain: Chain, settings: Settings, state: State
) -> tuple[TrajectoryTuner, State] | None:
    """Climb to the posterior by Newton's method, and take its mean curvature there for the metric.

    Parameters that predict the data badly have little curvature, so the chain first leaves those.
    """
    posterior = chain.posterior
    while nearer := halved(posterior, state):
        state = nearer
    if (estimate := _first_estimate(rng, chain, state, Computed(), LEAST_SWEEPS)) is None:
        return None
    tuner = TrialTuner(settings, posterior, estimate)
    for _ in range(_TRAJECTORIES):
        if not predicts_worse_than_zeros(posterior, state):
            break
        state = halved(posterior, state) or rough_trajectory(rng, chain, tuner, state)
    curvature = Curvature(chain, np.sqrt(estimate.metric.variances))
    state, metric = climb(rng, curvature, state)
    if metric:
        estimate.metric, state = metric, scattered(rng, chain, metric, state)
    state = _average_curvature(rng, curvature, tuner, state)
    if adapt_trials(chain, state):
        tuner.restart_step_size()
        # Where the curvature hardly varies, noisy gradients have nothing to add to it.
        estimate.is_final = not posterior.layout.discrete and curvature.times == 1
        tuner.computed = choose_computed(rng, chain, state, tuner.noise.length)
        return tuner, state
    noise = TrajectoryTuner.first_noise_model(settings, len(posterior.layout.continuous))
    computed = choose_computed(rng, chain, state, noise.length)
    return TrajectoryTuner(settings, posterior, estimate, noise, computed), state


def _average_curvature(
    rng: Generator, curvature: Curvature, tuner: TrialTuner, state: State
) -> State:
    """Alternate between a few trajectories, and estimating the posterior's precision.

    With that for its mass matrix, a trajectory is a Newton step that keeps out of a funnel. Once
    the chain has arrived, the estimates are averaged.
    """
    chain, estimate, total, count = curvature.chain, tuner.estimate, 0.0, 0
    estimate.forget()
    tuner.restart_step_size()
    estimate.due = _BETWEEN_FITS + 1  # Gradients refit the metric only if curvature cannot.
    most_cost = chain.effort.cost + _MOST_COST
    # A typical draw lies about half the dimension below the mode.
    lowest = log_posterior(chain, state) - len(estimate.metric.where) - _LEEWAY
    for _ in range(_MOST_FITS):
        if chain.effort.cost > most_cost:
            break
        tuner.measure_gradient(rng, chain, state)  # Much noise would heat the chain up.
        for _ in range(_BETWEEN_FITS):
            moved = rough_trajectory(rng, chain, tuner, state)
            has_left = log_posterior(chain, moved) < lowest
            if has_left or predicts_worse_than_zeros(chain.posterior, moved):
                tuner.step_size.learn(0.0)
            else:
                state = moved
        if (precision := curvature.precision(rng, state, is_for_metric=True)) is None:
            continue
        gradient = chain.slopes(rng, state, frozenset(), LEAST_SWEEPS).gradient
        if np.mean((estimate.metric.basis.T @ gradient) ** 2) > _NEAR:
            total, count = 0.0, 0
        total, count = total + precision, count + 1
        if count in (1, _AVERAGED) or chain.effort.cost > most_cost:
            estimate.metric = metric_of(chain.posterior, state, total / count)
        estimate.forget()
        estimate.due = _BETWEEN_FITS + 1
        if count == _AVERAGED:
            break
    return state


def within_reach(rng: Generator, chain: Chain, tuner: Tuner, state: State) -> State:
    """Return a state at which exact draws succeed, and set the budget that tuning will need."""
    posterior, leave = chain.posterior, _way_out(rng, chain, tuner)
    if isinstance(tuner, ShortMoveTuner):  # This saves fitting them at every move.
        adapt_trials(chain, state)
    for chain.budget_share in [TUNING_BUDGET] * _TRIES + [1.0]:
        try:
            for k in set(posterior.normalised) - tuner.computed.ratios:
                chain.simulators[k].draw(rng, state.params[k], state.data[k])
            return state
        except ExactSamplingError as error:
            failure, tuner.has_seen_failure = error, True
        state = leave(state)
    reasons = " ".join([str(failure), *chain.why_slow(state)])
    raise ExactSamplingError(f"Exact draws keep failing wherever this chain starts. {reasons}")


def _way_out(rng: Generator, chain: Chain, tuner: Tuner) -> Callable[[State], State]:
    """Return what moves a chain without exact draws: a trajectory, or approximate exchanges."""
    if isinstance(tuner, TrajectoryTuner):
        return partial(rough_trajectory, rng, chain, tuner)
    assert isinstance(tuner, ShortMoveTuner)
    scout = tuner.restarted(chain.posterior, replace(tuner.estimate, settled=0))
    log_ratio = partial(approximate_log_ratio, rng, chain)

    def walk(state: State) -> State:
        for _ in range(min(_MOVES_BETWEEN * len(scout.estimate.metric.where), _MOST_BETWEEN)):
            state = rough_walk(rng, chain, scout, state, log_ratio)
        return state

    return walk


def approximate_log_ratio(rng: Generator, chain: Chain, old: State, new: State) -> float:
    """Return the log ratio of an approximate exchange. A term with no transition is left out."""
    total = new.log_prior - old.log_prior
    for k, term in enumerate(chain.posterior.terms):
        if term.has_transition:
            y, theta, theta_new = new.data[k], old.params[k], new.params[k]
            w = chain.simulators[k].transition.run(rng, y, theta_new, _TRANSITIONS)
            total += term.family.log_ratio(y, theta, theta_new)
            total -= term.family.log_ratio(w, theta, theta_new)
    return total


def rough_trajectory(rng: Generator, chain: Chain, tuner: TrajectoryTuner, old: State) -> State:
    """Run a trajectory, and accept it by its own guess at the energy."""
    try:
        proposed = tuner.proposal(chain).propose(rng, chain.posterior, old)
    except ExactSamplingError:
        return _settle(rng, chain, tuner, Kind.TRAJECTORY, old, None, -np.inf)
    assert proposed.trajectory
    return _settle(rng, chain, tuner, Kind.TRAJECTORY, old, proposed, proposed.trajectory.log_guess)


def rough_walk(
    rng: Generator, chain: Chain, tuner: ShortMoveTuner, old: State, log_ratio: LogRatio
) -> State:
    """Make a step of a random walk, and accept it by a rough ratio."""
    proposed, log_a = tuner.walk(Kind.WALK).propose(rng, chain.posterior, old), -np.inf
    if proposed.state:
        with contextlib.suppress(ExactSamplingError):
            log_a = np.nan_to_num(log_ratio(old, proposed.state), nan=-np.inf)
    return _settle(rng, chain, tuner, Kind.WALK, old, proposed, log_a)


def _settle(
    rng: Generator,
    chain: Chain,
    tuner: Tuner,
    kind: Kind,
    old: State,
    proposed: Proposed | None,
    log_a: float,
) -> State:
    """Accept or reject a rough move, and let the tuner learn from it."""
    now = proposed.state if proposed and proposed.state and -rng.exponential() < log_a else old
    tuner.learn_proposal(rng, chain, Move(kind, old, proposed, now, log_a))
    return now
