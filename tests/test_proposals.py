import numpy as np
import pytest

from pymc_exchange.steps.fit import Fit
from pymc_exchange.steps.proposals import random_walk, student_step
from tests import oracles


def drift(proposal, size, weight=1.0):
    """Move draws of a standard Normal once, and return the z-score of the change in their norm."""
    rng = np.random.default_rng(0)
    fit = Fit(np.array([0.5, -0.3]), np.array([[0.8, 0.3], [0.0, 1.4]]), weight=0.0)
    changes = []
    for z in rng.standard_normal((40_000, 2)):
        new, log_q_ratio, _ = proposal(rng, z, fit, size, 5.0)  # Many points are out of reach.
        is_accepted = np.log(rng.random()) < weight * log_q_ratio + (z @ z - new @ new) / 2
        changes.append(is_accepted * (new @ new - z @ z))
    return abs(np.mean(changes)) / np.std(changes) * np.sqrt(len(changes))


@pytest.mark.parametrize("size", [0.3, 0.8, 1.0])
@pytest.mark.parametrize("proposal", [random_walk, student_step])
def test_a_proposal_leaves_the_target_invariant_however_poor_the_fit(proposal, size):
    assert drift(proposal, size) < oracles.Z_LIMIT


def test_a_wrong_proposal_ratio_fails_that_test():
    assert drift(student_step, 1.0, weight=0.7) > oracles.Z_LIMIT
