"""However a user's function is run, it gives what a plain call gives, or it is refused."""

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import expit

import pymc_exchange as px
from pymc_exchange.contract.arguments import Callables, _callable_term
from pymc_exchange.diagnostics.subject import Subject
from pymc_exchange.distributions.symbolic import family_of
from pymc_exchange.families.custom.trials import try_out
from pymc_exchange.posterior.terms import Term, find_terms
from tests import oracles
from tests.moves import bridge

M, ROWS = pm.math, 300  # so many that a sum overflows a byte
TYPES = [np.dtype(code) for code in "?bhilBHILefd"]
#: Each operation in NumPy, and in PyTensor. They take and give arrays of shape (ROWS, 2).
CELLS = {
    "itself": (lambda x: x, lambda x: pt.as_tensor(x)),
    "zeros": (lambda x: x == 0, lambda x: M.eq(x, 0)),
    "rare": (lambda x: x != 7, lambda x: M.neq(x, 7)),
    "agree": (lambda x: x == x[::-1], lambda x: M.eq(x, x[::-1])),
    "above": (lambda x: x > 0, lambda x: M.gt(x, 0)),
    "at most": (lambda x: x <= x[:, ::-1], lambda x: M.le(x, x[:, ::-1])),
    "choice": (lambda x: np.where(x == 1, 2.5, x), lambda x: M.switch(M.eq(x, 1), 2.5, x * 1.0)),
    "spins": (lambda x: 2 * x - 1, lambda x: np.int64(2) * pt.as_tensor(x) - 1),
    "scaled": (lambda x: x * 100 * 100, lambda x: pt.as_tensor(x) * np.int64(100) * 100),
    "root": (lambda x: np.sqrt(x * x + 1.0), lambda x: M.sqrt(x * x + np.ones(1))),
    "pairs": (lambda x: x * (x.T @ x)[0], lambda x: x * M.dot(x.T, x)[0]),
    "dot": (lambda x: np.dot(x, np.ones((2, 2))), lambda x: M.dot(x, np.ones((2, 2)))),
}
LINKS = [(np.log, M.log), (np.tanh, M.tanh), (lambda t: t - 1, lambda t: M.abs(t) - 1)]
#: The first makes two of the links 0, and so hides whatever they multiply.
START, END = (np.float64(1.0),), (np.float64(1.7),)


def coins(rng, theta, size=(ROWS,)):
    return rng.random((*size, 2)) < theta / (1 + theta)


def random_density(rng, share):
    """Return log f of each row, with about this share in PyTensor; and the same in NumPy alone."""
    first, second = (CELLS[name] for name in rng.choice(list(CELLS), 2))
    link = LINKS[rng.integers(len(LINKS))]

    def written(a, b, c):
        return lambda x, theta: link[c](theta) * (first[a](x) * 1.0 - second[b](x)).sum(axis=1)

    return written(*(rng.random(3) < share).astype(int)), written(0, 0, 0)


def term_of(route, rows, sampler, y):
    whole = {"log_density": lambda x, theta: rows(x, theta).sum(), "sampler": sampler}
    with pm.Model() as model:
        theta = pm.HalfFlat("theta")
        if route == "step":
            given = Callables(**whole, observed=y, params=None, gradient=None, transition=None)
            return _callable_term(model, None, given)
        by_row = {"log_density": rows, "sampler": sampler, "signature": "()->(k)"}
        data = pm.Data("data", y) if route == "pm.Data" else y
        px.Intractable("y", theta, **(by_row if route == "signature" else whole), observed=data)
    return find_terms(model)[0]


def wide(x):
    return x.astype({"b": bool, "f": float}.get(x.dtype.kind, np.int64))


