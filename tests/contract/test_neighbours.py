"""What works beside PyMC's own likelihoods works beside ours."""

from typing import ClassVar

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
from pymc.step_methods.arraystep import ArrayStep

import pymc_exchange as px
from tests import oracles
from tests.models import FIELD, GRID, UNIT, assert_ising_posterior, ising_model

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning", "ignore:The `pymc.dims` module"
)


class OwnFlips(ArrayStep):
    """A user's step that compiles the whole log density, as PyMC's binary steps do."""

    stats_dtypes_shapes: ClassVar = {"flipped": (bool, [])}

    def __init__(self, vars):
        model = pm.modelcontext(None)
        super().__init__([model.rvs_to_values[v] for v in vars], [model.compile_logp()])

    def astep(self, q, logp):
        new = q._replace(data=self.rng.integers(2, size=1))
        is_flipped = np.log(self.rng.random()) < logp(new) - logp(q)
        return new if is_flipped else q, [{"flipped": is_flipped}]


@pytest.mark.parametrize("step", [pm.BinaryMetropolis, OwnFlips])
def test_any_step_may_move_what_no_normaliser_depends_on(step):
    with ising_model():
        pm.Normal("reading", b := pm.Bernoulli("b", 0.5), observed=1.0)
        idata = oracles.sample(500, tune=100, step=step([b]))
    oracles.assert_posterior(idata["posterior"]["b"], 1 / (1 + np.exp(-0.5)))
    with pm.Model(), pytest.raises(Exception, match="ExchangeStep"):
        px.Ising("y", 0.3 * (b := pm.Bernoulli("b", 0.5)), graph=GRID, observed=FIELD)
        oracles.sample(5, step=step([b]))


@pytest.mark.slow
def test_variables_of_pymc_dims_give_the_same_posterior():
    y, runs = np.random.default_rng(0).integers(2, size=(8, 6)), []
    for is_named in (False, True):
        with pm.Model(coords={"site": range(6), "level": range(2), "row": range(8)}):
            if is_named:
                k = pmd.Categorical(
                    "k", pmd.as_xtensor([0.3, 0.7], dims=("level",)), core_dims="level"
                )
                h = pmd.HalfNormal("sd") * pmd.Normal("u", dims="site")
                J, data = 0.3 * k, pmd.Data("held", y, dims=("row", "site"))
            else:
                h = pm.HalfNormal("sd") * pm.Normal("u", dims="site")
                J, data = 0.3 * pm.Categorical("k", [0.3, 0.7]), y
            px.Ising("y", J, h, graph=px.lattice(6), observed=data)
            idata = px.compute_log_likelihood(oracles.sample(400, tune=200), progressbar=False)
            runs.append((idata, px.evidence(idata, random_seed=0, progressbar=False)))
    (plain, first), (named, second) = runs
    for name in ("sd", "k"):
        oracles.assert_same_mean(plain["posterior"][name], named["posterior"][name])
    error = np.hypot(first.standard_error, second.standard_error)
    assert abs(first.log_evidence - second.log_evidence) < oracles.Z_LIMIT * error


def test_a_hidden_field_under_a_likelihood_of_pymc_dims():
    with pm.Model(coords={"site": range(3)}):
        x = px.Ising("x", 0.0, pmd.Normal("h", 0, 1e-3, dims="site"), graph=px.lattice(3))
        readings = pmd.as_xtensor(np.full(3, 0.5), dims=("site",))
        pmd.Normal("y", pmd.as_xtensor(x, dims=("site",)), 1, observed=readings)
        draws = oracles.sample(300, tune=20)["posterior"]["x"]
    oracles.assert_posterior(draws[..., 0], np.tanh(0.5))


MODELS = {
    "Ising": lambda t, **o: px.Ising(
        "y", t[0], t[1:], graph=px.lattice(5), observed=np.eye(5), **o
    ),
    "gappy": lambda t, **o: px.Ising("y", t[0], graph=px.lattice(3), observed=[0, np.nan, 1], **o),
    "Potts": lambda t, **o: px.Potts("y", t[0], t[1:4], q=3, graph=GRID, observed=FIELD + 1, **o),
    "counts": lambda t, **o: px.COMPoisson("y", t[0], t[1], observed=[1, 2, 3, 4], **o),
    "means": lambda t, **o: px.COMPoisson("y", mean=t[0], nu=t[1], observed=[1, 2, 3, 4], **o),
}


@pytest.mark.compiled
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_computed_gradient_in_single_precision(make):
    found = []
    for floatX in ("float64", "float32"):
        with pytensor.config.change_flags(floatX=floatX), pm.Model() as model:
            make(pm.LogNormal("t", shape=6), tractable=True)
            point = model.initial_point()
            found.append(model.compile_dlogp([model["t"]], mode="FAST_COMPILE")(point))
    assert found[1] == pytest.approx(found[0], rel=1e-4, abs=1e-4)


@pytest.mark.slow
@pytest.mark.pymc6
def test_sampling_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        with ising_model():
            assert_ising_posterior(idata := oracles.sample(400))
            px.compute_log_likelihood(idata, progressbar=False)
        with pm.Model():
            t = pm.Gamma("t", 2, 1, shape=6)
            px.COMPoisson("y", mean=t[:5], nu=1.0, observed=[3, 3, 3, 3, np.nan])
            px.Strauss("points", t[5], 1.0, observed=[[0.5, 0.5]], **UNIT)
            x = px.Potts("x", 0.1 * t[4], q=2, graph=px.lattice(2))
            pm.Normal("reading", x, observed=[0.5, 0.5])
            draws = oracles.sample(300, tune=100)["posterior"]["t"]
    oracles.assert_posterior(draws[..., 0], 2.5, 5**0.5 / 2)
    oracles.assert_posterior(draws[..., 5], 1.5, 3**0.5 / 2)


@pytest.mark.parametrize(
    "make", [px.Ising, lambda name, J, h, **o: px.Potts(name, J, q=3, **o)], ids=["Ising", "Potts"]
)
def test_a_tractable_hidden_parent_is_moved_as_a_field(make):
    runs = []
    for tractable in (False, True):
        with pm.Model():
            z = make("z", 0.1, 0.0, graph=px.lattice(3), tractable=tractable)
            px.COMPoisson("c", pm.math.exp(0.1 * z), 1.0, observed=[1, 1, 1])
            options = {"chains": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
            runs.append(oracles.sample(300, tune=10, **options)["posterior"]["z"][..., 0])
    oracles.assert_same_mean(*runs)
    assert oracles.ess(runs[1]) > oracles.ess(runs[0]) / 2
