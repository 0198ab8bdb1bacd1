"""The types of points, as users bring them."""

import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray

import pymc_exchange as px

SHAPE = {"radius": 0.1, "window": ((0, 1), (0, 1)), "types": ["oak", "ash"]}
TABLE = pd.DataFrame({"x": [0.1, 0.5, 0.8], "y": [0.2, 0.5, 0.3], "kind": ["ash", "oak", "ash"]})
CODED = np.array([[0.1, 0.2, 1], [0.5, 0.5, 0], [0.8, 0.3, 1]])
FRAME = geopandas.GeoDataFrame(TABLE, geometry=geopandas.points_from_xy(TABLE.x, TABLE.y))


def stored(observed, beta=(3, 4), gamma=0.5, **options):
    with pm.Model(coords={"kind": ["ash", "oak"]}) as model:
        beta, gamma = (value() if callable(value) else value for value in (beta, gamma))
        y = px.MultiStrauss("y", beta, gamma, observed=observed, **SHAPE | options)
    return model.rvs_to_values[y].data


@pytest.mark.parametrize(
    "x",
    [
        TABLE,
        TABLE.astype({"kind": "category"}),  # whose own order is not that of types
        TABLE.convert_dtypes(),
        TABLE.values.tolist(),
        FRAME,
        FRAME[["geometry", "kind"]],
        np.vstack([CODED, np.full((2, 3), np.nan)]),
        pd.DataFrame(CODED),
    ],
)
def test_every_form_gives_the_same_pattern(x):
    assert np.array_equal(stored(x), CODED)


def test_numbers_as_names_are_never_taken_for_positions():
    table = TABLE.assign(kind=[0, 1, 0])
    assert np.array_equal(stored(table, types=[1, 0]), CODED)
    with pytest.raises(ValueError, match="could hold the names"):
        stored(table.to_numpy(), types=[1, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": TABLE.replace("oak", "Oak")}, "unknown type 'Oak' at index 1"),
        (
            {"observed": TABLE.assign(kind=["ash", "oak", None])[1:]},
            r"no type at index 1 \(the row 2",
        ),
        ({"observed": CODED + np.array([0, 0, 1])}, "unknown type 2.0 at index 0"),
        ({"observed": np.vstack([CODED, [np.nan, np.nan, 1]])}, "no coordinates at index 3"),
        ({"observed": CODED[:, :2]}, r"not \(n, 3\)"),
        ({"observed": FRAME.assign(nearest="oak")}, "Give that one alone"),
        ({"hard_core": [[0.8, 0], [0, 0]]}, "between 0 and the radius"),
        ({"radius": 1, "hard_core": [[0, 0], [0, 0.8]]}, "indices 0 and 2"),
        ({"types": ["oak", "oak"]}, "repeated"),
        ({"types": {"oak", "ash"}}, "no sequence"),
        ({"radius": [[0.1, 0.2], [0.1, 0.1]]}, "radius must be symmetric"),
        ({"radius": [[0.1, np.nan], [np.nan, 0.1]]}, "Give 0 for two types"),
        ({"radius": pd.DataFrame(0.1, ["ash", "oak"], ["oak", "ash"])}, "different orders"),
        ({"gamma": [0.5, 0.5, 0.5]}, r"gamma\[np.array\(\[\[0, 1\], \[1, 2\]\]\)\]"),
        ({"gamma": [[0.5, 2], [2, 0.5]]}, r"between 0 and 1, not 2 \(at index \(0, 1\)"),
        ({"gamma": lambda: pm.Uniform("g", shape=(2, 2))}, "gamma must be symmetric"),
        ({"beta": np.ones((2, 2))}, "an entry or a 2-D image for each"),
        ({"beta": pd.Series({"ash": 3, "oak": 4})}, "different orders"),
        ({"beta": lambda: pm.Exponential("b", 1, dims="kind")}, "different orders"),
        ({"beta": [1, xarray.DataArray(np.ones((2, 2)), dims=["x", "y"])]}, "transposed"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        stored(**{"observed": TABLE} | options)


def test_labels_in_order_and_nested_lists_are_accepted():
    names = SHAPE["types"]
    stored(TABLE, pd.Series([3, 4], names), pd.DataFrame(0.5, names, names))
    stored(TABLE, [3, np.ones((2, 2))], lambda: [[1, g := pm.Uniform("g")], [g, 0.5]])
