"""A network's start by Newton's method, the choice of its trials, and the warning of a slow fit."""

import numpy as np
import pymc as pm
import pytest
import scipy.linalg

import pymc_exchange as px
from pymc_exchange.adaptation.trials import TrialTuner
from pymc_exchange.contract import pace
from pymc_exchange.contract.pace import Pace
from pymc_exchange.families.fields.enumeration import Enumeration
from pymc_exchange.families.fields.look_ahead.rare import allow_for_rare_labels
from tests import oracles
from tests.networks import Summed

NET, PEOPLE = Summed([3] * 6), 3000
#: A floor and a long tail.
TRUTH = NET.theta(np.random.default_rng(0).normal(0.25, 0.1, 15), [-2.0, -4.5])


@pytest.fixture(scope="module")
def fit():
    """Return the step and trace of a chain that starts far away, and is told that it is slow."""
    y = NET.draw(np.random.default_rng(1), TRUTH, PEOPLE)
    with pytest.MonkeyPatch.context() as patch, pm.Model():
        patch.setattr(Enumeration, "cost", lambda *_: np.inf)
        patch.setattr(pace, "_LONG", 1e-3)
        J, t = (
            pm.Normal("J", shape=15, initval=np.full(15, 2.0)),
            pm.Normal("t", 0, 10, shape=(6, 2)),
        )
        px.OrdinalMRF(
            "y", J, t, graph=NET.graph, categories=range(3), observed=y, method="rejection"
        )
        step = px.ExchangeStep()
        with pytest.warns(px.ExchangeWarning, match=r"slow.*will take about \d+ minutes.*prior"):
            idata = oracles.sample(10, 130, chains=1, step=step, discard_tuned_samples=False)
    return step, idata


def precision(theta):
    covariance = np.cov(NET.T.T, aweights=np.exp(NET.log_p(theta)), ddof=0)
    return PEOPLE * covariance + np.diag([1.0] * 15 + [0.01] * 12)


@pytest.mark.slow
def test_the_first_draw_is_in_the_posterior(fit):
    warm_up = fit[1]["warmup_posterior"]
    error = np.append(warm_up["J"][0, 0], warm_up["t"][0, 0]) - TRUTH
    # The data's own error and the draw's are each a chi-square with 27 degrees of freedom.
    assert error @ precision(TRUTH) @ error < 2 * (27 + oracles.Z_LIMIT * np.sqrt(54))


@pytest.mark.slow
def test_the_metric_is_the_posterior_covariance(fit):
    metric = fit[0].tuner.estimate.metric
    ratios = scipy.linalg.eigvalsh(metric.basis.T @ precision(metric.mean) @ metric.basis)
    assert ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.slow
def test_tuning_rests_once_it_has_learnt_and_stored_draws_never_do(fit):
    step, idata = fit
    tuning, stored = (
        idata[g]["exchange_updates"][0] for g in ("warmup_sample_stats", "sample_stats")
    )
    assert isinstance(step.tuner, TrialTuner)
    assert tuning[:100].min() == 1 and tuning[100:].sum() == 3
    assert 1 <= stored.min() == stored.max() <= 3


@pytest.mark.slow
def test_the_noisier_estimate_gets_the_more_trials(fit):
    tuner, chosen = fit[0].tuner, []
    for gradient, ratio in ((100.0, 10.0), (10.0, 100.0)):
        tuner.gradient_noise, tuner.ratio_noise = [gradient], [ratio]
        for _ in range(5):
            tuner._choose()
        assert tuner._noises() @ [1 / tuner.sweeps, 1 / tuner.noise.length] <= 0.8
        chosen.append(tuner.sweeps / tuner.noise.length)
    assert chosen[0] / chosen[1] == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(("seconds", "draws", "told"), [(0.3, None, 0), (3, 50, 0), (3, None, 1)])
def test_only_a_long_run_is_told_of_and_only_once(seconds, draws, told):
    record, messages = Pace(), []
    for _ in range(20):
        record.spend(seconds * 1e9)
        messages += record.end_draw(draws, 0.5)
    assert len(messages) == told and all("about 2 hours" in message for message in messages)


@pytest.mark.parametrize("unseen", [0, 1, 2])
@pytest.mark.parametrize("expected", [0.001, 1.0])
def test_an_unseen_label_gets_the_same_width_wherever_the_chain_is(unseen, expected):
    counts = np.where(np.arange(3) == unseen, expected, 50.0)
    information = (np.diag(counts) - np.outer(counts, counts) / counts.sum())[1:, 1:]
    labels = np.repeat(np.delete(np.arange(3), unseen), 50)[:, None]
    allow_for_rare_labels(information, np.array([3]), 3, labels)
    raising = (np.eye(3)[unseen] - (unseen == 0))[1:]  # that label's threshold, and no other
    assert raising @ information @ raising == pytest.approx(0.06, rel=0.01)
