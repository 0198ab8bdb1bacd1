"""The gradient of the log posterior, with that of each log Z computed or else simulated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph import graph_inputs

from pymc_exchange.distributions.gaps import without_gaps
from pymc_exchange.families.base import Effort
from pymc_exchange.guards.routes import as_tensor
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.terms import compile_function
from pymc_exchange.types import Array, CompileOptions, Generator, Params, Point


class Slopes(NamedTuple):
    """The derivatives at one state."""

    state: State  #: with each log Z that was computed for them
    force: Array  #: of the log posterior, by the continuous entries of z
    of_log_z: dict[int, Params]  #: by each term's parameters


@dataclass(frozen=True, eq=False)
class Force:
    """Carries derivatives by the terms' parameters back to the value variables."""

    posterior: Posterior
    function: Callable[..., Array]
    #: The parameters that move, each as its term and its place there.
    entries: list[tuple[int, int]]

    def at(
        self, rng: Generator, state: State, computed: frozenset[int], sweeps: int, effort: Effort
    ) -> Slopes:
        """The gradient of a log likelihood is that of log f at the data, less its mean.

        Unless it is `computed`, the mean is simulated. That depends on the state and on fresh
        random numbers alone, which is what keeps a leapfrog path valid.
        """
        state = self.posterior.with_log_z(state, computed, effort, with_gradient=True)
        means, own = {}, {}
        for k in self.posterior.normalised:
            exact = state.log_z[k].gradient if k in computed else None
            means[k] = exact or self.simulate(rng, state, k, sweeps, effort)
            own[k] = self.posterior.terms[k].family.gradient(state.summary(k), state.params[k])
        return Slopes(state, self.back(state, lambda k, j: own[k][j] - means[k][j]), means)

    def simulate(self, rng: Generator, state: State, k: int, sweeps: int, effort: Effort) -> Params:
        """Estimate the gradient of term k's log Z: by its controls, or by a run from the data."""
        family, y, params = self.posterior.terms[k].family, state.data[k], state.params[k]
        if fitted := effort.controls.get(k):
            mean = family.controlled_gradient(
                rng, params, family.size_of(y), sweeps, fitted, effort
            )
            if mean is not None:
                return mean
        cost, mean = effort.cost, family.mean_gradient(rng, y, params, sweeps, effort)
        effort.bridge_cost += effort.cost - cost
        return mean

    def of_prior(self, state: State) -> Array:
        return self.back(state, lambda k, j: np.zeros_like(state.params[k][j]))

    def back(self, state: State, weight: Callable[[int, int], Array]) -> Array:
        """Differentiate the log prior, plus ``weight(k, j)`` times term k's parameter j."""
        weights = []
        for k, j in self.entries:
            family, shape = self.posterior.terms[k].family, np.shape(state.natural[k][j])
            weights.append(family.as_given(weight(k, j), j, shape, family.size_of(state.data[k])))
        arguments = self.posterior.arguments(state.z, state.given.others)
        return np.array(self.function(*arguments, *weights), np.float64)


def compile_force(
    model: Model, posterior: Posterior, point: Point, options: CompileOptions = None
) -> Force | None:
    """Return None if the families or the model's own graph have no gradient."""
    continuous = [value for value in posterior.vars if value.dtype.startswith("float")]
    terms = {k: posterior.terms[k] for k in posterior.normalised}
    if not all(term.family.has_gradient for term in terms.values()):
        return None
    if any(term.unknown in continuous for term in posterior.terms):
        return None
    entries = [
        (k, j)
        for k, term in terms.items()
        for j, param in enumerate(term.params)
        if param.dtype.startswith("float") and set(continuous) & set(graph_inputs([param]))
    ]
    outputs = iter(
        posterior.function(*(np.array(point[v.name]) for v in posterior.vars + posterior.others))[
            1:
        ]
    )
    shapes = [[next(outputs).shape for _ in term.params] for term in posterior.terms]
    params = [
        without_gaps(terms[k].params[j], terms[k].family.study_area(shapes[k][j], j))
        for k, j in entries
    ]
    weights = [param.type.clone(dtype="float64")() for param in params]
    total = rewrite_pregrad(posterior.prior) + sum(
        pt.sum(w * p) for w, p in zip(weights, params, strict=True)
    )
    try:
        gradients = pt.grad(total, continuous, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None
    flat = pt.concatenate([as_tensor(gradient).ravel() for gradient in gradients])
    inputs = posterior.vars + posterior.others + weights
    return Force(posterior, compile_function(model, inputs, flat, options), entries)
