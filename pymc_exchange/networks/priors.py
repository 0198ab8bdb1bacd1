"""The prior on a network's couplings, and what is left of it where P is positive definite."""

import math
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
from pymc.logprob.transforms import ScaleTransform
from pytensor.tensor import TensorVariable
from scipy.special import gammaincc, gammainccinv

from pymc_exchange.types import Array

#: An indicator's probability, before the cut; and the shape of a precision's Gamma prior.
INCLUSION, PRECISION_SHAPE = 0.5, 2.0
#: The indicators that one sweep updates, over all its chains; and the sweeps, of which the first
#: third are thrown away. That gives a probability to about 0.002.
_INDICATORS, _SWEEPS = 3000, 150


def couplings(groups: int, select: bool, scale: float, stretch: float | None) -> TensorVariable:
    """Add J to the model in context, and return it with a row for each group.

    A sampler sees the free variables times `stretch`, if that is given.
    """

    def normal(name: str, dims: tuple[str, ...]) -> TensorVariable:
        transform = None if stretch is None else ScaleTransform(lambda *_: stretch)
        return pm.Normal(name, 0, scale, dims=dims, default_transform=transform)

    if groups == 1 and not select:
        return normal("J", ("edge",))[None]
    on = pm.Bernoulli("on", INCLUSION, dims="edge") if select else 1
    if groups == 1:
        return pm.Deterministic("J", on * normal("slab", ("edge",)), dims="edge")[None]
    pm.modelcontext(None).add_coord("contrast", range(groups - 1))
    common, slab = normal("common", ("edge",)), normal("slab", ("contrast", "edge"))
    difference = on * pt.dot(contrasts(groups), slab)
    difference = pm.Deterministic("difference", difference, dims=("group", "edge"))
    return pm.Deterministic("J", common + difference, dims=("group", "edge"))


def contrasts(groups: int) -> Array:
    """Return columns that sum to 0, and give the gap between any two groups one slab's variance."""
    return scipy.linalg.helmert(groups).T / np.sqrt(2)


@cache
def inclusion_after_cut(nodes: int, groups: int, scale: float) -> float:
    """Return the prior probability of an indicator between two of so many continuous nodes.

    An edge that is on is likelier to spoil P, so this is below `INCLUSION`. With many nodes almost
    no forward draw survives the cut, so Markov chains sample what is left. They propose each edge
    from its prior, and draw each precision from the part of its prior that is allowed.
    """
    rng, pairs = np.random.default_rng(0), np.transpose(np.triu_indices(nodes, 1))
    chains = math.ceil(_INDICATORS / len(pairs))
    P = np.tile(PRECISION_SHAPE * np.eye(nodes), (chains, groups, 1, 1))
    on, shares, weights = np.zeros((len(pairs), chains), bool), [], contrasts(groups).T
    for _ in range(_SWEEPS):
        covariance = np.linalg.inv(P)
        for i in range(nodes):
            least = np.maximum(P[..., i, i] - 1 / covariance[..., i, i], 0)
            tail = gammaincc(PRECISION_SHAPE, least) * (1 - rng.random(least.shape))
            _set_entry(P, covariance, i, i, gammainccinv(PRECISION_SHAPE, tail))
        proposed = rng.random(on.shape) < INCLUSION
        slabs = rng.normal(0, scale, (*on.shape, groups))
        if groups == 1:
            J = proposed[..., None] * slabs
        else:  # The first is then the common coupling.
            J = slabs[..., :1] + proposed[..., None] * (slabs[..., 1:] @ weights)
        for k, (i, j) in enumerate(pairs):
            change = -J[k] - P[..., i, j]
            # The determinant is multiplied by the first less the second.
            gain = (1 + change * covariance[..., i, j]) ** 2
            loss = change**2 * covariance[..., i, i] * covariance[..., j, j]
            is_kept = (gain > loss).all(axis=1)
            on[k, is_kept] = proposed[k, is_kept]
            _set_entry(P, covariance, i, j, P[..., i, j] + is_kept[:, None] * change)
        shares.append(on.mean())
    return float(np.mean(shares[_SWEEPS // 3 :]))


def _set_entry(P: Array, covariance: Array, i: int, j: int, value: Array) -> None:
    """Set an entry of P and its mirror image, and update the inverse by Woodbury's identity."""
    change = value - P[..., i, j]
    P[..., i, j] = P[..., j, i] = value
    if i == j:
        change = change / 2
    cross = 1 + change * covariance[..., i, j]
    first, second = change * covariance[..., i, i], change * covariance[..., j, j]
    middle = np.stack([-second, cross, cross, -first], axis=-1).reshape(*change.shape, 2, 2)
    middle *= (change / (cross**2 - first * second))[..., None, None]
    rows = covariance[..., [i, j], :]
    covariance -= rows.mT @ (middle @ rows)
