import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pymc_exchange as px
from pymc_exchange.families.fields.ising import block_sweeps
from pymc_exchange.families.simulator import Simulator
from tests import oracles
from tests.moves import bridge

pytestmark = pytest.mark.no_pymc

RNG = np.random.default_rng(0)
SQUARE, ODD_TORUS, K5 = px.lattice((2, 4)), px.lattice((3, 3), True), px.complete(5)
ISLANDS = px.Graph([(0, 5), (5, 2), (2, 0), (3, 6)], 7)
SIGNS = RNG.choice([-1, 1], 9)
GAUGED = SIGNS[ODD_TORUS.edges].prod(axis=1) * RNG.uniform(0, 0.6, 18)

ATTRACTIVE = {
    "no field": (SQUARE, 0.45, 0.0),
    "field": (SQUARE, 0.4, -0.25),
    "odd torus": (ODD_TORUS, 0.3, 0.1),
    "one-signed fields": (ODD_TORUS, 0.3, -RNG.uniform(0, 0.4, (3, 3))),
    "bipartite repulsion": (SQUARE, -0.5, 0.0),
    "gauged": (ODD_TORUS, GAUGED, 0.2 * SIGNS),
    "components": (ISLANDS, 0.6, np.array([0.1, -0.3, 0.2, -0.2, 0.5, 0, -0.1])),
    "no edges": (px.Graph([], 3), 0.5, 0.3),
}
FRUSTRATED = {
    "mixed fields": (SQUARE, 0.5, RNG.normal(0, 0.5, 8)),
    "odd repulsion": (ODD_TORUS, -0.3, 0.2),
    "repulsion, mixed fields": (ISLANDS, -0.6, RNG.normal(0, 0.5, 7)),
    "spin glass": (K5, RNG.normal(0, 0.4, 10), RNG.normal(0, 0.4, 5)),
}
CASES = ATTRACTIVE | FRUSTRATED


def fit(draws, graph, J, h):
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(graph.n), J, h))
    return oracles.p_value(oracles.state_index(draws, graph.n), right)


@pytest.mark.parametrize(
    ("case", "method"),
    [(case, method) for case in CASES for method in ("auto", "spins", "enumeration")]
    + [(case, "clusters") for case in ATTRACTIVE],
)
def test_draws_match_enumeration(case, method):
    graph, J, h = CASES[case]
    family, rng = px.IsingFamily(graph, method=method), np.random.default_rng(1)
    singly = [family.sample(rng, J, h) for _ in range(4000)]
    together = [family.sample(rng, J, h, size=100) for _ in range(300)]
    assert singly[0].dtype == np.int8
    assert np.shape(together[0]) == (100, *graph.shape)
    assert fit(singly, graph, J, h) > oracles.P_LIMIT
    assert fit(together, graph, J, h) > oracles.P_LIMIT


def test_the_comparison_catches_a_slightly_wrong_sampler():
    draws = px.IsingFamily(SQUARE).sample(np.random.default_rng(1), 0.49, 0.0, size=30_000)
    assert fit(draws, SQUARE, 0.45, 0.0) < oracles.P_LIMIT


def test_giving_up_and_starting_afresh_would_be_caught():
    """A draw that is retried after a failure favours the states that coalesce early."""
    family, rng = px.IsingFamily(SQUARE, method="spins", max_sweeps=2), np.random.default_rng(1)
    draws = []
    while len(draws) < 4000:
        try:
            draws.append(family.sample(rng, 0.45, 0.0))
        except px.ExactSamplingError:
            continue
    assert fit(draws, SQUARE, 0.45, 0.0) < oracles.P_LIMIT


@pytest.mark.parametrize(
    ("J", "h", "method", "edge_sum", "spin_sum"),
    [
        (0.3, 0.0, "spins", 211.630, 0),
        (0.3, 0.0, "clusters", 211.630, 0),
        (0.4, 0.0, "spins", 342.437, 0),
        (0.4, 0.0, "clusters", 342.437, 0),
        (0.5, 0.0, "auto", 522.754, 0),
        (0.8, 0.0, "auto", 595.455, 0),
        (0.3, 0.1, "spins", 292.493, 161.029),
        (0.3, 0.1, "clusters", 292.493, 161.029),
        (0.6, -0.01, "auto", 573.535, -290.674),
    ],
)
def test_torus_moments_match_the_transfer_matrix(J, h, method, edge_sum, spin_sum):
    graph, rng = px.lattice((10, 30), periodic=True), np.random.default_rng(2)
    family = px.IsingFamily(graph, method=method)
    draws = np.array([family.sample(rng, J, h).ravel() for _ in range(3000)], dtype=int)
    for values, right in (
        (oracles.ising_log_f(graph, draws, 1, 0), edge_sum),
        (draws.sum(1), spin_sum),
    ):
        assert abs(values.mean() - right) < oracles.Z_LIMIT * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize("degree", [15, 30, 31, 40])
