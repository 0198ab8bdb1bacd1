"""Posteriors of ordinal networks, against importance sampling on the enumerated likelihood."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.families.fields.look_ahead import plans, rows, trials
from tests import oracles
from tests.moves import never_sum
from tests.networks import Summed

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

NET, RNG = Summed([3, 2, 3]), np.random.default_rng(0)
CATEGORIES, LOWEST = {0: [1, 2, 3], 1: [0, 1], 2: [-1, 0, 1]}, np.array([1, 0, -1])
Y = NET.draw(RNG, NET.theta([0.5, -0.4, 0.3], [[0, -0.5], [-0.5, 0], [0.2, 0]]), 24).astype(float)
GAPPY = np.where(np.isin(np.arange(72), [0, 4, 5, 11]).reshape(24, 3), np.nan, Y)
SD = 0.4
PRIOR = RNG.normal(0, SD, (300_000, 9))


@pytest.fixture
def without_z(monkeypatch):
    """Make three items go the way of thirty."""
    never_sum(monkeypatch)


def network(y, J=None, thresholds=None, **options):
    J = pm.Normal("J", 0, SD, shape=3) if J is None else J
    thresholds = pm.Normal("t", 0, SD, shape=(3, 2)) if thresholds is None else thresholds
    return px.OrdinalMRF(
        "y", J, thresholds, graph=NET.graph, categories=CATEGORIES, observed=y, **options
    )


def thetas(idata):
    posterior = idata["posterior"]
    return np.concatenate([posterior["J"], posterior["t"].values.reshape(2, -1, 6)], axis=-1)


@pytest.mark.parametrize("is_right", [True, False], ids=["right", "with no exact draw"])
def test_one_key_gives_the_posterior(is_right, monkeypatch):
    """One key is the noisiest ratio. Plans that fit badly make the trials' weights matter."""

    def poor_plans(row):
        moments = row.slices.moments._replace(covariance=99 * row.slices.moments.covariance)
        return plans.look_back(row.network, row.slices.cut, moments, False)

    monkeypatch.setattr(rows.Row, "evenest", property(poor_plans))
    monkeypatch.setattr(rows.Row, "is_sound", True)
    if not is_right:
        weigh = trials.weigh
        monkeypatch.setattr(trials, "weigh", lambda *arguments: weigh(*arguments[:4]))
    net, rng = Summed([3] * 5, [-1.0, 0, 1]), np.random.default_rng(1)
    pattern, grid = rng.choice([-1.0, 1.0], 10), oracles.midpoints(0, 3, 300)
    y = net.draw(rng, net.theta(1.2 * pattern, 0.0), 12)
    with pm.Model():
        J = pm.Uniform("J", 0, 3) * pattern
        px.OrdinalMRF(
            "y",
            J,
            [0.0, 0.0],
            graph=net.graph,
            categories=range(3),
            scores=[-1, 0, 1],
            observed=y,
            method="rejection",
        )
        draws = oracles.sample(2500, step=px.ExchangeStep(bridges=0, updates_per_draw=1))[
            "posterior"
        ]["J"]
    log_likelihood = net.log_likelihood(np.outer(grid, net.theta(pattern, 0.0)), y.astype(float))
    mean, sd = oracles.moments(grid, oracles.normalise(log_likelihood))
    if is_right:
        oracles.assert_posterior(draws, mean, sd)
    else:
        with pytest.raises(AssertionError, match="against"):
            oracles.assert_posterior(draws, mean, sd, least_ess=0)


@pytest.mark.both_lines
def test_missing_answers_predictions_loo_and_plots(without_z):
    with pm.Model():
        network(GAPPY + LOWEST, method="rejection")
        idata = px.compute_log_likelihood(oracles.sample(600), progressbar=False)
        pm.sample_posterior_predictive(
            idata, var_names=["y"], random_seed=0, extend_inferencedata=True, progressbar=False
        )
    assert idata["sample_stats"]["exchange_draws"].min() > 0 and px.diagnose(idata).exact
    log_weights, theta = NET.log_likelihood(PRIOR, GAPPY), thetas(idata)
    oracles.assert_weighted(theta, PRIOR, log_weights)
    fits = NET.fits(GAPPY[0])
    filled = oracles.normalise(NET.log_p(PRIOR)[:, fits], axis=1) @ NET.states[fits, 0] + LOWEST[0]
    mean = oracles.normalise(log_weights) @ filled
    oracles.assert_posterior(idata["posterior"]["y_unobserved"][..., 0], mean, slack=0.02)

    drawn = idata["posterior_predictive"]["y"].values[:, :, 0] - LOWEST
    right = np.exp(NET.log_p(theta.reshape(-1, 9))).mean(axis=0)
    assert oracles.p_value(NET.index(drawn), right) > oracles.P_LIMIT
    log_p, others = NET.log_p(theta[0, 0]), NET.fits(np.append(Y[-1, :2], np.nan))
    last = log_p[NET.fits(Y[-1])][0] - logsumexp(log_p[others])
    assert idata["log_likelihood"]["y_observed"].values[0, 0, -1] == pytest.approx(last)
    family = px.OrdinalMRFFamily(NET.graph, categories=CATEGORIES)
    assert len(px.plot_statistics(idata, family, observed=Y + LOWEST)) == 3
    assert len(px.plot_network(idata, NET.graph).collections[0].get_segments()) == 3


