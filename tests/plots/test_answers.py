"""The predictive check of a questionnaire uses the draws that were made, and no others."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_exchange as px
from tests.networks import Summed

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

SUMMED, ROWS, J, THRESHOLDS = Summed([3] * 3), 200, np.array([0.6, 0, 0.4]), [-0.8, -2.2]
THETA = SUMMED.theta(J, THRESHOLDS)
Y = SUMMED.draw(np.random.default_rng(0), THETA, ROWS)
DRAWS = {"J": J, "on": np.array([1, 0, 1]), "slab": J, "t": np.array(THRESHOLDS)}


def model_of(y=Y, **options):
    with pm.Model() as model:
        on, scale = pm.Bernoulli("on", 0.5, shape=3), pm.Data("scale", 1.0)
        couplings = pm.Deterministic("J", on * pm.Normal("slab", 0, scale, shape=3))
        t, graph = pm.Normal("t", shape=2), SUMMED.graph
        px.OrdinalMRF("y", couplings, t, graph=graph, categories=range(3), observed=y, **options)
    return model


def trace_of(names):
    draws = {k: (("chain", "draw", f"{k}_dim_0"), np.tile(DRAWS[k], (1, 100, 1))) for k in names}
    return {"posterior": xr.Dataset(draws), "constant_data": xr.Dataset({"scale": 1.0})}


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["J", "on", "t"], {}),
        (["on", "slab", "t"], {"tractable": True}),
        (["J", "t"], {"y": np.where(np.eye(ROWS, 3), np.nan, Y)}),
    ],
)
def test_predictions_come_from_whatever_the_trace_kept(names, options):
    [shares, *_] = px.plot_answers(trace_of(names), model_of(**options), random_seed=0)
    middles = np.mean(shares.collections[0].get_segments(), axis=1)[:, 1]
    plt.close("all")
    right = np.hstack([np.exp(SUMMED.log_p(THETA)) @ (SUMMED.states == k) for k in range(3)])
    # The mean of the 3% and 97% quantiles of 100 Normal draws has an error of 0.18 sd.
    assert (abs(middles - right) < 4 * 0.18 * np.sqrt(right * (1 - right) / ROWS) + 1 / ROWS).all()


def test_a_parameter_that_the_trace_cannot_give_is_refused():
    with pytest.raises(ValueError, match=r"no draws of \['slab'\]"):
        px.plot_answers(trace_of(["on", "t"]), model_of())


def test_other_data_is_warned_of_and_outdates_a_stored_deterministic():
    pm.set_data({"scale": 2.0}, model := model_of())
    with pytest.warns(px.ExchangeWarning, match="'scale'"), pytest.raises(ValueError, match="slab"):
        px.plot_answers(trace_of(["J", "on", "t"]), model)


def test_predictions_of_another_size_are_not_checked_against_the_fitted_data():
    trace = {
        "observed_data": xr.Dataset({"y": (("row", "item"), Y)}),
        "posterior_predictive": xr.Dataset({"y": (("chain", "draw", "row", "item"), [[Y[:9]]])}),
    }
    with pytest.raises(ValueError, match=r"\(200, 3\).*\(9, 3\).*observed="):
        px.plot_statistics(trace, px.OrdinalMRFFamily(SUMMED.graph, 3))