def test_a_star_matches_its_closed_form_on_both_sides_of_the_vector_limit(degree):
    graph, J, h = px.Graph([(0, i + 1) for i in range(degree)], degree + 1), -0.2, 0.1
    draws = px.IsingFamily(graph, method="spins").sample(
        np.random.default_rng(3), J, h, size=20_000
    )
    right = np.tanh(h + degree / 2 * np.log(np.cosh(h + J) / np.cosh(h - J)))
    assert abs(draws[:, 0].mean() - right) < oracles.Z_LIMIT * np.sqrt((1 - right**2) / 20_000)


def test_a_shuffled_tree_with_a_field_at_each_site_matches_its_marginals():
    rng, n, J = np.random.default_rng(4), 400, 0.6
    parent, h, label = rng.integers(np.arange(1, n)), rng.normal(0, 0.4, n), rng.permutation(n)
    passed = lambda field: np.arctanh(np.tanh(J) * np.tanh(field))  # noqa: E731
    below = h.copy()
    for i in range(n - 1, 0, -1):
        below[parent[i - 1]] += passed(below[i])
    whole = below.copy()
    for i in range(1, n):
        whole[i] += passed(whole[parent[i - 1]] - passed(below[i]))
    family = px.IsingFamily(px.Graph(np.column_stack([label[1:], label[parent]]), n))
    draws = np.array([family.sample(rng, J, h[np.argsort(label)])[label] for _ in range(4000)])
    z = (draws.mean(axis=0) - np.tanh(whole)) * np.cosh(whole) * np.sqrt(4000)
    assert np.abs(z).max() < 5.5  # the limit for one comparison, widened for 400


@pytest.mark.parametrize("per_site", [False, True])
def test_probabilities_finer_than_16_bits_are_exact(per_site):
    n, p = 2**20, 0.25 / 65536
    h = np.full(n if per_site else (), 0.5 * np.log(p / (1 - p)))
    family, rng = px.IsingFamily(px.Graph([], n), method="spins"), np.random.default_rng(5)
    for sign in (1, -1):
        count = sum((family.sample(rng, 0.0, sign * h) == sign).sum() for _ in range(25))
        assert abs(count - 25 * n * p) < oracles.Z_LIMIT * np.sqrt(25 * n * p)


@pytest.mark.parametrize("method", ["spins", "clusters", "enumeration"])
def test_each_replicate_can_have_its_own_parameters(method):
    J, h = np.array([[0.2], [0.8]]), np.array([[0.5, 0.1], [-0.1, -0.3]])
    graph = px.complete(2)
    draws = px.IsingFamily(graph, method=method).sample(
        np.random.default_rng(6), J, h, size=(9000, 2)
    )
    for k in range(2):
        assert fit(draws[:, k], graph, J[k], h[k]) > oracles.P_LIMIT


@pytest.mark.parametrize(
    ("method", "J"), [("spins", 0.35), ("spins", np.full(128, 0.3)), ("clusters", 0.5)]
)
def test_a_draw_does_not_depend_on_the_first_start_time(method, J):
    family = px.IsingFamily(px.lattice((8, 8), True), method=method)
    params, _ = family.checked((J, 0.02), ())
    [sampler] = Simulator(family).samplers
    sampler.draw(np.random.default_rng(0), params, 1.0)
    [case] = sampler.learnt
    for seed in range(20):
        draws = []
        for start in (1, 50, 3000):
            sampler.learnt[case] = start, 0
            draws.append(sampler.draw(np.random.default_rng(seed), params, 1.0))
        assert (np.array(draws) == draws[0]).all()


def test_the_whole_prior_is_within_reach():
    family, rng = px.IsingFamily(px.lattice((10, 30), True)), np.random.default_rng(7)
    for J in np.linspace(0, 1, 21):
        for h in (-1, -0.1, -0.01, 0, 1e-4, 0.03, 0.3, 1):
            assert set(np.unique(family.sample(rng, J, h))) <= {-1, 1}


