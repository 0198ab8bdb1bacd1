"""Several fields side by side."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_exchange as px

pytestmark = pytest.mark.no_pymc
MASK = np.arange(12).reshape(3, 4) != 5


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("shape", [(2, 3, 4), (2, 12)])
def test_years_share_one_scale_which_ignores_cells_outside(shape):
    years = np.where(MASK, np.arange(24).reshape(2, 3, 4) / 2, -9999)
    axes = px.plot_field(years.reshape(shape), px.lattice((3, 4), mask=MASK))
    for ax, year in zip(axes, years, strict=True):
        assert (ax.images[0].get_array().filled(-9999) == year).all()
        assert ax.images[0].get_clim() == (0, 11.5)
    assert len(axes[0].figure.axes) == 3


def test_a_label_has_one_colour_in_every_year_and_one_legend():
    table = pd.DataFrame([[0, np.nan, 2], [2, 1, 2]], [2019, 2020], [*"abc"]).rename_axis("year")
    first, second = px.plot_field(table, nx.path_graph("abc"))
    assert [first.get_title(), second.get_title()] == ["year 2019", "year 2020"]
    assert first.collections[1].to_rgba(2) == second.collections[1].to_rgba(2)
    assert [text.get_text() for text in second.get_legend().texts] == ["0", "1", "2", "missing"]
    with pytest.raises(ValueError, match="different orders"):
        px.plot_field(table[[*"bac"]], nx.path_graph("abc"))


def test_draws_give_each_years_probabilities():
    draws = np.random.default_rng(0).integers(2, size=(1, 9, 2, 3, 4))
    z = xr.DataArray(draws, dims=["chain", "draw", "year", "row", "column"], name="z")
    for k, ax in enumerate(px.plot_field(z)):
        assert np.allclose(ax.images[0].get_array(), draws[0, :, k].mean(axis=0))
        assert ax.get_title() == f"year {k}\nprobability that z is 1"
    with pytest.raises(ValueError, match="one for each of the 2"):
        px.plot_field(z, ax=plt.gca())
