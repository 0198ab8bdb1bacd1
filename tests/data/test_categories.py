"""Answers as users hold them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_exchange as px
from pymc_exchange.posterior.terms import find_terms

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

ITEMS, WORDS = ["sleep", "mood", "worry"], ["never", "sometimes", "often"]
LABELS = np.array([[0, 1, 2], [2, 2, 0], [1, 0, 1], [2, 1, 1]])
TABLE = pd.DataFrame(LABELS + 1, columns=ITEMS, index=list("abcd"))
TEXT = TABLE.map(lambda k: WORDS[k - 1])
GAP = np.arange(12).reshape(4, 3) == 4
EACH = {"worry": WORDS, "sleep": [300, 200, 100], "mood": range(-1, 2)}
MIXED = pd.DataFrame(
    {"sleep": 400 - 100 * TABLE.sleep, "mood": TABLE.mood - 2, "worry": TEXT.worry}
)
FORMS = {
    "from 0": (LABELS.astype(np.uint8), range(3), [0, 1, 2]),
    "from 1": (TABLE, range(1, 4), [1, 2, 3]),
    "floats": (TABLE.astype(float), [1.0, 2.0, 3.0], [1, 2, 3]),
    "nullable": (TABLE.astype("Int8"), np.arange(1, 4), [1, 2, 3]),
    "xarray": (xr.DataArray(TABLE.values), (1, 2, 3), [1, 2, 3]),
    "words": (TEXT, WORDS, [0, 1, 2]),
    "a list of words": (TEXT.values.tolist(), WORDS, [0, 1, 2]),
    "nullable words": (TEXT.astype("string"), WORDS, [0, 1, 2]),
    "ordered words": (TEXT.astype(pd.CategoricalDtype(WORDS, True)), None, [0, 1, 2]),
    "ordered numbers": (TABLE.astype(pd.CategoricalDtype([1, 2, 3], True)), None, [1, 2, 3]),
    "each its own": (MIXED, EACH, [[300, 200, 100], [-1, 0, 1], [0, 1, 2]]),
}


def model_of(y, categories, graph=None):
    with pm.Model() as model:
        graph = graph or px.complete(3)
        px.OrdinalMRF(
            "y", pm.Normal("J"), [0.0, 0.0], graph=graph, categories=categories, observed=y
        )
    return model


def labels_in(model):
    [term] = find_terms(model)
    labels = term.family.labels_of(term.data(model.initial_point()))
    return labels if term.mask is None else np.where(term.mask, -1, labels)


@pytest.mark.parametrize(("y", "categories", "numbers"), FORMS.values(), ids=FORMS)
def test_each_form_is_read_alike_and_drawn_in_its_own_numbers(y, categories, numbers):
    model = model_of(y, categories)
    assert np.array_equal(labels_in(model), LABELS)
    drawn, right = (
        pm.draw(m["y"], random_seed=1, mode="FAST_COMPILE")
        for m in (model, model_of(LABELS, range(3)))
    )
    assert np.array_equal(drawn, np.broadcast_to(numbers, (3, 3))[np.arange(3), right])
    if isinstance(y, pd.DataFrame):
        assert np.array_equal(
            labels_in(model_of(y.mask(GAP), categories)), np.where(GAP, -1, LABELS)
        )


@pytest.mark.parametrize(
    ("y", "categories", "where"),
    [
        (TABLE.mask(GAP, 99), range(1, 4), "99 in row 'b', item 'mood'"),
        (TABLE.astype("Int64").mask(GAP, -1), range(1, 4), "-1 in row 'b', item 'mood'"),
        (TABLE.mask(GAP, 99).values, range(1, 4), "99 in row 1, item 'mood'"),
        (xr.DataArray(TABLE.astype(float).mask(GAP, 2.5).values), range(1, 4), "2.5 in row 1"),
        (TEXT.mask(GAP, "no idea"), WORDS, "'no idea' in row 'b', item 'mood'"),
        (TEXT.mask(GAP, "").values.tolist(), WORDS, "'' in row 1"),
        (MIXED.mask(GAP, 100), EACH, "100 in row 'b', item 'mood'"),
    ],
)
def test_a_stray_value_is_refused_with_a_cure_that_keeps_it_missing(y, categories, where):
    with pytest.raises(ValueError, match=where) as error:
        model_of(y, categories, px.complete(ITEMS))
    mended = eval(str(error.value).split("y = ")[-1], {"y": y, "np": np})
    assert np.array_equal(labels_in(model_of(mended, categories)), np.where(GAP, -1, LABELS))


@pytest.mark.parametrize(
    ("y", "categories", "message"),
    [
        (TABLE, None, "never guessed"),
        (TEXT.astype("category"), None, "never guessed"),
        (TABLE, range(3), r"3 in row 'a', item 'worry', whose categories are \[0, 1, 2\]"),
        (LABELS, WORDS, "holds numbers"),
        (TEXT, range(3), "'never' in row 'a'"),
        (TABLE, 3, "answers in order"),
        (TABLE, {1, 2, 3}, "answers in order"),
        (TABLE, [[1, 2, 3]] * 3, "mapping"),
        (TABLE, [1, 2, 2, 3], "given once"),
        (TABLE / 2, [0.5, 1, 1.5], "whole numbers"),
        (TABLE, {"sleep": [1, 2, 3], "Mood": [1, 2, 3]}, r"no answers for .*'mood'.*'Mood'"),
        (TABLE.values, EACH, "px.complete"),
    ],
)
def test_categories_that_do_not_fit_are_refused(y, categories, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(y, categories)


def test_labels_in_another_order_are_refused():
    graph, q = px.complete(ITEMS), pd.Series([2, 3, 3], ITEMS[::-1])
    for call in (
        lambda: model_of(TABLE[ITEMS[::-1]], range(1, 4), graph),
        lambda: px.OrdinalMRFFamily(graph, q),
    ):
        with pytest.raises(ValueError, match="different orders"):
            call()


def test_data_that_comes_later_is_checked_too():
    with pytest.raises(ValueError, match="99 in row 'b', item 'mood'"):
        pm.observe(
            model_of(None, range(1, 4)), {"y": TABLE.mask(GAP, 99).loc[["b"]].iloc[0].to_frame().T}
        )


@pytest.mark.parametrize("y", [TABLE, TEXT])
def test_ising_and_potts_point_here_when_given_a_scale(y):
    graph = px.complete(3)
    for family, params in ((px.IsingFamily(graph), (0.1, 0)), (px.PottsFamily(graph, 3), (0.1,))):
        with pytest.raises(ValueError, match=r"px\.OrdinalMRF"):
            family.log_density(y, *params)
    with pytest.raises(ValueError) as error:
        px.IsingFamily(graph).log_density(TABLE.clip(upper=2), 0.1, 0)
    assert "OrdinalMRF" not in str(error.value)
