import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GAUSSIAN, GRID, ising_model

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("error:Numba will use object mode")]
WINDOW = {"radius": 0.1, "window": ((0, 1), (0, 1))}


def prior_predictive(draws=20):
    return pm.sample_prior_predictive(draws, random_seed=1)["prior_predictive"]["y"].values[0]


@pytest.mark.parametrize(
    ("y", "coding"),
    [(FIELD, {-1, 1}), (FIELD > 0, {0, 1}), (np.ones((5, 1)) * (FIELD.ravel() > 0), {0, 1})],
)
def test_predictions_have_the_datas_shape_and_coding(y, coding):
    with ising_model(y):
        prior = prior_predictive()
        idata = oracles.sample(10, tune=10)
        posterior = pm.sample_posterior_predictive(idata, var_names=["y"], progressbar=False)
    for draws in (prior, posterior["posterior_predictive"]["y"].values[0]):
        assert draws.shape[1:] == y.shape
        assert set(np.unique(draws)) == coding


def test_forward_draws_match_enumeration_and_a_seed_repeats_them():
    graph, h = px.lattice((2, 3)), np.linspace(-0.5, 0.5, 6).reshape(2, 3)
    variable = px.Ising.dist(0.4, h, graph=graph)
    draws = pm.draw(variable, 4000, random_seed=1)
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(6), 0.4, h))
    assert oracles.p_value(oracles.state_index(draws, 6), right) > oracles.P_LIMIT
    assert np.array_equal(pm.draw(variable, 10, random_seed=1), draws[:10])


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({}, (3, 4)),
        ({"size": 5}, (5, 3, 4)),
        ({"shape": (5, 12)}, (5, 12)),
        ({"h": np.zeros((2, 3, 4))}, (2, 3, 4)),
        ({"dims": ("person", "site")}, (2, 12)),
    ],
)
def test_the_shape_of_an_unobserved_field(options, shape):
    with pm.Model(coords={"person": "ab", "site": range(12)}):
        assert pm.draw(px.Ising("x", 0.3, graph=GRID, **options)).shape == shape


def test_predictions_follow_new_covariates():
    with pm.Model():
        t, y = pm.Data("t", np.ones(4)), pm.Data("data", [1, 2, 3, 4])
        px.COMPoisson("y", t * pm.Uniform("mu", 1, 2), 2.0, observed=y)
        pm.set_data({"t": np.full(7, 1000.0), "data": np.zeros(7, int)})
        draws = prior_predictive()
    assert draws.shape == (20, 7)
    assert draws.min() > 800


def test_potts_labels():
    with pm.Model():
        px.Potts("y", pm.Uniform("beta", 0, 1), q=4, graph=GRID, observed=FIELD + 1)
        assert set(np.unique(prior_predictive())) == {0, 1, 2, 3}


def test_strauss_patterns_are_padded_with_nan():
    with pm.Model():
        px.Strauss("y", pm.Gamma("beta", 30, 1), 1.0, observed=[[0.5, 0.5], [0.1, 0.9]], **WINDOW)
        draws = prior_predictive(500)
        idata = oracles.sample(10, tune=10)
        pm.sample_posterior_predictive(
            idata, var_names=["y"], extend_inferencedata=True, progressbar=False
        )
    assert idata["observed_data"]["y"].shape == (2, 2)
    assert idata["posterior_predictive"]["y"].shape == (2, 10, 1000, 2)
    counts = np.isfinite(draws[..., 0]).sum(axis=1)
    assert abs(counts.mean() - 30) < oracles.Z_LIMIT * np.sqrt(60 / 500)
    assert px.StraussFamily(**WINDOW).statistics(draws[0])["points"] == counts[0]


def test_a_pattern_is_never_cut_short():
    with pytest.raises(ValueError, match="Raise max_points"):
        pm.draw(px.Strauss.dist(100.0, 1.0, max_points=5, **WINDOW))


def test_intractable_draws_from_its_sampler_and_never_truncates():
    with pm.Model():
        px.Intractable("y", 4.0, **GAUSSIAN)
        assert abs(prior_predictive(2000).var() - 0.25) < oracles.Z_LIMIT * 0.25 * np.sqrt(2 / 2000)
    with pm.Model(), pytest.raises(ValueError, match="dtype"):
        px.Intractable("y", 4.0, **GAUSSIAN | {"observed": [1]})
        prior_predictive()
