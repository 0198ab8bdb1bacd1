"""approximate="auto", and the check of any approximate run."""

import numba
import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from pymc_exchange.adaptation.approximation import _far_starts
from pymc_exchange.families import forgetting
from pymc_exchange.proposals.base import Metric
from tests import oracles
from tests.models import assert_ising_posterior, ising_model
from tests.moves import chain_of, never_sum
from tests.networks import Summed

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


@pytest.mark.parametrize(
    ("family", "params"),
    [
        (px.PottsFamily(px.complete(5), 3), (1.1, np.zeros(3))),
        (px.PottsFamily(px.complete(5), 3), (0.7, np.array([0.3, 0, -0.2]))),
        (px.IsingFamily(px.complete(5)), (np.linspace(0.2, 0.9, 10), np.linspace(-0.6, 0.4, 5))),
    ],
)
def test_cluster_moves_keep_the_distribution_and_leave_a_cold_start(family, params):
    states, rng = oracles.all_states(5, family.states), np.random.default_rng(0)
    right = oracles.normalise([family.log_density(x, *params) for x in states])
    params, start = family.checked(params, (40_000,))[0], np.full((40_000, 5), family.states[0])
    transition = family.simulator((40_000,)).transition
    for method, moves, is_right in ((transition.run, 25, True), (transition.sweeps, 7, False)):
        found = oracles.state_index(method(rng, start, params, moves), 5, family.states)
        assert (oracles.p_value(found, right) > oracles.P_LIMIT) == is_right


def test_the_slowest_direction_is_found_though_no_feature_shows_it():
    rng, kept = np.random.default_rng(1), np.array([0.0, np.exp(-1 / 30)])

    def run(x, n):
        return kept**n * x + np.sqrt(1 - kept ** (2 * n)) * rng.standard_normal(2)

    probes = [
        forgetting.probe(run, lambda x: x @ [[9, 9], [1, -1]], np.zeros(2), lambda _: [], 2000)
        for _ in range(30)
    ]
    decays = np.array([probe.decay for probe in probes])
    assert 24 < np.median(decays) < 36 and decays.min() > 15


def means_model(kept, approximate):
    """y is Normal about two means, each with a N(0, 1) prior."""

    @numba.njit
    def transition(rng, x, mean):
        factors = np.array([0.0, kept])
        return mean + factors * (x - mean) + np.sqrt(1 - factors**2) * rng.standard_normal(2)

    with pm.Model() as model:
        functions = {"statistics": numba.njit(lambda x: x), "transition": transition}
        px.Intractable(
            "y",
            pm.Normal("mean", shape=2),
            **functions,
            approximate=approximate,
            observed=[1.0, 2.0],
        )
    return model


@pytest.mark.slow
def test_a_slow_transition_gets_enough_calls_and_too_few_are_measured():
    idata = oracles.sample(1500, model=means_model(0.97, "auto"))
    oracles.assert_posterior(idata["posterior"]["mean"][..., 1], 1.0, 0.5**0.5, slack=0.02)
    report, n = px.diagnose(idata), idata["sample_stats"]["exchange_transitions"].values
    assert (
        report.ok and not report.exact and report.approximation < 0.02 and "widens" in str(report)
    )
    assert n.min() > 100 and n.max() < 500  # 0.97^130 is 0.02.

    with pytest.warns(px.ExchangeWarning, match="keeps a correlation.*Raise the number"):
        idata = oracles.sample(1500, model=means_model(0.97, 15))
    assert px.diagnose(idata).approximation == pytest.approx(0.97**15, abs=0.15)
    with pytest.raises(AssertionError, match="against"):
        oracles.assert_posterior(idata["posterior"]["mean"][..., 1], 1.0, 0.5**0.5, slack=0.02)

    report = px.diagnose(oracles.sample(500, model=means_model(0.5, 30)))
    assert report.approximation < 0.01 and not report.ok


@pytest.mark.slow
@pytest.mark.parametrize(
    "transition",
    [
        lambda rng, x, m: x + 0 * rng.random(),
        lambda rng, x, m: x + 1e-3 * (m - x) / 20 + 0.01 * rng.normal(),
    ],
    ids=["frozen", "crawling"],
)
def test_a_transition_that_never_forgets_hits_the_cap(transition):
    functions = {"statistics": numba.njit(lambda x: x), "transition": numba.njit(transition)}
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="has not forgotten"):
        px.Intractable(
            "y", pm.Normal("m", shape=1), **functions, approximate="auto", observed=[1.0]
        )
        report = px.diagnose(oracles.sample(20, 20, chains=1))
    assert not report.ok and report.approximation > 0.05


def cold_spins(rng, x, h):
    """Gibbs updates of 20 spins that all attract each other, so strongly that they never turn."""
    for i, noise in zip(rng.integers(0, 20, 20), rng.logistic(0, 1, 20)):  # noqa: B905
        x[i] = 1 if noise < 2 * (0.11 * (x.sum() - x[i]) + h) else -1
    return x


def two_wells(rng, x, h):
    new = x + 0.1 * rng.normal()
    return (
        new
        if -rng.exponential() < (h * (new - x) - 30 * ((new**2 - 1) ** 2 - (x**2 - 1) ** 2))[0]
        else x
    )


