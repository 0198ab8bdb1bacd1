"""Finding a model's intractable terms, and the tractable rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable, ancestors, graph_inputs
from pytensor.scalar import Cast

from pymc_exchange.errors import NormaliserError
from pymc_exchange.families.base import Family
from pymc_exchange.model.ops import IntractableRV, LogDensity

Point = dict[str, np.ndarray]


@dataclass(eq=False)
class Term:
    """One factor f(x; params) / Z(params) of the posterior."""

    name: str
    family: Family
    params: list[Any]  #: tensors, in terms of the model's value variables
    observed: Any = None  #: the known part of x: a tensor, or any object in the callable form
    unknown: Any = None  #: the value variable that holds the rest
    mask: np.ndarray | None = None  #: where the rest goes, if x has both parts
    states: np.ndarray | None = None  #: the values that an unknown entry can take, if they are few

    def parents(self) -> set[Any]:
        """Return the value variables, and data, on which the parameters depend."""
        return set(graph_inputs(self.params))

    def value(self, point: Point) -> Any:
        """Return x at a point, in the variable's own coding."""
        if self.unknown is None:
            is_symbolic = isinstance(self.observed, Variable)
            return self.observed.eval(mode="FAST_COMPILE") if is_symbolic else self.observed
        if self.mask is None:
            return point[self.unknown.name]
        joined = np.empty(self.mask.shape, self.observed.dtype)
        joined[~self.mask], joined[self.mask] = self.observed, point[self.unknown.name]
        return joined

    def data(self, point: Point) -> Any:
        """Return x at a point, in the family's form."""
        return self.family.read_data(self.value(point))


def find_terms(model: Any) -> list[Term]:
    """Return the intractable terms, in the order in which they were added."""
    terms = []
    for rv in model.basic_RVs:
        if (node := _intractable_node(rv)) is None:
            continue
        coding, value = node.op.coding, model.rvs_to_values[rv]
        params = list(model.replace_rvs_by_values(node.inputs[3:]))
        term = Term(rv.name, coding.family, params, states=coding.states)
        if rv.owner is not node:
            if rv not in model.free_RVs:
                continue
            term.observed = model.rvs_to_values[rv.owner.outputs[0]].eval(mode="FAST_COMPILE")
            term.unknown, term.mask = value, rv.owner.inputs[1].eval(mode="FAST_COMPILE")
        elif rv in model.free_RVs:
            term.unknown = value
        else:
            # PyMC casts pm.Data to the variable's type, which would hide a fractional value.
            is_cast = value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast)
            term.observed = value.owner.inputs[0] if is_cast else value
        terms.append(term)
    order = {name: k for k, name in enumerate(model.named_vars)}
    return sorted(terms, key=lambda term: order[term.name])


def tractable_factors(model: Any, value_vars: list[Any]) -> list[Any]:
    """Return the elementwise log densities that are tractable and involve these variables."""
    variables = [rv for rv in model.basic_RVs if _intractable_node(rv) is None] + model.potentials
    factors = [
        factor
        for factor in (model.logp(vars=variables, sum=False) if variables else [])
        if not set(value_vars).isdisjoint(graph_inputs([factor]))
    ]
    if any(v.owner and isinstance(v.owner.op, LogDensity) for v in ancestors(factors)):
        raise NormaliserError(
            "The log density of an intractable variable is used inside a Potential or another "
            "distribution, where ExchangeStep cannot cancel its normalising constant. Add it to "
            "the model as a named variable only."
        )
    return factors


def add_up(factors: list[Any]) -> Any:
    return pt.add(pt.constant(0.0, dtype="float64"), *(factor.sum() for factor in factors))


def compile_function(
    model: Any, inputs: list[Any], outputs: Any, compile_kwargs: dict[str, Any] | None
) -> Any:
    """Compile a function of value variables that takes arrays of exactly their types."""
    function = model.compile_fn(
        outputs, inputs=inputs, point_fn=False, on_unused_input="ignore", **(compile_kwargs or {})
    )
    function.trust_input = True
    return function


def evaluate_once(model: Any, outputs: Any, point: Point) -> Any:
    """Evaluate tensors at a point, without the wait for a compiler."""
    options = {"inputs": model.value_vars, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    return model.compile_fn(outputs, **options)(point)


def inputs_of(model: Any, outputs: list[Any]) -> list[Any]:
    """Return the value variables that these tensors need."""
    roots = set(graph_inputs(outputs))
    return [value for value in model.value_vars if value in roots]


def _intractable_node(rv: Any) -> Any:
    node = rv.owner
    if isinstance(node.op, PartialObservedRV):
        node = node.inputs[0].owner
    return node if isinstance(node.op, IntractableRV) else None
