"""What a table of people may hold, and the messages for what it may not."""

import numpy as np
import pandas as pd
import pytest

import pymc_exchange as px
from pymc_exchange.networks.table import read_table

pytestmark = pytest.mark.no_pymc

RNG, ROWS = np.random.default_rng(0), 300
ITEMS = pd.DataFrame(RNG.integers(4, size=(ROWS, 2)), columns=["a", "b"])
VISITS, AGE = RNG.geometric(0.3, ROWS) - 1, RNG.normal(40, 9, ROWS)
GAPS = np.where(np.arange(ROWS) < 3, np.nan, AGE)


def cycle(*values):
    return np.resize(np.array(values, object), ROWS).tolist()


REFUSED = {
    "id": (np.arange(ROWS) + 1, {}, "'x' has another value in every row.*set_index"),
    "id as text": ([f"p{k}" for k in range(ROWS)], {}, "'x' has another value in every row"),
    "id, with no categories": (RNG.permutation(ROWS), {"categories": None}, "'x' has another"),
    "id as continuous": (np.arange(ROWS), {"continuous": ["x"]}, "'x' has another value"),
    "id as covariate": ([f"p{k}" for k in range(ROWS)], {"covariates": ["x"]}, "'x' has 300"),
    "constant": (2, {}, "'x' is constant, at 2.*drop"),
    "empty": (np.nan, {"continuous": ["x"]}, "'x' is empty"),
    "constant group": ("all", {"group": "x"}, "'x' is constant"),
    "count": (VISITS, {}, r"'x' runs up to.*long tail.*clip\(upper=3\)"),
    "code for no answer": (cycle(0, 1, 2, 3, *[0] * 20, 99), {}, "99.*means no answer"),
    "measurement": (AGE, {}, "'x' has 300 values.*Name it in continuous"),
    "binary as continuous": (cycle(0, 1), {"continuous": ["x"]}, "'x' has only two values"),
    "text as continuous": (cycle("1.5", "2", "n"), {"continuous": ["x"]}, "'x' holds.*as text"),
    "infinite": (cycle(1.0, 2.0, np.inf), {"continuous": ["x"]}, "'x' has the value inf"),
    "missing covariate": (GAPS, {"covariates": ["x"]}, "'x' is missing in 3 of 300.*dropna"),
    "missing group": (cycle("f", "m", None), {"group": "x"}, "'x' is missing in 100"),
    "blank group": (cycle("f", "m", " "), {"group": "x"}, "'x' holds ' '.*missing cell"),
    "two spellings": (cycle("f", "m", "F"), {"covariates": ["x"]}, r"\['F', 'f'\]"),
    "numbers as text": (cycle("20", "31", "45"), {"covariates": ["x"]}, "'x' holds numbers as"),
    "unknown column": (AGE, {"covariates": ["xx"]}, "names 'xx'.*Did you mean 'x'"),
    "two roles": (AGE, {"covariates": ["x"], "continuous": ["x"]}, "'x' is named twice"),
    "one node": (AGE, {"covariates": ["x", "a"]}, "at least two nodes"),
    "no categories": (cycle(0, 1), {"categories": None}, "Give categories"),
    "scale": (cycle(0, 1), {"scale": 0}, "scale must be a positive number"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_column_is_refused_by_name(case):
    column, options, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        px.network_model(ITEMS.assign(x=column), **{"categories": range(4)} | options)


def test_other_tables_are_refused():
    with pytest.raises(TypeError, match="must be a DataFrame"):
        px.network_model(ITEMS.values, categories=range(4))
    with pytest.raises(ValueError, match=r"repeats the columns \['a'\]"):
        px.network_model(ITEMS[["a", "b", "a"]], categories=range(4))


def test_a_long_tail_that_was_declared_is_warned_of():
    categories = {"a": range(4), "b": range(4), "x": range(41)}
    data = ITEMS.assign(x=np.append(VISITS[1:], 40))
    for continuous in (), ["x"]:
        with pytest.warns(px.ExchangeWarning, match="'x' has a long tail, up to 40.*log1p"):
            read_table(data, categories, continuous, (), None)


def test_the_types_of_columns_change_nothing():
    words = pd.CategoricalDtype(["never", "rarely", "often", "always"], ordered=True)
    plain = ITEMS.assign(u=GAPS, sex=cycle(0, 1), site=cycle("z", "z", "y"))
    typed = plain.assign(
        **{name: pd.Categorical.from_codes(ITEMS[name], dtype=words) for name in ITEMS},
        u=plain.u.astype("Float64"),
        sex=cycle("f", "m"),
        site=plain.site.astype(pd.CategoricalDtype(["unused", "y", "z"])),
    ).set_axis(cycle(5, 3))
    first, second = (
        read_table(data, categories, "u", "sex", "site")
        for data, categories in ((plain, range(4)), (typed, None))
    )
    assert np.array_equal(first.scores, second.scores, equal_nan=True)
    assert first.covariates.values == pytest.approx(second.covariates.values)
    assert first.groups == second.groups == ["y", "z"]
    assert np.array_equal(first.membership, second.membership)
