"""Chains that have settled in separate modes."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_exchange.types import Array

#: Two runs are apart in an entry if their intervals between these quantiles do not meet.
_ENDS = 0.05, 0.95
#: Fewer draws than this say too little of where a chain has settled.
_FEWEST_DRAWS = 20


def split_problem(variables: dict[str, Array], chains: list[int], can_weigh: bool) -> str | None:
    """Name the groups into which the chains fall, if they do, and say how to weigh them.

    `variables` holds (chain, draw, ...) draws, and `chains` the trace's labels for the first axis.
    """
    apart = {name: _are_apart(draws) for name, draws in variables.items()}
    names = [name for name, pairs in apart.items() if pairs.any()]
    if not names:
        return None
    count, labels = connected_components(~np.any(list(apart.values()), axis=0), directed=False)
    if count == 1:
        return None
    groups = [np.compress(labels == k, chains).tolist() for k in range(count)]
    found = (
        f"The chains fall into the groups {' and '.join(map(str, groups))}, which sit in separate "
        f"modes of {', '.join(names)}. The number of chains in a mode says nothing of its mass, so "
        "do not pool them."
    )
    if not can_weigh:
        return (
            f"{found} If the modes differ only in their labels, order the labels in the prior. "
            "px.evidence cannot weigh them with a hidden field, or callables given to a step."
        )
    return (
        f"{found} That mass is in proportion to exp(log_evidence), so keep a group that leads by "
        "5 or more, and otherwise report each with its share. With your pm.Model as model:\n"
        f"[px.evidence(idata.sel(chain=group), model) for group in {groups}]"
    )


def _are_apart(draws: Array) -> Array:
    """Say for each pair of chains whether they are apart in an entry in which both have settled."""
    if draws.dtype.kind != "f" or draws.shape[1] < _FEWEST_DRAWS:
        return np.zeros((len(draws),) * 2, bool)
    entries = draws.reshape(*draws.shape[:2], -1)
    low, high = np.quantile(entries, _ENDS, axis=1)
    first, second = (np.quantile(h, (0.25, 0.75), axis=1) for h in np.array_split(entries, 2, 1))
    is_settled = (first[0] < second[1]) & (second[0] < first[1])  # neither stuck nor drifting
    is_below = (high[:, None] < low) & is_settled[:, None] & is_settled
    return np.asarray((is_below | is_below.swapaxes(0, 1)).any(axis=2))
