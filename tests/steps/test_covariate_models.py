"""Posteriors with a field for each person, against importance sampling on the summed likelihood."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_exchange as px
from tests import oracles
from tests.moves import never_sum
from tests.networks import Summed

pytestmark = [
    pytest.mark.slow,
    pytest.mark.interpreted,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

NET, RNG, SD = Summed([3, 2, 3], [-1.0, 0.0, 1.0]), np.random.default_rng(0), 0.4
THRESHOLDS, PRIOR = np.array([0.3, -0.2]), RNG.normal(0, SD, (60_000, 6))
AGE, ROWS = RNG.normal(size=(16, 1)), np.arange(16)
AGES = {"weak": 0.3 * AGE, "strong": 2 * AGE, "one far": np.where(ROWS[:, None] == 3, 10.0, AGE)}


def log_p(theta, age):
    """Return the log probability of each state at one age, for rows of couplings and effects."""
    return NET.log_p(NET.theta_by_row(theta[:, :3], THRESHOLDS, age * theta[:, 3:])[0])


def answers(ages):
    rng, truth = np.random.default_rng(1), np.array([[0.5, -0.4, 0.3, 0.5, -0.3, 0.2]])
    return NET.states[[rng.choice(18, p=np.exp(log_p(truth, age)[0])) for age in ages]]


def log_likelihood(theta, ages, y):
    rows = zip(ages, y.astype(float), strict=True)
    return sum(logsumexp(log_p(theta, age)[:, NET.fits(row)], axis=1) for age, row in rows)


def network(J, ages, y, **options):
    h = pm.math.dot(ages, pm.Normal("effects", 0, SD, shape=3)[None])
    options |= {"graph": NET.graph, "categories": {0: range(3), 1: range(2), 2: range(3)}}
    px.OrdinalMRF("y", J, THRESHOLDS, h=h, scores=[-1, 0, 1], observed=y, **options)


def fit(names):
    idata = oracles.sample(400, 30, chains=1, step=px.ExchangeStep(updates_per_draw=1))
    return idata, np.concatenate([idata["posterior"][name] for name in names], axis=-1)


@pytest.mark.parametrize("ages", AGES.values(), ids=AGES)
def test_the_posterior_and_predictions_for_new_rows(ages, monkeypatch):
    never_sum(monkeypatch)
    with pm.Model():
        x, y = pm.Data("ages", ages), answers(ages)
        network(pm.Normal("J", 0, SD, shape=3), x, y, method="rejection", shape=(x.shape[0], 3))
        idata, theta = fit(["J", "effects"])
        pm.set_data({"ages": np.linspace(-2, 2, 9)[:, None]})
        some = idata.isel(draw=slice(100))
        new = pm.sample_posterior_predictive(some, random_seed=0, progressbar=False)
    assert idata["sample_stats"]["exchange_draws"].min() > 0 and px.diagnose(idata).exact
    oracles.assert_weighted(theta, PRIOR, log_likelihood(PRIOR, ages, y), least_ess=40)
    right = np.exp(log_p(theta[0, :100], 2.0)).mean(axis=0)
    last = NET.index(new["posterior_predictive"]["y"].values[:, :, 8])
    assert oracles.p_value(last, right) > oracles.P_LIMIT


def test_missing_answers_and_loo_with_edges_that_are_selected(monkeypatch):
    never_sum(monkeypatch)
    y = np.where(np.isin(np.arange(48), [0, 4, 5, 11]).reshape(16, 3), np.nan, answers(AGE))
    with pm.Model():
        J = pm.Bernoulli("on", 0.5, shape=3) * pm.Normal("slab", 0, SD, shape=3)
        network(pm.Deterministic("J", J), AGE, y, method="rejection")
        idata = px.compute_log_likelihood(oracles.sample(200, 20, chains=1), progressbar=False)
    theta = np.concatenate([idata["posterior"][name] for name in ("J", "effects")], axis=-1)
    prior = PRIOR * np.hstack([RNG.random((len(PRIOR), 3)) < 0.5, np.ones((len(PRIOR), 3))])
    oracles.assert_weighted(theta, prior, log_likelihood(prior, AGE, y), least_ess=40)
    own, others = log_p(theta[0, :1], AGE[-1])[0], NET.fits(np.append(y[-1, :2], np.nan))
    last = own[NET.fits(y[-1])][0] - logsumexp(own[others])
    assert idata["log_likelihood"]["y_observed"].values[0, 0, -1] == pytest.approx(last)


def test_groups_by_trials_and_their_evidence_by_sums(monkeypatch):
    y, signs = answers(AGE), np.where(ROWS % 2, -1.0, 1.0)[:, None]
    with pm.Model():
        network(signs * pm.Normal("J", 0, SD, shape=3), AGE, y, method="rejection")
        with monkeypatch.context() as patch:
            never_sum(patch)
            idata, theta = fit(["J", "effects"])
        evidence = px.evidence(idata, random_seed=0, progressbar=False)
    log_weights = log_likelihood(PRIOR, AGE[::2], y[::2])
    log_weights += log_likelihood(PRIOR * [-1, -1, -1, 1, 1, 1], AGE[1::2], y[1::2])
    oracles.assert_weighted(theta, PRIOR, log_weights, least_ess=40)
    error = np.hypot(evidence.standard_error, np.linalg.norm(oracles.normalise(log_weights)))
    right = logsumexp(log_weights) - np.log(len(PRIOR))
    assert abs(evidence.log_evidence - right) < oracles.Z_LIMIT * error


def test_a_scale_that_another_step_moves_reaches_the_metric(monkeypatch):
    """The couplings' prior starts 30 times too wide, and so does the first metric."""
    never_sum(monkeypatch)
    y, scales = answers(AGE), np.random.default_rng(2).lognormal(-3, 0.2, (len(PRIOR), 1))
    with pm.Model():
        scale = pm.LogNormal("scale", -3, 0.2, initval=1.5)
        network(pm.Normal("J", 0, scale, shape=3), AGE, y, method="rejection")
        step = px.ExchangeStep(updates_per_draw=1)
        posterior = oracles.sample(300, 100, chains=1, step=step)["posterior"]
    assert step.tuner.estimate.is_final and step.tuner.estimate.metric.variances[:3].max() < 0.01
    theta = np.concatenate([posterior["J"], posterior["effects"]], axis=-1)
    prior = np.hstack([PRIOR[:, :3] / SD * scales, PRIOR[:, 3:]])
    oracles.assert_weighted(theta, prior, log_likelihood(prior, AGE, y), least_ess=40)


def test_a_computed_z_gives_each_row_its_own_probability():
    y, theta = answers(AGE), PRIOR[:1]
    options = {"graph": NET.graph, "categories": {0: range(3), 1: range(2), 2: range(3)}}
    variable = px.OrdinalMRF.dist(
        theta[0, :3], THRESHOLDS, AGE * theta[:, 3:], scores=[-1, 0, 1], tractable=True, **options
    )
    right = [log_p(theta, age)[0, state] for age, state in zip(AGE, NET.index(y), strict=True)]
    assert pm.logp(variable, y).eval() == pytest.approx(right)
