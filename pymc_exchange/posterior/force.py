"""The gradient of the log posterior, with that of each log Z computed or else simulated."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph import graph_inputs

from pymc_exchange.distributions.gaps import without_gaps
from pymc_exchange.families.base import Effort, Params
from pymc_exchange.families.protocols import HasGradient
from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.posterior.terms import as_tensor, compile_function


class Pull(NamedTuple):
    """The force at one state."""

    force: np.ndarray  #: on the continuous entries of z
    slopes: dict[int, Params]  #: the gradient of each term's log Z, by its parameters


class Force:
    """Pulls derivatives by the terms' parameters back to the value variables."""

    def __init__(self, function: Any, entries: list[tuple[int, int]]) -> None:
        self._function, self._entries = function, entries

    def at(
        self,
        rng: Generator,
        target: Target,
        state: State,
        computed: frozenset[int],
        sweeps: int,
        effort: Effort,
    ) -> Pull:
        """The gradient of a log likelihood is that of log f at the data, less its mean.

        Unless it is `computed`, the mean comes from a run that starts at the data. So it depends
        on the state and on fresh random numbers alone, which is what keeps a leapfrog path valid.
        """
        slopes, own = {}, {}
        for k in target.normalised:
            family: Any = target.terms[k].family
            data, params = state.data[k], state.params[k]
            if k in computed:
                slopes[k] = target.log_normaliser(k, state, effort, with_gradient=True)[1]
            else:
                cost = effort.cost
                slopes[k] = family.mean_gradient(rng, data, params, sweeps, effort)
                effort.bridge_cost += effort.cost - cost
            own[k] = family.gradient(target.summary(k, state), params)
        return Pull(self.back(target, state, lambda k, j: own[k][j] - slopes[k][j]), slopes)

    def back(self, target: Target, state: State, weight: Any) -> np.ndarray:
        """Differentiate the log prior, plus ``weight(k, j)`` times term k's parameter j."""
        weights = []
        for k, j in self._entries:
            family: Any = target.terms[k].family
            shape = np.shape(state.natural[k][j])
            weights.append(family.as_given(weight(k, j), j, shape, family.size_of(state.data[k])))
        return np.array(self._function(*target.arguments(state.z), *weights), np.float64)


def compile_force(
    model: Any, target: Target, compile_kwargs: dict[str, Any] | None
) -> Force | None:
    """Return None if the families or the model's own graph have no gradient."""
    continuous = [value for value in target.vars if value.dtype.startswith("float")]
    terms = {k: target.terms[k] for k in target.normalised}
    if not all(isinstance(term.family, HasGradient) for term in terms.values()):
        return None
    if any(term.unknown in continuous for term in target.terms):
        return None
    entries = [
        (k, j)
        for k, term in terms.items()
        for j, param in enumerate(term.params)
        if param.dtype.startswith("float") and set(continuous) & set(graph_inputs([param]))
    ]
    shapes = target.parameter_shapes()
    params = [
        without_gaps(terms[k].params[j], terms[k].family.study_area(shapes[k][j], j))
        for k, j in entries
    ]
    weights = [param.type.clone(dtype="float64")() for param in params]
    total = rewrite_pregrad(target.prior) + sum(
        pt.sum(w * p) for w, p in zip(weights, params, strict=True)
    )
    try:
        gradients = pt.grad(total, continuous, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None
    flat = pt.concatenate([as_tensor(gradient).ravel() for gradient in gradients])
    return Force(compile_function(model, target.inputs + weights, flat, compile_kwargs), entries)