def test_computing_z_gives_the_same_posterior():
    with pm.Model():
        network(GAPPY + LOWEST, tractable=True)
        idata = oracles.sample(500, nuts_sampler="pymc")
    oracles.assert_weighted(thetas(idata), PRIOR, NET.log_likelihood(PRIOR, GAPPY))


def test_swapped_data_and_the_evidence(without_z):
    with pm.Model():
        network(pm.Data("answers", Y[:10] * 0 + LOWEST), method="rejection")
        step = px.ExchangeStep()
        pm.set_data({"answers": Y + LOWEST})
        idata = oracles.sample(500, step=step)
        evidence = px.evidence(idata, random_seed=0, progressbar=False)
    oracles.assert_weighted(thetas(idata), PRIOR, log_weights := NET.log_likelihood(PRIOR, Y))
    error = np.hypot(evidence.standard_error, np.linalg.norm(oracles.normalise(log_weights)))
    right = logsumexp(log_weights) - np.log(len(PRIOR))
    assert abs(evidence.log_evidence - right) < oracles.Z_LIMIT * error


def test_selecting_edges_that_differ_between_groups(without_z):
    group, rng = np.arange(24) % 2, np.random.default_rng(2)
    with pm.Model():
        difference = pm.Bernoulli("on", 0.3, shape=3) * pm.Normal("slab", 0, 1, shape=3)
        J = pm.Normal("J", 0, SD, shape=3) + group[:, None] * difference
        network(Y + LOWEST, J, method="rejection")
        idata = oracles.sample(500, 200)
    on, second = rng.random((len(PRIOR), 3)) < 0.3, PRIOR.copy()
    second[:, :3] += on * rng.normal(size=on.shape)
    log_weights = NET.log_likelihood(PRIOR, Y[::2]) + NET.log_likelihood(second, Y[1::2])
    draws = np.concatenate([thetas(idata), idata["posterior"]["on"]], axis=-1)
    oracles.assert_weighted(draws, np.hstack([PRIOR, on]), log_weights)


def test_rare_and_unused_categories(without_z):
    """With J at 0, and the other thresholds far from these, each posterior is one integral."""
    y = np.zeros((300, 6))
    y[:1, 1], y[:2, 2], y[:100, 3:] = 1, 1, 1
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="never varies"):
        thresholds = pm.Normal("t", 0, 10, shape=(6, 1))
        px.OrdinalMRF("y", 0.0, thresholds, graph=px.complete(6), categories=range(2), observed=y)
        idata = oracles.sample(1000, 500)
    grid = oracles.midpoints(-60, 5, 6500)
    for item, count in enumerate(y.sum(axis=0)):
        log_p = count * grid - 300 * np.logaddexp(0, grid) + stats.norm.logpdf(grid, 0, 10)
        right = oracles.moments(grid, oracles.normalise(log_p))
        oracles.assert_posterior(idata["posterior"]["t"][..., item, 0], *right, least_ess=400)


def test_a_hidden_field_with_items_of_different_lengths():
    theta, seen = NET.theta([0.5, -0.4, 0.3], [0.2, -0.3]), np.array([2.2, 0.9, -0.4])
    with pm.Model():
        x = px.OrdinalMRF("x", theta[:3], [0.2, -0.3], graph=NET.graph, categories=CATEGORIES)
        pm.Normal("each", x, 1, observed=seen)
        by_site = oracles.sample(2000, 10)["posterior"]["x"].values
        pm.Normal("total", x.sum(), 1, observed=1.0)
        jointly = oracles.sample(4000, 10)["posterior"]["x"].values
    values = NET.states + LOWEST
    log_p = NET.log_p(theta) + stats.norm.logpdf(seen, values).sum(axis=1)
    for draws, extra in ((by_site, 0), (jointly, stats.norm.logpdf(values.sum(axis=1), 1))):
        for k, mean in enumerate(oracles.normalise(log_p + extra) @ values):
            oracles.assert_posterior(draws[..., k], mean)


def binary_network(rows, sd, start=0.0, **options):
    rng, graph = np.random.default_rng(3), px.complete(32)
    y = rng.random((rows, 32)) < 0.3 + 0.4 * rng.random((rows, 1))
    J = pm.Normal("J", 0, sd, shape=496, initval=start * rng.normal(size=496))
    px.Ising("y", J, pm.Normal("h", shape=32), graph=graph, observed=y, **options)


def test_few_people_and_wide_priors_are_told_of_and_both_cures_work():
    def fit(*arguments, **options):
        with pm.Model():
            binary_network(*arguments, **options)
            return oracles.sample(30, 30, chains=1)["sample_stats"]

    # The warning, which tests raise, comes first if the chain's start is just within reach.
    with pytest.raises(
        (px.ExchangeWarning, px.ExactSamplingError), match=r"prior.*approximate='auto'"
    ):
        fit(15, 3.0, max_sweeps=2000)
    for found in (fit(15, 0.1), fit(100, 1.0, approximate="auto")):
        assert found["exchange_accept"].mean() > 0.2 and not found["exchange_failed"].any()


def test_a_chain_that_starts_out_of_reach_finds_its_way_in():
    with pm.Model():
        binary_network(1000, 1.0, start=2.0)
        idata = oracles.sample(30, 30, chains=1)
    assert idata["sample_stats"]["exchange_accept"].mean() > 0.2
    assert abs(idata["posterior"]["J"]).max() < 0.3
