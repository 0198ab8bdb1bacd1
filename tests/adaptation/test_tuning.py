import dataclasses
import pickle

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit, logit

import pymc_exchange as px
from pymc_exchange.adaptation import warm_up
from pymc_exchange.adaptation.noise import NoiseModel
from pymc_exchange.adaptation.short_moves import ShortMoveTuner
from pymc_exchange.posterior.compiled import Posterior
from pymc_exchange.proposals import screen
from tests import oracles
from tests.models import (
    FIELD,
    GAUSSIAN,
    GRID,
    H_GRID,
    J_GRID,
    STEPS,
    assert_ising_posterior,
    gaussian_model,
    ising_model,
)


def regression(X, y, prior_sd, start):
    """Fit y ~ Normal(X b, 1) by callables, and compare with the closed form."""
    with pm.Model():
        b = pm.Normal("b", 0, prior_sd, shape=X.shape[1], initval=np.array(start, float))
        step = px.ExchangeStep(
            [b],
            log_density=lambda x, b: x @ (X @ b),
            sampler=lambda rng, b: X @ b + rng.standard_normal(len(X)),
            observed=y,
        )
        draws = oracles.sample(500, tune=1000, step=step)["posterior"]["b"].values
    stacked = np.vstack([X, np.eye(X.shape[1]) / prior_sd])
    q, r = np.linalg.qr(stacked)
    whitened = draws @ r.T - q[: len(y)].T @ y
    for k in range(X.shape[1]):
        oracles.assert_posterior(whitened[..., k], 0, 1, least_ess=250)


RNG = np.random.default_rng(0)
T, NOISE = RNG.normal(size=(2, 30))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "prior_sd", "start"),
    [
        pytest.param(np.column_stack([1e3 * T, np.full(30, 1e-2)]), 1e3, [0, 0], id="scales"),
        pytest.param(np.column_stack([np.ones(30), T]), 1e4, [3000, -500], id="far start"),
        pytest.param(
            np.column_stack([np.ones(30), 1e5 + T]), 10.0, [0, 0], id="covariate near 1e5"
        ),
        pytest.param(
            np.column_stack([np.ones(30), T, T + 1e-3 * NOISE]), 100.0, [0, 0, 0], id="collinear"
        ),
    ],
)
def test_awkward_posteriors_need_no_help(X, prior_sd, start):
    regression(X, 0.5 * T + NOISE, prior_sd, start)


@pytest.mark.slow
def test_an_unscaled_covariate_gives_the_posterior_of_the_rescaled_model():
    graph, rng = px.lattice((12, 12)), np.random.default_rng(1)
    t = rng.normal(size=(12, 12))
    y = px.IsingFamily(graph).sample(rng, 0.2, 0.3 * t)
    runs = []
    for offset in (0.0, 1e5):
        with pm.Model():
            a, b = pm.Flat("a"), pm.Normal("b", 0, 1)
            pm.Deterministic("level", a + offset * b)
            px.Ising("y", pm.Uniform("J", 0, 0.4), a + b * (t + offset), graph=graph, observed=y)
            runs.append(oracles.sample(500)["posterior"])
    for name in ("level", "b", "J"):
        plain, shifted = (run[name].values for run in runs)
        error = plain.std() * np.sqrt(1 / oracles.ess(plain) + 1 / oracles.ess(shifted))
        assert oracles.ess(shifted) > 400
        assert abs(plain.mean() - shifted.mean()) < oracles.Z_LIMIT * error


def torus_posterior(y):
    """Return a grid over the paper's priors and the posterior on it, by a transfer matrix."""
    width, length = y.shape
    rows = oracles.all_states(width)
    inside, between = (rows * np.roll(rows, 1, axis=1)).sum(axis=1), rows @ rows.T
    J = oracles.midpoints(0, 1, 50)[:, None]
    t = oracles.midpoints(-1, 1, 100)[None]
    h = t**3  # The posterior of h can have a narrow peak at 0.
    edge_sum = (y * (np.roll(y, 1, 0) + np.roll(y, 1, 1))).sum()
    log_posterior = J * edge_sum + h * y.sum() + np.log(t**2)
    for i, j in np.ndindex(log_posterior.shape):
        half = (J[i, 0] * inside + h[0, j] * rows.sum(axis=1)) / 2
        roots = np.linalg.eigvalsh(np.exp(J[i, 0] * between + half + half[:, None]))
        log_posterior[i, j] -= length * np.log(roots[-1]) + np.log(
            ((roots / roots[-1]) ** length).sum()
        )
    return J, h, oracles.normalise(log_posterior)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["all ones", "critical"])
