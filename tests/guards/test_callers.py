"""Where PyMC changes under a check, the run stops only if its posterior could be wrong."""

import inspect
import multiprocessing
import sys
import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.sampling import mcmc, parallel
from pymc.step_methods.compound import BlockedStep, CompoundStep

import pymc_exchange as px
from pymc_exchange.contract.step import PosteriorStep
from pymc_exchange.guards import callers
from tests import oracles
from tests.models import GAUSSIAN, gaussian_model

QUICK = {"mode": "FAST_COMPILE"}
RIVALS = "Cannot make the check that no other step moves .* Upgrade pymc_exchange"


def sample(**options):
    return oracles.sample(3, tune=3, **{"chains": 1, "compile_kwargs": QUICK} | options)


def rename(monkeypatch, function, *names):
    """Give one of PyMC's functions another name, and rename some of its local variables."""
    function = inspect.unwrap(function)
    code = function.__code__
    assert set(names) <= {*code.co_varnames, *code.co_cellvars}

    def new(name):
        return f"{name}_renamed" if name in names else name

    changed = code.replace(
        co_name="renamed",
        co_varnames=tuple(map(new, code.co_varnames)),
        co_cellvars=tuple(map(new, code.co_cellvars)),
    )
    defaults = {new(name): value for name, value in (function.__kwdefaults__ or {}).items()}
    monkeypatch.setattr(function, "__code__", changed)
    monkeypatch.setattr(function, "__kwdefaults__", defaults)


def drop_progress_bar_hook(monkeypatch):
    """Make PyMC one that neither has nor calls the hook."""
    monkeypatch.delattr(BlockedStep, "_progressbar_config")
    for step in (PosteriorStep, CompoundStep):
        monkeypatch.setattr(step, "_progressbar_config", lambda *_: ([], {}))


