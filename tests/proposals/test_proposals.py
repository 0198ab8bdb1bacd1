"""Each proposal's log q ratio is right: Metropolis-Hastings with it leaves a target invariant."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from pymc_exchange.proposals import screen
from pymc_exchange.proposals.axes import AxisSearch
from pymc_exchange.proposals.fit import Fit
from pymc_exchange.proposals.fitted import RandomWalk, StudentT
from tests import oracles

POOR_FIT = Fit(np.arange(2), np.array([0.5, -0.3]), np.array([[0.8, 0.3], [0, 1.4]]), 0.0, True)


def drift(propose, weight=1.0):
    """Move draws of a standard Normal once, and return the z-score of the change in their norm."""
    rng, changes = np.random.default_rng(0), []
    for z in rng.standard_normal((40_000, 2)):
        new, log_q_ratio = propose(rng, None, SimpleNamespace(z=z))
        is_accepted = np.log(rng.random()) < weight * log_q_ratio + (z @ z - new @ new) / 2
        changes.append(is_accepted * (new @ new - z @ z))
    return abs(np.mean(changes)) / np.std(changes) * np.sqrt(len(changes))


def sized(kind, size):
    proposal = kind(POOR_FIT)
    proposal.size = size
    return proposal.propose


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.3, 0.8, 1.0])
@pytest.mark.parametrize("kind", [RandomWalk, StudentT])
def test_a_proposal_leaves_the_target_invariant_however_poor_the_fit(kind, size):
    assert drift(sized(kind, size)) < oracles.Z_LIMIT


def test_the_axis_search_does_too():
    assert drift(AxisSearch(np.arange(2)).propose) < oracles.Z_LIMIT


def test_a_wrong_proposal_ratio_fails_that_test():
    assert drift(sized(StudentT, 1.0), weight=0.7) > oracles.Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("is_misled", [False, True])
def test_screening_drops_proposals_and_leaves_the_target_invariant(monkeypatch, is_misled):
    monkeypatch.setattr(screen, "_FAR_DOWN", 0.3)  # so that it acts on most moves
    sieve = screen.Screen()
    sieve.has_seen_failure, sieve.is_misled = True, is_misled
    rough = SimpleNamespace(
        evaluate=lambda z: SimpleNamespace(z=z),
        log_pseudo_posterior=lambda state: -(state.z[0] ** 4),
    )

    def propose(is_allowed_for, rng, target, state):
        z, log_q_ratio = sized(StudentT, 1.0)(rng, target, state)
        factor = sieve.log_factor(rng, rough, POOR_FIT, state, z, log_q_ratio)
        return z, log_q_ratio + (factor if is_allowed_for or factor == -np.inf else 0.0)

    assert drift(partial(propose, True)) < oracles.Z_LIMIT < drift(partial(propose, False))


def steep_factor(sieve, start, end, has_mean=True):
    """Screen a move along the fit's first axis, between points given in standard deviations."""
    fit = Fit(POOR_FIT.where, POOR_FIT.mean, POOR_FIT.basis, 0.0, has_mean)
    steep = SimpleNamespace(
        evaluate=lambda z: SimpleNamespace(z=z), log_pseudo_posterior=lambda s: 1e3 * s.z[0]
    )
    old, z = (fit.mean + distance * fit.basis[:, 0] for distance in (start, end))
    factor = sieve.log_factor(np.random.default_rng(0), steep, fit, SimpleNamespace(z=old), z, 0.0)
    sieve.learn(SimpleNamespace(has_failed=False))
    return factor


@pytest.mark.parametrize("start", [0, 5], ids=["at the fit's mean", "drifted away"])
def test_a_pseudo_posterior_found_to_be_steep_gives_way_to_the_fit(start):
    sieve = screen.Screen()
    sieve.has_seen_failure = True
    assert steep_factor(sieve, start, start - 1) == -np.inf
    assert steep_factor(sieve, start, start + 1) < -100
    assert steep_factor(sieve, start, start - 1) == steep_factor(sieve, start, start + 1) == 0
    assert steep_factor(sieve, start, 12) == steep_factor(sieve, start, -12) == -np.inf


def test_a_rise_over_a_long_move_does_not_discredit_the_pseudo_posterior():
    sieve = screen.Screen()
    sieve.has_seen_failure = True
    steep_factor(sieve, -8, 0)
    assert steep_factor(sieve, 0, -1) == -np.inf


def test_a_fit_without_a_mean_drops_nothing_but_finds_the_steepness():
    sieve = screen.Screen()
    sieve.has_seen_failure = True
    assert steep_factor(sieve, 0, -1, has_mean=False) == 0
    assert steep_factor(sieve, 0, 1, has_mean=False) == 0
    assert steep_factor(sieve, 0, -1) == 0
