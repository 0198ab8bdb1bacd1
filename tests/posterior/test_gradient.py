"""In models put together at random, the gradient is right and trajectories reverse."""

import itertools
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

import pymc_exchange as px
from pymc_exchange.families.fields.enumeration import Enumeration
from tests import oracles
from tests.moves import gradient, leapfrog, make_move

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

MASK = np.array([[True, True, False], [True, True, True]])
X = np.array([[0.3, -1.0, 0.6], [1.2, 0.1, -0.4]])
LOWER, UPPER = np.array([-np.inf, 0.0] * 3), np.array([np.inf, 1.0] * 3)


class Features(NamedTuple):
    family: str
    tractable: bool
    missing: bool
    masked: bool
    replicates: int
    discrete: str
    bounded: bool

    @property
    def graph(self):
        return px.lattice((2, 3), mask=MASK if self.masked and self.family != "counts" else None)

    @property
    def data(self):
        shape = (self.replicates, 2, 3)
        return np.random.default_rng(0).integers(2 if self.family == "Ising" else 3, size=shape)

    def params(self, t, k, exp):
        """Return the family's parameters, for tensors or for arrays."""
        coupling = {"none": t[0], "indicator": k * t[0], "category": t[0] + 0.2 * k}[self.discrete]
        x = X if self.graph.mask is None else np.where(MASK, X, np.nan)
        if self.family == "Potts":
            return coupling + t[1] * t[2], t[3:]
        if self.family == "Ising":
            return coupling + t[1] * t[2], t[3] + t[4] * x + t[5] * x**2
        return exp(coupling + t[1] * x + t[2] * t[3]), exp(0.3 * (t[4] - t[5]))


def build(f):
    y = f.data.astype(float)
    y[0, 1, 1] = np.nan if f.missing else y[0, 1, 1]
    with pm.Model() as model:
        bounds = {"lower": LOWER, "upper": UPPER}
        t = (
            pm.TruncatedNormal("t", 0, 0.5, **bounds)
            if f.bounded
            else pm.Normal("t", 0, 0.5, shape=6)
        )
        k = (
            pm.Categorical("k", [0.2, 0.3, 0.5])
            if f.discrete == "category"
            else pm.Bernoulli("k", 0.5)
        )
        make, options = {
            "Ising": (px.Ising, {"graph": f.graph}),
            "Potts": (px.Potts, {"graph": f.graph, "q": 3}),
            "counts": (px.COMPoisson, {}),
        }[f.family]
        make("y", *f.params(t, k, pm.math.exp), observed=y, tractable=f.tractable, **options)
        # Its Z is known, and it gives the step a term even where y is tractable.
        px.COMPoisson("poisson", pm.math.exp(t.mean() + 0.1 * k), 1.0, observed=[2])
    return model


def log_posterior(f, point, z):
    """Return the exact log density of the continuous entries, up to a constant."""
    is_bounded, k, y = f.bounded & np.isfinite(LOWER), int(point["k"]), f.data
    t = np.where(is_bounded, expit(z), z)
    total = stats.norm.logpdf(t, 0, 0.5).sum() + np.log((t * (1 - t))[is_bounded]).sum()
    total += stats.poisson.logpmf(2, np.exp(t.mean() + 0.1 * k))
    y[0, 1, 1] = point["y_unobserved"].item() if f.missing else y[0, 1, 1]
    first, second = f.params(t, k, np.exp)
    if f.family == "counts":
        counts = np.arange(400)[:, None, None]
        log_z = logsumexp(second * (counts * np.log(first) - gammaln(counts + 1)), axis=0)
        return total + (second * (y * np.log(first) - gammaln(y + 1)) - log_z).sum()
    graph, y = f.graph.inside, f.graph.gather(y)
    if f.family == "Ising":
        values, log_f, y, second = (-1, 1), oracles.ising_log_f, 2 * y - 1, f.graph.gather(second)
    else:
        values, log_f = range(3), oracles.potts_log_f
    log_z = logsumexp(log_f(graph, oracles.all_states(graph.n, values), first, second))
    return total + (log_f(graph, y, first, second) - log_z).sum()


FEATURES = st.builds(
    Features,
    st.sampled_from(["Ising", "Potts", "counts"]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1, 3]),
    st.sampled_from(["none", "indicator", "category"]),
    st.booleans(),
)


def check_gradient(f, moves):
    model, quick = build(f), {"mode": "FAST_COMPILE"}
    step = px.ExchangeStep(model.free_RVs[:2], model=model, rng=0, compile_kwargs=quick)
    point, state, rng = model.initial_point(), None, np.random.default_rng(len(moves))
    for move in itertools.chain(["trajectory"], moves):
        if move == "cell" and f.missing:  # as another step would
            point = point | {"y_unobserved": rng.integers(2, size=1)}
        point, state = make_move(step, rng, point, state, move)
        right = oracles.slopes(lambda z, point=point: log_posterior(f, point, z), state.z[:6])
        assert gradient(step, state) == pytest.approx(right, rel=1e-4, abs=1e-5)
    momentum = rng.standard_normal(6)
    there, arrival = leapfrog(step, state, momentum)
    back, departure = leapfrog(step, there, -arrival)
    assert abs(there.z - state.z).max() > 0.01
    assert back.z == pytest.approx(state.z) and -departure == pytest.approx(momentum)


@pytest.mark.slow
@pytest.mark.interpreted
@settings(max_examples=30)
@given(FEATURES, st.lists(st.sampled_from(["trajectory", "walk", "discrete", "cell"]), max_size=5))
def test_the_gradient_is_right_after_any_moves_and_a_trajectory_reverses(f, moves):
    check_gradient(f, moves)


def test_a_gradient_that_stands_in_for_one_not_computed_fails_that_test(monkeypatch):
    features, moves = Features("Potts", False, False, False, 3, "indicator", False), ["discrete"]
    check_gradient(features, moves)
    compute = Enumeration.log_z

    def with_zeros(enumeration, params, size, with_gradient):
        log_z, slopes = compute(enumeration, params, size, with_gradient)
        return log_z, slopes or (0.0, np.zeros(3))

    monkeypatch.setattr(Enumeration, "log_z", with_zeros)
    with pytest.raises(AssertionError):
        check_gradient(features, moves)
