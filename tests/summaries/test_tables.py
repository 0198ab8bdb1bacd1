"""Edge tables and centrality, on draws whose answers are known."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.special import expit

import pymc_exchange as px
from tests import oracles

pytestmark = [pytest.mark.pymc6, pytest.mark.filterwarnings("error::pymc_exchange.ExchangeWarning")]

GRAPH, RNG = px.complete(["a", "b", "c", "d"]), np.random.default_rng(0)
SHARES = np.array([1.0, 0.98, 0.7, 0.3, 0.02, 0.0])
ON = (RNG.random((2, 2000, 6)) < SHARES).astype(int)
J = ON * RNG.normal([0.5, -0.3, 0.1, 0.1, 0, 0], 0.05, ON.shape)


def trace(dims=("edge",), coords=None, **variables):
    coords = {"edge": GRAPH.edge_names} if coords is None else coords
    arrays = {
        name: v if isinstance(v, tuple) else (("chain", "draw", *dims), v)
        for name, v in variables.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays, coords)})


TRACE = trace(J=J, on=ON)


def test_the_table_summarises_each_edge():
    table, flat = px.edge_table(TRACE, GRAPH, prob=0.8), J.reshape(-1, 6)
    assert table.index.tolist() == GRAPH.edge_names and list(table) == [
        "mean",
        "sd",
        "lower",
        "upper",
    ]
    right = [flat.mean(axis=0), flat.std(axis=0, ddof=1), *np.quantile(flat, [0.1, 0.9], axis=0)]
    assert pytest.approx(np.array(right)) == table.values.T


def test_verdicts_follow_the_bayes_factor_which_stays_finite():
    table = px.edge_table(TRACE, GRAPH, inclusion="on", prior=0.5)
    assert table["verdict"].tolist() == ["present"] * 2 + ["undecided"] * 2 + ["absent"] * 2
    p = ON.mean(axis=(0, 1))[1:-1]
    assert table["bayes_factor"].values[1:-1] == pytest.approx(p / (1 - p))
    assert table["inclusion_error"].values[1:-1] == pytest.approx(
        np.sqrt(p * (1 - p) / 4000), rel=0.1
    )
    assert 3000 < table["bayes_factor"].iloc[0] == pytest.approx(1 / table["bayes_factor"].iloc[-1])
    assert table["bayes_factor"].max() <= 4000.01 and table["inclusion_error"].min() > 0
    sceptical = px.edge_table(TRACE, GRAPH, inclusion="on", prior=0.1)
    assert sceptical["bayes_factor"].values == pytest.approx(9 * table["bayes_factor"].values)
    assert sceptical["verdict"].iloc[2] == "present"


def test_a_slow_chain_supports_less_and_is_warned_of():
    slow = ON[:, :20].repeat(100, axis=1)
    with pytest.warns(px.ExchangeWarning, match="could change the verdict.*raise draws"):
        table = px.edge_table(trace(J=0.1 * slow, on=slow), GRAPH, inclusion="on", prior=0.5)
    assert table["bayes_factor"].iloc[0] < 100 and table["inclusion_error"].iloc[2] > 0.05


def test_chains_that_disagree_are_warned_of():
    on = ON.copy()
    on[0, :, 0] = 0
    with pytest.warns(px.ExchangeWarning, match=r"1 of 6 edges: \['a -- b'\]"):
        px.edge_table(trace(J=J * on, on=on), GRAPH, inclusion="on", prior=0.5)


GRID = oracles.midpoints(-6, 6, 600)
PRIORS = {
    "constant": (lambda: 0.2, 0.2, 0),
    "data": (lambda: pm.Data("p", np.linspace(0.1, 0.6, 6)), np.linspace(0.1, 0.6, 6), 0),
    "beta": (lambda: pm.Beta("p", 1, 3), 0.25, 0),
    "beta for each block": (
        lambda: pm.Beta("p", [1, 2], 3)[[0, 0, 0, 1, 1, 1]],
        np.repeat([0.25, 0.4], 3),
        0,
    ),
    "other": (
        lambda: pm.math.sigmoid(pm.Normal("p", -1)),
        expit(GRID - 1) @ oracles.normalise(-(GRID**2) / 2),
        0.006,
    ),
}


@pytest.mark.parametrize(("p", "right", "error"), PRIORS.values(), ids=PRIORS)
def test_the_prior_is_read_from_the_model(p, right, error):
    warnings.filterwarnings("ignore", "Monte Carlo")
    with pm.Model() as model:
        pm.Bernoulli("on", p(), shape=6)
        table = px.edge_table(TRACE, GRAPH, inclusion="on")
    pd.testing.assert_frame_equal(table, px.edge_table(TRACE, GRAPH, inclusion="on", model=model))
    even = px.edge_table(TRACE, GRAPH, inclusion="on", prior=0.5)["bayes_factor"]
    assert (1 / (1 + table["bayes_factor"] / even)).values == pytest.approx(right, abs=error + 1e-6)


def test_a_prior_is_never_assumed():
    with pytest.raises(ValueError, match="never assumed"):
        px.edge_table(TRACE, GRAPH, inclusion="on")
    with pm.Model(), pytest.raises(ValueError, match=r"Potential.*prior="):
        pm.Potential("sparse", -pm.Bernoulli("on", 0.5, shape=6).sum())
        px.edge_table(TRACE, GRAPH, inclusion="on")


def prior_used(idata, model):
    table = px.edge_table(idata, GRAPH, inclusion="on", model=model)
    even = px.edge_table(idata, GRAPH, inclusion="on", prior=0.5)
    return (1 / (1 + table["bayes_factor"] / even["bayes_factor"])).values


@pytest.mark.filterwarnings("ignore:Monte Carlo")
@pytest.mark.parametrize("p", [lambda a: a / 4, lambda a: pm.Beta("p", a, 3)])
def test_the_prior_has_the_data_that_the_trace_recorded(p):
    with pm.Model() as model:
        pm.Bernoulli("on", p(pm.Data("a", 1.0)), shape=6)
        idata = TRACE.copy()
        idata["constant_data"] = xr.Dataset({"a": 1.0})
        pm.set_data({"a": 2.0})
    assert prior_used(idata, model) == pytest.approx(0.25)
    idata["constant_data"] = xr.Dataset({"b": 1.0})
    with pytest.raises(ValueError, match=r"pm.Data \['a'\].*prior="):
        prior_used(idata, model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Monte Carlo")
def test_the_prior_is_what_a_transform_leaves_of_it():
    ordered = pm.distributions.transforms.ordered
    with pm.Model() as model:
        pm.Normal("unrelated", shape=9, transform=ordered)
        pm.Bernoulli("on", pm.Beta("p", 1, 1, shape=2, transform=ordered)[[0, 1] * 3])
    error = np.sqrt(1 / 18 / 20_000)  # The lesser of two uniforms has the variance 1/18.
    assert prior_used(TRACE, model) == pytest.approx([1 / 3, 2 / 3] * 3, abs=4 * error)
    with pm.Model() as model, pytest.raises(ValueError, match=r"transform of 'p'.*prior="):
        pm.Bernoulli("on", pm.Beta("p", 1, 1, shape=6, transform=ordered))
        prior_used(TRACE, model)


def test_an_edge_that_the_prior_fixes_has_no_bayes_factor():
    with pm.Model():
        pm.Bernoulli("on", [1, 0.5, 0.5, 0.5, 0.5, 0])
        table = px.edge_table(TRACE, GRAPH, inclusion="on")
    even = px.edge_table(TRACE, GRAPH, inclusion="on", prior=0.5)
    pd.testing.assert_frame_equal(table[1:-1], even[1:-1])
    fixed = table.iloc[[0, -1]]
    assert fixed["bayes_factor"].isna().all() and set(fixed["verdict"]) == {"fixed"}
    assert not fixed["is_bound"].any() and not fixed["inclusion_error"].any()


@pytest.mark.filterwarnings("ignore:Monte Carlo")
def test_a_bound_is_marked_and_ranks_beyond_every_estimate():
    on = ON[:, :200].repeat(10, axis=1)
    on[..., 1], on[..., 4] = np.arange(2000) != 7, np.arange(2000) == 7
    on[1, 7, [1, 4]] = 1, 0
    table = px.edge_table(trace(J=0.1 * on, on=on), GRAPH, inclusion="on", prior=0.5)
    assert table["is_bound"].tolist() == [True, False, False, False, False, True]
    assert table["bayes_factor"].iloc[1] == pytest.approx(3999)
    assert (np.diff(table["bayes_factor"]) < 0).all()


@pytest.mark.parametrize("call", [px.edge_table, px.centrality])
def test_the_axis_of_edges_is_never_guessed(call):
    square, waves = J[..., None] * np.arange(6), {"wave": range(2019, 2025)}
    with pytest.raises(ValueError, match=r"\['pair', 'wave'\].*'edge'"):
        call(trace(("pair", "wave"), waves, J=square), GRAPH)
    named = call(trace(("pair", "wave"), waves | {"pair": GRAPH.edge_names}, J=square), GRAPH)
    assert named.equals(call(trace(("edge", "wave"), waves, J=square), GRAPH))
    with pytest.raises(ValueError, match="graph of 3 edges"):
        call(trace(("edge", "wave"), {}, J=square[..., :3]), px.complete(3))
    with pytest.raises(ValueError, match="sites, not its edges"):
        call(trace(("item",), {"item": list("abc")}, J=J[..., :3]), px.complete(list("abc")))


def test_a_dimension_that_centrality_needs_is_refused_with_what_to_rename():
    idata = trace(("site", "edge"), J=np.stack([J, J], axis=2))
    assert px.edge_table(idata, GRAPH).index.names == ["edge", "site"]
    with pytest.raises(ValueError, match=r"rename\(site="):
        px.centrality(idata, GRAPH)


@pytest.mark.parametrize("names", [["a", "b -- c", "a -- b", "c"], [1, "1", 2, 3]])
def test_no_two_edges_have_one_name(names):
    graph = px.complete(names)
    table = px.edge_table(trace(coords={"edge": graph.edge_names}, J=J), graph)
    assert table.index.is_unique and table["mean"].values == pytest.approx(J.mean(axis=(0, 1)))


@pytest.mark.parametrize("dims", [("group", "edge"), ("edge", "group")])
def test_groups_get_a_row_each_and_may_share_their_indicators(dims):
    both = np.stack([J, -2 * J], axis=2 + dims.index("group"))
    coords = {"edge": GRAPH.edge_names, "group": ["men", "women"]}
    idata = trace(dims, coords, J=both, on=(("chain", "draw", "edge"), ON))
    table = px.edge_table(idata, GRAPH, inclusion="on", prior=0.5)
    assert table.index.names == ["edge", "group"] and len(table) == 12
    pd.testing.assert_frame_equal(
        table.xs("men", level="group"), px.edge_table(TRACE, GRAPH, inclusion="on", prior=0.5)
    )
    assert table.loc[("a -- b", "women"), "mean"] == pytest.approx(-2 * J[..., 0].mean())
    strength = px.centrality(idata, GRAPH)["strength"]
    assert strength.sel(group="women").values == pytest.approx(2 * strength.sel(group="men").values)


def test_centrality_sums_each_sites_couplings():
    found, matrix = px.centrality(TRACE, GRAPH), np.zeros((4, 4))
    matrix[np.triu_indices(4, 1)] = J[1, 7]
    assert found["strength"].dims == ("chain", "draw", "site") and found[
        "site"
    ].values.tolist() == list("abcd")
    assert found["strength"].values[1, 7] == pytest.approx(abs(matrix + matrix.T).sum(axis=0))
    assert found["expected_influence"].values[1, 7] == pytest.approx(
        (matrix + matrix.T).sum(axis=0)
    )


@pytest.mark.parametrize("call", [px.edge_table, px.centrality])
@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (px.complete(list("abdc")), "labels are the same"),
        (px.complete(list("wxyz")), "graph that was fitted"),
        (px.complete(4), "graph that was fitted"),
        (px.complete(5), "10 edges"),
    ],
)
def test_another_graph_is_refused(call, graph, message):
    with pytest.raises(ValueError, match=message):
        call(TRACE, graph)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prob": 95}, "such as 0.95"),
        ({"var_name": "K"}, "var_name must be one of"),
        ({"inclusion": "off", "prior": 0.5}, "inclusion must be one of"),
        ({"inclusion": "J", "prior": 0.5}, "0 and 1"),
        ({"inclusion": "on", "prior": 1}, "strictly between"),
        ({"inclusion": "on", "prior": [0.5, 0.5]}, "shape"),
        ({"prior": 0.5}, "inclusion="),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        px.edge_table(TRACE, GRAPH, **options)


def test_a_slab_in_place_of_the_coupling_is_warned_of():
    with pytest.warns(px.ExchangeWarning, match="pm.Deterministic"):
        px.edge_table(trace(J=J + 1, on=ON), GRAPH, inclusion="on", prior=0.5)
