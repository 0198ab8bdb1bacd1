"""What users bring: each kind of input has a right outcome."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GAUSSIAN, GRID, gaussian_model, ising_model

REFUSAL = (ValueError, TypeError)


def read_only(y):
    y = y.copy()
    y.flags.writeable = False
    return y


FORMS = {
    "bool": lambda y: y > 0,
    "uint8": lambda y: (y > 0).astype(np.uint8),
    "int8": lambda y: y.astype(np.int8),
    "float32": lambda y: (y > 0).astype(np.float32),
    "list": lambda y: y.tolist(),
    "flat": lambda y: y.ravel(),
    "DataFrame": lambda y: pd.DataFrame(y),
    "nullable": lambda y: pd.DataFrame(y).clip(0).astype("Int8"),
    "nullable bool": lambda y: pd.DataFrame(y > 0).astype("boolean"),
    "xarray": lambda y: xr.DataArray(y),
    "Fortran": lambda y: np.asfortranarray(y),
    "read-only": read_only,
    "unmasked": lambda y: np.ma.masked_array(y, False),
}


@given(arrays(np.int64, (3, 4), elements=st.sampled_from([-1, 1])), st.sampled_from(list(FORMS)))
def test_every_form_of_binary_data_is_read_as_the_same_spins(y, form):
    assert np.array_equal(px.IsingFamily(GRID).read_data(FORMS[form](y)), y)


@given(arrays(bool, (3, 4)), st.sampled_from(["nan", "NA", "masked", "None"]))
def test_every_mark_of_a_missing_cell_is_kept(missing, mark):
    forms = {
        "nan": np.where(missing, np.nan, FIELD),
        "NA": pd.DataFrame(FIELD).astype("Int64").mask(missing),
        "masked": np.ma.masked_array(np.where(missing, 99, FIELD), missing),
        "None": np.where(missing, None, FIELD).tolist(),
    }
    values = px.IsingFamily(GRID).read_values(forms[mark], "y")
    assert np.array_equal(values, forms["nan"], equal_nan=True)


def test_every_form_of_binary_data_gives_the_same_draws():
    def draws(form):
        with pm.Model():
            J = pm.Uniform("J", 0, 1)
            px.Ising("y", J, 0.1, graph=GRID, observed=form(FIELD))
            return oracles.sample(10, tune=10, chains=1)["posterior"]["J"].values

    right = draws(np.asarray)
    for name, form in (FORMS | {"pm.Data": lambda y: pm.Data("data", y > 0)}).items():
        assert np.array_equal(draws(form), right), name


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.resize([-1, 0, 1], (3, 4)), "-1, 0, 1.*Recode"),
        (np.resize([1, 2], (3, 4)), "1, 2.*Recode"),
        (np.resize(np.uint8([0, 255]), (3, 4)), "0, 255.*Recode"),
        (np.resize(["Y", "N"], (3, 4)), "'N', 'Y'.*Recode"),
        (pd.DataFrame(np.resize(["1", "0"], (3, 4))), "'0', '1'.*Recode"),
        (np.resize([0, 0.5, 1], (3, 4)), r"0, 0\.5, 1.*Recode"),
        (np.resize([1, np.inf], (3, 4)), "inf"),
        (FIELD.T, r"\(4, 3\).*\(3, 4\).*transposed"),
        (FIELD[:2], r"\(2, 4\).*\(3, 4\)"),
        (np.ones(24), r"\(24,\).*\(3, 4\)"),
        (np.ones((0, 12)), r"\(0, 12\)"),
        ([[1, 0], [1]], "ragged"),
        (np.full((3, 4), np.nan), "missing"),
    ],
)
def test_bad_binary_data_is_refused(y, message):
    with pytest.raises(REFUSAL, match=message):
        ising_model(y)


def test_bad_data_is_refused_after_set_data():
    with pm.Model():
        data = pm.Data("data", FIELD.astype(float))
        px.Ising("y", pm.Uniform("J", 0, 1), 0.0, graph=GRID, observed=data)
        pm.set_data({"data": np.where(FIELD > 0, 1, 0.5)})
        with pytest.raises(ValueError, match=r"0\.5"):
            oracles.sample(5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: px.Ising("y", pm.Normal("J", shape=3), 0, graph=GRID),
            r"J has shape \(3,\).*\(17,\)",
        ),
        (
            lambda: px.Ising("y", 0.1, pm.Normal("h", shape=(4, 3)), graph=GRID),
            r"\(4, 3\).*\(3, 4\)",
        ),
        (lambda: px.Ising("y", 0.1, np.full(12, np.nan), graph=GRID), "h must be finite"),
        (lambda: px.Ising("y", 0.1, 0.0, graph=GRID, observd=FIELD), "observd"),
        (lambda: px.Ising("y", 0.1, 0.0, graph=GRID, shape=(4, 3)), r"\(4, 3\).*\(3, 4\)"),
        (lambda: px.Ising("y", 0.1, 0.0, graph=GRID, observed=FIELD, shape=12), "ask for"),
        (lambda: px.Ising(0.1, 0.0, graph=GRID), "name"),
        (lambda: px.Potts("y", 0.1, q=3, graph=GRID, observed=FIELD + 2), r"3 at index \(0, 0\)"),
        (lambda: px.COMPoisson("y", 1.0, 1.0, observed=[1, 2, -1]), "index 2"),
        (lambda: px.COMPoisson("y", 1.0, 1.0, observed=[1, 2.5]), "index 1"),
        (lambda: px.COMPoisson("y", np.ones(3), 1.0, observed=[1, 2]), "shape"),
        (lambda: px.Strauss("y", 5.0, 1.5, radius=0.1, window=((0, 1), (0, 1))), "gamma"),
        (
            lambda: px.Strauss(
                "y", 5, 0.5, radius=0.1, window=((0, 1), (0, 1)), observed=[[0, 0], [2, 0]]
            ),
            "1",
        ),
        (lambda: px.Intractable("y", 1.0, log_density=3), "log_density must be a function"),
    ],
)
def test_bad_arguments_of_distributions_are_refused(make, message):
    with pm.Model(), pytest.raises(REFUSAL, match=message):
        make()


def test_an_item_that_nobody_endorses_gives_finite_draws():
    y = np.random.default_rng(0).integers(2, size=(50, 3)) * [1, 1, 0]
    for step in (px.ExchangeStep, px.MAVMStep):
        with pm.Model(), pytest.warns(px.ExchangeWarning, match=r"never varies.*\[2\]"):
            J, h = pm.Normal("J", 0, 1, shape=3), pm.Normal("h", 0, 1, shape=3)
            px.Ising("y", J, h, graph=px.complete(3), observed=y)
            draws = oracles.sample(100, tune=100, chains=1, step=step())["posterior"]["h"].values
        assert -5 < draws[..., 2].mean() < -1
        assert draws[..., 2].std() > 0.1


def broken(*_):
    raise KeyError("oops")


GLOBAL_RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_density": lambda x, t: np.nan}, "log_density returned NaN"),
        ({"log_density": lambda x, t: -t * x**2}, r"log_density returned an array of shape \(1,\)"),
        ({"log_density": lambda x, t: None}, "log_density returned None"),
        ({"log_density": lambda x: 0.0}, "log_density raised TypeError"),
        ({"log_density": broken}, "log_density raised KeyError.*oops"),
        ({"sampler": lambda rng, t: rng.normal(size=2)}, r"sampler returned shape \(2,\).*\(1,\)"),
        ({"sampler": lambda rng, t: rng.normal()}, r"sampler returned shape \(\)"),
        ({"sampler": lambda rng, t: np.nan * rng.normal(size=1)}, "sampler returned NaN"),
        ({"sampler": broken}, "sampler raised KeyError"),
        ({"sampler": lambda rng, t: GLOBAL_RNG.normal(size=1)}, "sampler ignores its rng"),
        (
            {"sampler": lambda rng, t: np.random.default_rng(1).normal(size=1)},
            "sampler ignores its rng",
        ),
        (
            {"sampler": lambda rng, t: rng.normal() + GLOBAL_RNG.normal(size=1)},
            "sampler ignores its rng",
        ),
        ({"sampler": None}, "sampler is missing"),
        ({"observed": None}, "observed is missing"),
        ({"transition": lambda rng, x, t: None}, "transition returned None"),
        ({"transition": lambda rng, x, t: GLOBAL_RNG.normal(size=1)}, "transition ignores its rng"),
        ({"proposal": lambda rng, z: z + rng.normal()}, "proposal returned"),
        ({"proposal": lambda rng, z: (z + GLOBAL_RNG.normal(), 0.0)}, "proposal ignores its rng"),
        ({"approximate": 10}, "needs a transition"),
        ({"approximate": True}, "approximate must be an integer"),
        ({"bridges": -1}, "bridges must be at least 0"),
        ({"updates_per_draw": 0}, "updates_per_draw must be at least 1"),
        ({"on_failure": "ignore"}, "on_failure"),
        ({"brigdes": 2}, "brigdes"),
    ],
)
def test_bad_callables_and_options_are_refused_by_name(options, message):
    with gaussian_model(), pytest.raises(REFUSAL, match=message):
        px.ExchangeStep(**GAUSSIAN | options)


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (px.SAVMStep, {"bridges": 2}, "no bridges"),
        (px.SAVMStep, {"theta_hat": [1.0], "auxiliary_density": broken}, "not both"),
        (px.SAVMStep, {"auxiliary_density": broken}, "auxiliary_density raised"),
        (px.MAVMStep, {"theta_hat": [0.3, 0.0, 1.0]}, "theta_hat"),
        (px.MAVMStep, {"theta_hat": [np.nan, 0.0]}, "theta_hat"),
        (px.MAVMStep, {"thetahat": [0.3, 0.0]}, "thetahat"),
    ],
)
def test_bad_options_of_the_auxiliary_methods_are_refused(step, options, message):
    with ising_model(), pytest.raises(REFUSAL, match=message):
        step(**options)


def test_an_auxiliary_density_needs_all_the_parameters():
    with ising_model() as model, pytest.raises(ValueError, match=r"\['h'\] is outside vars"):
        px.SAVMStep([model["J"]], auxiliary_density=lambda x, J, h: -12 * np.log(2))


def test_bad_vars_are_refused_by_name():
    stranger = ising_model()["J"]
    with ising_model() as model:
        twice, unrelated = pm.Deterministic("twice", 2 * model["J"]), pm.Normal("unrelated")
        for variable, message in [
            (twice, "twice, which is a Deterministic"),
            (model["y"], "y, which is observed"),
            (stranger, "J, which is no free variable of this model"),
            ("J", "not 'J'"),
            (unrelated, "no intractable term that depends on .*unrelated"),
        ]:
            with pytest.raises(REFUSAL, match=message):
                px.ExchangeStep([variable])
        with pytest.raises(ValueError, match="another model"):
            px.ExchangeStep(params=[stranger], **GAUSSIAN)


def test_params_that_reach_outside_vars_get_a_warning():
    with gaussian_model() as model, pytest.warns(px.ExchangeWarning, match="scale, outside vars"):
        product = model["theta"] * pm.HalfNormal("scale")
        px.ExchangeStep([model["theta"]], params=[product], **GAUSSIAN)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("is_explicit", [True, False])
def test_a_start_outside_the_prior_is_refused(is_explicit):
    with ising_model(), pytest.raises(ValueError, match="outside the prior's support"):
        oracles.sample(5, step=px.ExchangeStep() if is_explicit else None, initvals={"J": 1.5})
