"""Fits that cannot have been meant get a warning, and their near misses do not."""

import numpy as np
import pymc as pm
import pytest

import pymc_exchange as px
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

INSIDE = np.hypot(*np.indices((10, 10)) - 4.5) < 4.6
PRESENT = np.random.default_rng(0).random((10, 10)) < 0.5
RASTER = np.ma.masked_array(PRESENT, ~INSIDE)


@pytest.mark.parametrize("raster", [RASTER, RASTER.astype(float).filled(np.nan), RASTER.filled(0)])
@pytest.mark.parametrize("make", [px.Ising, lambda *a, **o: px.Potts(*a, q=2, **o)])
def test_an_inverted_mask(make, raster):
    with pm.Model():
        make("right", 0.1, graph=px.lattice((10, 10), mask=INSIDE), observed=raster)
        with pytest.warns(px.ExchangeWarning, match=r"outside it.*mask=~raster.mask"):
            make("y", 0.1, graph=px.lattice((10, 10), mask=~INSIDE), observed=raster)


def test_a_hidden_field_with_no_observed_cell():
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="Every observation of 'x' is missing"):
        x = px.Ising("x", 0.1, graph=px.lattice((10, 10), mask=~INSIDE))
        pm.Normal("y", x[~INSIDE], observed=np.where(INSIDE, 1, np.nan)[~INSIDE])
        oracles.sample(2, tune=2, chains=1)


def test_no_counts_at_all():
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="is empty"):
        px.COMPoisson("y", pm.HalfNormal("mu"), 1.0, observed=np.zeros(0))


def occupancy(side, occupied, child, visited=slice(None)):
    with pm.Model():
        z = px.Ising("z", 0.1, graph=px.lattice((side, side)))
        y = np.resize([0, 0, 1, 0, 0, 0, 0], (2, side * side))[:, visited]
        child(occupied(z).ravel()[visited] * pm.Beta("p", 1, 1), y)
        return oracles.sample(2, tune=2, chains=1)


CHILDREN = {
    "Bernoulli": lambda p, y: pm.Bernoulli("y", p, observed=y),
    "counts": lambda mu, y: px.COMPoisson("y", mu, 1.0, observed=y),
}


@pytest.mark.parametrize("child", CHILDREN.values(), ids=CHILDREN)
@pytest.mark.parametrize(("side", "visited"), [(2, slice(None)), (7, slice(0, None, 2))])
def test_a_spin_used_as_0_or_1(child, side, visited):
    with pytest.warns(px.ExchangeWarning, match=r"label -1 of 'z' impossible.*\(z > 0\)"):
        occupancy(side, lambda z: z, child, visited)
    assert "z" in occupancy(side, lambda z: z > 0, child, visited)["posterior"]


def test_a_potts_label_that_the_data_rule_out_everywhere():
    with pm.Model(), pytest.warns(px.ExchangeWarning, match="label 2 of 'x' impossible at 25 of"):
        x = px.Potts("x", 0.1, q=3, graph=px.lattice((5, 5)), initval=np.zeros((5, 5), int))
        pm.Uniform("y", x - 1.0, 2.0, observed=np.full((5, 5), 0.5))
        oracles.sample(2, tune=2, chains=1)
