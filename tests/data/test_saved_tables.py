"""A table as read_csv leaves it gives the clean result, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_exchange as px
from tests.data.test_categories import ITEMS, WORDS, labels_in, model_of

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

GRAPH, LABELS = px.complete(ITEMS), np.random.default_rng(0).integers(3, size=(40, 3))
LABELS[:3, 1] = 2, 1, 0
NUMBERS, SCALE = [1, 2, 3], ["None", "Mild", "Severe"]


def saved(answers, *cells, labels=LABELS, **options):
    """Write the answers to a file, with other cells at the top of one column, and read it."""
    table = pd.DataFrame(np.array(answers, object)[labels], columns=ITEMS)
    table.iloc[: len(cells), 1] = np.array(cells, object)
    return pd.read_csv(io.StringIO(table.to_csv(index=False)), **options)


def refusal(make, *arguments):
    with pm.Model(), pytest.raises(ValueError) as caught:
        make(*arguments)
    return str(caught.value)


def mended(y, message):
    return eval(message.split(": y = ")[1], {"y": y, "np": np})


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray, lambda y: xr.DataArray(y.values)])
@pytest.mark.parametrize(
    ("answers", "cells", "cause", "gaps"),
    [
        (NUMBERS, [" "], "numbers held as text", 1),
        (NUMBERS, [".", "2.0 "], "numbers held as text", 1),
        (NUMBERS, ["refused"], "numbers held as text", 1),
        (WORDS, ["Often", " sometimes\xa0"], "only in case or spaces", 0),
        (WORDS, [" ", "SOMETIMES"], "only in case or spaces", 1),
    ],
)
def test_the_line_for_answers_typed_in_another_way_loses_none(form, answers, cells, cause, gaps):
    y, right = form(saved(answers, *cells)), LABELS.copy()
    assert cause in (message := refusal(model_of, y, answers))
    right[:gaps, 1] = -1
    assert np.array_equal(labels_in(model_of(mended(y, message), answers)), right)


def test_items_with_answers_of_their_own_are_mended_one_by_one():
    y = saved(WORDS, "Often").assign(sleep=(LABELS[:, 0] + 1).astype(str))
    each = {"sleep": NUMBERS, "mood": WORDS, "worry": WORDS}
    assert np.array_equal(labels_in(model_of(mended(y, refusal(model_of, y, each)), each)), LABELS)


@pytest.mark.parametrize(
    ("y", "answers", "cause"),
    [
        (saved(WORDS, "oftn"), WORDS, "resembles the answer 'often'"),
        (saved(NUMBERS, "3 (often)"), NUMBERS, "resembles the answer '3'"),
        (saved(NUMBERS, "3,0"), NUMBERS, "decimal=','"),
        (saved(NUMBERS), range(3), r"No cell holds [0]"),
        (saved(NUMBERS), [1, 2], "so common"),
        (saved(["never", "sometimes", "a lot"]), WORDS, "No cell holds ['often']"),
        (saved(WORDS).assign(mood=LABELS[:, 1] + 7), WORDS, "item 'mood' holds other values"),
        (saved(NUMBERS).assign(sleep=range(40)), NUMBERS, "an id"),
        (pd.concat([saved(NUMBERS), pd.DataFrame([ITEMS], columns=ITEMS)]), NUMBERS, "a header"),
        (saved(WORDS, "<b>sometimes</b>&nbsp;"), WORDS, "resembles the answer 'sometimes'"),
        (saved(NUMBERS, np.inf), NUMBERS, "value inf"),
        (saved(NUMBERS)[:0], NUMBERS, "no rows"),
    ],
)
def test_no_line_erases_what_may_be_an_answer(y, answers, cause):
    assert cause in (message := refusal(model_of, y, answers)) and "y = " not in message


@pytest.mark.parametrize(
    ("answers", "cells", "cause", "gaps"),
    [
        ([0, 1, 1], [" "], "numbers held as text", 1),
        (["No", "Yes", "Yes"], ["yes ", "YES"], "only in case or spaces", 0),
        (["No", "Yes", "Yes"], [" "] * 35, "Recode", 35),
        ([0, 1, 2], [" "], "numbers held as text", 1),
    ],
)
def test_the_line_for_ising_and_potts_loses_no_answer(answers, cells, cause, gaps):
    q, y = len(set(answers)), saved(answers, *cells)
    family = px.IsingFamily(GRAPH) if q == 2 else px.PottsFamily(GRAPH, q)
    assert cause in (message := refusal(family.read_values, y, "y"))
    right = LABELS.clip(max=q - 1).astype(float)
    right[:gaps, 1] = np.nan
    assert np.array_equal(family.read_values(mended(y, message), "y"), right, equal_nan=True)


@pytest.mark.parametrize("y", [saved(NUMBERS), saved(WORDS), saved(["No", "Yes", "Yes"], "Y")])
def test_no_line_turns_a_third_answer_into_a_gap_in_binary_data(y):
    assert "y = " not in refusal(px.IsingFamily(GRAPH).read_values, y, "y")


@pytest.mark.parametrize(
    "make",
    [
        lambda y: px.COMPoisson("y", 1.0, 1.0, observed=y),
        lambda y: px.Intractable("y", 1.0, log_density=np.dot, observed=y),
        lambda y: px.Strauss("y", 5, 0.5, radius=1, window=((0, 4),) * 2, observed=y[ITEMS[:2]]),
    ],
)
def test_numbers_held_as_text_are_named_by_every_distribution(make):
    message = refusal(make, saved(NUMBERS, " "))
    assert all(part in message for part in ("'mood'", "numbers held as text", "hold [' ']"))


def test_an_answer_that_pandas_read_as_missing_is_warned_of():
    with pytest.warns(px.ExchangeWarning, match="'None'.*keep_default_na=False"):
        model_of(saved(SCALE), SCALE)
    y = saved(SCALE, "", keep_default_na=False, na_values=[""])
    assert (labels_in(model_of(y, SCALE)) != LABELS).sum() == 1


def ising(y):
    return px.Ising("y", 0.1, graph=GRAPH, observed=y)


def potts(y):
    return px.Potts("y", 0.1, q=3, graph=GRAPH, observed=y)


def ordinal(y):
    return px.OrdinalMRF("y", 0.1, [0.0, 0.0], graph=GRAPH, categories=range(3), observed=y)


@pytest.mark.filterwarnings("ignore:.*never varies")
@pytest.mark.parametrize(("make", "top"), [(ising, 1), (potts, 2), (ordinal, 2)])
def test_an_answer_that_was_left_blank_is_warned_of(make, top):
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="holds the answer 0.*left blank"):
        make(saved(["", 1, top]))
    with pm.Model():
        make(saved([1, 1, top], ""))  # Few gaps beside an unused answer draw no warning.


@pytest.mark.parametrize(
    "make", [ising, potts, ordinal, lambda y: px.COMPoisson("y", 1.0, 1.0, observed=y)]
)
def test_an_item_with_no_answers_is_warned_of(make):
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="no answers in the column 'mood'"):
        make(saved([0, 1, 1], *[""] * 40))


@pytest.mark.parametrize("make", [ising, potts, ordinal])
def test_columns_that_are_not_the_graphs_are_named(make):
    y = saved([0, 1, 1])
    assert "['id'] are no sites" in refusal(make, y.assign(id=range(40)))
    assert "sep=';'" in refusal(make, pd.read_csv(io.StringIO(y.to_csv(sep=";", index=False))))


def test_limits_are_checked_before_anything_is_listed():
    with pytest.raises(ValueError, match=r"more than 127.*id"):
        px.OrdinalMRFFamily(GRAPH, categories=range(10**12))
    with pytest.raises(ValueError, match="more than 127"):
        px.OrdinalMRFFamily(GRAPH, 10**12)
    with pytest.raises(ValueError, match="too large"):
        px.complete(range(10**12))
