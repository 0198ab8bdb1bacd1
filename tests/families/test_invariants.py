"""What every family promises, tested the same way for all."""

import pickle

import numpy as np
import pytest

import pymc_exchange as px
from pymc_exchange.families.simulator import Simulator, Workload
from pymc_exchange.steps.bridge import log_weight
from tests import oracles

pytestmark = [pytest.mark.no_pymc, pytest.mark.lowest]

GRAPH = px.lattice((5, 7), periodic=True)
FIELDS = np.linspace(-0.4, 0.4, 35)
RASTER = px.lattice((5, 7), diagonal=True, mask=np.arange(35).reshape(5, 7) % 6 > 0)
GAPPY = np.where(RASTER.mask, FIELDS.reshape(5, 7), -9999)
CASES = {
    "ising": (px.IsingFamily(GRAPH), (0.25, 0.05), (0.33, -0.02)),
    "ising, strong": (px.IsingFamily(GRAPH), (0.45, 0.0), (0.55, 0.01)),
    "ising, changing sign": (px.IsingFamily(GRAPH), (-0.06, 0.1), (0.06, 0.1)),
    "autologistic": (px.IsingFamily(GRAPH), (0.2, FIELDS), (0.28, 0.6 * FIELDS)),
    "potts": (px.PottsFamily(GRAPH, 3), (0.6, [0.1, 0, 0]), (0.78, [0, 0, 0.1])),
    "ordinal": (px.OrdinalMRFFamily(GRAPH, 3), (0.1, [-0.4, -0.9]), (0.15, [-0.4, -0.9])),
    "ordinal, masked and mixed": (
        px.OrdinalMRFFamily(RASTER, 2 + np.arange(35) % 2),
        (0.1, [-0.4, -0.9]),
        (0.14, [-0.5, -1.1]),
    ),
    "com-poisson": (px.COMPoissonFamily(), ([2.0, 9.0, 30.0], 0.7), ([2.6, 10.0, 28.0], 1.0)),
    "ising, masked": (px.IsingFamily(RASTER), (0.1, GAPPY), (0.15, 0.6 * GAPPY)),
    "potts, masked": (px.PottsFamily(RASTER, 3), (0.3, [0.1, 0, 0]), (0.42, [0, 0, 0.1])),
    "strauss, with a trend": (
        px.StraussFamily(0.1, ((0, 1), (0, 0.5)), hard_core=0.04),
        (np.array([[90.0, 30], [20, 0]]), 0.4),
        (np.array([[85.0, 48], [32, 0]]), 0.6),
    ),
    "strauss": (px.StraussFamily(0.1, ((0, 1), (0, 1))), (25.0, 0.4), (29.0, 0.6)),
}


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    return request.param


def test_a_seed_fixes_the_draw_whatever_came_before(case):
    family, a, b = case
    first = family.sample(np.random.default_rng(1), *a)
    others = [family.sample(np.random.default_rng(seed), *b) for seed in range(5)]
    for twin in (family, pickle.loads(pickle.dumps(family))):
        assert np.array_equal(twin.sample(np.random.default_rng(1), *a), first)
    assert any(not np.array_equal(others[0], other) for other in others)


def test_inputs_are_left_unchanged(case):
    family, a, _ = case
    x = family.sample(np.random.default_rng(2), *a)
    before = x.copy()
    x.flags.writeable = False
    family.transition(np.random.default_rng(3), x, *a)
    assert np.isfinite([family.log_density(x, *a), *family.statistics(x).values()]).all()
    assert np.array_equal(x, before)


@pytest.mark.slow
def test_sampler_and_transition_match_the_density(case):
    family, a, b = case
    result = px.check_sampler(
        family.log_density, family.sample, a, b, transition=family.transition, rng=4, draws=1200
    )
    assert not result.problems, result
    assert result.slope_error < 0.13


@pytest.mark.slow
@pytest.mark.parametrize("bridges", [1, 5])
def test_a_bridge_estimates_the_same_ratio_as_no_bridge(case, bridges):
    family, a, b = case
    y = family.sample(np.random.default_rng(0), *a)
    (a, _), (b, _) = family.checked(a, None), family.checked(b, None)
    rng, simulator = np.random.default_rng(5), Simulator(family, family.size_of(y))

    def weights(bridges):
        return np.exp(
            [log_weight(rng, simulator, y, a, b, Workload(bridges, bridges)) for _ in range(1200)]
        )

    plain, bridged = weights(0), weights(bridges)
    error = np.sqrt((plain.var() + bridged.var()) / 1200)
    assert abs(plain.mean() - bridged.mean()) < oracles.Z_LIMIT * error
    assert np.log(bridged).var() < np.log(plain).var()
    assert simulator.effort.work > 0


def test_reversing_an_exchange_negates_its_log_ratio(case):
    family, a, b = case
    rng = np.random.default_rng(6)
    x = family.sample(rng, *a)
    right = family.log_density(x, *b) - family.log_density(x, *a)
    (a, _), (b, _) = family.checked(a, None), family.checked(b, None)
    assert family.log_ratio(x, a, b) == pytest.approx(right)
    assert family.log_ratio(x, b, a) == pytest.approx(-right)


def test_a_seed_in_place_of_a_generator_is_refused(case):
    family, a, _ = case
    with pytest.raises(TypeError, match="default_rng"):
        family.sample(1, *a)
