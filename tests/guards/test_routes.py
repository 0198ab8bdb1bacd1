"""Data are read alike, whichever way they reach a variable."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.sampling.forward import vectorize_over_posterior

import pymc_exchange as px
from tests import oracles
from tests.models import UNIT

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

QUICK = {"mode": "FAST_COMPILE"}
ITEMS, REFUSAL = px.complete(list("abc")), (ValueError, TypeError)
BITS = np.array([[0, 1, 1], [1, 0, 0]])
CORNER = np.arange(6).reshape(2, 3) == 2
RASTER = px.lattice((2, 3), mask=~CORNER)


def spoilt(value):
    return lambda y: np.where(CORNER, value, y)


#: For each family: its distribution, its NumPy family, its parameters given t, and its data.
FAMILIES = {
    "Ising": (px.Ising, {"graph": ITEMS}, px.IsingFamily(ITEMS), 0.3, BITS),
    "spins": (px.Ising, {"graph": ITEMS}, px.IsingFamily(ITEMS), 0.3, 2 * BITS - 1),
    "raster": (px.Ising, {"graph": RASTER}, px.IsingFamily(RASTER), 0.3, BITS),
    "Potts": (px.Potts, {"graph": ITEMS, "q": 3}, px.PottsFamily(ITEMS, 3), None, BITS * [1, 2, 1]),
    "counts": (px.COMPoisson, {}, px.COMPoissonFamily(), 1.5, 3 * BITS),
}
GOOD = {
    "int8": lambda y: y.astype(np.int8),
    "float": lambda y: y.astype(float),
    "float32": lambda y: y.astype(np.float32),
    "list": lambda y: y.tolist(),
    "Fortran": np.asfortranarray,
    "table": lambda y: pd.DataFrame(y, columns=list("abc")),
    "DataArray": xr.DataArray,
    "unmasked": lambda y: np.ma.masked_array(y, False),
}
BAD = {
    "fraction": spoilt(0.5),
    "infinite": spoilt(np.inf),
    "negative": spoilt(-9),
    "two codings": lambda y: spoilt(0 if y.min() < 0 else -1)(y),
    "past 2^53": spoilt(2.0**60),
}
MISSING = {
    "NaN": spoilt(np.nan),
    "masked": lambda y: np.ma.masked_array(y, CORNER),
    "masked rows": lambda y: list(np.ma.masked_array(y, CORNER)),
}
ROUTES = ["observed=", "pm.Data", "pm.set_data", "pm.observe", "observed again"]


def build(family, data, route, tractable):
    kind, options, _, second, right = FAMILIES[family]
    with pm.Model() as model:
        observed = {
            "observed=": lambda: data,
            "pm.Data": lambda: pm.Data("held", data),
            "pm.set_data": lambda: pm.Data("held", right[::-1].astype(float)),
            "pm.observe": lambda: None,
            "observed again": lambda: right[::-1],
        }[route]()
        params = [pm.Gamma("t", 2, 8), *[second] * (second is not None)]
        kind("y", *params, observed=observed, shape=(2, 3), tractable=tractable, **options)
        if route == "pm.set_data":
            pm.set_data({"held": data})
    return pm.observe(model, {"y": data}) if route in ROUTES[3:] else model


def outcome(model, tractable):
    """Return the log density that a sampler would see at t = 1, and the predictions' lowest."""
    point = {"t_log__": np.array(0.0)}
    if tractable:
        value = float(model.compile_logp(**QUICK)(point))
    else:
        value = (
            px.ExchangeStep(model=model, compile_kwargs={**QUICK}).check_start(point).log_density
        )
    options = {"model": model, "random_seed": 0, "compile_kwargs": {**QUICK}}
    return value, pm.sample_prior_predictive(5, **options)["prior_predictive"]["y"].values


@pytest.mark.slow
@pytest.mark.both_lines
@pytest.mark.interpreted
@settings(max_examples=60)
@given(
    st.sampled_from(list(FAMILIES)),
    st.sampled_from([*GOOD, *BAD, *MISSING]),
    st.sampled_from(ROUTES),
    st.booleans(),
)
def test_every_kind_of_input_has_one_outcome_on_every_route(family, form, route, tractable):
    _, _, methods, second, right = FAMILIES[family]
    data = (GOOD | BAD | MISSING)[form](right)
    if form in GOOD or family == "raster":  # The spoilt cell is outside that mask.
        if form == "table" and family == "raster":
            data = pd.DataFrame(right)
        try:
            value, draws = outcome(build(family, data, route, tractable), tractable)
        except (NotImplementedError, TypeError):  # PyMC's containers take no gaps, nor new types.
            assert route == "pm.Data" or (route == "pm.set_data" and form in ("int8", "float32"))
            assert form in MISSING or route == "pm.set_data"
            return
        plain = outcome(build(family, right, "observed=", tractable), tractable)
        assert value == pytest.approx(plain[0]) and np.array_equal(draws, plain[1])
        assert methods.log_density(data, 1.0, second) == methods.log_density(right, 1.0, second)
        return
    with pytest.raises(REFUSAL):
        methods.log_density(data, 1.0, second)
    if form in MISSING and route == "observed=":
        model = build(family, data, route, tractable)
        assert model.initial_point()["y_unobserved"].size == 1
    elif form != "masked rows" or route in ROUTES[3:]:  # pm.Data makes a list a plain array.
        with pytest.raises((*REFUSAL, NotImplementedError)):
            outcome(build(family, data, route, tractable), tractable)


