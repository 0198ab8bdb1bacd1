"""With tractable=True the families are ordinary PyMC distributions."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GRID, assert_ising_posterior, ising_model

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.pymc6,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("error:Numba will use object mode"),
]
RNG, COUNTS, TRIANGLE = np.random.default_rng(0), np.arange(300), px.complete(3)
Z = {"tractable": True}


def pmf(mu, nu):
    log_f = nu * (COUNTS * np.log(mu)[..., None] - gammaln(COUNTS + 1))
    return oracles.normalise(log_f, axis=-1)


def ising_logp(graph, y, J, h):
    log_z = logsumexp(oracles.ising_log_f(graph, oracles.all_states(graph.n), J, h))
    return oracles.ising_log_f(graph, np.ravel(y), J, h) - log_z


def value_of(tensor):
    return tensor.eval(mode="FAST_COMPILE")


@pytest.mark.parametrize(
    ("shape", "J_shape", "h_shape"),
    [
        ((2, 3, 4), (), ()),
        ((2, 12), (17,), (3, 4)),
        ((2, 3, 4), (2, 17), (2, 12)),
        ((2, 12), (2, 1), ()),
        ((2, 3, 4), (17,), (2, 1, 1)),
    ],
)
def test_an_ising_field_has_one_logp_for_each_replicate(shape, J_shape, h_shape):
    J, h, y = RNG.normal(size=J_shape), RNG.normal(size=h_shape), np.stack([FIELD, -FIELD])
    variable = px.Ising.dist(J, h, graph=GRID, shape=shape, **Z)
    rows = (
        np.broadcast_to(J, (2, 17)),
        np.broadcast_to(h.reshape(2 if 2 in h_shape else 1, -1), (2, 12)),
    )
    right = [ising_logp(GRID, *row) for row in zip(y, *rows, strict=True)]
    for coded in (y, y > 0):
        assert value_of(pm.logp(variable, coded.reshape(shape))) == pytest.approx(right)
    assert (value_of(pm.logp(variable, 2 * y.reshape(shape))) == -np.inf).all()


def test_labelled_replicates_in_either_coding_have_a_pointwise_log_likelihood():
    y = np.array([[1, 0, 0], [1, 1, 1]])
    with pm.Model(coords={"person": ["p", "q"], "item": list("abc")}) as model:
        px.Ising("y", pm.Normal("J"), 0.1, graph=TRIANGLE, dims=("person", "item"), **Z)
    with pm.observe(model, {"y": y}):
        idata = oracles.sample(3, tune=3, chains=1, step=pm.Metropolis())
        pm.compute_log_likelihood(idata, progressbar=False)
    found, J = idata["log_likelihood"]["y"][0, 0], float(idata["posterior"]["J"][0, 0])
    assert found.dims == ("person",)
    assert found.values == pytest.approx([ising_logp(TRIANGLE, 2 * row - 1, J, 0.1) for row in y])


def test_a_potts_field_sums_to_one_and_draws_follow_it():
    variable = px.Potts.dist(0.7, [0.3, 0, -0.2], q=3, graph=TRIANGLE, **Z)
    states = oracles.all_states(3, range(3))
    right = oracles.normalise(oracles.potts_log_f(TRIANGLE, states, 0.7, [0.3, 0, -0.2]))
    assert np.exp(value_of(pm.logp(variable, states))) == pytest.approx(right)
    draws = oracles.state_index(pm.draw(variable, 3000, random_seed=1), 3, range(3))
    assert oracles.p_value(draws, right) > oracles.P_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda t: pm.logp(px.Ising.dist(t, t[::-1] ** 2, graph=TRIANGLE, **Z), np.eye(3)),
        lambda t: pm.logp(px.Potts.dist(t[0], t, q=3, graph=TRIANGLE, **Z), [0, 2, 2]),
        lambda t: pm.logp(px.COMPoisson.dist(t * [0, 1, 9], t[0], **Z), [0, 2, 5]),
        lambda t: pm.logp(px.COMPoisson.dist(mean=t * [0, 1, 9], nu=t[0], **Z), [0, 2, 5]),
        lambda t: pm.logcdf(px.COMPoisson.dist(log_rate=t, nu=t[1], **Z), [0, 2, 5]),
    ],
)
def test_gradients_match_finite_differences(make):
    t, at = pt.vector(shape=(3,)), np.array([0.4, 0.9, 0.6])
    total = make(t).sum()
    function = pytensor.function([t], [total, pt.grad(total, t)])
    right = [(function(at + step)[0] - function(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert function(at)[1] == pytest.approx(right, abs=1e-6)


@pytest.mark.slow
def test_the_three_forms_of_a_count_agree():
    right = pmf(np.array(3.0), 0.6)
    for form in ({"mu": 3.0}, {"mean": right @ COUNTS}, {"log_rate": 0.6 * np.log(3)}):
        variable = px.COMPoisson.dist(nu=0.6, **form, **Z)
        assert np.exp(value_of(pm.logp(variable, COUNTS))) == pytest.approx(right)
        assert np.exp(value_of(pm.logcdf(variable, COUNTS))) == pytest.approx(right.cumsum())
        assert value_of(pm.logp(variable, -1)) == -np.inf
        for options in (Z, {}):
            draws = pm.draw(px.COMPoisson.dist(nu=0.6, **form, **options, size=5000), random_seed=1)
            assert oracles.p_value(draws, right) > oracles.P_LIMIT


@pytest.mark.parametrize("options", [Z, {}])
def test_a_mean_with_an_offset_gives_the_poisson_posterior(options):
    with pm.Model():
        mean = pm.Gamma("rate", 2, 1) * np.array([1, 0, 2])
        px.COMPoisson("y", mean=mean, nu=1.0, observed=[2, 0, 3], **options)
        idata = oracles.sample(600, nuts_sampler="pymc")
    oracles.assert_posterior(idata["posterior"]["rate"], 7 / 4, 7**0.5 / 4)


def test_the_log_rate_reaches_where_mu_underflows():
    y, log_nu = np.array([0, 2, 1, 7, 0, 0, 3]), oracles.midpoints(-16, 2)
    with pm.Model():
        nu = pt.exp(pm.Uniform("log_nu", -16, 2))
        px.COMPoisson("y", log_rate=-0.4, nu=nu, observed=y)
        idata = oracles.sample(600)
    p = oracles.normalise(-0.4 * COUNTS - np.exp(log_nu)[:, None] * gammaln(COUNTS + 1), axis=1)
    weights = oracles.normalise(np.log(p[:, y]).sum(axis=1))
    oracles.assert_posterior(idata["posterior"]["log_nu"], *oracles.moments(log_nu, weights))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", pytest.param("nutpie", marks=pytest.mark.slow)])
def test_nuts_and_the_log_likelihood(sampler):
    with ising_model(**Z):
        idata = oracles.sample(500, nuts_sampler=sampler)
        pm.compute_log_likelihood(idata, progressbar=False)
    assert_ising_posterior(idata)
    J, h = (float(idata["posterior"][name][0, 0]) for name in "Jh")
    found = idata["log_likelihood"]["y"].values[0, 0]
    assert found == pytest.approx(ising_logp(GRID, FIELD, J, h))


@pytest.mark.slow
def test_optimisers_and_variational_fits():
    with pm.Model():
        px.COMPoisson("y", pm.Gamma("mu", 2, 1), 1.0, observed=[3, 5, 4], **Z)
        assert pm.find_MAP(progressbar=False)["mu"] == pytest.approx(13 / 4, rel=1e-3)
        fit = pm.fit(
            3000, progressbar=False, random_seed=1, obj_optimizer=pm.adam(learning_rate=0.01)
        )
    assert np.exp(fit.mean.eval()[0]) == pytest.approx(14 / 4, abs=14**0.5 / 4 / 2)


@pytest.mark.slow
def test_mixtures_of_fields_and_of_counts():
    y, J = RNG.integers(2, size=(5, 3)), np.array([[0.5, 0.1, -0.3], [-1, 0, 1]])
    parts = [[ising_logp(TRIANGLE, 2 * row - 1, j, 0.2) for j in J] for row in y]
    listed = [px.Ising.dist(j, 0.2, graph=TRIANGLE, **Z) for j in J]
    for components in (listed, px.Ising.dist(J, 0.2, graph=TRIANGLE, **Z)):
        with pm.Model() as model:
            mixture = pm.Mixture("y", [0.3, 0.7], components, observed=y)
        assert value_of(model.logp(sum=False)[0]) == pytest.approx(logsumexp(parts, 1, [0.3, 0.7]))
        assert pm.draw(mixture).shape == (5, 3)
    counts = pm.Mixture.dist([0.3, 0.7], px.COMPoisson.dist([1.0, 6.0], 2.0, **Z), size=4000)
    right = [0.3, 0.7] @ pmf(np.array([1.0, 6.0]), 2.0)
    assert np.exp(value_of(pm.logp(counts, np.full(4000, 2)))) == pytest.approx(right[2])
    assert oracles.p_value(pm.draw(counts, random_seed=1), right) > oracles.P_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pm.Censored, pm.Truncated])
def test_censored_and_truncated_counts(kind):
    whole = pmf(np.array(3.0), 0.6)
    right = whole[1:6] + (kind is pm.Censored) * np.array([whole[0], 0, 0, 0, whole[6:].sum()])
    right /= right.sum()
    with pm.Model() as model:
        base = px.COMPoisson.dist(pm.Flat("mu", initval=3.0), 0.6, **Z)
        kind("y", base, lower=1, upper=5, observed=np.arange(1, 6))
    point = model.initial_point()
    assert np.exp(model.compile_logp(vars=[model["y"]], sum=False)(point)[0]) == pytest.approx(
        right
    )
    assert np.isfinite(model.compile_dlogp()(point)).all()
    draws = pm.draw(
        kind.dist(px.COMPoisson.dist(3.0, 0.6, **Z), lower=1, upper=5, size=3000), random_seed=1
    )
    assert (
        stats.chisquare(np.bincount(draws.astype(int))[1:], 3000 * right).pvalue > oracles.P_LIMIT
    )


@pytest.mark.slow
def test_missing_cells_and_hidden_fields_keep_their_step():
    y = np.where(np.eye(3, 4) > 0, np.nan, FIELD)
    with ising_model(np.maximum(y, 0), **Z):
        idata = oracles.sample(800)
    assert "field_changed" in idata["sample_stats"]
    assert_ising_posterior(idata, oracles.is_state(GRID, y))
    with pm.Model():
        x = px.Ising("x", pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1), graph=GRID, **Z)
        pm.Normal("y", x, 0.6, observed=FIELD)
        idata = oracles.sample(800)
    assert_ising_posterior(idata, oracles.all_states(12) @ FIELD.ravel() / 0.36)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: px.Ising.dist(0.1, graph=px.complete(31), **Z), "at most 30 sites.*has 31"),
        (lambda: px.Potts.dist(0.1, q=4, graph=px.lattice((4, 4)), **Z), "at most 15 sites"),
        (lambda: px.COMPoisson.dist(1.0, 1.0, mean=1.0), "exactly one"),
        (lambda: px.COMPoisson.dist(nu=1.0), "exactly one"),
        (lambda: px.COMPoisson.dist(mean=[1, -1], nu=1.0), "mean must be .*index 1"),
        (lambda: px.COMPoisson.dist(1.0, 1.0, approximate=3, **Z), "approximate"),
        (lambda: px.COMPoisson.dist(1.0, 1.0, tractable="yes"), "True or False"),
    ],
)
def test_what_is_out_of_reach_or_unclear_is_refused_at_once(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(("side", "is_offered"), [(5, True), (6, False)])
def test_a_refusal_of_nuts_offers_it_where_it_applies(side, is_offered):
    with ising_model(np.eye(side), px.lattice((side, side))), pytest.raises(ValueError) as caught:
        pm.NUTS()
    assert ("tractable=True" in str(caught.value)) == is_offered
