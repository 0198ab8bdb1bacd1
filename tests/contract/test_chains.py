"""The contract with pm.sample: seeds, workers, neighbours, reuse, and failed draws."""

import logging
import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from rich.progress import TextColumn

import pymc_exchange as px
from tests import oracles
from tests.models import (
    GAUSSIAN,
    GAUSSIAN_POSTERIOR,
    GRID,
    STEPS,
    assert_ising_posterior,
    failing_above,
    gaussian_model,
    gaussian_sampler,
    ising_model,
)

pytestmark = pytest.mark.both_lines


def values(idata, name):
    return idata["posterior"][name].values


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "forkserver", "spawn"])
def test_lambdas_run_in_workers_and_a_seed_repeats_them(context):
    with gaussian_model():
        step = px.MAVMStep(
            log_density=lambda x, theta: -0.5 * theta * (x**2).sum(),
            sampler=lambda rng, theta: rng.normal(0, theta**-0.5, size=1),
            observed=np.array([1.0]),
        )
        np.random.seed(1)  # noqa: NPY002
        parallel = values(oracles.sample(50, tune=50, step=step, cores=2, mp_ctx=context), "theta")
        np.random.seed(2)  # noqa: NPY002
        sequential = values(oracles.sample(50, tune=50, step=step), "theta")
    assert np.array_equal(parallel, sequential)
    assert not np.array_equal(*parallel)


@pytest.mark.slow
def test_a_hidden_field_runs_in_workers():
    with pm.Model():
        x = px.Ising("x", pm.Uniform("J", 0, 1), 0.0, graph=px.lattice((6, 6)))
        pm.Normal("y", x, 1, observed=np.linspace(-2, 2, 36).reshape(6, 6))
        runs = [oracles.sample(30, tune=30, **o) for o in ({}, {"cores": 2, "mp_ctx": "spawn"})]
    for name in ("J", "x"):
        assert np.array_equal(*(values(run, name) for run in runs))


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_a_step_used_twice_or_pickled_starts_each_chain_fresh(step):
    with ising_model(np.eye(8), px.lattice((8, 8))) as model:
        step = step()
        first, second = (oracles.sample(30, tune=100, step=step) for _ in range(2))
    model, step = cloudpickle.loads(cloudpickle.dumps((model, step)))
    third = oracles.sample(30, tune=100, step=step, model=model)
    for run in (second, third):
        assert np.array_equal(values(run, "J"), values(first, "J"))
        assert (
            run["sample_stats"]["exchange_work"] == first["sample_stats"]["exchange_work"]
        ).all()


@pytest.mark.parametrize("step", STEPS)
def test_the_sampling_state_restores_a_chain(step):
    with ising_model() as model:
        step = step(rng=1)
    point = model.initial_point()
    for _ in range(100):
        point, _ = step.step(point)
    state = step.sampling_state
    ahead = [step.step(point) for _ in range(10)]
    step.sampling_state = state
    assert [step.step(point) for _ in range(10)] == ahead


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_beside_other_steps_with_the_progress_bar(order, monkeypatch):
    shown, render = [], TextColumn.render

    def record(column, task):
        if "exchange_accept" in column.text_format:
            shown.append(float(render(column, task).plain))
        return render(column, task)

    monkeypatch.setattr(TextColumn, "render", record)
    with gaussian_model() as model:
        a, b, flag = pm.Normal("a"), pm.Normal("b"), pm.Bernoulli("flag", 0.3)
        ours = px.ExchangeStep([model["theta"]], **GAUSSIAN)
        steps = [ours, pm.NUTS([a]), pm.Slice([b]), pm.BinaryGibbsMetropolis([flag])]
        idata = oracles.sample(500, tune=200, step=steps[::order], progressbar=True)
    assert values(idata, "theta").shape == (2, 500)
    oracles.assert_posterior(values(idata, "theta"), *GAUSSIAN_POSTERIOR)
    assert 0 < max(shown) <= 1


def test_statistics_count_what_was_done():
    with ising_model(method="spins"):
        step = px.ExchangeStep(bridges=4, updates_per_draw=3)
        stats = oracles.sample(50, tune=50, step=step)["sample_stats"]
    assert 2.9 < stats["exchange_draws"].mean() <= 3
    assert (stats["exchange_work"] >= stats["exchange_draws"] * (2 + 4) * GRID.n).all()
    assert (stats["exchange_work"] % GRID.n == 0).all()
    assert 0 < stats["exchange_accept"].mean() < stats["exchange_accept"].max() <= 1
    assert stats["exchange_exact"].all()
    assert not stats["exchange_failed"].any()


