"""Sums over neighbours, against a dense matrix."""

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse

import pymc_exchange as px
from pymc_exchange.distributions.gaps import with_finite_gradient
from tests import oracles

RNG = np.random.default_rng(0)
MASK = np.array([[1, 1, 0, 1], [1, 1, 1, 0], [0, 1, 1, 1]], bool)
RASTER = px.lattice(MASK.shape, mask=MASK, diagonal=True)
CELLS = np.indices(MASK.shape).reshape(2, -1).T
NEAR = (abs(CELLS - CELLS[:, None]).max(axis=2) == 1) * np.outer(MASK, MASK)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, nx.from_numpy_array])
def test_every_form_of_graph_gives_the_matrix_product(form):
    values = RNG.normal(size=(2, 12))
    assert np.allclose(px.neighbour_sum(form(NEAR.astype(int)), values), values @ NEAR)


@pytest.mark.parametrize("shape", [(3, 4), (12,), (5, 3, 4), (2, 1, 12)])
def test_arrays_and_tensors_ignore_what_is_outside_a_mask(shape):
    values = RNG.normal(size=shape)
    right = (values.reshape(-1, 12) @ NEAR).reshape(shape)
    values = np.where(np.resize(MASK, shape), values, np.nan)
    for given in (values, np.ma.masked_invalid(values)):
        assert np.allclose(px.neighbour_sum(RASTER, given), right)
    for given in (pt.as_tensor(values), pytensor.shared(values)):
        found = px.neighbour_sum(RASTER, given)
        assert found.eval().shape == shape and np.allclose(found.eval(), right)


def test_the_gradient_is_the_same_sum_and_a_placeholder_is_checked_later():
    values, weights = pt.tensor3(), RNG.normal(size=(2, 3, 4))
    total = (px.neighbour_sum(RASTER, values) * weights).sum()
    both = pytensor.function([values], [total, pytensor.grad(total, values)])
    assert np.allclose(both(weights)[1].reshape(2, 12), weights.reshape(2, 12) @ NEAR)
    with pytest.raises(AssertionError, match="SpecifyShape"):
        both(np.ones((2, 4, 3)))


@pytest.mark.parametrize("dtype", [bool, np.int8])
def test_small_types_do_not_wrap_around(dtype):
    graph, ones = nx.star_graph(300), np.ones(301, dtype)
    for found in (px.neighbour_sum(graph, ones), px.neighbour_sum(graph, pt.constant(ones)).eval()):
        assert found.dtype == np.int64 and found[:2].tolist() == [300, 1]


def test_gaps_spread_and_no_edges_give_zeros():
    found = px.neighbour_sum(px.lattice(4), np.ma.masked_equal([9, 1, 2, 3], 9))
    assert np.array_equal(found, [1, np.nan, 4, 2], equal_nan=True)
    for values in (np.ones(3), pt.ones(3)):
        assert not pt.as_tensor(px.neighbour_sum(px.Graph([], 3), values)).eval().any()


def test_other_shapes_and_orders_are_refused():
    graph = nx.path_graph("abc")
    with pytest.raises(ValueError, match=r"\(4, 3\).*\(3, 4\)"):
        px.neighbour_sum(RASTER, np.ones((4, 3)))
    with pytest.raises(ValueError, match="different orders"):
        px.neighbour_sum(graph, pd.DataFrame(np.ones((2, 3)), columns=[*"bac"]))
    with pm.Model(coords={"site": [*"bac"]}), pytest.raises(ValueError, match="different orders"):
        px.neighbour_sum(graph, 2 * pm.Normal("u", dims="site"))


def test_a_centred_model_has_its_gradient_though_covariates_have_gaps_outside():
    x = np.where(MASK, RNG.normal(size=MASK.shape), np.nan)
    b = pt.scalar()
    h = b * x / 2 + 0.2 * px.neighbour_sum(RASTER, 1 - 2 * pt.sigmoid(b * x))
    total = with_finite_gradient(h, MASK)[MASK].sum()
    both = pytensor.function([b], [total, pytensor.grad(total, b)])
    assert both(0.4)[1] == pytest.approx(oracles.slopes(lambda z: both(z[0])[0], [0.4])[0])
