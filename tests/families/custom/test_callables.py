"""Nothing stands in for a value that was not computed, and no callable changes our arrays."""

import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from tests import oracles


@pytest.mark.slow
def test_a_potts_field_with_an_indicator_leaves_the_level_of_h_to_its_prior():
    """Adding a constant to every h leaves the likelihood alone."""
    graph = px.complete(3)
    y = px.PottsFamily(graph, 6).sample(
        np.random.default_rng(1), 0.4, np.linspace(-0.3, 0.3, 6), size=6
    )
    with pm.Model():
        beta = pm.Bernoulli("on", 0.5) * pm.Normal("b", 0, 0.7)
        px.Potts("y", beta, pm.Normal("h", 0, 0.4, shape=6), q=6, graph=graph, observed=y)
        draws = oracles.sample(1500, tune=300)["posterior"]["h"].values
    oracles.assert_posterior(draws.mean(axis=-1), 0, 0.4 / 6**0.5, least_ess=1000)


@pytest.mark.parametrize(
    "family", [px.IsingFamily(px.complete(3)), px.PottsFamily(px.complete(3), 3)]
)
def test_a_gradient_that_was_not_asked_for_is_none(family):
    params, size = family.read_params((0.2, np.array([0.1, 0.0, 0.3])), ())
    assert family.computed_z.log_z(params, size, False)[1] is None


def spoiling(function):
    """Return a function that does the same, then wrecks its arguments and its last result."""
    results = []

    def wrecker(*arguments):
        for old in results:
            old[...] = 7
        result = function(*arguments)
        results[:] = [r for r in (result if isinstance(result, tuple) else [result]) if np.ndim(r)]
        for value in arguments:
            if isinstance(value, np.ndarray | list):
                value[:] = [9] * len(value)
        return result

    return wrecker


CALLABLES = {
    "log_density": lambda x, a: float(np.dot(x, a) - np.dot(x, x) / 2),
    "sampler": lambda rng, a: rng.normal(a),
    "transition": lambda rng, x, a: rng.normal(a),
    "gradient": lambda x, a: (np.array(x, float),),
}


@pytest.mark.parametrize(
    ("step", "extra", "container"),
    [
        (px.ExchangeStep, {}, np.array),
        (px.MAVMStep, {}, list),
        (px.SAVMStep, {"auxiliary_density": lambda x, a: -float(x @ x) / 2 - 5.5}, np.array),
    ],
)
def test_callables_that_work_in_place_give_the_same_draws(step, extra, container):
    runs, y = [], container(np.linspace(-1, 1, 6))
    for wrap in (lambda function: function, spoiling):
        with pm.Model():
            pm.Normal("a", shape=6)
            functions = {name: wrap(function) for name, function in (CALLABLES | extra).items()}
            idata = oracles.sample(5, tune=5, chains=1, step=step(observed=y, **functions))
        runs.append(idata["posterior"]["a"].values)
    assert np.array_equal(*runs) and np.array_equal(y, np.linspace(-1, 1, 6))


def test_check_sampler_is_not_misled_by_them():
    a, b = np.zeros(2), np.full(2, 0.7)
    functions = {name: spoiling(function) for name, function in CALLABLES.items()}
    assert px.check_sampler(params_a=[a], params_b=[b], rng=0, draws=1000, **functions).ok
    assert not a.any()


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ([], {}),
        (["gradient"], {}),
        (["gradient"], {"bridges": 4}),
        (["gradient", "transition"], {}),
    ],
)
def test_exchange_draws_counts_every_call_of_the_sampler(names, options):
    calls, seen = [], []
    functions = {name: CALLABLES[name] for name in ["log_density", *names]}
    with pm.Model():
        pm.Normal("a", shape=6)
        sampler = lambda rng, a: calls.append(1) or rng.normal(a)  # noqa: E731
        step = px.ExchangeStep(sampler=sampler, observed=np.ones(6), **functions, **options)
        record = lambda trace, draw: seen.append(len(calls))  # noqa: E731
        stats = oracles.sample(10, tune=30, chains=1, step=step, callback=record)["sample_stats"]
    assert stats["exchange_draws"].values[0].tolist() == np.diff(seen)[29:].tolist()
    if "transition" not in names:
        assert (stats["exchange_bridges"] == options.get("bridges", 0)).all()
