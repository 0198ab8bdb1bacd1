"""Missing cells in predictions and statistics, and covariates' gaps in gradients."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_exchange as px
from tests import oracles
from tests.models import UNIT

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
PAIR, QUICK = px.complete(2), {"mode": "FAST_COMPILE"}


@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore:No cell of .* holds the answer 2")
@pytest.mark.parametrize("tractable", [False, True])
@pytest.mark.parametrize(
    ("make", "right"),
    [
        (lambda t, **o: px.Ising("y", t, **o), 1 / (1 + np.exp(-2))),
        (lambda t, **o: px.Potts("y", 2 * t, q=3, **o), 1 / (1 + 2 * np.exp(-2))),
    ],
)
def test_a_prediction_is_one_joint_draw_of_every_cell(make, right, tractable):
    y = np.where(np.arange(400)[:, None] % 2 * [0, 1], np.nan, np.arange(400)[:, None] // 200)
    with pm.Model():
        make(pm.Normal("t"), graph=PAIR, observed=y, tractable=tractable)
        trace = [{"t": np.array(1.0), "y_unobserved": np.zeros(200, int)}] * 5
        options = {"return_inferencedata": False, "progressbar": False, "random_seed": 0}
        draws = pm.sample_posterior_predictive(trace, var_names=["y", "y_observed"], **options)
    agree = draws["y"][..., 1::2, 0] == draws["y"][..., 1::2, 1]
    assert abs(agree.mean() - right) < oracles.Z_LIMIT * np.sqrt(right * (1 - right) / agree.size)
    assert np.array_equal(draws["y"][..., ~np.isnan(y)], draws["y_observed"])


def predicted(draws):
    plt.close("all")
    return {"posterior_predictive": xr.Dataset({"y": (("chain", "draw", "row", "x"), [draws])})}


def test_a_statistic_sees_no_padding():
    patterns, lengths = pm.draw(px.Strauss.dist(9.0, 0.5, **UNIT), 30, random_seed=0), []
    statistic = lambda x: lengths.append(len(x)) or {"mean": x.sum()}  # noqa: E731
    px.plot_statistics(predicted(patterns), statistic, observed=patterns[0])
    counts = np.isfinite(patterns[..., 0]).sum(axis=1).tolist()
    assert lengths == [counts[0], *counts]


@pytest.mark.parametrize("mark", [np.asarray, np.ma.masked_invalid])
def test_predictions_get_the_datas_gaps_and_a_nan_statistic_is_refused(mark):
    trace, y = predicted(np.ones((9, 2, 2), int)), mark([[1, np.nan], [1, 1]])
    [ax] = px.plot_statistics(trace, lambda x: {"sum": np.nansum(x)}, observed=y)
    assert ax.lines[0].get_xdata()[0] == 3 and 2 < ax.dataLim.x0 < ax.dataLim.x1 < 3.9
    with pytest.raises(ValueError, match=r"'sum' of the data is NaN.*np.nanmean"):
        px.plot_statistics(trace, lambda x: {"sum": x.sum()}, observed=y)


def test_a_statistic_must_be_finite_for_every_prediction_and_cannot_change_the_trace():
    trace, y = predicted(np.arange(8).reshape(2, 2, 2)), np.ones((2, 2))
    with (
        pytest.raises(ValueError, match="'log' of a prediction is -inf"),
        np.errstate(all="ignore"),
    ):
        px.plot_statistics(trace, lambda x: {"log": np.log(x).sum()}, observed=y)
    px.plot_statistics(trace, lambda x: x.fill(0) or {"zero": 0}, observed=y)
    assert trace["posterior_predictive"]["y"].sum() == 28 and y.all()


MASK = np.arange(9).reshape(3, 3) > 0
X = np.random.default_rng(1).normal(size=(3, 3))
COVARIATES = {
    "whole": lambda b: b[0] + b[1] * X,
    "NaN": lambda b: b[0] + b[1] * np.where(MASK, X, np.nan),
    "infinite": lambda b: b[0] + b[1] * np.where(MASK, X, -np.inf),
    "matrix": lambda b: np.where(MASK[..., None], np.dstack([X, X.T]), np.nan) @ b,
    "by region": lambda b: b[0] + (b[1] * np.array([np.nan, 1, 2]))[MASK * [1, 2, 1]],
    "clipped": lambda b: pt.clip(-b, [-np.inf, -2], [np.inf, 2])[0] + b[1] * X,
}


@pytest.mark.parametrize("h", COVARIATES.values(), ids=COVARIATES)
def test_only_a_covariates_gaps_are_filled_for_a_gradient(h):
    with pm.Model() as model:
        b = pm.TruncatedNormal("b", 0, 1, lower=np.array([-np.inf, 0]), upper=np.array([np.inf, 1]))
        y = np.random.default_rng(0).integers(0, 2, (5, 3, 3))
        px.Ising("y", 0.1, h(b), graph=px.lattice((3, 3), mask=MASK), observed=y, tractable=True)
    logp, z = model.compile_logp(**QUICK), np.array([-1.0, 0.3])
    right = oracles.slopes(lambda z: logp({"b_interval__": z}), z)
    assert model.compile_dlogp(**QUICK)({"b_interval__": z}) == pytest.approx(right, rel=1e-5)
