"""A missing cell is predicted given the cells that were seen, and replicated data is not."""

import itertools

import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from pymc_exchange.distributions.codings import FieldCoding
from pymc_exchange.distributions.codings.missing import CompletingCoding
from pymc_exchange.families.fields import missing
from tests import oracles
from tests.families.fields.test_new_field import BlumeCapel

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

RNG, NA = np.random.default_rng(0), np.nan
FOUR = px.complete(4)
AREA = px.lattice((3, 3), mask=np.arange(9).reshape(3, 3) > 0)
J6, H = RNG.normal(0, 0.7, 6), RNG.normal(0, 0.5, (9, 3))
ANSWERS = {0: [1, 2, 3], 1: [0, 1], 2: [2, 4, 6], 3: [5, 6]}
SCORES = [[0, 1, 3], [0, 2], [-1, 0, 1], [0, 1]]


def ordinal_log_f(x, row):
    labels = np.column_stack([np.searchsorted(ANSWERS[i], x[:, i]) for i in range(4)])
    s = np.column_stack([np.take(SCORES[i], labels[:, i]) for i in range(4)])
    table = np.column_stack([np.zeros(4), H[:4, :2]])
    return s[:, FOUR.edges].prod(-1) @ J6 + table[np.arange(4), labels].sum(1)


#: A family, its parameters, rows of data, each site's values, and log f of states in a given row.
CASES = {
    "ising rows": (
        px.IsingFamily(FOUR),
        (J6 * [[1], [-1], [0.5]], H[:4].T),
        [[NA, 1, NA, NA], [NA, -1, NA, NA], [1, NA, -1, 1]],
        [(-1, 1)] * 4,
        lambda x, row: oracles.ising_log_f(FOUR, x, J6 * [1, -1, 0.5][row], H[:4, row]),
    ),
    "ising map": (
        px.IsingFamily(AREA),
        (0.6, -0.2),
        [[0, NA, 1, NA, NA, -1, 1, NA, NA]],
        [(-1, 1)] * 9,
        lambda x, row: oracles.ising_log_f(AREA, x, 0.6, -0.2),
    ),
    "potts map": (
        px.PottsFamily(AREA, 3),
        (0.9, H),
        [[-1, NA, 2, 0, NA, NA, NA, 1, 2]],
        [range(3)] * 9,
        lambda x, row: oracles.potts_log_f(AREA, x, 0.9, H),
    ),
    "ordinal rows": (
        px.OrdinalMRFFamily(FOUR, categories=ANSWERS, scores=SCORES),
        (J6, H[:4, :2]),
        [[3, NA, 2, NA], [NA, NA, NA, NA], [1, NA, 6, NA], [2, 1, 4, 5], [NA, 1, 6, 6]],
        list(ANSWERS.values()),
        ordinal_log_f,
    ),
    "a new field": (
        BlumeCapel(FOUR),
        (J6, 0.3, -0.2),
        [[NA, 1, NA, 0], [NA, -1, NA, -1]],
        [(-1, 0, 1)] * 4,
        lambda x, row: oracles.ising_log_f(FOUR, x, J6, 0.3) - 0.2 * (x**2).sum(1),
    ),
}


@pytest.mark.parametrize(
    ("few_states", "approximate"),
    [(4096, None), (2, None), (2, "auto")],
    ids=["small patches", "large patches", "approximately"],
)
@pytest.mark.parametrize("case", CASES)
def test_completed_rows_match_enumeration(case, few_states, approximate, monkeypatch):
    monkeypatch.setattr(missing, "_FEW_STATES", few_states)
    family, params, y, values, log_f = CASES[case]
    copies, y = 400, np.array(y)
    many = np.tile(y, (copies, 1))
    if case == "ising rows":
        params = tuple(np.tile(value, (copies, 1)) for value in params)
    whole = FieldCoding(family)
    whole.approximate = approximate
    coding = CompletingCoding(whole, many[~np.isnan(many)], np.isnan(many))
    rng = np.random.default_rng(1)
    draws = np.array([coding.draw(rng, params, many.shape, "y") for _ in range(5)])
    for row, (seen, found) in enumerate(
        zip(y, draws.reshape(-1, *y.shape).swapaxes(0, 1), strict=True)
    ):
        options = (own if np.isnan(v) else [int(v)] for v, own in zip(seen, values, strict=True))
        states = np.array(list(itertools.product(*options)))
        is_state = (found[:, None] == states).all(axis=2)
        assert is_state.any(axis=1).all()
        if len(states) > 1:
            right = oracles.normalise(log_f(states, row))
            assert oracles.p_value(is_state.argmax(axis=1), right) > oracles.P_LIMIT


def assert_share(draws, right):
    assert abs(draws.mean() - right) < oracles.Z_LIMIT * np.sqrt(right * (1 - right) / draws.size)


@pytest.mark.slow
@pytest.mark.both_lines
@pytest.mark.filterwarnings("ignore:.*has no answers")
@pytest.mark.parametrize("tractable", [False, True])
def test_only_predictions_of_the_missing_cells_are_given_the_seen_ones(tractable):
    """Two spins agree with the probability 0.88 at J = 1, and each alone is a fair coin."""
    y, agree = np.tile([NA, 1], (20, 1)), 1 / (1 + np.exp(-2))
    quick = {"return_inferencedata": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with pm.Model() as model:
        px.Ising(
            "y", pm.Normal("J", 1, 1e-6), graph=px.complete(2), observed=y, tractable=tractable
        )
        prior = pm.sample_prior_predictive(50, random_seed=1, **quick)

    def predict(model, names, **options):
        trace = [{"J": np.array(1.0)}] * 50
        return pm.sample_posterior_predictive(
            trace, model, var_names=names, random_seed=1, progressbar=False, **quick | options
        )

    found = predict(model, ["y", "y_observed", "y_unobserved"], compile_kwargs=None)
    assert_share(found["y_unobserved"], agree)
    assert_share(found["y"][..., 0] == found["y"][..., 1], agree)
    assert np.array_equal(found["y"][..., 1], found["y_observed"])
    for fair in (found["y"][..., 0], found["y_observed"], prior["y_unobserved"]):
        assert_share(fair, 0.5)
    swapped = pm.observe(model, {"y_observed": np.zeros(20, int)})
    assert_share(predict(swapped, ["y_unobserved"])["y_unobserved"], 1 - agree)
