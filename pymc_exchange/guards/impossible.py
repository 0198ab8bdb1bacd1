"""Noticing a likelihood that rules out a label everywhere, as z * p does for a spin of -1."""

from collections.abc import Callable

import numpy as np

from pymc_exchange.errors import warn
from pymc_exchange.types import Array

#: The sites with data that are tried, and the most that are looked at to find them.
_TRIED, _MOST = 40, 200
#: Data may rightly rule a label out at this share of sites, or at all of fewer sites than this.
_SHARE, _FEW = 0.95, 20


def warn_of_impossible_label(
    name: str, states: Array, start: Array, sites: Array, log_likelihood: Callable[[Array], float]
) -> None:
    """Change one of the flat `sites` at a time, and see which labels the likelihood allows."""
    base = log_likelihood(start)
    if not np.isfinite(base):
        return

    def changed(site: int, label: int) -> float:
        field = start.copy()
        field.flat[site] = label
        return base if label == start.flat[site] else log_likelihood(field)

    tried, is_impossible = [], np.zeros((0, len(states)), bool)
    for site in np.random.default_rng(0).permutation(sites)[:_MOST]:
        values = np.array([changed(site, label) for label in states])
        if (values != base).any():
            tried.append(site)
            is_impossible = np.vstack([is_impossible, ~(values > -np.inf)])
            if len(tried) == _TRIED or (~is_impossible).sum(axis=0).min() > (1 - _SHARE) * _TRIED:
                break
    for label, column in zip(states.tolist(), is_impossible.T, strict=True):
        is_spin = label == -1 and column.all() and any(changed(i, 0) > -np.inf for i in tried)
        if is_spin or (len(tried) >= _FEW and column.mean() >= _SHARE):
            cure = ""
            if label == -1:
                cure = f" For a field of 0 and 1, give coding=(0, 1) or write ({name} > 0)."
            warn(
                f"The likelihood makes the label {label} of {name!r} impossible at {column.sum()} "
                f"of the {len(tried)} sites that were tried, so it will hardly appear in any draw. "
                f"Check how the likelihood uses the labels {states.tolist()}.{cure}"
            )
