"""Occupancy and land cover on a small masked map, against enumeration."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_exchange as px
from tests import oracles
from tests.moves import never_sum

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

MASK = np.array([[1, 1, 1, 0], [1, 1, 1, 1], [0, 0, 1, 1]], bool)
MAP = px.lattice(MASK.shape, mask=MASK)
RNG = np.random.default_rng(0)
VISITED = np.repeat(np.arange(8), 3)  # The last cell has no visit.
SEEN = (np.array([1, 1, 0, 1, 1, 0, 0, 0])[VISITED] * (RNG.random(24) < 0.6)).astype(int)
ROW, COLUMN = np.argwhere(MASK)[VISITED].T


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"tractable": True}, {"approximate": "auto"}], ids=str)
def test_occupancy_matches_enumeration(options):
    with pm.Model():
        z = px.Ising("z", pm.Uniform("J", 0, 0.6), -0.1, graph=MAP, coding=(0, 1), **options)
        pm.Bernoulli("y", z[ROW, COLUMN] * pm.Uniform("p"), observed=SEEN)
        idata = oracles.sample(800, callback=(counter := px.LabelCounter(z)))
        predicted = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
        scores = px.compute_log_likelihood(idata, progressbar=False)["log_likelihood"]["y"]
    assert np.isfinite(scores).all() and (scores < 0).all()
    spins, J, p = oracles.all_states(9), oracles.midpoints(0, 0.6, 30), oracles.midpoints(0, 1, 30)
    prior = oracles.normalise([oracles.ising_log_f(MAP.inside, spins, j, -0.1) for j in J], axis=1)
    chances = np.multiply.outer(p, spins[:, VISITED] > 0)
    joint = prior[:, None] * stats.bernoulli.pmf(SEEN, chances).prod(axis=-1)
    joint, found = joint / joint.sum(), idata["posterior"]
    oracles.assert_posterior(found["J"], *oracles.moments(J, joint.sum(axis=(1, 2))))
    oracles.assert_posterior(found["p"], *oracles.moments(p, joint.sum(axis=(0, 2))))
    occupied, draws = joint.sum(axis=(0, 1)) @ (spins > 0), found["z"].values
    assert np.unique(draws).tolist() == [0, 1] and not draws[..., ~MASK].any()
    for site in np.flatnonzero(occupied < 0.999):
        oracles.assert_posterior(draws[..., MASK][..., site], occupied[site])
    assert (predicted["posterior_predictive"]["y"].values <= draws[..., ROW, COLUMN]).all()
    for source in (found["z"], (2 * found["z"] - 1) * MASK, counter.probabilities):
        [image] = px.plot_field(source, MAP).images
        assert np.allclose(image.get_array()[MASK], draws.mean(axis=(0, 1))[MASK])
        assert image.get_clim() == (0, 1) and np.array_equal(image.get_array().mask, ~MASK)


@pytest.mark.parametrize("tractable", [False, True])
@pytest.mark.parametrize("coding", [(0, 1), (-1, 1)])
def test_draws_keep_the_coding_whatever_the_data(coding, tractable):
    options = {"graph": px.lattice(6), "coding": coding, "tractable": tractable}
    with pm.Model():
        px.Ising("hidden", 0.1, **options)
        px.Ising("seen", 0.1, observed=np.ones(6), **options)
        px.Ising("held", 0.1, observed=pm.Data("ones", np.ones(6, int)), **options)
        prior = pm.sample_prior_predictive(20, random_seed=0)
    for draws in (prior["prior"]["hidden"], *prior["prior_predictive"].data_vars.values()):
        assert tuple(np.unique(draws)) == coding


@pytest.mark.parametrize(
    ("coding", "data", "message"),
    [
        ((1, 0), None, r"must be \(0, 1\) or \(-1, 1\)"),
        ("binary", None, r"must be \(0, 1\) or \(-1, 1\)"),
        ((0, 1), [1, -1], r"holds -1, but coding is \(0, 1\)"),
        ((-1, 1), [1, 0], r"holds 0, but coding is \(-1, 1\)"),
    ],
)
def test_a_coding_that_does_not_fit_is_refused(coding, data, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        px.Ising("y", 0.1, graph=px.lattice(2), coding=coding, observed=data)


ALTITUDE = np.where(MASK, RNG.normal(size=MASK.shape), np.nan)
COVER = np.array([[0, 0, 1, -1], [0, np.nan, 2, 2], [-1, -1, 2, 1]])
LABELS = oracles.all_states(9, range(3))
BETA, SLOPE = np.meshgrid(oracles.midpoints(0, 1.2, 24), oracles.midpoints(-2, 2, 24))


def cover_log_likelihood():
    pairs = oracles.potts_log_f(MAP.inside, LABELS, 1.0)
    log_f = np.multiply.outer(BETA, pairs) + np.multiply.outer(SLOPE, LABELS @ ALTITUDE[MASK])
    fits = ((COVER[MASK] == LABELS) | np.isnan(COVER[MASK])).all(axis=1)
    return logsumexp(log_f[..., fits], axis=-1) - logsumexp(log_f, axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"tractable": True}, {"approximate": "auto"}], ids=str)
@pytest.mark.filterwarnings("ignore:A draw of Potts may still")  # The last labels are certain.
def test_land_cover_by_altitude_matches_enumeration(options, monkeypatch):
    never_sum(monkeypatch)
    with pm.Model() as model:
        altitude = pm.Data("altitude", np.nan_to_num(ALTITUDE, nan=-9999))
        h = pm.Uniform("slope", -2, 2) * altitude[..., None] * np.arange(3)
        px.Potts("y", pm.Uniform("beta", 0, 1.2), h, q=3, graph=MAP, observed=COVER, **options)
        idata = oracles.sample(700)
    weights = oracles.normalise(cover_log_likelihood())
    for name, grid in ("beta", BETA), ("slope", SLOPE):
        oracles.assert_posterior(idata["posterior"][name], *oracles.moments(grid, weights))
    with model:  # Predictions follow new covariates.
        pm.set_data({"altitude": np.full(MASK.shape, 200.0)})
        few = idata.isel(draw=slice(30))
        new = pm.sample_posterior_predictive(few, var_names=["y"], random_seed=0, progressbar=False)
    slopes, labels = few["posterior"]["slope"].values, new["posterior_predictive"]["y"].values
    is_clear = np.abs(slopes) > 0.1
    assert (labels[..., MASK][is_clear] == 2 * (slopes[is_clear, None] > 0)).all()


@pytest.mark.slow
def test_a_hidden_field_with_a_prior_for_each_pixel_matches_enumeration():
    rng = np.random.default_rng(1)
    prior, image = rng.normal(size=(*MASK.shape, 3)), rng.normal(1, 1, 9)
    with pm.Model():
        h = np.where(MASK[..., None], prior, np.nan)
        x = px.Potts("x", pm.Uniform("beta", 0, 1.2), h, q=3, graph=MAP)
        pm.Normal("y", x[MASK], 0.7, observed=image)
        found = oracles.sample(600)["posterior"]
    log_f = np.array([oracles.potts_log_f(MAP.inside, LABELS, b, prior[MASK]) for b in BETA[0]])
    log_p = log_f - logsumexp(log_f, axis=1, keepdims=True)
    joint = oracles.normalise(log_p + stats.norm.logpdf(image, LABELS, 0.7).sum(axis=1))
    oracles.assert_posterior(found["beta"], *oracles.moments(BETA[0], joint.sum(axis=1)))
    for site, mean in enumerate(joint.sum(axis=0) @ LABELS):
        oracles.assert_posterior(found["x"].values[..., MASK][..., site], mean)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_prior_probability_of_zero_is_refused_with_a_cure_that_works():
    allowed = np.arange(12).reshape(*MASK.shape, 1) % 3 == np.arange(3)
    p, cure = 1.0 * allowed, r"np\.log\(p\.clip\(1e-12\)\)"
    with pm.Model(), pytest.raises(ValueError, match=cure):
        px.Potts("x", 0.5, np.log(p), q=3, graph=MAP)
    with pm.Model(), pytest.raises(ValueError, match=cure):
        px.Potts("y", 0.5, pm.HalfNormal("trust") * np.log(p), q=3, graph=MAP, observed=COVER)
        oracles.sample(5, tune=5)
    x = px.PottsFamily(MAP, 3).sample(np.random.default_rng(0), 0.5, np.log(p.clip(1e-12)), size=20)
    assert (x[:, MASK] == allowed.argmax(axis=-1)[MASK]).all()


@pytest.mark.slow
def test_the_evidence_for_land_cover_matches_enumeration():
    with pm.Model():
        h = pm.Uniform("slope", -2, 2) * ALTITUDE[..., None] * np.arange(3)
        px.Potts("y", pm.Uniform("beta", 0, 1.2), h, q=3, graph=MAP, observed=COVER)
        found = px.evidence(oracles.sample(200), random_seed=0, progressbar=False)
    error = found.log_evidence - logsumexp(cover_log_likelihood()) + np.log(BETA.size)
    assert abs(error) < oracles.Z_LIMIT * found.standard_error + 0.005  # for the quadrature
