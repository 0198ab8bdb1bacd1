"""Terms that must not leave a graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_exchange as px
from tests import oracles

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


def test_missing_cells_that_are_then_observed_stay_in_the_likelihood():
    with pm.Model() as model:
        px.COMPoisson("y", pm.Gamma("mu", 2, 1), 1.0, observed=[9, np.nan, 7])
    idata = oracles.sample(model=pm.observe(model, {"y_unobserved": np.array([8])}))
    oracles.assert_posterior(idata["posterior"]["mu"], 26 / 4, 26**0.5 / 4)
    assert px.diagnose(idata).ok  # The completed y is constant, but it is no free variable.


def constant_term():
    with pm.Model() as model:
        pm.Normal("reading", pm.Normal("a"), 1, observed=1.0)
        px.COMPoisson("y", 4.0, 1.0, observed=[3, 5])
    return model


@pytest.mark.parametrize(
    "use",
    [
        lambda m: pm.logp(m["y"], [3, 5]).sum().eval(),
        lambda m: (pm.logp(m["y"], [3, 5]) + 1).eval(),
        lambda m: m.compile_logp(vars=[m["y"]])(m.initial_point()),
        lambda m: m.compile_fn(pt.exp(m.logp()))(m.initial_point()),
        lambda m: (pm.Potential("p", m["a"] * pm.logp(m["y"], [3, 5])), oracles.sample(5)),
    ],
)
def test_a_constant_term_is_dropped_only_from_a_sum(use):
    with constant_term() as model, pytest.raises(Exception, match="normalising constant"):
        use(model)


def test_a_constant_term_leaves_the_other_algorithms_working():
    with constant_term():
        assert pm.find_MAP(progressbar=False)["a"] == pytest.approx(0.5, abs=1e-4)
        assert np.isfinite(pm.fit(5, progressbar=False).hist).all()
        with pytest.warns(px.ExchangeWarning, match="marginal likelihood leaves out"):
            pm.sample_smc(50, chains=1, cores=1, progressbar=False, random_seed=1)


def test_a_function_that_a_gibbs_step_compiled_is_no_different_for_others():
    with pm.Model() as model:
        flag, k = pm.Bernoulli("flag", 0.5), pm.Bernoulli("k", 0.5)
        px.COMPoisson("y", 1.0 + 9 * k, 1.0, observed=[9, 11])
        step, point = pm.BinaryGibbsMetropolis([flag], rng=1), model.initial_point()
    assert {int(step.step(point)[0]["flag"]) for _ in range(20)} == {0, 1}
    with pytest.raises(Exception, match="ExchangeStep"):
        step.fs[0](point)


@pytest.mark.parametrize(
    "count", [lambda x: pt.flatnonzero(x > 0).size, lambda x: pt.ones_like(x[x > 0]).shape[0]]
)
def test_a_likelihood_may_use_the_shape_of_a_selection(count):
    graph, states = px.lattice(4), oracles.all_states(4)
    with pm.Model():
        pm.Normal("total", count(px.Ising("x", 0.2, graph=graph)), 0.7, observed=4.0)
        draws = oracles.sample(tune=10)["posterior"]["x"].values
    ups = (states > 0).sum(axis=1)
    weights = oracles.normalise(oracles.ising_log_f(graph, states, 0.2, 0) - (4 - ups) ** 2 / 0.98)
    oracles.assert_posterior((draws > 0).sum(axis=-1), weights @ ups)
