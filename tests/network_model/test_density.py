"""The model's density and predictability against the definition, with no sampling."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import softmax

import pymc_exchange as px
from pymc_exchange.networks import model as module
from pymc_exchange.networks.priors import contrasts, inclusion_after_cut
from pymc_exchange.posterior.terms import evaluate_once
from tests import oracles
from tests.network_model.definition import Mixed, share_after_cut

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

RNG, ROWS = np.random.default_rng(0), 14
DATA = pd.DataFrame(
    {
        "a": RNG.choice([1, 2, 5], ROWS),
        "u": RNG.normal(50, 9, ROWS),
        "age": RNG.normal(40, 9, ROWS),
        "b": RNG.choice(["no", "yes"], ROWS),
        "v": RNG.normal(size=ROWS),
        "job": np.resize(["none of these", "farm", "shop"], ROWS),
        "wave": np.resize(["late", "early"], ROWS),
    }
)
OPTIONS = {"categories": {"a": [1, 2, 5], "b": ["no", "yes"]}, "continuous": ["u", "v"]}
OPTIONS |= {"covariates": ["age", "job"], "group": "wave"}
X = stats.zscore(
    np.column_stack([DATA.age, DATA.job == "none of these", DATA.job == "shop"]), ddof=1
)


def scores(data):
    u, v = stats.zscore(data[["u", "v"]].values, ddof=1, nan_policy="omit").T
    return np.column_stack([data.a.map({1: 0, 2: 1, 5: 2}), u, data.b.map({"no": 0, "yes": 1}), v])


def any_draw(model):
    """Return a point, and a trace that holds only that."""
    rng = np.random.default_rng(1)
    point = {
        name: value + rng.normal(0, 0.3, value.shape) * (value.dtype.kind == "f")
        for name, value in model.initial_point().items()
    }
    point = {
        k: v.astype(int) if k.endswith(("0_unobserved", "1_unobserved")) else v
        for k, v in point.items()
    }
    variables = model.unobserved_RVs
    values = evaluate_once(model, model.replace_rvs_by_values(variables), point)
    draws = {v.name: value[None, None] for v, value in zip(variables, values, strict=True)}
    dims = model.named_vars_to_dims
    groups = {
        "posterior": {
            k: (("chain", "draw", *dims.get(k, [f"{k}_{a}" for a in range(v.ndim - 2)])), v)
            for k, v in draws.items()
        },
        "constant_data": {v.name: (dims[v.name], v.data) for v in model.data_vars},
    }
    coords = {name: list(labels) for name, labels in model.coords.items()}
    return point, xr.DataTree.from_dict({k: xr.Dataset(v, coords) for k, v in groups.items()})


def params_of(idata, row):
    draw = idata["posterior"].to_dataset().isel(chain=0).sel(group=DATA.wave[row])
    own = [draw[name].values for name in ("J", "thresholds", "location", "precision")]
    return *own, X[row] @ draw["effects"].values[0]


def test_the_likelihood_is_the_joint_density_of_both_kinds(monkeypatch):
    monkeypatch.setattr(module, "OrdinalMRF", partial(px.OrdinalMRF, tractable=True))
    model, right = px.network_model(DATA, **OPTIONS), Mixed([3, 0, 2, 0], scores(DATA))
    point, idata = any_draw(model)
    each = [
        right.log_f(right.x[[row]], *params_of(idata, row)) - right.log_z(*params_of(idata, row))
        for row in range(ROWS)
    ]
    logp = model.logp(model.observed_RVs + model.potentials)
    assert evaluate_once(model, logp, point) == pytest.approx(np.sum(each))
    point["common"][model.coords["edge"].index("u -- v")] = 9.0
    assert evaluate_once(model, model.potentiallogp, point) == -np.inf
    assert model.coords["covariate"] == ("age", "job[none of these]", "job[shop]")
    assert idata["posterior"]["J"].dims[2:] == ("group", "edge")


def test_predictability_follows_the_joint_density_and_skips_gaps():
    data = DATA.copy()
    data.loc[[0, 3], "a"], data.loc[0, "b"], data.loc[2, "u"] = np.nan, np.nan, np.nan
    model, right = px.network_model(data, **OPTIONS), Mixed([3, 0, 2, 0], scores(data))
    (point, idata), x = any_draw(model), right.x.copy()
    x[3, 0] = [1, 2, 5].index(point["y_0_unobserved"][0])
    x[0, [0, 2]] = [1, 2, 5].index(point["y_1_unobserved"][0]), point["y_1_unobserved"][1]
    x[2, 1] = point["y_1_continuous_unobserved"][0]
    means = np.empty(x.shape)
    for row, site in np.ndindex(x.shape):
        values = np.arange(right.counts[site]) if right.counts[site] else np.linspace(-12, 12, 200)
        rows = np.where(np.arange(4) == site, values[:, None], x[row])
        means[row, site] = softmax(right.log_f(rows, *params_of(idata, row))[0]) @ values
    found = px.predictability(idata)
    assert found.dims == ("chain", "draw", "group", "site")
    for wave in "early", "late":
        seen, mean = right.x[DATA.wave == wave], means[DATA.wave == wave]
        share = 1 - np.nanmean((seen - mean) ** 2, axis=0) / np.nanvar(seen, axis=0)
        assert found.sel(group=wave).values[0, 0] == pytest.approx(share)
    part = xr.DataTree.from_dict({k: v.to_dataset().sel(group=["late"]) for k, v in idata.items()})
    assert px.predictability(part).equals(found.sel(group=["late"]))
    assert not {"y_0", "y_1", "y_1_continuous"} & set(idata["posterior"].data_vars)


def test_predictability_is_the_same_from_the_model_as_from_the_trace():
    data = DATA[["a", "b", "age", "wave"]].assign(c=np.resize([np.nan, 0, 1, 1, 0], ROWS))
    categories = OPTIONS["categories"] | {"c": [0, 1]}
    model = px.network_model(data, categories=categories, covariates="age", group="wave")
    idata = any_draw(model)[1]
    by_model = px.predictability(idata, model, var_names=["y_0", "y_1"])
    assert by_model.values == pytest.approx(px.predictability(idata).values)
    assert by_model["site"].values.tolist() == ["a", "b", "c"]


def test_a_gaussian_network_starts_within_its_cut_under_jitter():
    data = pd.DataFrame(np.random.default_rng(2).normal(size=(30, 12)))
    model = px.network_model(data, continuous=data.columns)
    point = {k: v + RNG.uniform(-1, 1, v.shape) for k, v in model.initial_point().items()}
    assert np.isfinite(evaluate_once(model, model.logp(), point))
    assert [rv.name for rv in model.free_RVs] == ["J", "location", "precision"]


def test_loo_warns_that_it_would_score_imputed_values():
    model = px.network_model(DATA[["u", "v"]].mask(np.eye(ROWS, 2) > 0), continuous=["u", "v"])
    with pytest.warns(px.ExchangeWarning, match="together with its imputed cells"):
        px.compute_log_likelihood(any_draw(model)[1], model, progressbar=False)


def test_a_model_in_context_is_left_alone():
    with pm.Model() as outer:
        px.network_model(DATA[["a", "b"]], categories=OPTIONS["categories"])
    assert not outer.named_vars


@pytest.mark.no_pymc
@pytest.mark.parametrize("case", [(4, 1, 1.5), (2, 2, 2.0)])
def test_the_prior_after_the_cut_is_that_of_the_draws_that_survive(case):
    share, error = share_after_cut(np.random.default_rng(3), *case)
    assert abs(inclusion_after_cut(*case) - share) < oracles.Z_LIMIT * np.hypot(error, 0.002)
    assert 0.5 - share > 2 * oracles.Z_LIMIT * np.hypot(error, 0.002)


@pytest.mark.no_pymc
def test_any_two_groups_differ_by_one_slab():
    weights = contrasts(4)
    assert weights.sum(axis=0) == pytest.approx(0)
    assert ((weights[:, None] - weights) ** 2).sum(axis=-1) == pytest.approx(1 - np.eye(4))
