"""Which replicates of a network share plans: those that differ only by a field on the scores."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_exchange.families.fields.site_by_site import Pairwise, alike_rows
from pymc_exchange.families.reader import like
from pymc_exchange.types import Array, Params

if TYPE_CHECKING:
    from pymc_exchange.families.fields.base import PairwiseField

#: So many groups are quicker with plans of their own, than with a field for each replicate.
_FEW = 3
#: Tables count as equal to within the first, which single precision could not resolve. Beyond the
#: second, double precision could not either.
_RESOLUTION, _LARGEST = 2.0**-27, 1e4
_NO_FIELDS, _NO_TABLE = np.empty((0, 0)), np.empty((1, 0, 0))


class Parts(NamedTuple):
    """log f of all the replicates is a model's, plus each one's h.s, plus a constant."""

    model: Pairwise
    fields: Array = _NO_FIELDS  #: h, as (replicates, sites), unless there is none
    constant: float = 0.0

    def of(self, members: Array) -> tuple[Array, Array, Array]:
        """Return the couplings and the table that some replicates share, and their fields."""
        coupling, table = self.model.row(members[0])[:2]
        is_all = len(self.fields) in (0, len(members))
        return coupling[0], table, self.fields if is_all else self.fields[members]


Way = Callable[["PairwiseField", Params], Parts]


class Division(NamedTuple):
    """Groups of replicates that share a model, at each of some parameters."""

    groups: list[Array]
    ends: list[Parts]
    way: Way  #: by which the parts were found


def whole(family: "PairwiseField", params: Params) -> Parts:
    """Leave any field in the tables."""
    return Parts(family.tabulate(params))


def given_field(family: "PairwiseField", params: Params) -> Parts:
    """Set the last parameter apart, which is a field for each replicate."""
    fields = np.broadcast_to(params[-1], (len(params[-1]), family.inside.n))
    return Parts(family.tabulate((*params[:-1], 0.0)), fields)


def slopes(family: "PairwiseField", params: Params) -> Parts:
    """Take for a field the slope of each table, from its first label to its last."""
    return _without_slopes(family.tabulate(params), family.counts)


def _without_slopes(model: Pairwise, counts: Array) -> Parts:
    table, (n, q) = model.table, (max(model.table.shape[1], len(counts)), model.table.shape[2])
    scores = np.broadcast_to(model.scores, (n, q))
    fields = (table[:, np.arange(n), counts - 1] - table[..., 0]) / (scores[:, -1] - scores[:, 0])
    lowest = table[..., 0] - fields * scores[:, 0]
    rest = table - lowest[..., None] - fields[..., None] * scores
    return Parts(model._replace(table=rest), fields, float(lowest.sum()))


def divide(family: "PairwiseField", replicates: int, *ends: Params) -> Division:
    """Group the replicates, setting their fields apart if that saves many groups.

    The order of the ends does not matter.
    """
    h = ends[0][-1]
    has_field = len(ends[0]) - 1 == family.place_of_field and np.ndim(h) == 2 and len(h) > 1
    way = given_field if has_field else whole
    parts = [way(family, params) for params in ends]
    if not has_field and all(own.model.rows == 1 for own in parts):
        return Division([np.arange(replicates)], parts, way)
    keys = _keys(replicates, [own.model[:2] for own in parts])
    if has_field and (finer := _keys_with_fields(parts, keys)) is not None:
        way, keys = whole, finer
    if (coarser := _keys_without_slopes(family, parts, keys)) is not None:
        way, keys = slopes, coarser
    if way is not (given_field if has_field else whole):
        parts = [way(family, params) for params in ends]
    return Division(split(np.arange(replicates), keys), parts, way)


def _keys_with_fields(parts: list[Parts], keys: Array) -> Array | None:
    """Return the groups whose fields are equal too, if they are no more, or still few."""
    most = max(keys.max() + 1, _FEW)
    if any(len(np.unique(own.fields[:, 0])) > most for own in parts):  # This is only quicker.
        return None
    finer = _keys(len(keys), [(own.fields, _NO_TABLE) for own in parts], keys)
    return finer if finer.max() < most else None


def _keys_without_slopes(family: "PairwiseField", parts: list[Parts], keys: Array) -> Array | None:
    """Return the groups that are left once the tables' slopes are set apart, if they are fewer."""
    if keys.max() < _FEW or parts[0].model.table.shape[:2] != (len(keys), family.inside.n):
        return None
    firsts, rests = np.unique(keys, return_index=True)[1], []
    for model, *_ in parts:
        table, coupling = model.table[firsts], model.coupling[firsts % len(model.coupling)]
        if np.abs(table).max(initial=0.0, where=table > -np.inf) > _LARGEST:
            return None
        rest = _without_slopes(model._replace(table=table), family.counts).model.table
        rests.append((coupling, np.rint(rest / _RESOLUTION) * _RESOLUTION))
    coarser = _keys(len(firsts), rests)
    return coarser[keys] if 2 * coarser.max() < keys.max() else None


def _keys(count: int, models: list[tuple[Array, Array]], keys: Array | None = None) -> Array:
    """Number the rows from 0, so that two have one key if they agree in all the models and keys."""
    keys = np.zeros(count, int) if keys is None else keys
    for coupling, table in models:
        if max(len(coupling), len(table)) > 1:
            firsts = alike_rows(np.array(coupling, order="C"), table)
            keys = np.unique(keys * count + firsts, return_inverse=True)[1]
    return keys


def split(members: Array, keys: Array) -> list[Array]:
    """Return the members that have each key, in their own order."""
    if keys.min() == keys.max():
        return [members]
    order = np.argsort(keys, kind="stable")
    return np.split(members[order], np.flatnonzero(np.diff(keys[order])) + 1)


def alike(model: Pairwise, members: Array) -> list[Array]:
    """Group some replicates by all their parameters."""
    if model.rows == 1:
        return [members]
    return split(members, alike_rows(*model[:2])[members])


def by_parameter(
    family: "PairwiseField", params: Params, parts: Parts, group: Array, means: tuple[Array, ...]
) -> Params:
    """Return the gradient of log Z, given each replicate's group.

    `means` are each group's of the pair terms and of the labels, and with fields each replicate's
    of the scores.
    """
    (pairs, labels, scores), has_fields = means, len(parts.fields) > 0
    if parts.model.rows == 1:
        if not has_fields:
            return family.by_parameter(len(group) * pairs, len(group) * labels, params)
        sizes = np.bincount(group)
        totals = (sizes @ pairs)[None], np.tensordot(sizes, labels, 1)[None]
        return *family.by_parameter(*totals, (*params[:-1], 0.0))[:-1], *like(
            (scores,), params[-1:]
        )
    labels = labels[group]
    if has_fields:  # Only a replicate's mean score matters, so the two end labels can make it up.
        own = family.scores
        extra = (scores - (labels * own).sum(axis=-1)) / (own[:, -1] - own[:, 0])
        labels[..., 0] -= extra
        labels[:, np.arange(labels.shape[1]), family.counts - 1] += extra
    return family.by_parameter(pairs[group], labels, params)