def test_a_users_graph_gets_the_full_and_the_empty_one_for_far_starts():
    def toggle(rng, x, theta):
        for i, j in np.sort(rng.integers(12, size=(40, 2))):
            if i < j:
                x[i, j] = x[j, i] = rng.logistic() < theta[0] + theta[1] * x[i] @ x[j]
        return x

    def edges_and_triangles(x):
        return np.array([x.sum() / 2, np.trace(x @ x @ x) / 6])

    ring = np.roll(np.eye(12, dtype=int), 1, axis=0)
    with pm.Model():
        functions = {"statistics": edges_and_triangles, "transition": toggle}
        theta = pm.Normal("theta", 0, 5, shape=2)
        px.Intractable("y", theta, **functions, approximate="auto", observed=ring + ring.T)
        step = px.ExchangeStep()
    state = step.check_start({"theta": np.array([-2.0, 0.2])})
    metric = Metric(np.arange(2), state.z, 0.3 * np.eye(2), np.eye(2) / 0.3)
    starts = _far_starts(np.random.default_rng(0), chain_of(step, state), 0, state, metric, 15)
    assert {x.sum() // 2 for x in starts} >= {0, 66}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "transition", "y", "sd"),
    [
        (
            lambda x, h: 0.055 * x.sum() ** 2 + h * x.sum(),
            cold_spins,
            np.where(np.arange(20) < 1, -1, 1),
            0.1,
        ),
        (lambda x, h: (h * x - 30 * (x**2 - 1) ** 2).sum(), two_wells, [1.0], 5),
    ],
    ids=["spins", "wells"],
)
def test_a_transition_that_is_stuck_in_a_mode_is_reported(log_density, transition, y, sd):
    functions = {"log_density": numba.njit(log_density), "transition": numba.njit(transition)}
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="end elsewhere"):
        px.Intractable("y", pm.Normal("h", 0, sd), **functions, approximate="auto", observed=y)
        assert "second mode" in str(px.diagnose(oracles.sample(20, 100, chains=1)))


@pytest.mark.slow
@pytest.mark.parametrize("step", [px.ExchangeStep, px.MAVMStep])
def test_auto_on_a_step_gives_the_enumerated_posterior(step):
    with ising_model():
        idata = oracles.sample(step=step(approximate="auto"))
    assert_ising_posterior(idata)
    assert 0 <= px.diagnose(idata).approximation < 0.02


@pytest.mark.slow
def test_trajectories_flips_missing_cells_and_the_evidence_work_with_it(monkeypatch):
    never_sum(monkeypatch)
    net, rng = Summed([3, 2, 3]), np.random.default_rng(2)
    y = net.draw(rng, net.theta([0.6, 0, 0.2], -0.4), 20).astype(float)
    y[0, 1] = np.nan
    with pm.Model():
        J = pm.Bernoulli("on", 0.5, shape=3) * pm.Normal("slab", 0, 0.5, shape=3)
        categories, t = (
            {0: range(3), 1: range(2), 2: range(3)},
            pm.Normal("t", 0, 0.4, shape=(3, 2)),
        )
        px.OrdinalMRF(
            "y", J, t, graph=net.graph, categories=categories, approximate="auto", observed=y
        )
        idata = oracles.sample(500, 200)
        with pytest.warns(px.ExchangeWarning, match="approximate draws"):
            found = px.evidence(idata, random_seed=0, progressbar=False)
    on = rng.random((200_000, 3)) < 0.5
    prior = np.hstack([on * rng.normal(0, 0.5, on.shape), rng.normal(0, 0.4, (len(on), 6))])
    log_weights, posterior = net.log_likelihood(prior, y), idata["posterior"]
    draws = np.concatenate([posterior["on"], posterior["t"].values.reshape(2, -1, 6)], axis=-1)
    oracles.assert_weighted(draws, np.hstack([on, prior[:, 3:]]), log_weights)
    assert (
        idata["sample_stats"]["exchange_bridges"].min()
        > 0
        == idata["sample_stats"]["exchange_draws"].max()
    )
    error = np.hypot(found.standard_error, np.linalg.norm(oracles.normalise(log_weights)))
    assert abs(found.log_evidence - np.log(np.exp(log_weights).mean())) < oracles.Z_LIMIT * error


def test_predictions_of_a_cold_image_are_no_copies_of_it():
    graph, halves = px.lattice((24, 24)), np.repeat([0, 1], 288).reshape(24, 24)
    with pm.Model():
        y = px.Potts("y", 1.4, q=3, graph=graph, approximate="auto", observed=halves)
    draws, family = pm.draw(y, 300, random_seed=0), px.PottsFamily(graph, 3)
    exact = family.sample(np.random.default_rng(3), 1.4, size=300)
    for statistic in (
        lambda x: (x[0] == x[-1]).mean(),
        lambda x: family.statistics(x)["equal_edges"],
    ):
        oracles.assert_same_mean([list(map(statistic, draws))], [list(map(statistic, exact))])
    assert np.array_equal(draws[:3], pm.draw(y, 3, random_seed=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "add",
    [
        lambda t: px.COMPoisson("y", 3 * t, 0.8, approximate="auto", observed=[2, 5, 3]),
        lambda t: px.Strauss(
            "y",
            20 * t,
            0.5,
            radius=0.1,
            window=((0, 1), (0, 1)),
            approximate="auto",
            observed=np.random.default_rng(0).random((15, 2)),
        ),
        lambda t: pm.Normal(
            "y",
            px.Potts("x", t, q=3, graph=px.lattice((6, 6)), approximate="auto"),
            observed=np.eye(6),
        ),
    ],
    ids=["counts", "points", "hidden"],
)
def test_every_family_takes_it(add):
    with pm.Model():
        add(pm.Uniform("t", 0.2, 2))
        idata = oracles.sample(10, 30, chains=1)
        pm.sample_prior_predictive(5, random_seed=0)
    assert (
        px.diagnose(idata).approximation < 0.02
        and not idata["sample_stats"]["exchange_doubts"].any()
    )


def test_another_word_is_refused():
    with pytest.raises(TypeError, match="'auto' or an integer"):
        px.Ising.dist(0.1, graph=px.complete(3), approximate="yes")
