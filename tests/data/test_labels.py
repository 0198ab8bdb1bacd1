"""Labelled input is compared with the graph and the model's dims, and never reordered."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_exchange as px
from tests import oracles

ITEMS = ["sleep", "mood", "worry", "anger"]
PATH = nx.path_graph(ITEMS)
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.integers(2, size=(30, 4)), columns=ITEMS)
ROW = pd.Series([1, 0, 0, 1], ITEMS)
MAP = xr.DataArray(
    RNG.integers(2, size=(3, 3)), {"lat": [1.5, 2.5, 3.5], "lon": [1.5, 2.5, 3.5]}, ("lat", "lon")
)
COORDS = {"item": ITEMS, "lat": MAP.lat.values, "lon": MAP.lon.values, "person": range(30)}
SQUARE = px.lattice((3, 3))


@pytest.mark.parametrize(
    "graph",
    [
        PATH,
        nx.to_pandas_adjacency(PATH),
        nx.to_pandas_adjacency(PATH).reset_index(drop=True),
        xr.DataArray(nx.to_numpy_array(PATH), {"a": ITEMS, "b": ITEMS}, ("a", "b")),
        pickle.loads(pickle.dumps(px.as_graph(PATH))),
    ],
)
def test_a_graph_keeps_its_names(graph):
    graph = px.as_graph(graph)
    assert graph.sites == ITEMS
    assert graph.edge_names == ["sleep -- mood", "mood -- worry", "worry -- anger"]


def test_sites_without_names_are_numbered_and_tuples_become_text():
    assert px.lattice((1, 3)).sites == px.complete(3).sites == [0, 1, 2]
    assert px.complete(3).edge_names == ["0 -- 1", "0 -- 2", "1 -- 2"]
    grid = nx.grid_2d_graph(1, 2)
    with pm.Model(coords={"site": px.as_graph(grid).sites}):
        data = pd.Series(dict.fromkeys(grid, 1))
        px.Ising("y", 0.1, pm.Normal("h", dims="site"), graph=grid, observed=data, dims="site")
        sites = pm.sample_prior_predictive(1)["prior"]["site"]
    assert sites.values.tolist() == ["(0, 0)", "(0, 1)"]


def test_a_graph_pickled_without_names_still_loads():
    graph = px.Graph.__new__(px.Graph)
    graph.__setstate__((np.array([[0, 1]]), (2,)))
    assert graph.sites == [0, 1]


def test_a_fit_gives_a_labelled_edge_table_and_picture():
    graph = px.complete(TABLE.columns)
    with pm.Model(coords={"item": graph.sites, "edge": graph.edge_names}):
        J, h = pm.Normal("J", dims="edge"), pm.Normal("h", dims="item")
        px.Ising("y", J, h, graph=graph, observed=TABLE)
        idata = oracles.sample(10, tune=10)
    assert list(az.summary(idata, var_names=["J"]).index)[1] == "J[sleep -- worry]"
    assert [text.get_text() for text in px.plot_network(idata, graph).texts] == ITEMS
    with pytest.raises(ValueError, match="different orders"):
        px.plot_network(idata["posterior"]["J"][..., ::-1], graph)
    plt.close("all")


def ising(y=None, J=0.1, h=0.0, graph=PATH, **options):
    return px.Ising("y", J, h, graph=graph, observed=y, **options)


EDGES = pd.Series([0.1, 0.2, 0.3], px.as_graph(PATH).edge_names)
PAIRS = pd.Series(dict(zip(PATH.edges, [0.1, 0.2, 0.3], strict=True)))
# For each: what to build, the name that the error's line mends, and its value in the right order.
CASES = {
    "Series": (ising, "y", ROW),
    "DataFrame": (ising, "y", TABLE),
    "DataArray": (ising, "y", xr.DataArray(TABLE, dims=("person", "item"))),
    "field": (lambda h: ising(h=h), "h", ROW / 2),
    "couplings": (lambda J: ising(J=J), "J", EDGES),
    "couplings by pair": (lambda J: ising(J=J), "J", PAIRS),
    "dist": (lambda h: px.Ising.dist(0.1, h, graph=PATH), "h", ROW / 2),
    "family": (lambda x: px.IsingFamily(PATH).log_density(x, 0.1, 0.0), "x", ROW),
    "family's field": (lambda h: px.IsingFamily(PATH).sample(RNG, 0.1, h), "h", ROW / 2),
    "Potts": (lambda y: px.Potts("y", 0.1, q=2, graph=PATH, observed=y), "y", ROW),
    "Potts field": (lambda h: px.Potts("y", 0.1, h, q=3, graph=PATH), "h", pd.Series([0, 1, 2.0])),
    "dims": (lambda y: ising(y, graph=px.complete(4), dims=("person", "item")), "y", TABLE),
    "map": (lambda y: ising(y, graph=SQUARE, dims=("lat", "lon")), "y", MAP),
    "field against data": (lambda h: ising(MAP, h=h, graph=SQUARE), "h", MAP / 2),
    "counts": (lambda y: px.COMPoisson("y", 1.0, 1.0, observed=y, dims="item"), "y", ROW),
    "mu against counts": (lambda mu: px.COMPoisson("y", mu, 1.0, observed=ROW), "mu", ROW + 1),
    "own": (
        lambda y: px.Intractable("y", 1.0, log_density=np.dot, observed=y, dims="item"),
        "y",
        ROW,
    ),
    "matrix": (px.as_graph, "graph", nx.to_pandas_adjacency(PATH)),
    "plot": (lambda field: plt.close(px.plot_field(field, PATH).figure), "field", ROW),
}


def mended(make, name, wrong):
    """Run the line that the refusal ends in."""
    with pm.Model(coords=COORDS) as model, pytest.raises(ValueError, match="for you") as caught:
        make(wrong)
    names = {"px": px, "graph": PATH, "model": model, "y": MAP if wrong.ndim > 1 else ROW}
    names[name] = wrong
    exec(str(caught.value)[str(caught.value).rindex(f"{name} = ") :], names)
    return names[name]


@pytest.mark.parametrize(("make", "name", "right"), CASES.values(), ids=CASES)
def test_another_order_is_refused_with_a_line_that_mends_it(make, name, right):
    with pm.Model(coords=COORDS):
        make(right)  # Any warning is an error here.
    wrong = right.iloc[:, ::-1] if isinstance(right, pd.DataFrame) else right[::-1]
    wrong = right[:, ::-1] if isinstance(right, xr.DataArray) else wrong
    assert mended(make, name, wrong).equals(right)


@pytest.mark.parametrize(
    ("make", "name", "right"),
    [
        CASES["map"],
        CASES["field against data"],
        (lambda y: ising(y, graph=SQUARE, dims=("lat", "lon")), "y", MAP.to_pandas()),
        (ising, "y", TABLE[:4]),
    ],
)
def test_swapped_axes_are_refused_with_a_line_that_mends_them(make, name, right):
    assert mended(make, name, right.T).equals(right)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ising(dims="backward"),
        lambda: ising(h=pm.Normal("h", dims="backward")),
        lambda: ising(h=1 + pm.Normal("b") * pm.Data("t", np.ones(4), dims="backward")),
        lambda: ising(pm.Data("data", ROW.values, dims="backward")),
        lambda: ising(J=pm.Normal("J", dims="edge")),
        lambda: ising(MAP, h=pm.Normal("h", dims=("lon", "lat")), graph=SQUARE),
        lambda: px.COMPoisson("y", MAP[:, 0], 1.0, observed=MAP),
        lambda: ising(ROW.rename({"mood": "Mood"})),
    ],
)
def test_dims_and_stray_names_are_compared_too(make):
    coords = COORDS | {"backward": ITEMS[::-1], "edge": EDGES.index[::-1]}
    with pm.Model(coords=coords), pytest.raises(ValueError, match=r"for you|Only some"):
        make()


def two_terms(second, index=slice(None), graph=lambda table: px.complete(4)):
    with pm.Model() as model:
        J = pm.Normal("J", shape=(2, 6))
        px.Ising("first", J[0], graph=graph(TABLE), observed=TABLE)
        px.Ising("second", J[1][index], graph=graph(second), observed=second)
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda: two_terms(TABLE[ITEMS[::-1]]),
        lambda: two_terms(TABLE[ITEMS[::-1]], graph=lambda table: px.complete(table.columns)),
        lambda: two_terms(TABLE.set_axis([*ITEMS[1:], "focus"], axis=1)),
    ],
)
def test_terms_that_share_a_parameter_must_have_their_labels_in_one_order(make):
    with pytest.raises(ValueError, match=r"'second' has the label .* 'first' .* share \['J'\]"):
        make()


def test_terms_may_differ_in_order_where_no_shared_entry_changes_its_meaning():
    assert len(two_terms(TABLE[ITEMS[::-1]], np.array([5, 4, 2, 3, 1, 0])).observed_RVs) == 2
    assert len(two_terms(TABLE.add_suffix(" later")).observed_RVs) == 2
    with pm.Model():
        rate, each = pm.HalfNormal("rate"), pm.HalfNormal("each", shape=4)
        px.COMPoisson("a", rate * each, 1.0, observed=TABLE)
        px.COMPoisson("b", rate, 1.0, observed=TABLE[ITEMS[::-1]])
        with pytest.raises(ValueError, match=r"share \['each'\]"):
            px.COMPoisson("c", each, 1.0, observed=TABLE[ITEMS[::-1]])


def test_thresholds_must_be_in_the_order_of_the_answers():
    family = px.OrdinalMRFFamily(PATH, categories=["never", "rarely", "often"])
    thresholds = pd.Series({"often": -2.0, "rarely": -1.0})
    with pytest.raises(ValueError, match=r"thresholds.loc\[\['rarely', 'often'\]\]"):
        family.sample(RNG, 0.1, thresholds)


SHUFFLED = nx.path_graph([2, 0, 3, 1])


@pytest.mark.parametrize(
    "make",
    [
        lambda: ising(ROW.values, graph=SHUFFLED),
        lambda: ising(pd.Series(ROW.values), graph=SHUFFLED),
        lambda: ising(graph=SHUFFLED),
        lambda: ising(ROW.set_axis(list("abcd"))),
    ],
)
def test_a_doubtful_match_by_position_gets_a_warning(make):
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="by position"):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: ising(ROW.set_axis([2, 0, 3, 1]), graph=SHUFFLED),
        lambda: ising(TABLE.set_axis(list("2031"), axis=1), graph=SHUFFLED),
        lambda: ising(ROW.values, graph=SHUFFLED, dims="node"),
        lambda: ising(ROW.values),
        lambda: ising(TABLE.set_axis(range(4), axis=1)[::-1]),
        lambda: ising(ROW, graph=nx.path_graph(4)),
        lambda: ising(ROW.set_axis([3, 1, 2, 0]), graph=px.lattice(4)),
        lambda: ising(J=EDGES.set_axis(list("abc"))),
        lambda: ising(J=PAIRS.swaplevel()),
        lambda: ising(MAP.T, h=pm.Normal("h", dims=("lat", "lon")).T, graph=SQUARE),
    ],
)
def test_input_in_the_right_order_draws_no_complaint(make):
    with pm.Model(coords=COORDS | {"node": [2, 0, 3, 1]}) as model:
        assert make() is model["y"]


def test_positions_are_looked_up_by_name():
    positions = {name: (k, 0) for k, name in reversed(list(enumerate(ITEMS)))}
    texts = px.plot_network(EDGES, PATH, positions=positions).texts
    assert {text.get_text(): tuple(text.xy) for text in texts} == positions
    plt.close("all")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: px.complete(["a", "b", "a"]), "'a'"),
        (lambda: px.complete({"a", "b"}), "no order"),
        (lambda: px.as_graph({k: [k + 1] for k in range(999)}), r"^.{0,99}networkx\.Graph.{0,9}$"),
    ],
)
def test_bad_names_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


ABCD = px.complete(list("abcd"))


def repeating(columns):
    return pd.DataFrame(np.eye(4), columns=list(columns))


@pytest.mark.parametrize(
    "make",
    [
        lambda: px.Ising("y", 0.1, graph=ABCD, observed=repeating("dbba")),
        lambda: px.Ising("y", 0.1, graph=ABCD, observed=repeating("abbd")),
        lambda: px.Ising("y", 0.1, repeating("abbd").iloc[0], graph=ABCD),
        lambda: px.Ising("y", 0.1, graph=ABCD, dims="repeats"),
        lambda: px.Ising("y", 0.1, graph=px.complete(range(4)), observed=repeating([0, 1, 1, 3])),
        lambda: px.IsingFamily(ABCD).statistics(repeating("dbba")),
        lambda: px.IsingFamily((1 - repeating("abbd")).set_axis(list("abbd"))).statistics(
            repeating("dbba")
        ),
        lambda: px.COMPoisson(
            "y", pd.Series(1.0, list("abb")), 1, observed=pd.Series(1, list("bba"))
        ),
    ],
)
def test_repeated_names_are_refused_where_they_would_be_matched(make):
    with pm.Model(coords={"repeats": list("abbd")}), pytest.raises(ValueError, match="repeats the"):
        make()


def test_rows_may_repeat_an_index_that_nothing_contradicts():
    table = repeating("abcd").set_axis(["ann", "ann", "bo", "bo"])
    with pm.Model():
        assert px.Ising("y", 0.1, 0.1 * table, graph=ABCD, observed=table).type.shape == (4, 4)
