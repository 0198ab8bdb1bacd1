"""Finding where to start. Tuning draws are thrown away, so its moves need no exact draw."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_exchange.adaptation.budget import Budget
from pymc_exchange.adaptation.computing import Computed, choose_computed
from pymc_exchange.adaptation.curvature import halved, has_controls, is_wild, shape_by_curvature
from pymc_exchange.adaptation.shape import MOST_DENSE, ShapeEstimate
from pymc_exchange.adaptation.switches import find_switches, slabs_of
from pymc_exchange.adaptation.tuner import PATH_NOISE, Kind, Move, Settings, Tuner
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.force import Force
from pymc_exchange.proposals.hamiltonian import LEAST_SWEEPS
from pymc_exchange.proposals.switches import Flips
from pymc_exchange.types import Generator

#: The paths that lead from the start to the posterior, with a first shape.
_PATHS = 150
#: Where curvature gives the shape, it is taken afresh after this many paths, up to so many times.
_BETWEEN_FITS, _MOST_FITS = 5, 10
#: A force whose mean square is below this, in the shape's coordinates, shows that it has arrived.
_NEAR = 4.0
#: Controls take about this factor off the noise.
_QUIETER = 30
#: Short moves go on until this many refits bring no surprise, or for this many in each dimension.
_SETTLED, _MOST_MOVES = 3, 1000
#: Tuning strays far, so its draws get only this share of their budget.
_TUNING_BUDGET = 1 / 16
#: A failure is dear, so a stranded chain tries few draws. Between them it makes so many paths; or
#: short moves, for each dimension and at most.
_TRIES, _PATHS_BETWEEN, _MOVES_BETWEEN, _MOST_BETWEEN = 12, 1, 20, 200
#: The transitions that stand in for each of its exact draws.
_STAND_IN = 30


def warm_up(
    rng: Generator,
    posterior: Posterior,
    force: Force | None,
    settings: Settings,
    state: State,
    effort: Effort,
) -> tuple[Tuner, State]:
    """Return a tuner with a first shape, and a state near the posterior.

    With a force, each path is accepted by its own guess at the energy. Otherwise short moves follow
    the pseudo-posterior, if there is one. A hidden field's start says nothing, so it gets none.
    """
    where, is_seen = posterior.layout.continuous, not posterior.hidden_size
    if force and (found := _by_paths(rng, force, settings, state, effort)):
        tuner, state = found
        if settings.allows_paths and not tuner.paths_fail():
            return tuner, state
    else:
        tuner = Tuner(
            settings, ShapeEstimate.starting_at(where, state.z, np.ones(len(where))), Budget(1.0, 0)
        )
    was_led = tuner.uses_paths and not tuner.paths_fail()
    tuner.use_short_moves(posterior)
    if len(where) and is_seen and not was_led and posterior.log_pseudo_posterior(state) is not None:

        def log_ratio(old: State, new: State) -> float:
            after, before = map(posterior.log_pseudo_posterior, (new, old))
            return -np.inf if after is None or before is None else after - before

        for _ in range(_MOST_MOVES * len(where)):
            if tuner.estimate.settled < _SETTLED:
                state = _rough_move(rng, posterior, None, tuner, state, effort, log_ratio)
        tuner.use_short_moves(posterior)
    return tuner, state


def _by_paths(
    rng: Generator, force: Force, settings: Settings, state: State, effort: Effort
) -> tuple[Tuner, State] | None:
    """Return None if the force is of no use at the start."""
    posterior, where, z = force.posterior, force.posterior.layout.continuous, state.z.copy()
    z[where] += 1e-6 * rng.standard_normal(len(where))  # to part equal rows
    if switches := find_switches(rng, force, state):
        z[switches.flags] = 1
    state, noise = posterior.evaluate(z, state.given) or state, PATH_NOISE * len(where)
    is_quiet = has_controls(posterior, state) and not posterior.hidden_size
    budget = Budget(noise, max(int(noise / (_QUIETER if is_quiet else 1)), settings.bridges or 0))
    try:
        computed = (
            Computed() if is_quiet else choose_computed(rng, force, state, budget.bridges, effort)
        )
        first = force.at(
            rng, state, computed.forces, LEAST_SWEEPS if is_quiet else budget.bridges, effort
        ).force
    except ExactSamplingError:
        return None
    if not np.isfinite(first).all():
        return None
    estimate = ShapeEstimate.starting_at(where, state.z, np.maximum(np.abs(first), 1.0) ** -0.5)
    tuner = Tuner(settings, estimate, budget, uses_paths=True, computed=computed)
    tuner.plan(posterior)
    if is_quiet:
        state = _by_curvature(rng, force, tuner, state, effort)
        tuner.computed = choose_computed(rng, force, state, budget.bridges, effort)
    for _ in range(0 if posterior.hidden_size or is_quiet else _PATHS):
        state = _rough_move(rng, posterior, force, tuner, state, effort)
    if settings.bridges is not None:
        tuner.computed = tuner.computed._replace(ratios=frozenset())
    if switches and len(where) <= MOST_DENSE:
        tuner.switches = switches
        tuner.flips = Flips(slabs_of(force, switches, estimate.shape, state))
    if is_quiet or tuner.flips:
        tuner.plan(posterior)
    return tuner, state


def _by_curvature(
    rng: Generator, force: Force, tuner: Tuner, state: State, effort: Effort
) -> State:
    """With the curvature for its mass, a path is a Newton step that keeps out of a funnel.

    Wild parameters have no curvature to speak of, so the chain first leaves those by other means.
    """
    posterior, estimate, near = force.posterior, tuner.estimate, 0
    for _ in range(_PATHS):
        if not is_wild(posterior, state):
            break
        state = halved(posterior, state) or _rough_move(rng, posterior, force, tuner, state, effort)
    for turn in range(_MOST_FITS + 1):
        is_last, scales = near == 2 or turn == _MOST_FITS, np.sqrt(estimate.shape.variances)
        if shape := shape_by_curvature(rng, force, state, scales, is_last, effort):
            estimate.shape = shape
            estimate.forget()
        if is_last:
            break
        estimate.due = estimate.moves + _BETWEEN_FITS + 1
        for _ in range(_BETWEEN_FITS):
            moved = _rough_move(rng, posterior, force, tuner, state, effort)
            if is_wild(posterior, moved):
                tuner.sizes[Kind.PATH].learn(0.0)
            else:
                state = moved
        slopes = force.at(rng, state, frozenset(), LEAST_SWEEPS, effort).force
        is_near = np.mean((estimate.shape.basis.T @ slopes) ** 2) < _NEAR
        near += bool(is_near or posterior.hardships(state))  # The user should hear of those soon.
    return state


def within_reach(
    rng: Generator,
    posterior: Posterior,
    force: Force | None,
    tuner: Tuner,
    state: State,
    effort: Effort,
) -> State:
    """Return a state at which exact draws succeed, and set the budget that tuning will need."""

    def log_ratio(old: State, new: State) -> float:
        """Make an approximate exchange. A term without a transition is left out of it."""
        total = new.log_prior - old.log_prior
        for term, y, theta, theta_new in zip(
            posterior.terms, new.data, old.params, new.params, strict=True
        ):
            if term.has_transition:
                w = term.run(rng, y, theta_new, _STAND_IN, effort)
                total += term.family.log_ratio(y, theta, theta_new)
                total -= term.family.log_ratio(w, theta, theta_new)
        return total

    scout = replace(tuner, estimate=replace(tuner.estimate, settled=0))
    if not tuner.uses_paths:
        scout.use_short_moves(posterior)
    moves = min(_MOVES_BETWEEN * len(posterior.layout.continuous), _MOST_BETWEEN)
    for effort.budget_share in [_TUNING_BUDGET] * _TRIES + [1.0]:
        try:
            for k in set(posterior.normalised) - tuner.computed.ratios:
                posterior.terms[k].draw(rng, state.params[k], state.data[k], effort)
            return state
        except ExactSamplingError as error:
            failure, tuner.screen = error, tuner.screen._replace(is_wary=True)
        for _ in range(_PATHS_BETWEEN if tuner.uses_paths else moves):
            if tuner.uses_paths:
                state = _rough_move(rng, posterior, force, tuner, state, effort)
            else:
                state = _rough_move(rng, posterior, None, scout, state, effort, log_ratio)
    reasons = " ".join([str(failure), *posterior.hardships(state)])
    raise ExactSamplingError(f"Exact draws keep failing wherever this chain starts. {reasons}")


def _rough_move(
    rng: Generator,
    posterior: Posterior,
    force: Force | None,
    tuner: Tuner,
    old: State,
    effort: Effort,
    log_ratio: Callable[[State, State], float] | None = None,
) -> State:
    """Make a path that is accepted by its guess, or a random walk's step by a rough `log_ratio`."""
    kind, proposed, log_a = Kind.WALK if log_ratio else Kind.PATH, None, -np.inf
    try:
        proposed = tuner.proposal(kind, posterior, force).propose(rng, posterior, old, effort)
        if proposed.path:
            log_a = proposed.path.log_guess
        elif log_ratio and proposed.state:
            log_a = np.nan_to_num(log_ratio(old, proposed.state), nan=-np.inf)
    except ExactSamplingError:
        pass
    now = proposed.state if proposed and proposed.state and -rng.exponential() < log_a else old
    tuner.learn_proposal(rng, posterior, force, Move(kind, old, proposed, now, log_a), effort)
    return now