@pytest.mark.parametrize("cores", [1, 2])
def test_failed_draws_are_rejected_flagged_and_counted_in_a_warning(cores):
    with gaussian_model(), pytest.warns(px.ExchangeWarning, match="approximate") as caught:
        idata = oracles.sample(200, step=px.ExchangeStep(**failing_above(2.0)), cores=cores)
    stats = idata["sample_stats"]
    messages = [str(w.message) for w in caught if w.category is px.ExchangeWarning]
    assert sum("An exact draw failed" in m and "out of budget" in m for m in messages) == 2
    if hasattr(pm.step_methods.CompoundStep, "setup_chain"):  # A chain then knows its last draw.
        counts = [int(m.split()[0]) for m in messages if m[0].isdigit()]
        assert sorted(counts) == sorted(stats["exchange_failures"].sum("draw").values)
    assert (stats["exchange_failed"] == (stats["exchange_failures"] > 0)).all()
    assert values(idata, "theta").max() <= 2.0


def test_a_failed_draw_is_never_retried():
    calls = []
    with gaussian_model(), pytest.warns(px.ExchangeWarning):
        step = px.ExchangeStep(**failing_above(2.0, calls))
        oracles.sample(200, tune=0, step=step, chains=1)
    failed = [theta for theta in calls if theta > 2]
    assert len(set(failed)) == len(failed) > 10


def test_on_failure_raise():
    with gaussian_model(), pytest.raises(px.ExactSamplingError, match="out of budget"):
        oracles.sample(200, step=px.ExchangeStep(on_failure="raise", **failing_above(2.0)))


@pytest.mark.filterwarnings("ignore::pymc_exchange.ExchangeWarning")
def test_a_chain_that_keeps_failing_raises():
    with gaussian_model(), pytest.raises(px.ExactSamplingError, match="keep failing"):
        oracles.sample(200, tune=20, step=px.ExchangeStep(**failing_above(0.0)))


def test_a_nan_in_mid_run_is_never_silent():
    options = GAUSSIAN | {"log_density": lambda x, t: np.nan if t > 2 else -0.5 * t * x[0] ** 2}
    with gaussian_model(), pytest.warns(px.ExchangeWarning, match="failed"):
        assert values(oracles.sample(200, step=px.ExchangeStep(**options)), "theta").max() <= 2


def test_tuning_leaves_an_unreachable_start_in_silence():
    with pm.Model():
        pm.Gamma("theta", 1, 1, initval=40.0)
        step = px.ExchangeStep(
            proposal=lambda rng, z: (z + 0.3 * rng.normal(), 0.0), **failing_above(30.0)
        )
        idata = oracles.sample(3000, step=step)
    oracles.assert_posterior(values(idata, "theta"), 1.0, least_ess=30)


@pytest.mark.parametrize("step", STEPS)
@oracles.ignore_doubts
def test_approximate_mode_is_labelled_once(step, caplog):
    with ising_model(), caplog.at_level(logging.WARNING):
        idata = oracles.sample(20, tune=20, step=step(approximate=5))
    assert sum("approximate" in record.message for record in caplog.records) == 1
    assert not idata["sample_stats"]["exchange_exact"].any()
    assert not idata["sample_stats"]["exchange_draws"].any()


@pytest.mark.slow
def test_approximate_mode_is_close_given_enough_transitions():
    with ising_model():
        idata = oracles.sample(300, tune=100, step=px.ExchangeStep(approximate=30))
    assert_ising_posterior(idata, slack=0.1)


@oracles.ignore_doubts
def test_approximate_mode_starts_each_run_of_transitions_at_the_data():
    starts = []

    def transition(rng, x, theta):
        starts.append(x[0])
        x[:] = gaussian_sampler(rng, theta)
        return x

    with gaussian_model():
        step = px.ExchangeStep(transition=transition, approximate=3, updates_per_draw=1, **GAUSSIAN)
        starts.clear()
        oracles.sample(10, tune=0, chains=1, step=step)
    assert [start == 1.0 for start in starts[-30:]] == [True, False, False] * 10


@pytest.mark.slow
def test_a_step_unpickled_in_a_new_process_still_warns_of_failures():
    with gaussian_model() as model:
        payload = cloudpickle.dumps((model, px.ExchangeStep(**failing_above(2.0))))
    code = (
        "import pickle, sys, pymc as pm; model, step = pickle.load(sys.stdin.buffer);"
        "pm.sample(100, tune=20, step=step, model=model, chains=1, random_seed=1)"
    )
    run = subprocess.run([sys.executable, "-c", code], input=payload, capture_output=True)
    assert b"ExchangeWarning" in run.stderr