def compare_routes(seed):
    """Return whether the case was refused, having checked its values if it was not."""
    rng = np.random.default_rng(seed)
    share, drawn = [0.0, 1.0, 0.5][seed // 12 % 3], TYPES[seed % 12]
    y = coins(rng, 1.5).astype(rng.choice(["?", "i1", "u1", "i8", "f4", "f8"]))
    rows, plain = random_density(rng, share)
    route = rng.choice(["step", "whole", "signature", "pm.Data"])

    def sampler(*arguments, **options):
        return coins(*arguments, **options).astype(drawn)

    term = term_of(route, rows, sampler, y)
    family, data = term.family, term.data({})
    x = coins(np.random.default_rng(0), *START).astype(
        np.result_type(wide(y), wide(y.astype(drawn)))
    )
    alone = family_of(1, lambda *values: rows(*values).sum(), sampler, None, None)
    try:
        try_out(family, data, START, uses_sampler=True)
        assert family.log_f(data, END) == pytest.approx(plain(wide(y), *END).sum())
        weight = bridge(np.random.default_rng(0), term.family, data, START, END, 0)
        assert weight == pytest.approx((plain(x, *END) - plain(x, *START)).sum())
        features = Subject(alone, [START, END], None, np.random.default_rng(0)).paths(0, 1)
        assert features[0, 0, 1] == pytest.approx(plain(wide(x.astype(drawn)), *END).sum())
    except ValueError as error:
        is_mixed = share == 0.5 and "tensor" in str(error)
        assert is_mixed or (data.dtype != x.dtype and "one type" in str(error)), error
        return True
    return False


def test_random_densities_and_types_give_the_plain_value_or_are_refused():
    """The steps, LOO and the evidence all read a term so, and check_sampler a subject."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        refused = [compare_routes(seed) for seed in range(36)]
    assert 0 < sum(refused) < len(refused) / 3


def refusal(log_density, y=(1, 2, 2), sampler=lambda rng, t: rng.poisson(t, 3)):
    with pytest.raises(ValueError) as caught:
        term = term_of("whole", log_density, sampler, y)
        try_out(term.family, term.data({}), START, uses_sampler=True)
    return str(caught.value)


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x, t: M.log(t) * np.sum(x == 0),
        lambda x, t: M.log(t) * np.where(x.sum() != 99, x, 0),
        lambda x, t: M.log(t) * x * int(x[0] in (40, 50)),
        lambda x, t: M.log(t) * x if t != 3 else M.exp(x),
        lambda x, t: M.log(t) * x.dimshuffle(0, "x") * np.sum(x == 50),
    ],
)
def test_equality_is_refused_though_no_value_shows_the_slip(log_density):
    assert "pm.math.eq" in refusal(log_density)


def test_numpy_that_misreads_or_cannot_read_a_tensor_is_refused():
    assert "on arrays and" in refusal(lambda x, t: M.exp(t) * np.size(np.atleast_1d(x)))
    assert "fails on tensors" in refusal(lambda x, t: M.log(t) * np.sum(x > 0))


def test_compiled_sums_of_booleans_give_the_plain_value_or_are_refused():
    """Numba's backend counts True + True as 2, where a plain call has "or"."""
    family = family_of(1, lambda x, t: M.log(t) * (x + x), coins, None, None)
    try:
        assert family.log_f(np.ones(3, bool), END) == pytest.approx(3 * np.log(1.7))
    except ValueError as error:
        assert "Booleans" in str(error)


def test_a_rewrite_that_only_rounds_less_is_not_refused():
    family = family_of(1, lambda x, t: x * M.log(1 - M.sigmoid(t)), coins, None, None)
    assert [family.log_f(1.0, (t,)) for t in (35.0, 50.0)] == pytest.approx([-35, -50])


def test_a_density_of_pymcs_own_or_with_a_tensors_methods_is_not_refused():
    def log_density(x, t):
        return pm.logp(pm.Poisson.dist(t), x) + pt.set_subtensor(x[0], 0).exp() * t

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = family_of(1, log_density, coins, None, None).log_f(np.array([2, 1]), END)
    assert found == pytest.approx(3 * np.log(1.7) - 3.4 - np.log(2) + 1.7 * (1 + np.e))


def test_data_that_means_something_else_in_the_draws_type_is_refused():
    message = refusal(lambda x, t: np.log(t) * (x @ x), y=[True, True, False])
    assert "of type bool and sampler returns int64" in message
    term = term_of("step", lambda x, t: np.log(t) * np.sum(x == 0), coins, [[0, 1], [0, 0]])
    with pytest.raises(ValueError, match="of type list"):
        try_out(term.family, term.data({}), START, uses_sampler=True)


def test_a_list_is_drawn_as_an_array_and_narrow_parameters_are_widened():
    term = term_of("whole", lambda x, t: t * np.sum(x == 0), lambda rng, t: [0, 0, 1], [1, 0, 1])
    assert bridge(None, term.family, term.data({}), START, END, 0) == pytest.approx(1.4)
    family = family_of(1, lambda x, n: x * (n * n), coins, None, None)
    assert family.log_f(1.0, (np.int8(100),)) == 10_000


@pytest.mark.parametrize(("dtype", "value"), [("int64", 0.5), ("int8", 300), ("bool", 2)])
def test_data_that_the_dtype_cannot_hold_is_refused(dtype, value):
    with pm.Model(), pytest.raises(ValueError, match="cannot hold"):
        px.Intractable("y", 1.0, log_density=np.dot, sampler=coins, observed=[value], dtype=dtype)


def test_a_number_in_a_signature_is_a_length():
    form = {"statistics": lambda x: x.sum(axis=-1), "sampler": coins, "signature": "()->(3)"}
    with pm.Model(), pytest.raises(ValueError, match=r"the length 3.*the length 50"):
        px.Intractable("y", 1.0, **form, observed=np.zeros((4, 50)))
    with pytest.raises(ValueError, match=r"the length 3.*the length 2"):
        px.check_sampler(**form, params_a=1.0, params_b=2.0)


def weights_and_slopes(family):
    family.dtype, y = np.dtype(np.int64), np.ones(ROWS, np.int64)
    rng, term = np.random.default_rng(0), Term("y", family, [])
    weight = bridge(rng, term.family, y, START, END, 2)
    return [weight, *family.simulator(()).mean_gradient(rng, y, START, 4)]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.bool_, np.uint8])