@pytest.mark.parametrize("family", ["Ising", "Potts", "counts"])
@pytest.mark.parametrize("form", ["fraction", "two codings"])
def test_bad_data_set_after_compiling_is_never_scored(family, form):
    model = build(family, FAMILIES[family][-1], "pm.set_data", True)
    logp = model.compile_logp(**QUICK)
    assert np.isfinite(logp({"t_log__": 0.0}))
    pm.set_data({"held": BAD[form](FAMILIES[family][-1]).astype(float)}, model)
    assert logp({"t_log__": 0.0}) == -np.inf


def test_pm_observe_compares_labels():
    with pytest.raises(ValueError, match="different orders"):
        build("Ising", pd.DataFrame(BITS, columns=list("cba")), "pm.observe", False)


def test_predictions_follow_new_data_but_not_a_placeholder():
    model = build("spins", BITS, "pm.set_data", False)
    assert outcome(model, False)[1].min() == 0
    pm.set_data({"held": np.zeros((2, 3))}, model)
    assert outcome(model, False)[1].min() == -1


@pytest.mark.parametrize("count", [0, 1, 20])
def test_pm_observe_takes_a_pattern(count):
    points, found = np.random.default_rng(0).random((count, 2)), []
    for observed in (points, None):
        with pm.Model() as model:
            px.Strauss("y", pm.Gamma("t", 20, 1), 0.5, observed=observed, **UNIT)
        found.append(
            outcome(pm.observe(model, {"y": points}) if observed is None else model, False)
        )
    assert found[0][0] == found[1][0] and np.array_equal(found[0][1], found[1][1], equal_nan=True)
    with pytest.raises(ValueError, match="outside the window"):
        pm.observe(model, {"y": [[0.5, 2.0]]})


@pytest.mark.parametrize("floatX", ["float64", "float32"])
@pytest.mark.parametrize("count", [70_000, 2**24 + 1, 5_000_000_000])
def test_no_count_wraps_or_is_rounded(floatX, count):
    with pytensor.config.change_flags(floatX=floatX), pm.Model() as model:
        px.COMPoisson("y", pm.LogNormal("mu"), 1.0, observed=np.array([count]))
        px.COMPoisson("gappy", model["mu"], 1.0, observed=np.array([count, np.nan]))
        points = px.Strauss("points", model["mu"], 1.0, observed=[[0.1, 0.7]], **UNIT)
    for name in ("y", "gappy_observed"):
        assert model.rvs_to_values[model[name]].eval(**QUICK).tolist() == [count]
    assert model.rvs_to_values[points].data.tolist() == [[0.1, 0.7]]


@pytest.mark.parametrize(
    "use",
    [
        lambda rng, h: px.IsingFamily(ITEMS).sample(rng, 0.0, h),
        lambda rng, h: px.IsingFamily(ITEMS).sample(rng, h, 0.0),
        lambda rng, h: px.IsingFamily(ITEMS).log_density(BITS, 0.0, [h, h]),
        lambda rng, h: px.PottsFamily(ITEMS, 3).sample(rng, 0.0, h),
        lambda rng, h: px.COMPoissonFamily().sample(rng, h, 1.0),
        lambda rng, h: px.StraussFamily(**UNIT).sample(rng, h[None], 1.0),
        lambda rng, h: px.Ising.dist(0.0, h, graph=ITEMS),
        lambda rng, h: px.COMPoisson.dist(h, 1.0),
    ],
)
def test_a_masked_parameter_is_refused_by_its_index(use):
    with pytest.raises(ValueError, match=r"nan \(at index (1|\(0, 1\))\)"):
        use(np.random.default_rng(0), np.ma.masked_equal([2, 255, 2], 255))


def test_a_masked_covariate_is_refused_with_a_cure_that_works():
    rain = np.ma.masked_array(np.arange(6.0).reshape(2, 3), CORNER)
    with pm.Model() as model:
        b = pm.Gamma("t", 2, 8)
        with pytest.raises(TypeError, match=r"masked.*filled\(np.nan\)"):
            px.Ising("y", 0.1, b * rain, graph=RASTER, observed=BITS)
        px.Ising("y", 0.1, b * pm.Data("rain", rain.data), graph=RASTER, observed=BITS)
        right = outcome(model, False)[0]
        pm.set_data({"rain": rain})
        with pytest.raises(ValueError, match=r"'rain' was set to a masked.*filled\(np.nan\)"):
            px.ExchangeStep()
        pm.set_data({"rain": rain.filled(np.nan)})
        assert px.ExchangeStep().check_start({"t_log__": np.array(0.0)}).log_density == right


