"""Models of several types, of clusters, and of a user's own point process."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.data.padding import padded, without_padding
from tests import oracles
from tests.families.points.test_interactions import UNIT, counts, distances, poisson

pytestmark = pytest.mark.interpreted

POINTS = np.array([[0.1, 0.2], [0.2, 0.25], [0.3, 0.1], [0.8, 0.7], [0.7, 0.9], [0.5, 0.55]])
CLUSTERS = {"radius": 0.25, "saturation": 1, "window": UNIT}


def check_with_quadrature(model, grid, log_likelihood):
    """Compare a posterior and an evidence, under a uniform prior, with sums over its grid."""
    idata = oracles.sample(500, tune=200, chains=1, model=model)
    right = oracles.moments(grid, oracles.normalise(log_likelihood))
    oracles.assert_posterior(idata["posterior"]["g"], *right, slack=0.02)
    found = px.evidence(idata, model, random_seed=0, tolerance=0.04, progressbar=False)
    error = found.log_evidence - logsumexp(log_likelihood, b=1 / len(grid))
    assert abs(error) < oracles.Z_LIMIT * found.standard_error + 0.03
    return idata


@pytest.mark.slow
def test_two_types_have_the_posterior_and_the_evidence_of_plain_monte_carlo():
    def between(x):
        return ((distances(x) < 0.3) & (x[:, None, :, 2] < x[..., None, 2])).sum(axis=(1, 2))

    table = pd.DataFrame(POINTS).assign(kind=list("abaaab"))
    with pm.Model() as model:
        g, shape = pm.Uniform("g"), {"radius": 0.3, "window": UNIT, "types": ["a", "b"]}
        px.MultiStrauss("y", [4, 2], [[1, g], [g, 1]], observed=table, max_points=30, **shape)
    pairs = between(poisson(np.random.default_rng(0), np.ones((2, 2, 2)) * [[[4]], [[2]]], 20_000))
    grid = oracles.midpoints(0, 1)
    log_z = 6 + np.log((grid[:, None] ** pairs).mean(axis=1))
    idata = check_with_quadrature(model, grid, np.log(4**4 * 2**2 * grid**2) - log_z)

    few = idata.sel(draw=slice(40))
    pm.sample_posterior_predictive(few, model, extend_inferencedata=True, progressbar=False)
    axes = px.plot_pattern(few, UNIT, types=["a", "b"])
    assert [len(dots.get_offsets()) for dots in axes[0].collections] == [4, 2]
    assert len(axes) == 5 and "from b to the nearest a" in axes[4].get_xlabel()
    r, G = axes[4].lines[0].get_data()
    assert np.array_equal(G, (np.hypot([0.1, 0.3], [0.05, 0.15]) <= r[:, None]).mean(axis=1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The evidence rests on approximate draws")
def test_clusters_have_the_posterior_and_the_evidence_of_plain_monte_carlo():
    with pm.Model() as model:
        px.Geyer("y", 3, pm.Uniform("g", 0.5, 2), approximate="auto", observed=POINTS, **CLUSTERS)
    x, grid = (
        poisson(np.random.default_rng(0), np.full((1, 2, 2), 6), 20_000),
        oracles.midpoints(0.5, 2),
    )
    accompanied = (distances(x) <= 0.25).any(axis=2).sum(axis=1)
    log_z = 6 + np.log((0.5 ** counts(x) * grid[:, None] ** accompanied).mean(axis=1))
    idata = check_with_quadrature(model, grid, np.log(3**6 * grid**5) - log_z)
    assert not px.diagnose(idata).exact and not idata["sample_stats"]["exchange_gamma"].any()


def test_geyer_says_that_it_needs_approximate():
    with pytest.raises(TypeError, match="approximate='auto'"), pm.Model():
        px.Geyer("y", 3, 2, observed=POINTS, **CLUSTERS)
    with pytest.raises(TypeError, match="no exact sampler"):
        px.GeyerFamily(**CLUSTERS).sample(np.random.default_rng(0), 3, 2)


def test_a_crowded_start_finds_the_mode_that_an_empty_one_misses():
    shape = {"radius": 0.05, "saturation": 12, "window": ((0, 0.3), (0, 0.3))}
    with pytest.warns(px.ExchangeWarning, match="second mode"):
        x = pm.draw(px.Geyer.dist(5, 1.7, approximate=12, **shape), random_seed=0)
    assert len(without_padding(x)) < 10


def scatter(rng, rate):
    return rng.random((rng.poisson(rate), 2))


def scatter_padded(rng, rate):
    return padded(scatter(rng, rate), 40)


def log_density(x, rate):
    return np.isfinite(x[:, 0]).sum() * np.log(rate)


def own_model(observed, **options):
    with pm.Model() as model:
        options = {"log_density": log_density} | options
        px.Intractable("y", pm.Gamma("rate", 2, 0.5), observed=observed, **options)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observed", "options"),
    [
        (padded(POINTS, 40), {"sampler": scatter_padded}),
        (POINTS, {"sampler": scatter, "max_points": 40}),
        (
            padded(POINTS[:0], 40),
            {"transition": lambda rng, x, rate: scatter_padded(rng, rate), "approximate": 1},
        ),
    ],
)
def test_an_own_poisson_process_has_its_conjugate_posterior(observed, options):
    shape = 2 + len(without_padding(observed))
    with own_model(observed, **options):
        idata = oracles.sample(400, tune=150, chains=1)
        drawn = pm.sample_posterior_predictive(idata.sel(draw=slice(99)), random_seed=0)
    oracles.assert_posterior(idata["posterior"]["rate"], shape / 1.5, shape**0.5 / 1.5)
    y = drawn["posterior_predictive"]["y"].values
    assert y.shape == (1, 100, 40, 2)
    assert oracles.z_of_mean(counts(y[0])[None], shape / 1.5) < oracles.Z_LIMIT


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (padded(POINTS, 40), {"log_density": lambda x, r: len(x) * np.log(r)}, "not padded alike"),
        (padded(POINTS, 7), {"sampler": lambda rng, r: rng.random((7, 2))}, "missing observations"),
        (padded(POINTS, 7)[::-1], {"max_points": 40}, "cannot have missing cells"),
        (POINTS, {"max_points": 40, "signature": "()->(2)"}, "no signature"),
    ],
)
def test_padding_that_could_be_misread_is_refused(observed, options, message):
    with pytest.raises(ValueError, match=message):
        oracles.sample(5, tune=5, model=own_model(observed, **{"sampler": scatter} | options))


@pytest.mark.slow
def test_the_redwoods_have_the_reference_posterior(data_dir):
    shape = {"radius": 0.05, "saturation": 2, "window": ((0, 1), (-1, 0))}
    with pm.Model():
        priors = pm.Uniform("beta", 0, 200), pm.Uniform("gamma", 0, 4)
        seedlings = pd.read_csv(data_dir / "redwood.csv")
        px.Geyer("y", *priors, approximate="auto", observed=seedlings, **shape)
        posterior = oracles.sample(400, tune=200, chains=1)["posterior"]
    oracles.assert_posterior(posterior["beta"], 17.0, 4.5, slack=0.1, least_ess=50)
    oracles.assert_posterior(posterior["gamma"], 2.60, 0.37, slack=0.1, least_ess=50)
