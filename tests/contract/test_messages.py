"""Other models, and what a run prints."""

import gc
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GRID, UNIT, ising_model

pytestmark = [
    pytest.mark.pymc6,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


def test_a_run_replaces_nothing_and_prints_no_division_warning():
    before = dict(vars(pm.sampling.mcmc))
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = px.Ising("x", pm.Uniform("J", 0, 1), graph=GRID)
        pm.Normal("y", x, 0.1, observed=FIELD)
        pm.sample(100, tune=20, chains=2, cores=1, progressbar=False, random_seed=1)
        gc.collect()
        assert not [entry for entry in warnings.filters if entry[2] is RuntimeWarning]
    assert not [w for w in caught if w.category is RuntimeWarning]
    assert all(vars(pm.sampling.mcmc)[name] is item for name, item in before.items())


ITEMS = pd.DataFrame({"sleep": [0, 1] * 15, "mood": [1, 1, 0] * 10})
HOLED = np.array([1, np.nan, 2])


def network(y):
    px.Ising("y", pm.Normal("J"), graph=px.complete(2), observed=y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: network(ITEMS.assign(mood="no")), "values 'no' in the column 'mood'"),
        (lambda: network(ITEMS.assign(mood=ITEMS.mood + 1)), "1, 2 in the column 'mood'"),
        (lambda: px.COMPoisson("y", 1.0, 1.0, observed=-ITEMS), "column 'mood'"),
        (lambda: px.Strauss("y", 9, 1, observed=[np.eye(2), np.eye(2)[:1]], **UNIT), "2 patterns"),
        (
            lambda: (
                network(pm.Data("held", ITEMS.values)),
                pm.set_data({"held": 2 * ITEMS.values}),
            ),
            "'y', held in 'held'",
        ),
        (
            lambda: px.COMPoisson("y", pt.exp(pm.Normal("a") * HOLED), 1.5, observed=[2, 0, 3]),
            "missing data.*index 1",
        ),
        (
            lambda: px.Ising(
                "x", 0.2, pm.Normal("a") * pt.constant(HOLED, "t"), graph=px.lattice(3)
            ),
            "'t'.*missing data.*index 1",
        ),
        (
            lambda: pm.Normal(
                "z", px.Ising("x", 0.2, graph=px.lattice(3)) * HOLED, observed=[0] * 3
            ),
            "missing data.*index 1",
        ),
        (
            lambda: px.COMPoisson("y", pm.Gamma("a", 2, 1) * np.arange(2), 1.5, observed=[2, 1]),
            r"count 2 \(at index 0\) has mu = 0",
        ),
        (
            lambda: px.Strauss(
                "y", pm.Gamma("b", 9, 1), 0.0, observed=[[0, 0], [1, 1], [0, 0.05]], **UNIT
            ),
            "indices 0 and 2 are 0.05 apart",
        ),
        (lambda: px.Potts("y", 0.1, q=2, graph=GRID, obsered=1), "^Potts .*'observed'"),
        (lambda: px.Ising("y", 0.1), "^Ising: missing .*'graph'"),
        (lambda: px.MAVMStep(theta_het=1), "^MAVMStep .*'theta_hat'"),
    ],
)
def test_an_error_names_its_cause_and_no_cure_that_cannot_help(make, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message) as caught:
        make()
        oracles.sample(5, tune=5, cores=2)
    assert "initvals" not in str(caught.value)


def test_initvals_are_advised_where_they_would_help():
    with pm.Model(), pytest.raises(ValueError, match=r"mu = 0.*initvals"):
        px.COMPoisson("y", 3.0 * pm.Bernoulli("z", 0.3), 1.0, observed=[2])
        oracles.sample(5)


def test_a_constant_item_gets_a_warning():
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="never varies in the column 'mood'"):
        network(ITEMS.assign(mood=0))


@pytest.mark.parametrize(
    "options", [{"idata_kwargs": {"log_likelihood": True}}, {"nuts_sampler": "nutpie"}]
)
def test_options_that_need_the_normaliser_are_refused_before_sampling(options):
    with ising_model(), pytest.raises(px.NormaliserError, match="ExchangeStep"):
        oracles.sample(5, callback=lambda **_: pytest.fail("sampling began"), **options)


@pytest.mark.slow
def test_more_updates_are_advised_only_where_tuning_did_not_choose_them():
    with ising_model():
        tuned, thin = (oracles.sample(20, step=px.ExchangeStep(updates_per_draw=n)) for n in (9, 1))
    assert "updates_per_draw" not in " ".join(px.diagnose(tuned).problems)
    assert "updates_per_draw" in " ".join(px.diagnose(thin).problems)
