"""What reads a trace finds our statistics, and checks that the draws are the model's."""

import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from tests import oracles
from tests.models import GAUSSIAN, gaussian_model, ising_model

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
X, Y = np.linspace(2, 4, 12), np.array([1, 0, 2, 1, 3, 2, 2, 4, 3, 3, 5, 4.0])


def regression(x=X - 3, y=Y, **options):
    with pm.Model() as model:
        mu = pm.math.exp(pm.Normal("a") + pm.Normal("b") * x)
        px.COMPoisson("y", mu, 1.5, observed=y, **options)
    return model


def score(idata, model):
    return px.compute_log_likelihood(idata, model, progressbar=False)


@pytest.mark.parametrize(
    "options", [{}, {"tractable": True}, {"y": np.where(X > 2, Y, np.nan)}], ids=str
)
def test_rewritten_draws_and_another_model_are_refused(options):
    model = regression(**options)
    idata = oracles.sample(30, tune=30, model=model, nuts_sampler="pymc")
    assert "log_likelihood" in score(idata.sel(draw=slice(3, None, 2)), model)
    for read in (score, px.evidence):
        with pytest.raises(ValueError, match="do not belong to this model"):
            read(idata, regression(X, **options))
    idata["posterior"]["a"].values[...] -= 3 * idata["posterior"]["b"].values  # as Bambi does
    with pytest.raises(ValueError, match="center_predictors=False"):
        score(idata, model)


def test_other_data_are_scored_with_a_warning_and_have_no_evidence():
    with pm.Model() as model:
        px.COMPoisson("y", pm.Gamma("mu", 2, 1), 1.0, observed=pm.Data("held", Y))
        idata = oracles.sample(30, tune=30)
        pm.set_data({"held": Y[:5]})
    with pytest.warns(px.ExchangeWarning, match="held-out"):
        assert score(idata, model)["log_likelihood"]["y"].shape == (2, 30, 5)
    with pytest.raises(ValueError, match="not what the trace was fitted to"):
        px.evidence(idata, model)


def test_diagnose_checks_a_trace_of_nuts():
    idata = oracles.sample(5, tune=5, model=regression(tractable=True), nuts_sampler="pymc")
    assert any("ESS is below" in problem for problem in px.diagnose(idata).problems)


@pytest.mark.skipif(pm.__version__ < "6", reason="PyMC 5 needs a Zarr that nutpie rules out")
@pytest.mark.filterwarnings("ignore:::zarr")
def test_a_zarr_trace_is_read_as_the_default_is():
    from pymc.backends.zarr import ZarrTrace
    from zarr.storage import MemoryStore

    def zarr():
        return ZarrTrace(store=MemoryStore(), draws_per_chunk=60)

    with ising_model() as model:
        runs = [oracles.sample(30, tune=30, trace=trace) for trace in (None, zarr())]
    assert px.diagnose(runs[0], var_names=["J"]) == px.diagnose(runs[1], var_names=["J"])
    assert "log_likelihood" in score(runs[1], model)
    with gaussian_model(), pytest.raises(ValueError, match="given a likelihood as callables"):
        px.evidence(oracles.sample(30, tune=30, step=px.ExchangeStep(**GAUSSIAN), trace=zarr()))