@pytest.mark.parametrize(
    ("J", "h"), [(50.0, 0.0), (1e4, 0.0), (0.3, 800.0), (12.0, np.full(36, 400.0))]
)
def test_extreme_parameters_give_a_constant_field(J, h):
    draw = px.IsingFamily(px.lattice((6, 6))).sample(np.random.default_rng(8), J, h)
    assert draw.sum() == 36 or (draw.sum() == -36 and not np.any(h))


def flows(graph, J, h, move):
    states, rng = oracles.all_states(graph.n), np.random.default_rng(9)
    right = oracles.normalise(oracles.ising_log_f(graph, states, J, h))
    before = rng.choice(len(states), 20_000, p=right)
    after = oracles.state_index([move(rng, states[k]) for k in before], graph.n)
    return oracles.asymmetry_p_value(before, after, len(states))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "J", "h"),
    [
        (px.lattice((2, 2)), 0.5, 0.2),
        (px.complete(3), -0.5, 0.2),
        (px.complete(3), np.array([0.6, -0.4, 0.3]), np.array([0.3, 0.0, -0.2])),
    ],
)
def test_the_transition_satisfies_detailed_balance(graph, J, h):
    family = px.IsingFamily(graph)
    assert flows(graph, J, h, lambda rng, x: family.transition(rng, x, J, h)) > oracles.P_LIMIT


def test_a_sweep_in_fixed_order_would_fail_that_test():
    def sweep(rng, x):
        x = x.copy()
        for i in range(3):
            x[i] = 1 if rng.logistic() < 2 * (0.5 * (x.sum() - x[i]) + 0.2) else -1
        return x

    assert flows(px.complete(3), 0.5, 0.2, sweep) < oracles.P_LIMIT


@pytest.mark.parametrize("case", CASES)
def test_log_density_matches_its_definition(case):
    graph, J, h = CASES[case]
    x = np.random.default_rng(10).choice([-1, 1], (2, 3, graph.n))
    right = oracles.ising_log_f(graph, x, J, h).sum()
    assert px.IsingFamily(graph).log_density(x, J, h) == pytest.approx(right)


def test_sums_do_not_wrap_around():
    statistics = px.IsingFamily(px.lattice((300, 300), True)).statistics(
        np.ones((300, 300), np.int8)
    )
    assert statistics == {"edge_sum": 180_000, "spin_sum": 90_000}


def test_the_pseudo_likelihood_estimate_solves_its_equations():
    family = px.IsingFamily(px.lattice((30, 30), True))
    y = family.sample(np.random.default_rng(11), 0.25, 0.1).astype(int)
    J, h = family.pseudo_likelihood_estimate(y)
    around = sum(np.roll(y, step, axis) for step in (1, -1) for axis in (0, 1))
    residual = y - np.tanh(J * around + h)
    assert np.abs([residual.sum(), (residual * around).sum()]).max() < 1e-2
    assert np.isfinite(family.pseudo_likelihood_estimate(np.ones((30, 30)))).all()


def hopeless(**options):
    h = 0.01 * np.random.default_rng(12).normal(size=(40, 40))
    return px.IsingFamily(px.lattice((40, 40)), **options).sample(np.random.default_rng(0), 1.5, h)


def test_a_draw_past_its_budget_names_the_cure():
    with pytest.raises(px.ExactSamplingError, match=r"500 sweeps at J = 1\.5.*max_sweeps"):
        hopeless(max_sweeps=500)


def test_ctrl_c_stops_an_endless_draw():
    with pytest.raises(px.ExactSamplingError):
        hopeless(max_sweeps=10)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            hopeless(max_sweeps=10**12)
    finally:
        signal.signal(signal.SIGINT, handler)


def test_lattices_run_on_the_vector_kernel(monkeypatch):
    calls, run = [], block_sweeps.run_bounding_chains
    monkeypatch.setattr(block_sweeps, "run_bounding_chains", lambda *a: calls.append(1) or run(*a))
    px.IsingFamily(px.lattice((14, 179))).sample(np.random.default_rng(0), 0.2, -0.4)
    assert calls


