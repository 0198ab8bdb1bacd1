"""Each proposal's log q ratio is right: Metropolis-Hastings with it leaves a target invariant."""

from types import SimpleNamespace

import numpy as np
import pytest

from pymc_exchange.proposals import screen
from pymc_exchange.proposals.base import Metric
from pymc_exchange.proposals.screen import Screen
from pymc_exchange.proposals.walks import RandomWalk, StudentT
from tests import oracles

pytestmark = pytest.mark.no_pymc

BASIS = np.array([[0.8, 0.3], [0, 1.4]])
POOR_METRIC = Metric(np.arange(2), np.array([0.5, -0.3]), BASIS, np.linalg.inv(BASIS))


def state_at(z, given=None):
    return SimpleNamespace(z=z, given=given)


def drift(proposal, weight=1.0, rough=lambda state: -(state.z[0] ** 4)):
    """Move draws of a standard Normal once.

    Returns the z-score of the change in their norm, and the share of proposals withdrawn.
    """
    posterior = SimpleNamespace(evaluate=state_at, log_pseudo_posterior=rough)
    rng, changes, withdrawn = np.random.default_rng(0), [], 0
    for z in rng.standard_normal((40_000, 2)):
        new, state, log_q_ratio, _ = proposal.propose(rng, posterior, state_at(z))
        is_accepted = np.log(rng.random()) < weight * log_q_ratio + (z @ z - new @ new) / 2
        changes.append(is_accepted * (new @ new - z @ z))
        withdrawn += state is None
    return abs(np.mean(changes)) / np.std(changes) * np.sqrt(len(changes)), withdrawn / len(changes)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.3, 0.8, 1.0])
@pytest.mark.parametrize("kind", [RandomWalk, StudentT])
def test_a_proposal_leaves_the_target_invariant_however_poor_the_metric(kind, size):
    assert drift(kind(POOR_METRIC, size, Screen()))[0] < oracles.Z_LIMIT


def test_a_wrong_proposal_ratio_fails_that_test():
    assert drift(StudentT(POOR_METRIC, 1.0, Screen()), weight=0.7)[0] > oracles.Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("tests_every_move", [False, True])
@pytest.mark.parametrize("rough", [lambda state: -(state.z[0] ** 4), lambda state: None])
def test_the_screen_withdraws_proposals_and_leaves_the_target_invariant(
    monkeypatch, tests_every_move, rough
):
    monkeypatch.setattr(screen, "_BOLD", 0.5)
    monkeypatch.setattr(screen, "_FAR", 0.3)
    z, withdrawn = drift(StudentT(POOR_METRIC, 1.0, Screen(1.0, tests_every_move)), rough=rough)
    assert z < oracles.Z_LIMIT
    assert (withdrawn > 0.2) == (tests_every_move or rough(state_at([0])) is not None)


def test_a_screen_that_looks_one_way_fails_that_test(monkeypatch):
    monkeypatch.setattr(screen, "pseudo_change", lambda before, after: before - after)
    assert drift(StudentT(POOR_METRIC, 1.0, Screen(0.03, True)))[0] > oracles.Z_LIMIT
