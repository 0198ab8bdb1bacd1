import subprocess
import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pymc as pm
import pytest
from matplotlib.colors import to_hex

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GRID, ising_model


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_field_is_drawn_on_its_lattice():
    for ax in (px.plot_field(FIELD), px.plot_field(FIELD.ravel(), GRID)):
        assert np.array_equal(ax.images[0].get_array(), FIELD)


def test_a_field_is_drawn_on_its_graph():
    graph = nx.path_graph(5)
    graph.add_node("alone")
    edges, sites = px.plot_field(np.arange(6), graph).collections
    assert len(edges.get_segments()) == 4
    assert np.array_equal(sites.get_array(), np.arange(6))
    xy = np.random.default_rng(0).random((6, 2))
    assert np.array_equal(
        px.plot_field(np.arange(6), graph, positions=xy).collections[1].get_offsets(), xy
    )


def test_a_posterior_mean_and_a_networks_couplings():
    with pm.Model():
        px.Ising("x", 0.3, 0.2, graph=GRID)
        pm.Normal("J", [2.0, -2.0, 0.0], 0.2)
        idata = oracles.sample(100, tune=100)
    image = px.plot_field(idata, var_name="x").images[0].get_array()
    assert np.allclose(image, idata["posterior"]["x"].values.mean(axis=(0, 1)))
    ax = px.plot_network(idata, px.complete(3), labels="abc")
    [edges] = ax.collections
    assert [to_hex(colour) for colour in edges.get_colors()[:2]] == ["#b2182b", "#2166ac"]
    assert [dashes is None for _, dashes in edges.get_linestyles()] == [True, True, False]
    assert [text.get_text() for text in ax.texts] == list("abc")


def test_predictive_statistics_are_drawn_against_the_datas():
    family = px.IsingFamily(GRID)
    with ising_model(FIELD > 0):
        idata = oracles.sample(50, tune=50)
        with pytest.raises(ValueError, match="sample_posterior_predictive"):
            px.plot_statistics(idata, family)
        pm.sample_posterior_predictive(
            idata, var_names=["y"], extend_inferencedata=True, progressbar=False
        )
    axes = px.plot_statistics(idata, family)
    assert [ax.lines[0].get_xdata()[0] for ax in axes] == list(family.statistics(FIELD).values())
    assert [sum(bar.get_height() for bar in ax.patches) for ax in axes] == [100, 100]


@pytest.mark.parametrize(
    "plot",
    [
        lambda: px.plot_field(FIELD.T, GRID),
        lambda: px.plot_field(FIELD.ravel()),
        lambda: px.plot_field(FIELD, GRID, positions=np.zeros((3, 2))),
        lambda: px.plot_network(np.ones(4), px.complete(3)),
    ],
)
def test_shapes_that_do_not_fit_are_refused(plot):
    with pytest.raises(ValueError, match="shape"):
        plot()


def test_importing_the_package_loads_no_more_of_matplotlib_than_pymc_does():
    code = (
        "import sys, arviz, pymc; before = set(sys.modules); import pymc_exchange;"
        "print([name for name in set(sys.modules) - before if 'matplotlib' in name])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