@pytest.mark.parametrize(
    ("make", "right"),
    [
        (lambda b, **o: px.Potts("y", b, q=3, **o), lambda b: np.exp(b) / (np.exp(b) + 2)),
        (lambda b, **o: px.Ising("y", b, **o), lambda b: 1 / (1 + np.exp(-2 * b))),
    ],
)
def test_a_field_vectorised_over_a_posterior_follows_each_draw(make, right):
    with pm.Model():
        y = make(b := pm.Normal("b"), graph=px.complete(2), shape=(2000, 2), tractable=True)
    values = np.array([[-1.5, 0, 1.5]])
    [x] = vectorize_over_posterior([y], xr.Dataset({"b": (("chain", "draw"), values)}), [b])
    draws, p = pm.draw(x, random_seed=1, **QUICK), right(values)
    errors = (draws[..., 0] == draws[..., 1]).mean(-1) - p
    assert (abs(errors) < oracles.Z_LIMIT * np.sqrt(p * (1 - p) / 2000)).all()
    logp = pm.logp(x, np.ones(draws.shape, int)).eval(**QUICK)[..., 0]
    assert np.exp(logp) == pytest.approx(p / len(np.unique(draws)))


def test_counts_by_their_mean_can_be_vectorised_too():
    with pm.Model():
        y = px.COMPoisson("y", mean=(b := pm.HalfNormal("b")), nu=2.0, shape=900, tractable=True)
    [x] = vectorize_over_posterior([y], xr.Dataset({"b": (("chain", "draw"), [[1.0, 9]])}), [b])
    errors = pm.draw(x, random_seed=1, **QUICK).mean(-1) - [1, 9]
    assert (abs(errors) < oracles.Z_LIMIT * np.sqrt(np.array([1, 9]) / 900)).all()


CONTAINERS = {
    "array": lambda y: np.array(y, object if isinstance(y[0][0], str) else float),
    "list": lambda y: y,
    "masked": lambda y: np.ma.masked_array(
        pd.DataFrame(y).bfill().values, pd.isna(np.array(y, object))
    ),
    "table": lambda y: pd.DataFrame(y, columns=list("abc")),
    "nullable": lambda y: pd.DataFrame(y, columns=list("abc")).convert_dtypes(),
    "categorical": lambda y: pd.DataFrame(y, columns=list("abc")).astype("category"),
    "DataArray": lambda y: xr.DataArray(pd.DataFrame(y, columns=list("abc"))),
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize(
    ("codes", "gap"),
    [
        ((1, 2), np.nan),
        ((0, 255), np.nan),
        (("N", "Y"), np.nan),
        (("N", "Y"), "?"),
        ((0, 1), -1),
        ((-1, 1), 0),
        ((1, 2), 9),
        ((1, 2, 3), np.nan),
        ((0, 1, 2), -1),
        (("a", "b", "c"), np.nan),
    ],
)
def test_the_line_that_recodes_keeps_gaps_as_gaps(container, codes, gap):
    labels = np.array([[0, 1, 2], [1, -1, 0], [2, 0, 1], [1, 1, 0]]).clip(max=len(codes) - 1)
    names = {"np": np, "y": container([[(*codes, gap)[k] for k in row] for row in labels])}
    family = px.IsingFamily(ITEMS) if len(codes) == 2 else px.PottsFamily(ITEMS, 3)
    with pytest.raises(ValueError, match="Recode") as caught:
        family.read_values(names["y"], "y")
    assert "raise q" not in str(caught.value)
    exec(str(caught.value).partition("is missing: ")[2], names)
    right = np.where(labels < 0, np.nan, labels)
    assert np.array_equal(family.read_values(names["y"], "y"), right, equal_nan=True)


def test_the_line_that_recodes_leaves_sound_columns_alone():
    names = {"y": pd.DataFrame({"a": [0, 1, 1], "b": [1, 2, np.nan], "c": [1, 1, 0]})}
    with pytest.raises(ValueError) as caught:
        px.IsingFamily(ITEMS).read_values(names["y"], "y")
    exec(str(caught.value).partition("is missing: ")[2], names)
    assert np.array_equal(names["y"], [[0, 0, 1], [1, 1, 1], [1, np.nan, 0]], equal_nan=True)


def test_a_higher_q_is_offered_only_for_labels_counted_from_0():
    with pytest.raises(ValueError, match="If 3 is a label too, raise q"):
        px.PottsFamily(px.lattice(4), 3).statistics([0, 1, 2, 3])
