"""The metric from the posterior's curvature, where trials can estimate the information.

Gradients teach a metric a few directions at a time, which is slow with hundreds of parameters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from pymc_exchange.families.sampler import Trials
from pymc_exchange.families.sparse import sparse_rows
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Metric
from pymc_exchange.types import Array, Generator

#: Derivatives are differences over this share of a standard deviation.
_STEP = 0.01
#: Derivatives still hold if they predict a change to within this share of it.
_TOLERANCE = 0.01
#: The trials for each statistic: in a Newton step, and in each estimate that a metric averages.
_ROUGH, _FINE = 3, 6
#: The least eigenvalue that is believed, of a matrix whose diagonal is 1.
_FLATTEST = 1e-8


def trials_of(chain: Chain) -> dict[int, Trials]:
    """Return the trials of the terms that have them, among those whose normalisers move."""
    found = {k: chain.simulators[k].trials for k in chain.posterior.normalised}
    return {k: trials for k, trials in found.items() if trials}


def has_trials(chain: Chain, state: State) -> bool:
    """Return whether every term has trials that give its gradient and its information."""
    served = [k for k, trials in trials_of(chain).items() if trials.serves(state.params[k])]
    return served == chain.posterior.normalised


def adapt_trials(chain: Chain, state: State) -> bool:
    """Fit each term's trials to a state, and return whether all could be."""
    results = [trials.adapt(state.params[k]) for k, trials in trials_of(chain).items()]
    return all(results)


class _Derivatives(NamedTuple):
    """A row for each of some directions in the continuous entries."""

    changes: dict[int, scipy.sparse.csr_array]  #: of each term's coefficients
    prior: scipy.sparse.csr_array  #: of minus the log prior's gradient


class Curvature:
    """Estimates the posterior's precision: each term's information, and the prior's curvature.

    The model's own derivatives take an evaluation for each entry, so they are kept while they hold.
    With Normal priors on the parameters themselves, that is for good.
    """

    def __init__(self, chain: Chain, scales: Array) -> None:
        self.chain, self.scales = chain, scales
        self._kept: _Derivatives | None = None
        #: The times that they were taken. Once means that the posterior is log-concave, it seems.
        self.times = 0

    def precision(self, rng: Generator, state: State, is_for_metric: bool) -> Array | None:
        """Estimate it, for a metric or else roughly, or return None where trials cannot tell."""
        if not adapt_trials(self.chain, state):
            return None
        if not (self._kept and self._still_hold(rng, state, self._kept)):
            self._kept, self.times = self._derivatives(state), self.times + 1
        each = _FINE if is_for_metric else _ROUGH
        data = state.data if is_for_metric else [None] * len(state.data)
        parts = [
            trials.information(rng, state.params[k], self._kept.changes[k], each, data[k])
            for k, trials in trials_of(self.chain).items()
        ]
        if any(part is None for part in parts):
            return None
        prior, slope = self._kept.prior, self.chain.prior_gradient(state)
        # A Laplace prior has all its curvature at 0, and on average that is its squared slope.
        missing = np.where(prior.diagonal() > 0, 0.0, slope**2 - prior.diagonal())
        total = ((prior + prior.T) / 2 + scipy.sparse.diags_array(missing)).toarray()
        for part in parts:
            total += part
        if not np.isfinite(total).all():
            return None
        np.fill_diagonal(total, np.where(total.diagonal() > 0, total.diagonal(), self.scales**-2))
        self.scales = total.diagonal() ** -0.5
        return total

    @property
    def is_informed(self) -> Array:
        """Whether each entry moved any term's parameters, at the last estimate."""
        assert self._kept
        return np.any([np.diff(changes.indptr) for changes in self._kept.changes.values()], axis=0)

    def _derivatives(self, state: State) -> _Derivatives:
        sizes = _STEP * self.scales
        steps = scipy.sparse.diags_array(sizes, format="csr")
        changes, prior = self._differences(state, steps)
        divide = scipy.sparse.diags_array(1 / sizes, format="csr")
        return _Derivatives({k: divide @ change for k, change in changes.items()}, divide @ prior)

    def _differences(self, state: State, steps: scipy.sparse.csr_array) -> _Derivatives:
        chain, slope = self.chain, self.chain.prior_gradient(state)

        def nearby() -> Iterator[State]:
            for first, last in zip(steps.indptr[:-1], steps.indptr[1:], strict=True):
                step = np.zeros(len(slope))
                step[steps.indices[first:last]] = steps.data[first:last]
                yield chain.posterior.moved(state, step) or state

        changes = {
            k: trials.changes(state.params[k], (there.params[k] for there in nearby()))
            for k, trials in trials_of(chain).items()
        }
        return _Derivatives(changes, sparse_rows(slope - chain.prior_gradient(s) for s in nearby()))

    def _still_hold(self, rng: Generator, state: State, kept: _Derivatives) -> bool:
        """Return whether derivatives predict the differences along a random direction."""
        step = sparse_rows([_STEP * self.scales * rng.standard_normal(len(self.scales))])
        found = self._differences(state, step)
        pairs = zip(
            [*kept.changes.values(), kept.prior],
            [*found.changes.values(), found.prior],
            strict=True,
        )
        for derivatives, differences in pairs:
            if derivatives.shape[1] != differences.shape[1]:
                return False
            predicted, actual = (step @ derivatives).toarray(), differences.toarray()
            if not np.allclose(predicted, actual, _TOLERANCE, 1e-6 * np.abs(actual).max()):
                return False
        return True


def metric_of(posterior: Posterior, state: State, precision: Array) -> Metric:
    """Return the metric with this precision. Negative curvature counts as positive."""
    where, roots = posterior.layout.continuous, np.sqrt(precision.diagonal())
    scaled = precision / roots / roots[:, None]
    np.fill_diagonal(scaled, 1 + _FLATTEST)
    try:
        inverse = scipy.linalg.cholesky(scaled, check_finite=False)
        basis = scipy.linalg.lapack.dtrtri(inverse)[0]
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        stretch = np.maximum(np.abs(values), _FLATTEST) ** -0.5
        basis, inverse = (vectors * power @ vectors.T for power in (stretch, 1 / stretch))
    basis /= roots[:, None]
    inverse *= roots
    return Metric(where, state.z[where], basis, inverse)
