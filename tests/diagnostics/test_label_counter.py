"""Label probabilities in place of a field's draws."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from pymc_exchange.guards import storage
from tests import oracles
from tests.families.fields.test_rasters import MASK, RASTER

pytestmark = pytest.mark.pymc6


def hidden_model():
    with pm.Model(coords={"row": list("abc"), "column": range(4)}) as model:
        x = px.Potts("x", 0.4, q=3, graph=RASTER, dims=("row", "column"))
        pm.Normal("y", x[MASK], pm.HalfNormal("sd"), observed=np.linspace(0, 2, 7))
    return model


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_the_probabilities_are_those_of_the_draws_that_were_not_stored(cores):
    with hidden_model():
        counter = px.LabelCounter("x")
        lean = oracles.sample(40, tune=20, cores=cores, var_names=["sd"], callback=counter)
        draws = oracles.sample(40, tune=20, cores=cores)["posterior"]["x"]
    found = counter.probabilities
    assert "x" not in lean["posterior"] and found["row"].values.tolist() == list("abc")
    for label in range(3):
        right = (draws == label).mean("draw").where(MASK)
        assert np.allclose(found.sel(label=label), right, equal_nan=True)
    ours, theirs = (px.plot_field(source).images[0] for source in (found, draws))
    assert ours.get_array().tolist() == theirs.get_array().tolist()
    assert np.allclose(ours.get_alpha()[MASK], theirs.get_alpha()[MASK])
    plt.close("all")


def test_misuse_is_refused():
    with hidden_model():
        with pytest.raises(ValueError, match=r"hidden fields \['x'\], not 'sd'"):
            px.LabelCounter("sd")
        counter = px.LabelCounter("x")
        with pytest.raises(ValueError, match="callback="):
            px.plot_field(counter.probabilities)
        oracles.sample(2, tune=2, callback=counter)
        with pytest.raises(ValueError, match="an earlier run"):
            oracles.sample(2, tune=2, callback=counter)


def test_draws_that_would_fill_memory_are_announced_or_refused(monkeypatch):
    monkeypatch.setattr(storage, "_LARGE", 1000)
    with hidden_model():
        assert "sd" in oracles.sample(5, tune=5, var_names=["sd"])["posterior"]
        with pytest.warns(px.ExchangeWarning, match="LabelCounter"):
            oracles.sample(5, tune=5)
        monkeypatch.setattr(storage, "_installed_memory", lambda: 1500)
        with pytest.raises(ValueError, match="LabelCounter"):
            oracles.sample(5, tune=5)
