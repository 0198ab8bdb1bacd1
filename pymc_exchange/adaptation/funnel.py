"""Keeping a chain's start out of the neck of a hierarchy's funnel.

PyMC starts J ~ Normal(0, tau) at exactly 0, and jitters only where NUTS is the sole step. Given
those zeros, the density of tau has no peak. So another step that moves tau first runs it to nearly
0, which the chain would take thousands of draws to leave.
"""

import numpy as np

from pymc_exchange.posterior.compiled import Posterior
from pymc_exchange.types import Point


def out_of_the_neck(posterior: Posterior, point: Point, start: Point) -> Point:
    """Put the other steps' continuous variables back at the start, if they have run away.

    That shows in a log prior that has gained more than 1 for each of this step's entries.
    """
    names = [value.name for value in posterior.others if value.dtype.startswith("float")]
    restored = point | {name: np.array(start[name]) for name in names}
    before, after = (_log_prior(posterior, there) for there in (restored, point))
    if before is None or (after is not None and after - before < posterior.layout.dimension):
        return point
    return restored


def _log_prior(posterior: Posterior, point: Point) -> float | None:
    others = (np.array(point[value.name]) for value in posterior.others)
    found = posterior.prior_and_params(posterior.layout.flatten(point), others)
    return found[0] if found else None
