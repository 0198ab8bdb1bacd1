"""The evidence, against quadrature and closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp

import pymc_exchange as px
from pymc_exchange.comparison.normalisers import Normaliser
from tests import oracles
from tests.comparison import cases
from tests.models import FIELD, GAUSSIAN, GRID, ising_model

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
QUIET = {"random_seed": 1, "progressbar": False}


def check(model, right, idata=None, slack=0.0, **options):
    idata = oracles.sample(300, tune=200, model=model) if idata is None else idata
    found = px.evidence(idata, model, **QUIET | options)
    assert found.standard_error <= options.get("tolerance", 0.05)
    assert abs(found.log_evidence - right) <= oracles.Z_LIMIT * found.standard_error + slack + 1e-9
    return found


def prior_draws(model):
    """Return a trace of a model with no data, which needs no sampler."""
    prior = pm.sample_prior_predictive(400, model=model, random_seed=0)["prior"]
    return {"posterior": prior}


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.CASES)
def test_each_family(case):
    check(*case())


@pytest.mark.slow
def test_the_standard_error_is_honest(monkeypatch):
    model, right = cases.ising_strip()
    idata, runs = oracles.sample(300, tune=200, model=model), 16

    def p_value(runs):
        found = [px.evidence(idata, model, random_seed=s, progressbar=False) for s in range(runs)]
        total = sum(((f.log_evidence - right) / f.standard_error) ** 2 for f in found)
        return min(stats.chi2.sf(total, runs), stats.chi2.cdf(total, runs))

    assert p_value(runs) > 1e-4
    # Ratios that are a fifth too large, as a slightly wrong bridge would give, have to show.
    ratio = Normaliser.log_ratio
    monkeypatch.setattr(Normaliser, "log_ratio", lambda self, theta: ratio(self, theta) + 0.2)
    assert p_value(4) < oracles.P_LIMIT


def test_a_strauss_process_without_interaction_is_poisson():
    points = np.random.default_rng(0).uniform(size=(30, 2)) * (2, 3)
    with pm.Model() as model:
        beta = pm.Gamma("beta", 4, 0.5)
        px.Strauss("y", beta, 1.0, radius=0.2, window=((0, 2), (0, 3)), observed=points)
    check(model, 4 * np.log(0.5) - gammaln(4) + gammaln(34) - 34 * np.log(6.5))


@pytest.mark.slow
def test_a_null_model_and_a_fixed_coupling_get_the_same_number():
    y, h = FIELD > 0, oracles.midpoints(-1, 1)
    right = cases.log_mean(h * FIELD.sum() - 12 * np.log(2 * np.cosh(h)))
    with pm.Model() as plain:
        pm.Bernoulli("y", logit_p=2 * pm.Uniform("h", -1, 1), observed=y)
    with pm.Model() as field:
        px.Ising("y", 0.0, pm.Uniform("h", -1, 1), graph=GRID, observed=y)
    assert check(plain, right).log_evidence != check(field, right).log_evidence


@pytest.mark.slow
def test_several_terms_a_hyperparameter_an_indicator_and_missing_cells():
    strip, states = px.lattice((3, 12)), oracles.all_states(12)
    long = px.IsingFamily(strip).sample(np.random.default_rng(0), 0.3, 0.0)
    gappy = np.where(np.arange(12).reshape(3, 4) % 5 == 1, np.nan, FIELD)
    with pm.Model() as model:
        J = pm.Uniform("slab", 0, pm.Uniform("top", 0.5, 1)) * pm.Bernoulli("on", 0.3)
        px.Ising("gappy", J, 0.1, graph=GRID, observed=gappy)
        px.Ising("long", J, 0.0, graph=strip, observed=long)
        px.Ising("constant", 0.4, 0.0, graph=strip, observed=long)
        pm.Normal("z", J, 0.5, observed=[0.2, 0.6])
        pm.Poisson("apart", 3.0, observed=[1, 4])

    def on_strip(J):
        log_z = oracles.strip_log_z(3, 12, (-1, 1), lambda a, b: J * a * b, lambda a: 0.0 * a)
        return oracles.ising_log_f(strip, long.ravel(), J, 0) - log_z

    def log_likelihood(J):
        log_f = oracles.ising_log_f(GRID, states, J, 0.1)
        seen = logsumexp(log_f + oracles.is_state(GRID, gappy)) - logsumexp(log_f)
        return seen + on_strip(J) + stats.norm.logpdf([0.2, 0.6], J, 0.5).sum()

    grid = oracles.midpoints(0, 1, 100)
    log_prior = np.log(-2 * np.log(np.maximum(grid, 0.5)))
    slab = cases.log_mean(log_prior + [log_likelihood(J) for J in grid])
    right = np.logaddexp(np.log(0.3) + slab, np.log(0.7) + log_likelihood(0.0))
    check(model, right + on_strip(0.4) + stats.poisson.logpmf([1, 4], 3).sum())


@pytest.fixture(scope="module")
def own_term():
    with pm.Model() as model:
        px.Intractable("y", pm.Gamma("theta", 3, 2), **GAUSSIAN)
    return oracles.sample(300, tune=200, model=model), model


def test_a_term_of_your_own(own_term):
    idata, model = own_term
    right = integrate.quad(
        lambda t: stats.gamma.pdf(t, 3, scale=0.5) * stats.norm.pdf(1, 0, t**-0.5), 0, np.inf
    )[0]
    known = {"y": ((4.0,), 0.5 * np.log(2 * np.pi / 4))}
    assert check(model, np.log(right), idata, known=known) == px.evidence(
        idata, model, known=known, **QUIET
    )


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (None, r"needs log Z of 'y'.*known=\{'y'"),
        ({"x": ((1.0,), 0.0)}, r"Intractable variables, \['y'\]"),
        ({"y": ((1.0, 2.0), 0.0)}, "a tuple of 1 parameters"),
        ({"y": ((1.0,), np.nan)}, "finite"),
    ],
)
def test_a_missing_or_malformed_known_point(own_term, known, message):
    with pytest.raises((ValueError, px.NormaliserError), match=message):
        px.evidence(*own_term, known=known, **QUIET)


PRIORS = {
    "simplex": lambda: pm.Dirichlet("x", [1, 2, 3, 4]),
    "zero sum": lambda: pm.ZeroSumNormal("x", 2.0, shape=4),
    "angle": lambda: pm.VonMises("x", 2.5, 0.5),
    "truncated": lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), 1, pm.Uniform("top", 2, 3)),
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=3),
    "mixture": lambda: pm.NormalMixture("x", [0.4, 0.6], [-2, 2], [1, 1]),
    "counts": lambda: (pm.Poisson("x", 6), pm.Categorical("c", [0.1, 0.2, 0.7])),
    "multinomial": lambda: pm.Multinomial("x", 6, [0.2, 0.3, 0.5]),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_alone_integrates_to_one(name):
    with pm.Model() as model:
        PRIORS[name]()
    check(model, 0.0, prior_draws(model))


def test_an_ordered_prior_is_scaled_up_to_one():
    with pm.Model() as model:
        pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered, initval=[0, 1, 2])
    check(model, 0.0)


REFUSED = {
    "'x' is improper": lambda: pm.Flat("x"),
    "of 'x' is improper": lambda: pm.HalfFlat("x"),
    "Potential 'p'": lambda: pm.Potential("p", pm.Normal("x") ** 2 / -2),
    "field 'x' is hidden": lambda: px.Ising("x", 0.2, 0.0, graph=GRID),
    "cannot use 'x'": lambda: pm.ICAR("x", W=1 - np.eye(3, dtype=int)),
    "'x' is censored": lambda: pm.Censored("x", pm.Normal.dist(), 0, None),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_evidence_is_refused_by_name(message):
    with pm.Model() as model:
        REFUSED[message]()
    shape = model.free_RVs[0].type.shape
    with pm.Model() as stand_in:
        pm.Uniform("x", shape=shape)
    with pytest.raises(ValueError, match=message):
        px.evidence(prior_draws(stand_in), model, **QUIET)


def test_weights_that_cannot_be_trusted_are_announced():
    with pm.Model() as wide:
        pm.Normal("x", shape=6)
    with pm.Model() as narrow:
        pm.Normal("x", 0, 0.02, shape=6)
    with pytest.warns(px.ExchangeWarning) as caught:
        found = px.evidence(prior_draws(narrow), wide, max_seconds=0.5, **QUIET)
    assert found.pareto_k > 0.7 and found.standard_error > 0.05
    assert "Pareto k" in str(caught[0].message) and "Raise max_seconds" in str(caught[1].message)


@oracles.ignore_doubts
def test_approximate_draws_are_announced_and_progress_is_shown(capsys):
    with ising_model():
        idata = oracles.sample(50, tune=50, step=px.ExchangeStep(approximate=5))
        with pytest.warns(px.ExchangeWarning, match="approximate draws"):
            px.evidence(idata, random_seed=0)
    assert "standard error" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "right", "right_at_0"),
    [("torus", -168.980, -203.667), ("endive", -1048.109, -1081.734)],
)
def test_published_lattices(data_dir, name, right, right_at_0):
    y = np.loadtxt(data_dir / f"{name}.csv", delimiter=",")
    model = ising_model(y, px.lattice(y.shape, periodic=name == "torus"))
    check(model, right, slack=0.01)
    check(pm.do(model, {"J": 0.0}), right_at_0, slack=0.01)


@pytest.mark.slow
def test_lsat_network(data_dir):
    with pm.Model() as model:
        J, h = pm.Normal("J", shape=10), pm.Normal("h", shape=5)
        px.Ising("y", J, h, graph=px.complete(5), observed=pd.read_csv(data_dir / "lsat.csv"))
    check(model, -2511.102, slack=0.01)


@pytest.mark.slow
def test_takeover_bids(data_dir):
    firms = pd.read_csv(data_dir / "takeover_bids.csv")
    with pm.Model() as model:
        b, g = pm.Normal("b", shape=2), pm.Normal("g", shape=2)
        mu, nu = b[0] + b[1] * firms.whtknght.values, g[0] + g[1] * firms["size"].values
        px.COMPoisson("y", pt.exp(mu), pt.exp(nu), observed=firms.numbids)
    check(model, -194.508, slack=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("has_term", [False, True])
def test_predictive_draws_leave_the_evidence_as_it_was(has_term):
    """PyMC 5 lists the observed variables twice after them."""
    with pm.Model():
        pm.Poisson("n", mu := pm.Gamma("mu", 2, 1), observed=[1, 3])
        pm.Normal("constant", observed=0.3)
        if has_term:
            px.COMPoisson("y", mu, 1.5, observed=[2, 4])
        idata = oracles.sample(200, nuts_sampler="pymc")
        before = px.evidence(idata, random_seed=0, progressbar=False)
        pm.sample_posterior_predictive(idata, progressbar=False)
        assert px.evidence(idata, random_seed=0, progressbar=False) == before
