"""Z for many rows that share their couplings, and differ in their tables.

Split the sites into halves A and B. A row's Z is then u' M v, where u and v hold exp of its energy
within each half, and M that between them. All rows share M, so matrix products sum them at once.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.types import Array

#: The base-2 log of the most states. M has an entry for each.
MOST_BITS = 24
#: The most rows in one product, which bounds the memory and the wait for Ctrl-C.
MOST_ROWS = 1024
#: Entries are raised to at least e to this power times the largest, which keeps denormal numbers
#: out. A scaled Z below the second number may have lost digits to that.
_FLOOR, _TRUSTED = -230.0, 1e-72
#: Nominal nanoseconds: for an entry of M, for that again with each row, and for one of u or v.
_ENTRY_COST, _PRODUCT_COST, _VECTOR_COST, _CALL_COST = 2.0, 0.05, 6.0, 1e5


class Sums(NamedTuple):
    log_z: Array  #: (rows,)
    pairs: Array | None = None  #: (edges,): the mean pair terms, added up over all replicates
    shares: Array | None = None  #: (rows, sites, labels): each label's chance


class Halves:
    """Every state of each half, as a row that holds a 1 for each of its sites' labels."""

    def __init__(self, edges: Array, counts: Array, q: int) -> None:
        self.edges, self.n, self.q = edges, len(counts), q
        bits = np.cumsum(np.log2(counts))
        cut = 1 + int(np.argmin(abs(bits - bits[-1] / 2)))
        self.a, self.b = np.s_[: cut * q], np.s_[cut * q :]
        self.A, self.B = _states(counts[:cut], q), _states(counts[cut:], q)

    def cost(self, rows: int) -> float:
        """Return the nominal nanoseconds for so many distinct rows."""
        products = len(self.A) * len(self.B) * (_ENTRY_COST + _PRODUCT_COST * rows)
        return _CALL_COST + products + _VECTOR_COST * rows * (len(self.A) + len(self.B))

    def sums(self, model: Pairwise, replicates: Array, with_gradient: bool) -> Sums | None:
        """Sum a model's rows, each with so many replicates, or return None if digits are lost."""
        table, parts = np.broadcast_to(model.table, (model.rows, self.n, self.q)), []
        for first in range(0, model.rows, MOST_ROWS):
            rows = np.s_[first : first + MOST_ROWS]
            part = self._sums(model._replace(table=table[rows]), replicates[rows], with_gradient)
            if not part:
                return None
            parts.append(part)
        log_z, pairs, shares = zip(*parts, strict=True)
        if not with_gradient:
            return Sums(np.concatenate(log_z))
        return Sums(np.concatenate(log_z), np.sum(pairs, axis=0), np.concatenate(shares))

    def _sums(self, model: Pairwise, replicates: Array, with_gradient: bool) -> Sums | None:
        (A, B), (a, b), (i, j) = (self.A, self.B), (self.a, self.b), self.edges.T
        scores = np.broadcast_to(model.scores, (self.n, self.q))
        terms = scores[i, :, None] * model.match * scores[j, None, :]
        blocks = np.zeros((self.n, self.q, self.n, self.q))
        blocks[i, :, j] = model.coupling[0, :, None, None] * terms
        upper = blocks.reshape(self.n * self.q, -1)
        C = upper + upper.T

        # For the labels x, log f = t.x + x'Cx / 2. Centring x leaves M with a narrower range.
        mean = np.concatenate([A.mean(axis=0), B.mean(axis=0)])
        table = model.table.reshape(model.rows, -1)
        t, x, y = np.maximum(table, -1e200) + C @ mean, A - mean[a], B - mean[b]
        u, top_u = _scaled_exp(t[:, a] @ A.T + (x @ C[a, a] * x).sum(axis=1) / 2, axis=1)
        v, top_v = _scaled_exp(t[:, b] @ B.T + (y @ C[b, b] * y).sum(axis=1) / 2, axis=1)
        M, top = _scaled_exp(x @ C[a, b] @ y.T, axis=None)
        of_a = u * (v @ M.T)
        z = of_a.sum(axis=1, keepdims=True)
        if not z.min() > _TRUSTED:
            return None
        log_z = (np.log(z) + top_u + top_v + top)[:, 0] - mean @ C @ mean / 2
        if not with_gradient:
            return Sums(log_z)

        # The chances of each half's states in each row, and of both halves' in all the replicates.
        of_a, of_b = of_a / z, v * (u @ M) / z
        M *= (u * (replicates[:, None] / z)).T @ v
        both = A.T @ M @ B
        joint = np.block(
            [[A.T * (replicates @ of_a) @ A, both], [both.T, B.T * (replicates @ of_b) @ B]]
        ).reshape(self.n, self.q, self.n, self.q)
        shares = np.hstack([of_a @ A, of_b @ B]).reshape(-1, self.n, self.q)
        return Sums(log_z, (joint[i, :, j] * terms).sum(axis=(1, 2)), shares)


def _states(counts: Array, q: int) -> Array:
    labels = np.indices(tuple(counts)).reshape(len(counts), math.prod(counts)).T
    return np.eye(q)[labels].reshape(len(labels), -1)


def _scaled_exp(energy: Array, axis: int | None) -> tuple[Array, Array]:
    """Overwrite energies with their exp over the largest, and return that one's energy too."""
    top = energy.max(axis=axis, keepdims=True)
    energy -= top
    return np.exp(np.maximum(energy, _FLOOR, out=energy), out=energy), top
