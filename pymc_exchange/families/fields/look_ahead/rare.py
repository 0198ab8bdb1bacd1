"""What the information at one point misses about a rare label.

The log likelihood of its threshold is about c t - exp(t), for a count c. So it has a wall on one
side, and its curvature, which is the expected count, varies many times over the posterior. With
c = 0 it is flat on the other side, and only the prior ends it.
"""

import numpy as np

from pymc_exchange.types import Array

#: A label is rare if so few replicates have it.
_RARE = 4
#: The posterior's precision is about c less the first, or the second where c is 0.
_SKEW, _FLAT = 0.35, 0.06
#: An expected count above this many times c + 1 shows that the prior holds the threshold up.
_HELD = 1.5
#: Made-up replicates with each label, which keep a Newton step from running into the wall.
_WALL = 0.5


def allow_for_rare_labels(information: Array, counts: Array, q: int, labels: Array | None) -> None:
    """Adjust an information matrix whose last rows are each site's q - 1 indicators.

    With the data's (replicates, sites) labels, it is made to suit the posterior's whole width.
    Without them it is made safe for a Newton step.
    """
    for site, count in enumerate(counts):
        first = len(information) - (len(counts) - site) * (q - 1)
        own = slice(first, first + count - 1)
        if labels is None:
            information[own, own] += _WALL * (np.eye(count - 1) - 1 / count)
            continue
        # Each label's indicator is this combination of the site's statistics, plus a constant.
        indicators = np.vstack([-np.ones(count - 1), np.eye(count - 1)])
        seen, walls = np.bincount(labels[:, site], minlength=count), np.zeros(count)
        for label in np.flatnonzero(seen <= _RARE):
            cross = information[:, own] @ indicators[label]
            expected = cross[own] @ indicators[label]
            wanted = max(seen[label] - _SKEW, expected - _HELD * (seen[label] + 1), _FLAT)
            if expected > wanted:
                information -= np.outer(cross * ((expected - wanted) / expected**2), cross)
            walls[label] = max(wanted - expected, 0.0)
        # A made-up replicate with a rare label takes the place of one with the commonest.
        changes = (np.eye(count) - np.eye(count)[seen.argmax()])[:, 1:]
        information[own, own] += changes.T * walls @ changes
