import math
import re

import numpy as np
import pytest

from benchmarks.check_sampler import RIGHT, WRONG, draw_normal, linear, normal
from pymc_exchange.diagnostics.check import check_sampler
from pymc_exchange.families.points.strauss import StraussFamily

pytestmark = pytest.mark.no_pymc


def run(case):
    return check_sampler(*case[:4], transition=case.transition, rng=1)


@pytest.mark.parametrize("name", RIGHT)
def test_right_callables_pass(name):
    check = run(RIGHT[name])
    assert check.ok is True and check.conclusive is True, check
    assert abs(check.slope - 1) < 4 * check.slope_error
    assert "passed" in str(check)


@pytest.mark.parametrize("name", WRONG)
def test_wrong_callables_fail(name):
    check = run(WRONG[name])
    assert check.ok is False and check.conclusive is True, check
    assert ("transition" in str(check)) == (WRONG[name].transition is not None)


def test_the_slope_of_a_known_slip_matches_its_closed_form():
    check = run(WRONG["variance for sd, sd 1 and 2"])
    assert abs(check.slope - (1 - 1 / 16) / (1 - 1 / 4)) < 4 * check.slope_error


@pytest.mark.slow
def test_the_standard_error_is_calibrated():
    rng = np.random.default_rng(2)
    checks = [check_sampler(normal, draw_normal, 1, 3, rng=rng, draws=400) for _ in range(300)]
    z = np.array([(check.slope - 1) / check.slope_error for check in checks])
    assert abs(z.std() - 1) < 4 / math.sqrt(2 * len(z))
    assert sum(bool(check.problems) for check in checks) <= 1  # 0.03 are expected.


def test_ordinary_settings_are_conclusive():
    assert check_sampler(normal, draw_normal, [1.0], [1.5], rng=3).ok
    assert check_sampler(
        lambda x, precision: -0.5 * precision * (x**2).sum(),
        lambda rng, precision: rng.normal(0, precision**-0.5, size=1),
        np.array([1.0]),
        (2,),
        rng=3,
    ).ok


@pytest.mark.parametrize(
    ("mean", "advice"),
    [
        (0.0, "too close.*further apart"),
        (0.01, "too close.*further apart"),
        (8.0, "too far apart.*closer together"),
        (1e6, "too far apart.*closer together"),
    ],
)
def test_useless_settings_are_inconclusive_and_say_which_way_to_move(mean, advice):
    check = check_sampler(linear, lambda rng, mean: rng.normal(mean), 0.0, mean, rng=4)
    assert check.ok is False and check.conclusive is False and check.draws == 2000
    assert re.search(advice, str(check))


def shifted(x, rate, start):
    return -rate * x if x >= start else -math.inf


def draw_shifted(rng, rate, start):
    return start + rng.exponential(1 / rate)


def test_the_supports_may_differ():
    assert check_sampler(shifted, draw_shifted, (1, 0), (3, 0.5), rng=5).ok
    assert "too far" in str(check_sampler(shifted, draw_shifted, (1, 0), (3, 50), rng=5))
    assert "too close" in str(check_sampler(shifted, draw_shifted, (1, 0), (1, 0.5), rng=5))


def test_impossible_states_are_a_mismatch():
    settings = (1, 0), (3, 0.5)
    check = check_sampler(
        shifted, lambda rng, rate, _: draw_shifted(rng, rate, 0), *settings, rng=6
    )
    assert not check.ok and "params_b, sampler made draws" in str(check)
    check = check_sampler(shifted, draw_shifted, *settings, transition=lambda *_: -1.0, rng=6)
    assert not check.ok and "transition moved to where" in str(check)


def chain(x, coupling):
    return coupling * float(x[1:] @ x[:-1])


def draw_chain(rng, coupling):
    return np.cumprod(np.where(rng.logistic(size=4) < [0, *[2 * coupling] * 3], 1, -1))


def sweep(rng, x, coupling, order=range(4)):
    for i in order:
        field = (x[i - 1] if i > 0 else 0) + (x[i + 1] if i < 3 else 0)
        x[i] = 1 if rng.logistic() < 2 * coupling * field else -1
    return x


def test_a_sweep_in_place_is_reversible_only_if_its_direction_is_random():
    def either_way(rng, x, coupling):
        return sweep(rng, x, coupling, range(4) if rng.random() < 0.5 else range(3, -1, -1))

    assert check_sampler(chain, draw_chain, 0.2, 0.9, transition=either_way, rng=7).ok
    check = check_sampler(chain, draw_chain, 0.2, 0.9, transition=sweep, rng=7)
    assert not check.ok and "not reversible" in str(check)


@pytest.mark.slow
def test_draws_may_be_any_object_or_vary_in_length():
    assert check_sampler(
        lambda x, sd: normal(x["value"], sd),
        lambda rng, sd: {"value": draw_normal(rng, sd)},
        1,
        3,
        transition=lambda rng, x, sd: {"value": -x["value"]},
        rng=8,
    ).ok
    family = StraussFamily(0.2, ((0, 1), (0, 1)))
    callables = family.log_density, family.sample
    assert check_sampler(
        *callables, (20, 0.3), (25, 0.6), transition=family.transition, rng=8, draws=600
    ).ok


def test_a_seed_and_its_generator_agree():
    by_seed = check_sampler(normal, draw_normal, 1, 3, rng=9)
    assert by_seed == check_sampler(normal, draw_normal, 1, 3, rng=np.random.default_rng(9))
    assert check_sampler(normal, draw_normal, 1, 3, draws=100).draws == 100


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"log_density": lambda x, sd: math.nan}, ValueError, "log_density returned NaN"),
        ({"log_density": lambda x, sd: math.inf}, ValueError, "log_density returned inf"),
        ({"log_density": lambda x, sd: np.ones(3)}, TypeError, r"log_density .* shape \(3,\)"),
        ({"sampler": lambda sd: 0.0}, ValueError, r"sampler raised .* sampler\(rng, \*params\)"),
        ({"transition": lambda rng, x, sd: None}, TypeError, "transition returned None"),
        ({"params_b": (1, 2)}, ValueError, "params_a has 1 entries and params_b has 2"),
        ({"params_a": {"sd": 1}}, TypeError, "params_a is"),
        ({"draws": 5}, ValueError, "draws must be at least 100"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, error, message):
    usual = {"log_density": normal, "sampler": draw_normal, "params_a": 1, "params_b": 2}
    with pytest.raises(error, match=message):
        check_sampler(**{**usual, **arguments})