def skipped(action):
    """Return the names of the checks that were skipped."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    ours = [str(w.message) for w in caught if w.category is px.ExchangeWarning]
    return {message.removeprefix("Skipped ").partition(":")[0] for message in ours}


def counts():
    with pm.Model() as model:
        px.COMPoisson("y", pm.Normal("mu", 2), 1.0, observed=[1, 2])
    return model


def hidden_field():
    with pm.Model() as model:
        pm.Normal("y", px.Ising("x", 0.1, graph=px.lattice(3)), observed=np.ones(3))
    return model


def test_what_is_found_by_type_may_have_any_name(monkeypatch):
    rename(monkeypatch, pm.sample, "model", "traces", "has_population_samplers")
    rename(monkeypatch, mcmc.assign_step_methods, "model")
    rename(monkeypatch, pm.Model.logp, "self")
    with hidden_field():
        assert skipped(sample) == set()
    with gaussian_model(), pytest.raises(ValueError, match="also moves theta"):
        sample(step=[px.ExchangeStep(**GAUSSIAN), pm.Slice(compile_kwargs=QUICK)])


def test_steps_are_assigned_outside_a_context_whatever_the_model_is_called(monkeypatch):
    rename(monkeypatch, mcmc.assign_step_methods, "model")
    assert list(mcmc.assign_step_methods(counts())[1]) == [px.ExchangeStep]


@pytest.mark.parametrize(
    ("name", "checks"),
    [
        ("idata_kwargs", {"the early check of idata_kwargs"}),
        ("nuts_sampler", {"the early check of nuts_sampler"}),
        (
            "initial_points",
            {
                "the early check of every chain's starting point",
                "the check for labels that the likelihood rules out",
            },
        ),
    ],
)
def test_a_renamed_local_skips_just_the_checks_that_read_it(monkeypatch, name, checks):
    with hidden_field():
        before = sample()["posterior"]["x"].values
        rename(monkeypatch, pm.sample, name)
        assert (
            skipped(lambda: np.testing.assert_equal(sample()["posterior"]["x"].values, before))
            == checks
        )


def test_a_renamed_class_skips_just_the_checks_that_read_it(monkeypatch):
    monkeypatch.delattr(pm.backends.base, "IBaseTrace")
    with hidden_field():
        assert skipped(sample) == {
            "the check that a field's draws fit in memory",
            "hiding ArviZ's warning about constant draws",
        }


def test_a_moved_smc_skips_its_check(monkeypatch):
    monkeypatch.delattr(pm, "smc")
    monkeypatch.setitem(sys.modules, "pymc.smc", None)
    with pm.Model() as model:
        pm.Normal("a")
        px.COMPoisson("y", 4.0, 1.0, observed=[3, 5])
    [check] = skipped(lambda: model.compile_logp(**QUICK))
    assert "SMC marginal likelihood" in check


def test_other_models_hear_nothing_of_a_rename(monkeypatch):
    rename(monkeypatch, pm.sample, "idata_kwargs", "nuts_sampler", "initial_points")
    with pm.Model():
        pm.Bernoulli("b", 0.5)
        assert skipped(sample) == set()


@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_bad_start_is_still_refused_when_its_early_check_is_skipped(monkeypatch):
    rename(monkeypatch, pm.sample, "initial_points")
    with counts(), pytest.raises(ValueError, match="mu must be"):
        sample(chains=2, initvals=[{"mu": 1.0}, {"mu": -1.0}])


@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_renamed_local_stops_only_a_run_whose_steps_must_be_compared(monkeypatch):
    rename(monkeypatch, pm.sample, "initial_points")
    with gaussian_model():
        step = px.ExchangeStep(**GAUSSIAN)
        assert sample(step=step)["posterior"].sizes["draw"] == 3
        with pytest.raises(RuntimeError, match=RIVALS):
            sample(step=[step, pm.Slice(compile_kwargs=QUICK)])


def test_one_process_needs_no_progress_bar_hook(monkeypatch):
    drop_progress_bar_hook(monkeypatch)
    with gaussian_model():
        step = px.ExchangeStep(**GAUSSIAN)
        assert skipped(lambda: sample(step=step)) == set()
        with pytest.raises(ValueError, match="also moves theta"):
            sample(step=[step, pm.Slice(compile_kwargs=QUICK)])


def test_workers_without_the_hook_stop_only_a_step_that_minds_rivals(monkeypatch):
    drop_progress_bar_hook(monkeypatch)
    options = {"chains": 2, "cores": 2, "mp_ctx": "fork"}
    with counts():
        # The workers inherit the filter that makes this warning an error.
        with pytest.raises(parallel.ParallelSamplingError, match="Skipped the early check"):
            sample(**options)
        warnings.filterwarnings("ignore", "Skipped")
        assert sample(**options)["posterior"].sizes["chain"] == 2
        savm = px.SAVMStep(auxiliary_density=lambda x, mu, nu: -x.sum(), compile_kwargs=QUICK)
        with pytest.raises(parallel.ParallelSamplingError, match=RIVALS):
            sample(step=savm, **options)
    with gaussian_model(), pytest.raises(parallel.ParallelSamplingError, match=RIVALS):
        sample(step=px.ExchangeStep(**GAUSSIAN), **options)


def test_a_process_of_the_users_own_is_no_worker():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(callers.is_worker) is False


def test_a_refusal_is_still_raised_if_the_workers_cannot_be_stopped(monkeypatch):
    monkeypatch.delattr(parallel.ProcessAdapter, "terminate_all")
    before = set(multiprocessing.active_children())
    try:
        with (
            gaussian_model(),
            pytest.warns(px.ExchangeWarning, match="Skipped stopping the chains' processes"),
            pytest.raises(ValueError, match="also moves theta"),
        ):
            steps = [px.ExchangeStep(**GAUSSIAN), pm.Slice(compile_kwargs=QUICK)]
            sample(step=steps, chains=2, cores=2, mp_ctx="fork")
    finally:
        for worker in set(multiprocessing.active_children()) - before:
            worker.terminate()
            worker.join()