def test_plain_sampling_copes_with_a_constant_and_a_critical_field(kind):
    graph = px.lattice((6, 30), periodic=True)
    y = px.IsingFamily(graph).sample(np.random.default_rng(2), 0.4407, 0.0).astype(int)
    y = np.ones_like(y) if kind == "all ones" else y
    with ising_model(y, graph):
        idata = oracles.sample(tune=1000)
    J, h, weights = torus_posterior(y)
    oracles.assert_converged(idata, ["J", "h"], least_ess=600)
    oracles.assert_posterior(idata["posterior"]["J"], *oracles.moments(J, weights), slack=0.01)
    oracles.assert_posterior(idata["posterior"]["h"], *oracles.moments(h, weights), slack=0.01)


@pytest.mark.slow
def test_a_start_where_draws_are_out_of_reach_is_left_without_a_warning():
    graph, rng = px.lattice((24, 24)), np.random.default_rng(3)
    t = rng.normal(size=(24, 24))
    family = px.IsingFamily(graph, max_sweeps=300)
    y = family.sample(rng, 0.15, 0.3 * t)
    with pm.Model():
        J, b = pm.Uniform("J", 0, 1, initval=0.9), pm.Normal("b", 0, 1, initval=0.02)
        step = px.ExchangeStep(
            params=[J, b * t],
            log_density=family.log_density,
            sampler=family.sample,
            transition=family.transition,
            observed=y,
            bridges=0,
        )
        idata = oracles.sample(100, step=step)
    assert idata["posterior"]["J"].max() < 0.35
    assert idata["sample_stats"]["exchange_exact"].all()


def test_everything_is_frozen_after_tuning():
    with ising_model() as model:
        step = px.ExchangeStep(rng=4)
    point = model.initial_point()

    def run(draws):
        nonlocal point
        for _ in range(draws):
            point, _ = step.step(point)
        step.tuner.schedule.turn = 0
        return pickle.dumps(step.tuner)

    assert run(100) != run(100)
    step.stop_tuning()
    assert run(1) == run(300)


