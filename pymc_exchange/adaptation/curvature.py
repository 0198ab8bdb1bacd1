"""The posterior's shape from its curvature, where the families can estimate their information.

Forces teach a shape a few directions at a time, which is slow with hundreds of parameters.
"""

from collections.abc import Iterator

import numpy as np

from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.force import Force
from pymc_exchange.proposals.base import Shape
from pymc_exchange.types import Array, Generator

#: Derivatives are differences over this share of a standard deviation.
_STEP = 0.01
#: The draws for each statistic: on the way to the posterior, and at last.
_ROUGH, _FINE = 6, 30
#: The ratio of log pseudo-likelihoods that is clearly worse.
_WILD = 1.1
#: The least eigenvalue that is believed, of a matrix whose diagonal is 1.
_FLATTEST = 1e-8


def has_controls(posterior: Posterior, state: State) -> bool:
    families = ((k, posterior.terms[k].family) for k in posterior.normalised)
    return all(f.has_controls(state.params[k], f.size_of(state.data[k])) for k, f in families)


def is_wild(posterior: Posterior, state: State) -> bool:
    """Return whether the parameters predict some term's data clearly worse than zeros do."""
    for k in posterior.normalised:
        family, params = posterior.terms[k].family, state.params[k]
        own, blank = (
            family.log_pseudo_likelihood(state.data[k], theta) or 0.0
            for theta in (params, tuple(0.0 * value for value in params))
        )
        if not own > _WILD * blank:
            return True
    return False


def halved(posterior: Posterior, state: State) -> State | None:
    """Return the state halfway to the origin, if the pseudo-posterior prefers it."""
    z = state.z.copy()
    z[posterior.layout.continuous] /= 2
    if (there := posterior.evaluate(z, state.given)) is None:
        return None
    after, before = (posterior.log_pseudo_posterior(s) or -np.inf for s in (there, state))
    return there if after > before + 1 else None


def shape_by_curvature(
    rng: Generator, force: Force, state: State, scales: Array, is_last: bool, effort: Effort
) -> Shape | None:
    """Return the shape near a state, and leave the controls for its forces in `effort`."""
    posterior, where, steps = force.posterior, force.posterior.layout.continuous, _STEP * scales

    def nearby() -> Iterator[State]:
        for index, step in zip(where, steps, strict=True):
            z = state.z.copy()
            z[index] += step
            yield posterior.evaluate(z, state.given) or state

    precision, each = np.zeros(()), _FINE if is_last else _ROUGH
    for k in posterior.normalised:
        family, params = posterior.terms[k].family, (there.params[k] for there in nearby())
        found = family.information(
            rng, state.params[k], family.size_of(state.data[k]), params, each
        )
        if found is None:
            return None
        precision = precision + found.covariance / np.outer(steps, steps)
        effort.controls[k] = found.controls if found.is_sound or not is_last else {}

    slope = force.of_prior(state)
    prior = np.array([slope - force.of_prior(there) for there in nearby()]) / steps[:, None]
    # A Laplace prior has all its curvature at 0, and on average that is its squared slope.
    prior[np.diag_indices(len(where))] = np.where(prior.diagonal() > 0, prior.diagonal(), slope**2)
    precision = precision + (prior + prior.T) / 2
    if not np.isfinite(precision).all():
        return None
    roots = np.where(precision.diagonal() > 0, np.sqrt(precision.diagonal()), 1 / scales)
    np.fill_diagonal(precision, roots**2)
    values, vectors = np.linalg.eigh(precision / np.outer(roots, roots))
    stretch = np.maximum(np.abs(values), _FLATTEST) ** -0.5
    basis, inverse = (vectors * power @ vectors.T for power in (stretch, 1 / stretch))
    return Shape(where, state.z[where], basis / roots[:, None], inverse * roots)