@pytest.mark.slow
def test_a_cpu_without_wide_vectors_gives_the_same_draw(tmp_path):
    code = (
        "import numpy as np, pymc_exchange as px;"
        "print(px.IsingFamily(px.lattice((9, 21), True))"
        ".sample(np.random.default_rng(0), 0.3, 0.1).ravel().tolist())"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | generic, capture_output=True, text=True
    )
    here = px.IsingFamily(px.lattice((9, 21), True)).sample(np.random.default_rng(0), 0.3, 0.1)
    assert run.stdout.strip() == str(here.ravel().tolist()), run.stderr


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ((np.nan, 0.0), "J must be finite"),
        ((0.1, np.full(8, np.inf)), "h must be finite"),
        ((np.ones(3), 0.0), r"J has shape \(3,\).*\(10,\)"),
        ((0.1, np.ones((4, 2))), r"h has shape \(4, 2\).*\(2, 4\)"),
        ((np.ones((2, 10)), np.ones((3, 8))), "leading axes"),
        (("strong", 0.0), "J must be a number"),
        ((0.1,), "J and h"),
    ],
)
def test_bad_parameters_are_refused(params, message):
    with pytest.raises((ValueError, TypeError), match=message):
        px.IsingFamily(SQUARE).sample(np.random.default_rng(0), *params)


def test_a_method_that_does_not_apply_is_refused():
    with pytest.raises(ValueError, match="frustrated"):
        px.IsingFamily(K5, method="clusters").sample(np.random.default_rng(0), -0.3, 0.0)
    with pytest.raises(ValueError, match="at most 30"):
        px.IsingFamily(px.lattice(31), method="enumeration")


@pytest.mark.parametrize("is_centred", [False, True])
def test_the_manuals_conversion_from_the_zero_one_coding(is_centred):
    rng = np.random.default_rng(13)
    A = np.zeros((7, 7))
    A[tuple(ISLANDS.edges.T)] = A[tuple(ISLANDS.edges.T[::-1])] = 1
    eta, alpha, z = 0.8, rng.normal(size=7), rng.integers(2, size=(5, 7))
    m = is_centred / (1 + np.exp(-alpha))
    right = z @ (alpha - eta * A @ m) + eta / 2 * ((z @ A) * z).sum(axis=1)
    h = alpha / 2 + eta / 4 * A @ (1 - 2 * m)
    ours = [px.IsingFamily(A).log_density(row, eta / 4, h) for row in z]
    assert np.ptp(ours - right) < 1e-12


def test_threads_can_share_a_family():
    family = px.IsingFamily(px.lattice((60, 60)))

    def draw(seed):
        return family.sample(np.random.default_rng(seed), 0.2 + seed / 1000, 0.0)

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(draw, range(100))), list(map(draw, range(100))))


@pytest.mark.parametrize("scale", [1.0, 30.0, 1e6])
def test_rounded_bounding_chains_make_the_updates_that_doubles_would(scale):
    """A huge error bound sends every update to double precision."""
    graph, rng = px.lattice((9, 11), True, diagonal=True), np.random.default_rng(0)
    J, h = rng.normal(0, 0.1, (2, len(graph.edges))), rng.normal(0, 1, (2, graph.n))
    J[:, ::17] *= scale
    h[:, ::5] *= scale
    run = px.IsingFamily(graph).sweeper(2).bounding_chains((J, h), np.empty(198, np.int8))
    lanes, chains, spins = run.args
    doubtful = chains._replace(
        table=np.full_like(chains.table, 0x7FFF8001), state=chains.state.copy()
    )
    for time in range(300, 0, -1):
        for own in chains, doubtful:
            run.func(lanes, own, spins, 5, time, time - 1, time == 300)
        assert np.array_equal(chains.state[lanes.site >= 0], doubtful.state[lanes.site >= 0])
    assert np.count_nonzero(chains.state[lanes.site >= 0]) > 20


@pytest.mark.parametrize("K", [12, 26, 40])
def test_a_long_bridge_is_its_own_reverse(K):
    """Only then is an exchange accepted as often there as back, once the true ratio is known."""
    graph, ends, rng = px.lattice((3, 4)), [(0.1, -0.8), (0.4, 0.3)], np.random.default_rng(0)
    family, states = px.IsingFamily(graph), oracles.all_states(12)
    log_z = [np.logaddexp.reduce(oracles.ising_log_f(graph, states, *end)) for end in ends]
    y = family.any_field(rng, ())

    def accepted(a, b, moves):
        log_w = [bridge(rng, family, y, ends[a], ends[b], moves) for _ in range(4000)]
        return np.exp(np.minimum(np.array([log_w]) - log_z[b] + log_z[a], 0))

    there = accepted(0, 1, K)
    oracles.assert_same_mean(there, accepted(1, 0, K))
    with pytest.raises(AssertionError):
        oracles.assert_same_mean(there, accepted(1, 0, 5))
