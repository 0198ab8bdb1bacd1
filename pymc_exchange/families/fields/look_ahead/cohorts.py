"""Splitting people whose fields are too far apart to share plans.

Shared parabolas fit where most people's fields are. Any split is valid: it only decides how even
the trials' weights are.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_exchange.families.fields.look_ahead.rows import Row, pilot_each
from pymc_exchange.types import Array

#: People stay together if their exact draws take at most the first number times the trials that
#: they would with equal fields, plus the second, which is about what another set of plans costs.
_WORSE, _PLANS = 3.0, 5000.0
#: The most cohorts in a group, and the trials for each person by which one is judged.
_MOST, _EACH = 16, 4


class Cohort(NamedTuple):
    members: Array
    row: Row
    #: The log of the trials that its draws take, over the most that it may keep together for.
    strain: float


def cohorts(members: Array, row_of: Callable[[Array], Row]) -> list[Cohort]:
    """Halve the cohort that is served worst, until all are served well."""
    found = [_judged(members, row_of(members))]
    while len(found) < _MOST and found[-1].strain > 0:
        worst = found.pop()
        is_high = _upper_half(worst.row.network.fields.astype(float))
        for half in (worst.members[is_high], worst.members[~is_high]):
            found.append(_judged(half, row_of(half)))
        found.sort(key=lambda cohort: cohort.strain)
    return found


def _judged(members: Array, row: Row) -> Cohort:
    fields = row.network.fields
    if not (len(fields) and 1e-3 < np.ptp(fields, axis=0).max() < math.inf):
        return Cohort(members, row, -math.inf)
    needed = math.inf
    if row.is_precise:
        needed = float(np.logaddexp.reduce(-pilot_each(row.bound, _EACH)[1]))
    if (strain := needed - math.log(_WORSE * len(members) + _PLANS)) > 0:
        acceptance = Row(row.network._replace(fields=fields[:0]), None).acceptance
        strain = needed - math.log(_WORSE * len(members) / max(acceptance, 1e-300) + _PLANS)
        strain = strain if acceptance > 1 / _PLANS else -math.inf  # Equal fields are no cure.
    return Cohort(members, row, strain)


def _upper_half(fields: Array) -> Array:
    """Say who is past the middle of the range, along the fields' first principal component.

    Far people count for more in that, so that one who is far from the rest is parted from them.
    """
    weighted = fields * np.linalg.norm(fields, axis=1, keepdims=True)
    along = fields @ np.linalg.eigh(weighted.T @ weighted)[1][:, -1]
    return along > (along.min() + along.max()) / 2
