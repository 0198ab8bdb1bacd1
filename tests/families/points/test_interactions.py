"""Several radii, several types and Geyer's clusters, against plain rejection and formulas."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest
import shapely

import pymc_exchange as px
from pymc_exchange.families.points.base import UnknownRadius
from tests import oracles
from tests.families.points.test_strauss import UNIT, Z, z_of_zero_mean

pytestmark = pytest.mark.no_pymc

COUNT, MOST = 1500, 22  # Patterns in a comparison, and more points than any of them has.
RADII = np.array([[0.4, 0.2, 0.0], [0.2, 0.3, 0.5], [0.0, 0.5, 0.25]])
GAMMAS = np.array([[0.2, 0.9, 0.1], [0.9, 0.7, 0.3], [0.1, 0.3, 0.0]])
CORES = np.array([[0.15, 0, 0.1], [0, 0, 0.2], [0.1, 0.2, 0]])
IMAGES = np.array([[[3.0, 0], [1, np.nan]], [[1, 4], [2, np.nan]], [[2, 2], [2, np.nan]]])
ELL = shapely.box(0, 0, 1, 1) - shapely.box(0.5, 0.5, 1, 1)


def stacked(patterns):
    """Return patterns as one array of x, y and type, padded with points that are nowhere."""
    x = np.zeros((len(patterns), max(MOST, *map(len, patterns)), 3))
    x[..., :2] = np.nan
    for row, pattern in zip(x, patterns, strict=True):
        row[: len(pattern), : pattern.shape[1]] = pattern
    return x


def distances(x):
    z = x[..., 0] + 1j * x[..., 1]
    return abs(z[:, None] - z[..., None]) + np.diag(np.full(x.shape[1], np.inf))


def two_radii(x):
    d = distances(x)
    return np.select([d < 0.05, d < 0.2, d < 0.45], [0, 0.8, 0.4], 1).prod(axis=(1, 2)) ** 0.5


def three_types(x):
    d, t = distances(x), x[..., 2].astype(int)
    pair = t[:, None], t[..., None]
    return np.select([d < CORES[pair], d < RADII[pair]], [0, GAMMAS[pair]], 1).prod((1, 2)) ** 0.5


def saturated(gamma, saturation):
    return lambda x: gamma ** np.minimum((distances(x) <= 0.3).sum(axis=2), saturation).sum(axis=1)


class Case(NamedTuple):
    family: object
    params: tuple
    factor: object  #: f over the product of beta, written out
    bound: float = 1.0  #: on that, for each point


CASES = {
    "two radii": Case(
        px.StraussFamily([0.2, 0.45], UNIT, hard_core=0.05), (4.0, [0.8, 0.4]), two_radii
    ),
    "three types": Case(
        px.MultiStraussFamily(RADII, UNIT, list("abc"), hard_core=CORES),
        ([2.0, 1.0, 1.5], GAMMAS),
        three_types,
    ),
    "three trends on a polygon": Case(
        px.MultiStraussFamily(RADII, ELL, list("abc"), hard_core=CORES),
        (IMAGES, GAMMAS),
        three_types,
    ),
    "clusters": Case(px.GeyerFamily(0.3, 1.5, UNIT), (2.0, 1.5), saturated(1.5, 1.5), 1.5**1.5),
    "clusters on a polygon": Case(
        px.GeyerFamily(0.3, 1, ELL), (IMAGES[1], 1.8), saturated(1.8, 1), 1.8
    ),
    "saturated repulsion": Case(px.GeyerFamily(0.3, 2, UNIT), (4.0, 0.7), saturated(0.7, 2)),
}


def quarters(case):
    """Return beta by type, and by quarter of the unit square."""
    beta = np.nan_to_num(case.params[0])
    images = np.ones((2, 2)) * (beta[..., None, None] if beta.ndim < 2 else beta)
    return images.reshape(-1, 2, 2)


def poisson(rng, beta, count):
    kinds, rows, columns = np.unravel_index(
        rng.choice(beta.size, (count, MOST), p=beta.ravel() / beta.sum()), beta.shape
    )
    x = np.dstack([(np.dstack([columns, rows]) + rng.random((count, MOST, 2))) / 2, kinds])
    x[np.arange(MOST) >= rng.poisson(beta.sum() / 4, (count, 1)), :2] = np.nan
    return x


def counts(x):
    return np.isfinite(x[..., 0]).sum(axis=1)


def by_rejection(case, seed=0):
    rng, kept = np.random.default_rng(seed), []
    while len(kept) < COUNT:
        x = poisson(rng, case.bound * quarters(case), COUNT)
        x = x[:, : counts(x).max()]
        is_kept = rng.random(COUNT) < case.factor(x) / case.bound ** counts(x)
        kept += [own[np.isfinite(own[:, 0]), : case.family.columns] for own in x[is_kept]]
    return [np.ascontiguousarray(x) for x in kept[:COUNT]]


def features(patterns):
    x = stacked(patterns)
    d, is_in = distances(x), np.isfinite(x[..., 0])
    by_type = [(is_in & (x[..., 2] == kind)).sum(axis=1) for kind in range(3)]
    is_same = x[:, None, :, 2] == x[..., None, 2]
    pairs = [((d < r) & own).sum(axis=(1, 2)) for r in (0.2, 0.45) for own in (is_same, ~is_same)]
    lonely = (is_in & ~(d < 0.3).any(axis=2)).sum(axis=1)
    return np.column_stack([*by_type, counts(x) ** 2, *pairs, lonely, np.nansum(x[..., :2], 1)])


def simulated(family, params, count=COUNT):
    """Return exact draws, or else the ends of long runs from the empty pattern."""
    rng, simulator = np.random.default_rng(1), family.simulator(())
    params, _ = family.checked(params, None)
    simulator.approximate = 0 if family.samplers else 12
    return [simulator.draw(rng, params, np.empty((0, 2))) for _ in range(count)]


@pytest.fixture(scope="module", params=CASES)
def right(request):
    case = CASES[request.param]
    return case, by_rejection(case)


def test_draws_match_plain_rejection_and_wrong_ones_do_not(right):
    (family, (beta, gamma), *_), expected = right[0], features(right[1])
    family = pickle.loads(pickle.dumps(family))
    assert z_of_zero_mean(features(simulated(family, (beta, gamma))) - expected) < Z
    assert z_of_zero_mean(features(simulated(family, (beta, 0.6 * np.array(gamma)))) - expected) > Z


def test_the_move_is_in_detailed_balance(right):
    (family, params, *_), starts = right
    rng, (params, _) = np.random.default_rng(2), family.checked(params, None)
    before = features(starts)

    def flows(params):
        after = features([family.simulator(()).transition.move(rng, x, params) for x in starts])
        return np.hstack([after - before, before[:, :1] * after - after[:, :1] * before])

    assert z_of_zero_mean(flows(params)) < Z < z_of_zero_mean(flows((1.3 * params[0], params[1])))


def log_f(case, x):
    at = x[..., 2].astype(int), *np.nan_to_num(2 * x[..., 1::-1]).astype(int).transpose(2, 0, 1)
    with np.errstate(divide="ignore"):
        return np.log(np.where(np.isnan(x[..., 0]), 1, quarters(case)[at]).prod(1) * case.factor(x))


def test_the_density_and_its_gradient_match_the_formula(right):
    case, patterns = right
    family, x = case.family, max(patterns, key=len)
    found = [family.log_density(own, *case.params) for own in patterns[:30]]
    assert found == pytest.approx(log_f(case, stacked(patterns[:30])))
    params, _ = family.checked(case.params, None)
    for k, slope in enumerate(family.gradient(family.summarise(x, params), params)):
        step = params[k] * np.sqrt(params[k])  # This keeps zeros, and symmetry.

        def along(t, k=k, step=step):
            moved = (*params[:k], params[k] + t[0] * step, *params[k + 1 :])
            return family.log_density(x, *moved)

        assert np.vdot(slope, step) == pytest.approx(oracles.slopes(along, np.zeros(1))[0])


def test_the_pseudo_likelihood_matches_ratios_of_the_density(right):
    case, patterns = right
    x = next(x for x in patterns if len(x) == 5)
    [whole] = log_f(case, stacked([x]))
    at_points = (whole - log_f(case, stacked([np.delete(x, i, 0) for i in range(5)]))).sum()
    births = poisson(np.random.default_rng(3), 100 * quarters(case), 4000)[:, :1]
    joined = np.hstack([np.repeat(stacked([x])[:, :5], 4000, axis=0), births])
    rates = quarters(case).sum() / 4 * case.factor(joined) / case.factor(stacked([x]))
    found = case.family.log_pseudo_likelihood(x, case.family.checked(case.params, None)[0])
    assert abs(found - at_points + rates.mean()) < 0.01 + Z * rates.std() / 4000**0.5


def test_types_with_equal_parameters_make_a_strauss_process():
    typed = simulated(px.MultiStraussFamily(0.3, UNIT, ["a", "b"]), ([4.0, 4.0], 0.4))
    plain = simulated(px.StraussFamily(0.3, UNIT), (8.0, 0.4))
    assert z_of_zero_mean(features([x[:, :2] for x in typed]) - features(plain)) < Z
    assert z_of_zero_mean([(x[:, 2] - 0.5).sum() for x in typed]) < Z


def test_types_without_interaction_are_poisson():
    patterns = simulated(px.MultiStraussFamily(0.3, UNIT, ["a", "b", "c"]), ([1, 0, 3], 1))
    assert z_of_zero_mean(features(patterns)[:, :3] - [1, 0, 3]) < Z


@pytest.mark.parametrize("name", ["two radii", "three types", "clusters"])
def test_an_unknown_radius_acts_as_a_fixed_one(name):
    fixed, params, *_ = CASES[name]
    options = {"hard_core": fixed.hard_core} if fixed.samplers else {"saturation": 1.5}
    options |= {"types": fixed.types} if fixed.columns == 3 else {}
    unknown = type(fixed)(radius=UnknownRadius(fixed.shape), window=UNIT, **options)
    draws = simulated(fixed, params, 10), simulated(unknown, (*params, fixed.radius), 10)
    for x, y in zip(*draws, strict=True):
        assert np.array_equal(x, y)
        assert fixed.log_density(x, *params) == unknown.log_density(x, *params, fixed.radius)


def test_a_released_pickle_with_an_unknown_radius_opens():
    old = pickle.loads(b"cpymc_exchange.families.points.unknown_radius\nStraussByRadius\n.")
    family, fixed = old.__new__(old), px.StraussFamily(0.2, UNIT)
    state = {"radius": 1.0, "hard_core": 0.0, "window": UNIT, "max_events": None, "_fixed": fixed}
    family.__setstate__(state)
    assert np.array_equal(simulated(family, (9, 0.5, 0.2), 1), simulated(fixed, (9, 0.5), 1))


def test_statistics_have_names_and_count_ties_as_each_model_does():
    x = np.array([[0, 0, 0], [0.25, 0, 1], [0.25, 0.125, 1.0]])
    by_radius = {"points": 3, "close_pairs[0]": 1, "close_pairs[1]": 2}
    assert px.StraussFamily([0.25, 0.5], UNIT).statistics(x[:, :2]) == by_radius
    assert px.GeyerFamily(0.25, 1.5, UNIT).statistics(x[:, :2])["saturated_neighbours"] == 3.5
    found = px.MultiStraussFamily(0.26, UNIT, ["a", "b"]).statistics(x)
    assert list(found.values()) == [1, 2, 0, 1, 1] and list(found)[3] == "close_pairs[a, b]"


def test_only_repulsion_within_a_type_can_be_piled_against_one():
    assert CASES["three types"].family.repulsion((None, GAMMAS)) == 0.7
    assert CASES["two radii"].family.repulsion((None, np.array([0.2, 0.6]))) == 0.6
    assert CASES["clusters"].family.repulsion is None
