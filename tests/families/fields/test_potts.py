import numpy as np
import pytest

import pymc_exchange as px
from tests import oracles
from tests.moves import never_sum

pytestmark = pytest.mark.no_pymc


def fit(family, beta, h, drawn_beta=None):
    values = range(family.q)
    draws = family.sample(np.random.default_rng(1), drawn_beta or beta, h, size=15_000)
    states = oracles.all_states(family.graph.n, values)
    right = oracles.normalise(oracles.potts_log_f(family.graph, states, beta, h))
    return oracles.p_value(oracles.state_index(draws, family.graph.n, values), right)


@pytest.mark.parametrize("field", ["none", "by label", "by site"])
@pytest.mark.parametrize("beta", [-0.6, 0.0, 0.7, 1.8])
@pytest.mark.parametrize(("q", "graph"), [(3, px.lattice((2, 3), True)), (6, px.complete(4))])
def test_draws_match_enumeration(q, graph, beta, field, monkeypatch):
    never_sum(monkeypatch)
    rows = np.random.default_rng(0).normal(0, 0.4, (graph.n, q))
    h = {"none": None, "by label": rows[0], "by site": rows}[field]
    beta = min(beta, 0.9) if field == "by site" else beta
    assert fit(px.PottsFamily(graph, q), beta, h) > oracles.P_LIMIT


def test_the_comparison_catches_a_slightly_wrong_sampler():
    assert fit(px.PottsFamily(px.complete(4), 3), 0.7, None, drawn_beta=0.77) < oracles.P_LIMIT


@pytest.mark.parametrize("pull", [0.0, 0.05])
@pytest.mark.parametrize(
    ("q", "width", "beta"), [(3, 5, 0.7), (3, 5, 1.3), (6, 3, 1.0), (6, 3, 1.7)]
)
def test_moments_match_a_transfer_matrix(q, width, beta, pull):
    h = pull * np.arange(q)

    def log_z(beta, shift):
        pair = lambda a, b: beta * (a == b)  # noqa: E731
        return oracles.strip_log_z(width, 20, range(q), pair, lambda a: h[a] + shift * (a == 0))

    graph = px.lattice((width, 20))
    draws = px.PottsFamily(graph, q).sample(np.random.default_rng(2), beta, h, size=2000)
    draws = draws.reshape(2000, -1)
    for values, right in (
        (
            oracles.potts_log_f(graph, draws, 1),
            (log_z(beta + 1e-4, 0) - log_z(beta - 1e-4, 0)) / 2e-4,
        ),
        ((draws == 0).sum(axis=1), (log_z(beta, 1e-4) - log_z(beta, -1e-4)) / 2e-4),
    ):
        assert abs(values.mean() - right) < oracles.Z_LIMIT * values.std() / np.sqrt(2000)


def test_two_labels_are_ising_with_twice_the_coupling():
    graph, J, h = px.lattice((2, 4)), 0.4, 0.15
    labels = px.PottsFamily(graph, 2).sample(np.random.default_rng(3), 2 * J, [-h, h], size=15_000)
    right = oracles.normalise(oracles.ising_log_f(graph, oracles.all_states(8), J, h))
    assert oracles.p_value(oracles.state_index(2 * labels - 1, 8), right) > oracles.P_LIMIT


@pytest.mark.slow
def test_the_transition_satisfies_detailed_balance():
    graph, h, rng = px.lattice(3), [0.3, 0.0, -0.2], np.random.default_rng(4)
    family, states = px.PottsFamily(graph, 3), oracles.all_states(3, range(3))
    before = rng.choice(27, 20_000, p=oracles.normalise(oracles.potts_log_f(graph, states, 1.0, h)))
    after = oracles.state_index(
        [family.transition(rng, states[k], 1.0, h) for k in before], 3, range(3)
    )
    assert oracles.asymmetry_p_value(before, after, 27) > oracles.P_LIMIT


def test_a_move_by_clusters_and_a_sweep_satisfies_detailed_balance():
    """Made in a fixed order, the two fail this."""
    graph, beta, count = px.complete(4), 1.7, 400_000
    h = np.array([[2.5, 0], [0, 2.5], [1.5, 0], [0, 1.5]])
    family, states = px.PottsFamily(graph, 2), oracles.all_states(4, range(2))
    rng, (params, _) = np.random.default_rng(4), family.in_domain((beta, h), (400,))
    before = rng.choice(16, count, p=oracles.normalise(oracles.potts_log_f(graph, states, beta, h)))
    starts = states[before].astype(np.int8).reshape(-1, 400, 4)
    after = oracles.state_index(
        [family.simulator((400,)).transition.run(rng, x, params, 1) for x in starts], 4, (0, 1)
    )
    assert oracles.asymmetry_p_value(before, after, 16) > oracles.P_LIMIT


@pytest.mark.parametrize(("beta", "shape"), [(-4.0, 3), (2.0, (400, 3))])
def test_a_case_beyond_every_method_says_so(beta, shape):
    family, rng = px.PottsFamily(px.lattice((20, 20)), 3, max_sweeps=64), np.random.default_rng(0)
    with pytest.raises(px.ExactSamplingError, match=r"beyond every exact .* approximate='auto'"):
        family.sample(rng, beta, rng.normal(0, 0.1, shape))


@pytest.mark.parametrize("shape", [(), (4,), (3, 400), (20, 3), (20, 20)])
def test_a_field_of_another_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"h has shape .*\(3,\).*\(20, 20, 3\) or \(400, 3\)"):
        px.Potts.dist(0.3, np.zeros(shape), q=3, graph=px.lattice((20, 20)))


@pytest.mark.parametrize("label", [3, -1, 0.5, 256])
def test_a_bad_label_is_refused_with_its_index(label):
    with pytest.raises(ValueError, match=rf"{label} at index \(1, 0\).*0 to 2"):
        px.PottsFamily(px.lattice((2, 2)), 3).log_density([[0, 1], [label, label]], 0.5)


def test_a_huge_coupling_can_balance_a_huge_field():
    """Given a neighbour with label 1, both labels are equally likely."""
    family, rng = px.PottsFamily(px.lattice(2), 2), np.random.default_rng(0)
    clamped = np.tile([[0.0, -np.inf], [-800.0, 0.0]], 4000)
    x = family.resample(rng, np.ones((4000, 2), np.int8), (800.0, np.zeros(2)), clamped)
    assert x[:, 1].all() and abs(x[:, 0].mean() - 0.5) < oracles.Z_LIMIT * np.sqrt(0.25 / 4000)
