"""The compiled part of the log posterior's gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph import graph_inputs

from pymc_exchange.distributions.gaps import without_gaps
from pymc_exchange.guards.routes import as_tensor
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.terms import compile_function
from pymc_exchange.types import Array, CompileOptions, Point


@dataclass(frozen=True, eq=False)
class Gradient:
    """Carries derivatives by the terms' parameters back to the value variables."""

    posterior: Posterior
    function: Callable[..., Array]
    #: The parameters that move, each as its term and its place there.
    entries: list[tuple[int, int]]

    def back(self, state: State, weight: Callable[[int, int], Array]) -> Array:
        """Differentiate the log prior, plus ``weight(k, j)`` times term k's parameter j."""
        weights = []
        for k, j in self.entries:
            family, shape = self.posterior.terms[k].family, np.shape(state.natural[k][j])
            weights.append(family.as_given(weight(k, j), j, shape, family.size_of(state.data[k])))
        arguments = self.posterior.arguments(state.z, state.given.others)
        return np.array(self.function(*arguments, *weights), np.float64)


def compile_gradient(
    model: Model, posterior: Posterior, point: Point, options: CompileOptions = None
) -> Gradient | None:
    """Return None if the families or the model's own graph have no gradient."""
    continuous = [value for value in posterior.vars if value.dtype.startswith("float")]
    terms = {k: posterior.terms[k] for k in posterior.normalised}
    if not all(term.family.gradient for term in terms.values()):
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
    return Gradient(posterior, compile_function(model, inputs, flat, options), entries)
