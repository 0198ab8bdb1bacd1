"""What a release pickled opens, and works as a new one does. Each file is named for its release."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import pymc_exchange as px
from pymc_exchange.families.custom.callables import CallableFamily

GRAPH = px.lattice((3, 4), True)
FAMILIES = {
    "Ising": (px.IsingFamily(GRAPH, max_sweeps=900), (0.2, 0.1)),
    "Potts": (px.PottsFamily(GRAPH, 3), (-0.3,)),
    "COMPoisson": (px.COMPoissonFamily(), (20.0, 0.5)),
    "Strauss": (px.StraussFamily(0.1, ((0, 1), (0, 1))), (20.0, 0.5)),
}


def stored(release):
    return pickle.loads(Path(__file__).with_name(f"{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["0c508fe", "94eed3e", "8f5411f"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_draws_as_a_new_one_does(release, name):
    old, (new, params) = stored(release), FAMILIES[name]
    draws = [family.sample(np.random.default_rng(0), *params) for family in (old[name], new)]
    assert np.array_equal(*draws) and np.array_equal(old["graph"].edges, GRAPH.edges)
    assert old[name].log_density(draws[0], *params) == new.log_density(draws[0], *params)


def test_an_ordinal_family_keeps_its_items_and_categories():
    old = stored("8f5411f")["Ordinal"]
    new = px.OrdinalMRFFamily(px.complete(["a", "b", "c"]), categories=[1, 2, 3])
    draws = [f.sample(np.random.default_rng(0), 0.2, [0, -1], size=50) for f in (old, new)]
    assert np.array_equal(*draws) and list(old.graph.sites) == ["a", "b", "c"]


@pytest.mark.parametrize("release", ["94eed3e", "8f5411f"])
def test_an_evidence_keeps_its_figures(release):
    assert stored(release)["evidence"] == px.Evidence(-3.5, 0.1, 0.2)


def test_a_family_of_bare_callables_gets_its_gradient_back():
    family = CallableFamily.__new__(CallableFamily)
    state = {"user_log_density": np.dot, "sampler": None, "user_transition": None}
    family.__setstate__(state | {"user_gradient": lambda x, theta: (x,)})
    assert family.gradient(3.0, (2.0,)) == (3.0,)
    assert family.log_f(3.0, (2.0,)) == 6.0
