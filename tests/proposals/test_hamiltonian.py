"""Hamiltonian moves are exact under any gradient, and are chosen where they pay."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy.special import logsumexp

import pymc_exchange as px
from pymc_exchange.adaptation import computing, metric
from pymc_exchange.adaptation.trajectories import TrajectoryTuner
from pymc_exchange.families.fields.network import Rejection
from pymc_exchange.families.simulator import Simulator
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.proposals.hamiltonian import Hamiltonian
from tests import oracles
from tests.moves import leapfrog
from tests.oracles import assert_weighted

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TRIANGLE, STATES = px.complete(3), oracles.all_states(3)
STATISTICS = np.hstack([STATES[:, TRIANGLE.edges].prod(axis=-1), STATES])
COUNTS = np.array([4, 1, 0, 2, 1, 1, 2, 3])
ANSWERS = np.repeat(STATES, COUNTS, axis=0)
PRIOR = np.random.default_rng(0).normal(0, 0.5, (400_000, 6))


def log_p(theta):
    """Return the log probability of each state, for rows of (J, h)."""
    log_f = theta @ STATISTICS.T
    return log_f - logsumexp(log_f, axis=1, keepdims=True)


def network(y=ANSWERS):
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 0.5, shape=6)
        px.Ising("y", theta[:3], theta[3:], graph=TRIANGLE, observed=y)
    return model


def check(idata):
    assert_weighted(idata["posterior"]["theta"], PRIOR, log_p(PRIOR) @ COUNTS)


@pytest.fixture
def trajectories_alone(monkeypatch):
    """Keep the Hamiltonian proposal, whether or not it pays."""
    monkeypatch.setattr(TrajectoryTuner, "should_give_up", lambda *_: False)


@pytest.fixture
def simulated(monkeypatch, trajectories_alone):
    """Make a small network go the way of a map: by sweeps and bridges."""
    monkeypatch.setattr(computing, "_price", lambda *_: 0.0)
    monkeypatch.setattr(Rejection, "trials", None)


def test_long_steps_turn_a_standard_normal_exactly():
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=6)
        px.Ising("y", 1e-12 * theta[:3], 1e-12 * theta[3:], graph=TRIANGLE, observed=ANSWERS)
        step = px.ExchangeStep()
    z, momentum = PRIOR[:2]
    start = step._posterior.condition(model.initial_point() | {"theta": z})
    end, _ = leapfrog(step, start, momentum, size=0.9)
    assert end.z == pytest.approx(np.cos(2.7) * z + np.sin(2.7) * momentum)


def test_a_computed_ratio_needs_no_draws(trajectories_alone):
    with network():
        idata = oracles.sample(600, tune=200)
    check(idata)
    assert not idata["sample_stats"]["exchange_draws"].any()
    assert idata["sample_stats"]["exchange_accept"].mean() > 0.7


@pytest.mark.slow
def test_scales_alone_serve_past_the_limit_of_a_dense_matrix(trajectories_alone, monkeypatch):
    monkeypatch.setattr(metric, "MOST_DENSE", 0)
    with network():
        check(oracles.sample(400, tune=100))


@pytest.mark.slow
def test_a_hidden_field_is_sampled_beside_the_trajectories():
    readings = ANSWERS[::2] + np.random.default_rng(7).normal(0, 0.7, (7, 3))
    with pm.Model():
        theta = pm.Normal("theta", 0, 0.5, shape=6)
        x = px.Ising("x", theta[:3], theta[3:], graph=TRIANGLE, size=7)
        pm.Normal("y", x, 0.7, observed=readings)
        idata = oracles.sample(600)
    log_weights = np.log(np.exp(log_p(PRIOR)) @ np.exp(STATES @ readings.T / 0.49)).sum(axis=1)
    assert_weighted(idata["posterior"]["theta"], PRIOR, log_weights)


@pytest.mark.slow
def test_given_bridges_are_used_in_place_of_it(trajectories_alone):
    with network():
        idata = oracles.sample(600, tune=200, step=px.ExchangeStep(bridges=20))
    check(idata)
    assert (idata["sample_stats"]["exchange_bridges"] == 20).all()
    assert idata["sample_stats"]["exchange_draws"].mean() > 0.9


@pytest.mark.slow
def test_a_wrong_gradient_costs_acceptance_only(simulated, monkeypatch):
    with network():
        right = oracles.sample(300, tune=100, step=px.ExchangeStep(bridges=30))
        mean = Simulator.mean_gradient

        def wrong(*arguments):
            return tuple(0.6 * part + 2.0 for part in mean(*arguments))

        monkeypatch.setattr(Simulator, "mean_gradient", wrong)
        idata = oracles.sample(400, tune=100, step=px.ExchangeStep(bridges=30))
    check(right)
    check(idata)
    accepted = [float(run["sample_stats"]["exchange_accept"].mean()) for run in (right, idata)]
    assert accepted[1] < accepted[0] - 0.1


@pytest.mark.slow
def test_leaving_out_the_kinetic_energy_fails_that_test(simulated, monkeypatch):
    propose = Hamiltonian.propose
    monkeypatch.setattr(Hamiltonian, "propose", lambda *a: propose(*a)._replace(log_q_ratio=0.0))
    with network():
        idata = oracles.sample(300, tune=30, step=px.ExchangeStep(updates_per_draw=1))
    with pytest.raises(AssertionError, match="against"):
        assert_weighted(idata["posterior"]["theta"], PRIOR, log_p(PRIOR) @ COUNTS, least_ess=0)


@pytest.mark.slow
def test_missing_answers_are_sampled_beside_the_trajectories(simulated):
    with network(np.vstack([ANSWERS, [[1, np.nan, np.nan], [np.nan, -1, 1]]])):
        idata = oracles.sample(600, tune=200)
    table = log_p(PRIOR)
    extra = logsumexp(table[:, 4:], axis=1) + logsumexp(table[:, [1, 5]], axis=1)
    assert_weighted(idata["posterior"]["theta"], PRIOR, table @ COUNTS + extra)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_indicators_match_importance_sampling(shared):
    """An indicator switches one slab, or two that share it."""
    owner = [0, 1, 1] if shared else [0, 1, 2]
    with pm.Model():
        on = pm.Bernoulli("on", 0.4, shape=max(owner) + 1)
        theta = pm.Normal("theta", 0, 0.5, shape=6)
        px.Ising("y", on[owner] * theta[:3], theta[3:], graph=TRIANGLE, observed=ANSWERS)
        posterior = oracles.sample(800, tune=100, step=(step := px.ExchangeStep()))["posterior"]
    assert len(step.tuner.flips.flags) == max(owner) + 1
    flags = np.random.default_rng(1).random((len(PRIOR), max(owner) + 1)) < 0.4
    log_weights = log_p(np.hstack([flags[:, owner] * PRIOR[:, :3], PRIOR[:, 3:]])) @ COUNTS
    assert_weighted(posterior["theta"], PRIOR, log_weights)
    for k, right in enumerate(oracles.normalise(log_weights) @ flags):
        oracles.assert_posterior(posterior["on"][..., k], right, slack=0.03, least_ess=400)


@pytest.mark.slow
def test_two_groups_with_a_difference_that_is_switched():
    group, extra = np.arange(14) % 2, np.random.default_rng(2).normal(0, 0.5, (len(PRIOR), 3))
    with pm.Model():
        theta, on = pm.Normal("theta", 0, 0.5, shape=6), pm.Bernoulli("on", 0.5, shape=3)
        J = theta[:3] + group[:, None] * on * pm.Normal("difference", 0, 0.5, shape=3)
        px.Ising("y", J, theta[3:], graph=TRIANGLE, observed=ANSWERS)
        posterior = oracles.sample(800, tune=200)["posterior"]
    flags = np.random.default_rng(3).random(extra.shape) < 0.5
    counts = [np.bincount(oracles.state_index(ANSWERS[group == g], 3), minlength=8) for g in (0, 1)]
    second = PRIOR + np.pad(flags * extra, ((0, 0), (0, 3)))
    log_weights = log_p(PRIOR) @ counts[0] + log_p(second) @ counts[1]
    assert_weighted(posterior["theta"], PRIOR, log_weights)
    for k, right in enumerate(oracles.normalise(log_weights) @ flags):
        oracles.assert_posterior(posterior["on"][..., k], right, slack=0.03, least_ess=400)


def regression(X, gradient):
    """Fit y ~ Normal(X b, 1) by callables, compare with the closed form, and return the step."""
    y = np.random.default_rng(4).normal(size=len(X))
    with pm.Model():
        b = pm.Normal("b", 0, 10, shape=X.shape[1])
        callables = {"log_density": lambda x, b: x @ (X @ b), "gradient": gradient}
        callables["transition"] = lambda rng, x, b: rng.normal(X @ b)
        px.Intractable("y", b, sampler=lambda rng, b: rng.normal(X @ b), observed=y, **callables)
        draws = oracles.sample(300, step=(step := px.ExchangeStep()))["posterior"]["b"].values
    q, r = np.linalg.qr(np.vstack([X, np.eye(X.shape[1]) / 10]))
    for whitened in np.moveaxis(draws @ r.T - q[: len(y)].T @ y, -1, 0):
        oracles.assert_posterior(whitened, 0, 1, least_ess=50)
    return step


X = np.random.default_rng(5).normal(size=(40, 12))


@pytest.mark.slow
def test_a_users_gradient_serves_a_covariate_near_100000(trajectories_alone):
    awkward = np.column_stack([np.ones(40), 1e5 + X[:, 0], 1e-3 * X[:, 1], X[:, 2:7]])
    assert isinstance(regression(awkward, lambda x, b: (x @ awkward,)).tuner, TrajectoryTuner)


@pytest.mark.slow
def test_a_wrong_gradient_is_announced_and_not_used(caplog):
    with caplog.at_level(logging.WARNING):
        assert not isinstance(
            regression(X[:, :6], lambda x, b: (-x @ X[:, :6],)).tuner, TrajectoryTuner
        )
    assert "gradient does not match" in caplog.text


@pytest.mark.parametrize("gradient", [lambda x, b: x @ X, lambda x, b: (x,), lambda x: 0])
def test_a_malformed_gradient_is_refused_by_name(gradient):
    with pytest.raises(ValueError, match=r"^gradient "):
        regression(X, gradient)


@pytest.mark.parametrize(("factor", "is_ok"), [(-0.5, True), (-1.0, False)])
def test_check_sampler_tests_a_gradient(factor, is_ok):
    callables = lambda x, t: -0.5 * t * x**2, lambda rng, t: rng.normal(0, t**-0.5)
    result = px.check_sampler(*callables, 1, 3, gradient=lambda x, t: (factor * x**2,), rng=0)
    assert result.ok == is_ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_few_parameters_compile_no_gradient_and_a_missing_one_is_no_obstacle():
    opaque = wrap_py([pt.dvector], [pt.dvector], lambda *a: a[-1])(np.copy)
    with pm.Model():
        px.Ising("y", pm.Normal("J", shape=3), 0.0, graph=TRIANGLE, observed=ANSWERS)
        assert px.ExchangeStep()._gradient is None
    with pm.Model():
        theta = opaque(pm.Normal("theta", 0, 0.5, shape=6))
        px.Ising("y", theta[:3], theta[3:], graph=TRIANGLE, observed=ANSWERS)
        check(oracles.sample(300, tune=200))


@pytest.mark.slow
def test_a_useless_gradient_gives_way_to_short_moves(monkeypatch):
    at = Chain.slopes
    monkeypatch.setattr(
        Chain, "slopes", lambda *a: at(*a)._replace(gradient=30 * a[1].normal(size=6))
    )
    with network():
        idata = oracles.sample(400, tune=700, step=(step := px.ExchangeStep()))
    assert not isinstance(step.tuner, TrajectoryTuner)
    check(idata)


@pytest.mark.slow
def test_a_funnel_reports_its_divergent_trajectories(trajectories_alone):
    with pm.Model():
        h = pm.Normal("h", 0, pt.exp(pm.Normal("log_sd", 0, 4)), shape=6)
        px.Ising("y", 0.1, h, graph=px.lattice(6), observed=np.ones(6))
        idata = oracles.sample(300, tune=20, step=px.ExchangeStep(pm.modelcontext(None).free_RVs))
    assert idata["sample_stats"]["exchange_divergences"].sum() > 0
    assert any("diverged" in problem for problem in px.diagnose(idata).problems)


def test_a_seed_repeats_the_trajectories_in_workers():
    with network():
        runs = [oracles.sample(10, tune=10, cores=cores)["posterior"]["theta"] for cores in (1, 2)]
    assert np.array_equal(*runs)


LATTICE, GROUP = px.lattice((3, 4)), np.arange(12) // 2
RNG = np.random.default_rng(6)


def smooth_trend():
    gp = pm.gp.HSGP([6], c=1.5, cov_func=pm.HalfNormal("sd") ** 2 * pm.gp.cov.ExpQuad(1, 1.0))
    return gp.prior("trend", np.linspace(-1, 1, 12)[:, None])


EFFECTS = {
    "centred": lambda: pm.Normal("u", 0, pm.LogNormal("sd", -0.7, 0.3), shape=6)[GROUP],
    "non-centred": lambda: pm.HalfNormal("sd", 0.5) * pm.Normal("u", shape=6)[GROUP],
    "bounded": lambda: pm.Uniform("u", -1, 1, shape=6)[GROUP],
    "HSGP": smooth_trend,
}
SPINS, LABELS, TOTALS = (
    RNG.integers(2, size=(3, 12)),
    RNG.integers(3, size=(2, 6)),
    RNG.poisson(3, 12),
)
CHILDREN = {
    "Ising": lambda e, **z: px.Ising("y", pm.Uniform("J"), e, graph=LATTICE, observed=SPINS, **z),
    "counts": lambda e, **z: px.COMPoisson(
        "y", pt.exp(1 + e), pm.LogNormal("nu"), observed=TOTALS, **z
    ),
    "means": lambda e, **z: px.COMPoisson(
        "y", mean=pt.exp(1 + e), nu=pm.LogNormal("nu"), observed=TOTALS, **z
    ),
    "Potts": lambda e, **z: px.Potts(
        "y", e[0], e[2:8:2], q=3, graph=px.lattice(6), observed=LABELS, **z
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "child", "gradient"),
    [
        ("centred", "Ising", "simulated"),
        ("HSGP", "Ising", "simulated"),
        ("non-centred", "counts", "trajectories_alone"),
        ("bounded", "counts", "simulated"),
        ("bounded", "means", "trajectories_alone"),
        ("bounded", "Potts", "simulated"),
    ],
)
def test_hierarchies_agree_with_nuts_on_the_computed_likelihood(effects, child, gradient, request):
    request.getfixturevalue(gradient)
    runs = []
    for is_tractable in (False, True):
        with pm.Model():
            CHILDREN[child](pm.Deterministic("e", EFFECTS[effects]()), tractable=is_tractable)
            runs.append(oracles.sample(350, tune=200, nuts_sampler="pymc")["posterior"]["e"].values)
    for k in range(0, 12, 2):
        for power in (1, 2):
            a, b = ((draws[..., k] - runs[1][..., k].mean()) ** power for draws in runs)
            error = np.sqrt(a.var() / oracles.ess(a) + b.var() / oracles.ess(b))
            assert oracles.ess(a) > 100
            assert abs(a.mean() - b.mean()) < oracles.Z_LIMIT * error


@pytest.mark.slow
def test_strauss_patterns_without_repulsion_give_the_poisson_posterior(trajectories_alone):
    with pm.Model():
        beta = pm.Gamma("beta", 3, 1, shape=6)
        for k in range(6):
            points = np.random.default_rng(k).random((k, 2))
            px.Strauss(f"y{k}", beta[k], 1.0, radius=0.1, window=((0, 1), (0, 1)), observed=points)
        draws = oracles.sample(200, tune=50)["posterior"]["beta"]
    for k in range(6):
        oracles.assert_posterior(draws[..., k], (3 + k) / 2, (3 + k) ** 0.5 / 2, least_ess=60)
