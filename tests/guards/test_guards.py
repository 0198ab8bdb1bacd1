"""No algorithm may give a result that ignores the normaliser."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GAUSSIAN, GRID, ising_model

pytestmark = pytest.mark.compiled

WRONG_TOOLS = {
    "NUTS": lambda: oracles.sample(5, step=pm.NUTS()),
    "Metropolis": lambda: oracles.sample(5, step=pm.Metropolis()),
    "DEMetropolisZ": lambda: oracles.sample(5, step=pm.DEMetropolisZ()),
    "Slice": lambda: oracles.sample(5, step=pm.Slice()),
    "find_MAP": lambda: pm.find_MAP(progressbar=False),
    "fit": lambda: pm.fit(5, progressbar=False),
    "SMC": lambda: pm.sample_smc(20, chains=1, cores=1, progressbar=False),
    "logp": lambda: pm.modelcontext(None).compile_logp()(pm.modelcontext(None).initial_point()),
}


def message_of(action):
    with pytest.raises(Exception) as caught:
        action()
    return f"{caught.value} {caught.value.__cause__}"


@pytest.mark.parametrize("tool", WRONG_TOOLS.values(), ids=WRONG_TOOLS)
def test_other_algorithms_raise_an_error_that_names_the_step(tool):
    with ising_model():
        assert "ExchangeStep" in message_of(tool)


def test_one_parameter_left_to_another_step_raises():
    with ising_model() as model:
        steps = [px.ExchangeStep([model["J"]]), pm.Metropolis([model["h"]])]
        assert "ExchangeStep" in message_of(lambda: oracles.sample(5, step=steps))


def test_callables_have_the_same_protection():
    with pm.Model():
        px.Intractable("y", pm.Gamma("theta", 1, 1), **GAUSSIAN)
        assert "ExchangeStep" in message_of(WRONG_TOOLS["Metropolis"])


@pytest.mark.parametrize("is_free", [True, False])
def test_there_is_no_pointwise_log_likelihood(is_free):
    with pm.Model():
        other = pm.Uniform("other", 0, 1)
        px.Ising("y", other if is_free else 0.3, 0.0, graph=GRID, observed=FIELD)
        idata = oracles.sample(5, tune=5)
        assert "normalising" in message_of(
            lambda: pm.compute_log_likelihood(idata, progressbar=False)
        )


@pytest.mark.parametrize(
    "combine",
    [
        lambda: pm.Mixture(
            "y", [0.5, 0.5], [px.COMPoisson.dist(m, 2.0) for m in (1, 5)], observed=[1, 4]
        ),
        lambda: pm.Mixture(
            "y", [0.5, 0.5], [px.Ising.dist(J, 0, graph=GRID) for J in (0, 1)], observed=FIELD
        ),
        lambda: pm.Potential("y", pm.logp(px.Ising.dist(0.3, 0.0, graph=GRID), FIELD)),
    ],
)
def test_a_family_cannot_be_mixed_even_at_constant_parameters(combine):
    with pm.Model():
        pm.Normal("other")
        assert "would not cancel" in message_of(lambda: (combine(), oracles.sample(5)))


def test_a_term_inside_a_potential_is_refused():
    with ising_model() as model, pytest.raises(px.NormaliserError, match="Potential"):
        pm.Potential("again", pm.math.logaddexp(pm.logp(model["y"], -FIELD), 0.0))
        px.ExchangeStep()


def test_plain_sampling_picks_the_step_for_the_parameters_alone():
    with pm.Model() as model:
        h = pm.Normal("h", pm.Normal("centre"), 1)
        px.Ising("x", pm.Uniform("J", 0, pm.Uniform("top", 0, 1)), h, graph=GRID)
    _, chosen = assign_step_methods(model, None, methods=pm.step_methods.STEP_METHODS)
    names = {step: {model.values_to_rvs[v].name for v in values} for step, values in chosen.items()}
    assert names == {px.ExchangeStep: {"J", "h", "top"}, px.FieldStep: {"x"}, pm.NUTS: {"centre"}}


@pytest.mark.slow
@pytest.mark.interpreted
def test_importing_the_package_changes_nothing_for_other_models():
    code = """
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods

def run():
    with pm.Model() as model:
        pm.Normal("a", pm.Bernoulli("b", 0.3) + pm.Categorical("c", [0.2, 0.3, 0.5]))
        idata = pm.sample(20, tune=20, chains=1, random_seed=1, progressbar=False)
    chosen = assign_step_methods(model, None, methods=pm.step_methods.STEP_METHODS)[1]
    return list(chosen), [idata["posterior"][name].values.tolist() for name in "abc"]

before = run()
import pymc_exchange
assert run() == before
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_constant_parameters_leave_the_rest_to_nuts():
    with pm.Model():
        px.Ising("y", pm.Data("J", 0.3), 0.0, graph=GRID, observed=FIELD)
        pm.Normal("reading", pm.Normal("mean"), 1, observed=np.array([1.0]))
        oracles.assert_posterior(oracles.sample(500)["posterior"]["mean"], 0.5, 0.5**0.5)


def test_a_gibbs_step_on_a_discrete_parent_or_on_spins_raises():
    with pm.Model():
        flag = pm.Bernoulli("flag", 0.5)
        x = px.Ising("x", 0.3 * flag, 0.0, graph=GRID)
        for variable in (flag, x):
            step = pm.BinaryGibbsMetropolis([variable])
            assert "ExchangeStep" in message_of(lambda step=step: oracles.sample(5, step=step))
