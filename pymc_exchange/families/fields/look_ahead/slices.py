"""Cutting a network's states by a weighted sum score, and fitting a plan to each slice.

One parabola for each site cannot follow both the floor and the long tail of a clinical scale, but
it can follow the people who have about the same sum score. Any cut and any moments are valid. They
only decide how even the trials' weights are.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_exchange.compiled.vectors import LANES
from pymc_exchange.families.fields.look_ahead import people
from pymc_exchange.families.fields.look_ahead.order import drawing_order
from pymc_exchange.families.fields.look_ahead.plans import (
    Cut,
    Moments,
    Network,
    Plans,
    look_back,
    look_forward,
)
from pymc_exchange.families.fields.look_ahead.trials import gibbs_pilot
from pymc_exchange.types import Array

#: The distance between centres, at which the cover is constant to 0.1%.
_SPACING = 1.6
#: The centres reach this many spacings beyond the range of the sum score.
_MARGIN = 1.5
#: A slice loses the square of this share of the couplings along the first principal component.
_STRENGTH = 0.8
#: The sweeps of the pilot, and the power iterations that find its first principal component.
_SWEEPS, _POWERS = 8, 8
#: The rounds between the plans and their moments, from a cold start.
_ROUNDS = 4
#: The people to whose fields the slices are fitted, at most.
_FITTED = 512
#: A bound is refitted, moving this share of the way in each of up to so many rounds, while its log
#: scale exceeds that of the close plans by more than the last.
_DAMPING, _REFITS, _LOOSE = 0.4, 10, 1.0


@dataclass(frozen=True, eq=False)
class Slices:
    """A cut, and its slices' moments at the parameters for which it was made."""

    cut: Cut
    moments: Moments
    #: Whether close plans proved to give less even weights there than the bound did.
    needs_bound: bool = False


def find_slices(network: Network) -> Slices:
    """Cut along the first principal component of a pilot. This is a fixed function of `network`."""
    pilot = gibbs_pilot(network, _SWEEPS)
    middle, half = pilot.mean(axis=1, dtype=float), -network.scores[:, 0]
    centred = pilot - middle[:, None]
    spread = centred @ centred.T / pilot.shape[1] + np.diag(1e-3 * half**2)
    e = spread[np.argmax((spread**2).sum(axis=0))]
    for _ in range(_POWERS):
        e = spread @ e
        e /= math.sqrt(e @ e)
    pull = network.J @ e
    a = _STRENGTH * pull / math.sqrt(e @ pull) if e @ pull > 0 else np.zeros(len(e))
    order = drawing_order(network, a, pilot, spread)
    middle, half, spread = middle[order], half[order], spread[order][:, order]
    cut = _cut_along(order, a[order], half)

    # Each slice starts from the pilot's regression on the sum score.
    along = spread @ cut.a
    slope = along / (1 + cut.a @ along)
    mean = middle[:, None] + np.outer(slope, np.resize(cut.centres, LANES) - cut.a @ middle)
    mean = np.clip(mean, -half[:, None], half[:, None])
    covariance = np.repeat(np.diag(half**2 / 3)[..., None], LANES, axis=2)
    nobody = np.zeros((2, *mean.shape), np.float32)
    moments = Moments(mean.astype(np.float32), covariance.astype(np.float32), nobody)
    for _ in range(_ROUNDS):
        moments = _toward(
            moments, look_forward(look_back(network, cut, moments, False), False), 0.6
        )
    for _ in range(_ROUNDS if len(network.fields) else 0):
        plans = people.sample_of(look_back(network, cut, moments, False), _FITTED)
        moments = moments._replace(people=people.moments_of(plans))
        moments = refined(network, Slices(cut, moments))
    return Slices(cut, moments)


def _cut_along(order: Array, a: Array, half: Array) -> Cut:
    """Set centres over the range of a.s, for scores within `half` of 0.

    If that would take more slices than there are lanes, `a` is shrunk to fit.
    """
    reach, most = float(np.abs(a) @ half), _SPACING * ((LANES - 1) / 2 - _MARGIN)
    if not reach > 0:
        return Cut(order, np.zeros(len(a)), np.zeros(1), _SPACING, 1.0)
    a, reach = a * min(most / reach, 1.0), min(reach, most)
    count = min(math.ceil(2 * (reach / _SPACING + _MARGIN)) + 1, LANES)
    centres = _SPACING * (np.arange(count) - (count - 1) / 2)
    # Every u has two centres on each side, and their sum alone is nearly the cover.
    gaps = _SPACING * (np.linspace(0, 0.5, 9)[:, None] - np.arange(-1, 3))
    return Cut(order, a, centres, _SPACING, 0.999 * float(np.exp(-(gaps**2) / 2).sum(axis=1).min()))


def refined(network: Network, slices: Slices) -> Moments:
    """Bring the moments of slices from nearby parameters up to date, by one forward pass."""
    plans = look_back(network, slices.cut, slices.moments, False)
    return _toward(slices.moments, look_forward(plans, False), 1.0)


def fit_bound(network: Network, moments: Moments, close: Plans) -> Plans:
    """Return plans whose weights are at most 1, with scales as low as can quickly be found.

    A bound's log scale is an integral over its own Gaussian. So where it has run away, it falls
    if its parabolas are refitted under that Gaussian. Each slice keeps its least.
    """
    best = look_back(network, close.cut, moments, True)
    enough = log_total(where_less(close, best)) + _LOOSE
    moments = moments._replace(covariance=4 * moments.covariance)
    for _ in range(_REFITS):
        if log_total(best) < enough:
            break
        plans = look_back(network, close.cut, moments, True)
        best = where_less(plans, best)
        moments = _toward(moments, look_forward(plans, True), _DAMPING)
    return best


def where_less(plans: Plans, others: Plans) -> Plans:
    """Take each slice's plan from whichever has the lower scale."""
    is_less = plans.log_scales <= others.log_scales
    if is_less.all():
        return plans
    arrays = (np.where(is_less, *pair) for pair in zip(plans[:-3], others[:-3], strict=True))
    return Plans._make((*arrays, *plans[-3:]))


def log_total(plans: Plans) -> float:
    """Return the log of the sum of the slices' scales. With fields, it is a mean over a sample."""
    if len(plans.fields):
        return float(people.chances_of(people.sample_of(plans)).log_totals.mean())
    return float(np.logaddexp.reduce(plans.log_scales))


def chances(plans: Plans) -> Array:
    """Return each slice's share of the scales, which must be finite."""
    shares = np.exp(plans.log_scales - plans.log_scales.max())
    return shares / shares.sum()


def _toward(old: Moments, new: Moments, share: float) -> Moments:
    """Move a share of the way, in the slices whose new moments have not overflowed."""
    is_finite = (np.abs(new.covariance.diagonal()) < 1e12).all(axis=1)
    is_finite &= np.isfinite(new.mean).all(axis=0)
    if not is_finite.all():
        new = Moments(*(np.where(is_finite, b, a) for a, b in zip(old, new, strict=True)))
    if share == 1:
        return new
    mean, covariance = (a + np.float32(share) * (b - a) for a, b in zip(old[:2], new, strict=False))
    return Moments(mean, covariance, old.people)