def test_compiled_loops_widen_draws_and_leave_a_list_of_slopes_to_python(dtype):
    def functions(dtype):
        return (
            lambda x, t: t * (x + x - 3 * x).sum(),
            lambda rng, t: (rng.random(ROWS) < t / 2).astype(dtype),
            None,
            lambda x, t: [1.0 * (x + x - 3 * x).sum()],
        )

    compiled = family_of(1, *(f and numba.njit(f) for f in functions(dtype)))
    right = weights_and_slopes(family_of(1, *functions(np.int64)))
    assert weights_and_slopes(compiled) == pytest.approx(right)
    assert compiled.loops.exchange.is_possible


def test_a_jitted_sampler_gets_its_size_by_name():
    sampler = numba.njit(lambda rng, t, times=(1,), size=(1,): np.full(size, 1.0 * times[0]))
    family = family_of(1, numba.njit(lambda x, t: x * t), sampler, None, None, None, "()->()")
    found = bridge(np.random.default_rng(0), family, np.ones(5), START, END, 0)
    assert found == pytest.approx(5 * 0.7)


@pytest.mark.parametrize("y", [np.array([1, 0, 0, 1, 0]), np.array([0.5, 2.0, 3.0, -1, -1])])
def test_far_starts_are_states_that_the_transition_made(y):
    """The last entry is padding, which a constant state or a mirror image would overwrite."""
    seen = []

    def redraw(rng, x, t):
        seen.append(x[-1])
        x[:-1] = rng.integers(4, size=4)
        return x

    family = family_of(1, lambda x, t: seen.append(x[-1]) or 0.0, None, redraw, None)
    family.dtype = y.dtype
    starts = family.simulator(()).transition.far_starts(np.random.default_rng(0), y, START)
    assert max(map(np.sum, starts)) > y.sum() and {*seen, *(x[-1] for x in starts)} == {y[-1]}


@pytest.mark.slow
def test_a_sampler_of_booleans_is_fitted_predicted_and_scored_as_one_of_integers():
    y = coins(np.random.default_rng(0), 2.0, (20,)).astype(int)
    form = {
        "statistics": lambda x: x[..., 0] + x[..., 1],  # For booleans this is "or".
        "sampler": lambda rng, t, size: coins(rng, np.exp(t), size),
    }
    known, quiet = {"y": ((0.0,), np.log(4))}, {"random_seed": 0, "progressbar": False}
    with pm.Model():
        px.Intractable("y", pm.Normal("t"), **form, signature="()->(2)", observed=y)
        idata = px.compute_log_likelihood(oracles.sample(400, 100), known=known, **quiet)
        evidence = px.evidence(idata, known=known, **quiet)
        new = pm.sample_posterior_predictive(idata, var_names=["y"], **quiet)

    def log_likelihood(t):
        return t[..., None] * y.sum(axis=1) - 2 * np.logaddexp(0, t[..., None])

    grid, draws = oracles.midpoints(-4, 4, 400), idata["posterior"]["t"].values
    weights = np.exp(log_likelihood(grid).sum(axis=1) - grid**2 / 2) * 0.02 / (2 * np.pi) ** 0.5
    oracles.assert_posterior(draws, *oracles.moments(grid, weights / weights.sum()))
    miss = evidence.log_evidence - np.log(weights.sum())
    assert abs(miss) < oracles.Z_LIMIT * evidence.standard_error
    scores = idata["log_likelihood"]
    miss = (scores["y"].values - log_likelihood(draws)).sum(axis=-1).mean()
    assert abs(miss) < oracles.Z_LIMIT * scores.attrs["elpd_error"]
    misses = new["posterior_predictive"]["y"].values.mean(axis=(2, 3)) - expit(draws)
    assert oracles.z_of_mean(misses, 0) < oracles.Z_LIMIT
