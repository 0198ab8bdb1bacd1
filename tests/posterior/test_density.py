"""The central promise: the steps target the model's own density, or the model is refused.

Models are put together from the pieces that users combine, and written out by hand beside that.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, logsumexp

import pymc_exchange as px
from tests import oracles

pytestmark = [
    pytest.mark.pymc6,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

GRAPH, COUNTS = px.lattice((2, 2)), np.arange(200)
POINTS = np.array([[0.1, 0.1], [0.15, 0.1], [0.8, 0.9]])


class Ising:
    data, other, values = np.array([1, -1, 1, 1]), np.array([-1, -1, 1, -1]), (-1, 1)

    def add(self, name, t, y):
        px.Ising(name, t, 0.3 - t, graph=GRAPH, observed=y)

    def log_f(self, y, t):
        return oracles.ising_log_f(GRAPH, y, t, 0.3 - t)

    def log_z(self, t):
        return logsumexp(self.log_f(oracles.all_states(4, self.values), t))

    def read(self, params):
        return params[0]


class Potts(Ising):
    data, other, values = np.array([0, 2, 2, 1]), np.array([1, 1, 1, 0]), (0, 1, 2)

    def add(self, name, t, y):
        px.Potts(name, t, [0.2, 0, -0.1], q=3, graph=GRAPH, observed=y)

    def log_f(self, y, t):
        return oracles.potts_log_f(GRAPH, y, t, [0.2, 0, -0.1])


class Counts(Ising):
    data, other, values = np.array([0, 3, 1, 2]), np.array([4, 0, 0, 1]), (0, 1, 5)

    def add(self, name, t, y):
        px.COMPoisson(name, t, 0.7, observed=y)

    def log_f(self, y, t):
        return 0.7 * (y * np.log(t) - gammaln(y + 1)).sum(axis=-1)

    def log_z(self, t):
        return 4 * logsumexp(self.log_f(COUNTS[:, None], t))


class Strauss(Ising):
    """With a radius that spans the window, every pair is close, and Z is a series."""

    data, other, values = POINTS, POINTS[:1], None

    def add(self, name, t, y):
        px.Strauss(name, t, 0.5, radius=2.0, window=((0, 1), (0, 1)), observed=y)

    def log_f(self, y, t, n=None):
        n = len(y) if n is None else n
        return n * np.log(t) + n * (n - 1) / 2 * np.log(0.5)

    def log_z(self, t):
        return logsumexp(self.log_f(None, t, COUNTS) - gammaln(COUNTS + 1))


class Own(Ising):
    data, other, values = np.array([0.5, -1, 2, 0]), np.array([1.0, 1, 0, 3]), None

    def add(self, name, t, y):
        def sampler(rng, t):
            return rng.normal(0, t**-0.5, 4)

        px.Intractable(name, t, log_density=self.log_f, sampler=sampler, observed=y)

    def log_f(self, y, t):
        return -0.5 * t * np.sum(y**2)

    def log_z(self, t):
        return -2 * np.log(t)


FAMILIES = st.sampled_from([Ising(), Potts(), Counts(), Strauss(), Own()])
LEVELS = np.array([0.0, 0.4, 0.9])


def build(first, second, parent, cells, potential, do):
    y = first.data.astype(float)
    y[1] = np.nan if cells.startswith("missing") else y[1]
    with pm.Model() as model:
        a = pm.Gamma("a", 3, pm.Data("rate", 1.0))
        t = {
            "constant": lambda: 0.5,
            "continuous": lambda: a,
            "Bernoulli": lambda: a + 0.4 * pm.Bernoulli("k", 0.3),
            "Categorical": lambda: 0.2 + pt.as_tensor(LEVELS)[pm.Categorical("k", [0.2, 0.3, 0.5])],
        }[parent]()
        held = pm.Data("held", first.other) if cells == "pm.Data" else y
        first.add("y", t, held)
        second.add("w", a * pm.Uniform("b", 0, 2), second.other)
        if potential:
            pm.Potential("penalty", -a * t)
        pm.set_data({"rate": 4.0} | ({"held": first.data} if cells == "pm.Data" else {}))
    if cells == "missing, then observed":
        model = pm.observe(model, {"y_unobserved": first.data[1:2]})
    if cells == "missing, then set":
        model = pm.do(model, {"y_unobserved": first.data[1:2]})
    return pm.do(model, {"b": 0.7}) if do else model


def by_hand(first, second, parent, potential, a, b, k, y):
    t = {"constant": 0.5, "continuous": a, "Bernoulli": a + 0.4 * k}.get(parent, 0.2 + LEVELS[k])
    prior = {"Bernoulli": [0.7, 0.3], "Categorical": [0.2, 0.3, 0.5]}.get(parent, [1, 1])[k]
    jacobian = np.log(a) + np.log(b * (2 - b))
    total = stats.gamma.logpdf(a, 3, scale=1 / 4) + np.log(prior) + jacobian - potential * a * t
    total += first.log_f(y, t) - first.log_z(t)
    return total + second.log_f(second.other, a * b) - second.log_z(a * b)


def targeted(step, families, point):
    """Return the step's log density at a point, with each Z put back."""
    state = step._posterior.condition(point)
    pairs = zip(step._posterior.terms, state.params, strict=True)
    terms = [(families[term.name[0]], params) for term, params in pairs]
    return state.log_density - sum(family.log_z(family.read(params)) for family, params in terms)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    FAMILIES,
    FAMILIES,
    st.sampled_from(["constant", "continuous", "Bernoulli", "Categorical"]),
    st.sampled_from(["array", "pm.Data", "missing", "missing, then observed", "missing, then set"]),
    st.booleans(),
    st.booleans(),
)
def test_the_target_is_the_model_written_out_by_hand(first, second, parent, cells, potential, do):
    is_refused = cells == "missing, then set" or ("missing" in cells and first.values is None)
    try:
        model = build(first, second, parent, cells, potential, do)
        step = px.ExchangeStep(model.free_RVs, model=model, compile_kwargs={"mode": "FAST_COMPILE"})
    except ValueError as error:
        assert is_refused, error
        return
    assert not is_refused
    rng, gaps = np.random.default_rng(0), []
    for k in (0, 1, 1, 0):
        a, b, y = rng.uniform(0.2, 1.5), 0.7 if do else rng.uniform(0.2, 1.8), first.data.copy()
        if cells == "missing":
            y[1] = rng.choice(first.values)
        values = {"a_log__": np.log(a), "b_interval__": np.log(b / (2 - b)), "k": k}
        values["y_unobserved"] = y[1:2]
        point = {v.name: np.asarray(values[v.name], v.dtype) for v in model.value_vars}
        right = by_hand(first, second, parent, potential, a, b, k, y)
        gaps.append(targeted(step, {"y": first, "w": second}, point) - right)
    assert np.ptp(gaps) < 1e-6  # PyTensor keeps short constants in single precision.