@pytest.mark.parametrize("kind", STEPS)
def test_sampling_changes_only_what_a_step_declares(kind):
    with ising_model() as model:
        step = kind(rng=4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        step._posterior.terms = []
    declared = {field.name for field in dataclasses.fields(step.sampling_state)}
    before, point = dict(vars(step)), model.initial_point()
    for draw in range(60):
        step.tune = draw < 40
        point, _ = step.step(point)
    changed = {name for name, x in vars(step).items() if x is not before[name]}
    # One belongs to the move in hand, and the other is declared as `learnt`.
    assert {"state", "tuner"} <= changed <= declared | {"_proposed", "_chain"}


def test_a_chain_goes_on_from_its_stored_state_as_it_would_have():
    with ising_model() as model:
        first, second = (px.ExchangeStep(approximate="auto", rng=seed) for seed in (4, 5))

    def run(step, point, draws):
        for _ in range(draws):
            point, [stats] = step.step(point)
        return point, stats

    point, _ = run(first, model.initial_point(), 10)
    second.sampling_state = pickle.loads(pickle.dumps(first.sampling_state))
    assert run(first, point, 5) == run(second, point, 5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_short_tune_finds_as_many_bridges_as_a_long_one(seed):
    graph = px.lattice((10, 30), periodic=True)
    with ising_model(px.IsingFamily(graph).sample(np.random.default_rng(0), 0.3, 0.0), graph):
        runs = [oracles.sample(300, tune=n, random_seed=seed)["sample_stats"] for n in (200, 2000)]
    short, long = (float(run["exchange_accept"].mean()) for run in runs)
    assert runs[0]["exchange_bridges"].min() >= 12 and short > 0.8 * long


@pytest.mark.parametrize("rate", [1.0, 0.1, 0.01])
def test_the_noise_model_learns_how_bridges_lessen_the_noise(rate):
    noise, rng = NoiseModel(1.0, 3), np.random.default_rng(0)
    for K in [0, 200] * 200:
        variance = 4.0 / (1 + rate * K)
        noise.learn(K, rng.normal(-variance / 2, variance**0.5))
    # The log of a median of 100 squares has an sd of 0.23.
    for K in (0, 200):
        assert abs(np.log(noise.variance(K) * (1 + rate * K) / 4.0)) < oracles.Z_LIMIT * 0.23


def test_explicit_arguments_win():
    with ising_model():
        step = px.ExchangeStep(bridges=3, updates_per_draw=2)
        idata = oracles.sample(1500, step=step, discard_tuned_samples=False)
    for group in ("warmup_sample_stats", "sample_stats"):
        assert (idata[group]["exchange_bridges"] == 3).all()
        assert (idata[group]["exchange_updates"] == 2).all()
    assert 1.99 < idata["sample_stats"]["exchange_draws"].mean() <= 2
    assert_ising_posterior(idata)


@pytest.mark.slow
@pytest.mark.parametrize("tune", [0, 3])
def test_sampling_is_right_with_little_or_no_tuning(tune):
    with ising_model():
        assert_ising_posterior(oracles.sample(tune=tune))
    with gaussian_model():
        idata = oracles.sample(2000, tune=tune, step=px.ExchangeStep(**GAUSSIAN))
    oracles.assert_posterior(idata["posterior"]["theta"], 1.0)


def test_a_proposal_outside_the_support_costs_no_draw():
    with pm.Model():
        pm.Gamma("theta", 1, 1, default_transform=None)
        step = px.ExchangeStep(proposal=lambda rng, z: (-rng.random(1), 0.0), **GAUSSIAN)
        stats = oracles.sample(20, tune=0, step=step)["sample_stats"]
    assert (stats["exchange_draws"] == 0).all()
    assert (stats["exchange_accept"] == 0).all()


def screened_chains():
    """Return the ends of short chains that start from exact posterior draws.

    So harsh a screen makes one long chain visit the tails too seldom to show its own error. These
    ends are independent, however slowly the chains mix.
    """
    with ising_model() as model:
        step = px.ExchangeStep(rng=5, updates_per_draw=20)
    step.stop_tuning()
    step.step(model.initial_point())
    step.tuner.steepness, step.tuner.has_seen_failure = 0.05, True  # so that it acts on most moves
    weights = oracles.ising_grid_posterior(GRID, oracles.is_state(GRID, FIELD), J_GRID, H_GRID)
    cells = np.random.default_rng(5).choice(weights.size, 1000, p=weights.ravel() / weights.sum())
    starts = logit([J_GRID.flat[cells], (H_GRID.flat[cells] + 1) / 2])
    moves = [
        step.step({"J_interval__": np.array(J), "h_interval__": np.array(h)}) for J, h in starts.T
    ]
    J, h = (np.array([[end[f"{name}_interval__"] for end, _ in moves]]) for name in "Jh")
    assert sum(stats["exchange_draws"] for _, [stats] in moves) < 0.9 * 20 * 1000
    assert np.mean(starts[0] != J) > 0.5
    return {"posterior": {"J": expit(J), "h": 2 * expit(h) - 1}}


@pytest.mark.slow
def test_screening_by_the_pseudo_likelihood_leaves_the_posterior_exact():
    assert_ising_posterior(screened_chains())


@pytest.mark.slow
def test_a_screen_that_only_looks_downhill_fails_that_test(monkeypatch):
    monkeypatch.setattr(screen, "pseudo_change", lambda before, after: before - after)
    ends = screened_chains()
    with pytest.raises(AssertionError, match="against"):
        assert_ising_posterior(ends)


@pytest.mark.slow
def test_hopeless_proposals_cause_no_failed_draws():
    """Repulsion under a field is out of reach, and a wide posterior keeps proposing it."""
    with pm.Model():
        J, h = pm.Normal("J", 0, 1), pm.Normal("h", 0, 1)
        px.Ising(
            "y",
            J,
            h,
            graph=px.lattice((10, 30), True),
            observed=np.ones((10, 30)),
            max_sweeps=20_000,
        )
        assert not oracles.sample(500, tune=500)["sample_stats"]["exchange_failed"].any()


@pytest.mark.slow
@pytest.mark.parametrize("tune", [20, 100])
def test_a_steep_pseudo_posterior_does_not_stall_a_chain_after_a_failure(monkeypatch, tune):
    """As on a large hidden field, which gets no warm-up."""
    learn = ShortMoveTuner.learn_proposal
    monkeypatch.setattr(warm_up, "_MOST_MOVES", 0)
    monkeypatch.setattr(Posterior, "log_pseudo_posterior", lambda self, state: 1e4 * state.z[0])
    monkeypatch.setattr(
        ShortMoveTuner, "learn_proposal", lambda *a: learn(*a[:3], a[3]._replace(has_failed=True))
    )
    with ising_model():
        assert_ising_posterior(oracles.sample(tune=tune))


@pytest.mark.slow
def test_a_noisy_start_does_not_buy_bridges_that_dwarf_the_exact_draw():
    """From beta = 1 this image's first proposals are tens of sds long."""
    image = np.random.default_rng(0).normal(np.arange(40) // 10, 0.3, (40, 40))
    with pm.Model():
        beta, start = pm.Uniform("beta", 0, 3, initval=1.0), image.round().clip(0, 3).astype(int)
        x = px.Potts("x", beta, q=4, graph=px.lattice(image.shape), initval=start)
        pm.Normal("y", x, 0.3, observed=image)
        idata = oracles.sample(5, tune=30, discard_tuned_samples=False)
    # An exact draw here takes the work of a few hundred cluster moves at most.
    assert idata["warmup_sample_stats"]["exchange_bridges"].max() < 1000
