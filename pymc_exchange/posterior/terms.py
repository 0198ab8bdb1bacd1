"""Finding a model's intractable terms, and the tractable rest."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Apply, Variable, ancestors, graph_inputs
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.normaliser import LogDensity
from pymc_exchange.distributions.ops import FamilyRV, IntractableRV, natural
from pymc_exchange.errors import NormaliserError
from pymc_exchange.families.base import Family
from pymc_exchange.families.custom.callables import CallableFamily
from pymc_exchange.families.custom.simulation import GivenTransition
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.simulator import Simulator
from pymc_exchange.guards.routes import (
    as_tensor,
    before_casts,
    current_value,
    refuse_masks,
    refuse_random,
)
from pymc_exchange.types import (
    Approximate,
    Array,
    ArrayLike,
    CompileOptions,
    Data,
    Params,
    Point,
)

Outputs: TypeAlias = TensorVariable | list[TensorVariable]
#: The transitions of an approximate draw under approximate="auto", until they have been chosen.
_FIRST_GUESS = 20


@dataclass(eq=False)
class Term:
    """One factor f(x; params) / Z(params) of the posterior."""

    name: str
    family: Family
    params: list[TensorVariable]  #: tensors, in terms of the model's value variables
    observed: Data = None  #: the known part of x: a tensor, or any object in the callable form
    unknown: TensorVariable = None  #: the value variable that holds the rest
    mask: Array | None = None  #: where the rest goes, if x has both parts
    states: Array | None = None  #: the values that an unknown entry can take, if they are few
    approximate: Approximate = None
    transition: CallableFamily | None = None  #: a user's, in place of the family's
    is_in_model: bool = True  #: false in the callable form

    @property
    def whole_name(self) -> str:
        """The name that the user gave, before PyMC split off the missing cells."""
        return self.name if self.mask is None else self.name.removesuffix("_observed")

    @property
    def has_transition(self) -> bool:
        return self.transition is not None or self.family.markov_transition is not None

    def simulator(self, y: Data, effort: Effort | None = None) -> Simulator:
        """Return one chain's means of simulating data sets like y."""
        given = partial(GivenTransition, self.transition) if self.transition else None
        simulator = Simulator(self.family, self.family.size_of(y), effort, given)
        simulator.approximate = (
            _FIRST_GUESS if self.approximate == "auto" else self.approximate or 0
        )
        return simulator

    def checksum(self, summary: Data, params: Params) -> float:
        """Return log f; or, where other steps may change x, a fixed weighted sum of theta."""
        if self.unknown is None:
            return self.family.score(summary, params)
        flat = np.nan_to_num(np.concatenate(params, axis=None), posinf=0.0, neginf=0.0)
        return float(flat @ np.cos(np.arange(len(flat))))

    def theta(self, values: Iterable[ArrayLike], data: Data) -> Params:
        """Turn values of `params` into the family's form, without a look at its domain."""
        return self.family.read_params(natural(values), self.family.size_of(data))[0]

    def parents(self) -> set[TensorVariable]:
        """Return the value variables, and data, on which the parameters depend."""
        return set(graph_inputs(self.params))

    def value(self, point: Point) -> Data:
        """Return x at a point, in the variable's own coding."""
        if self.unknown is None:
            is_symbolic = isinstance(self.observed, Variable)
            return current_value(self.observed) if is_symbolic else self.observed
        if self.mask is None:
            return point[self.unknown.name]
        joined = np.empty(self.mask.shape, self.observed.dtype)
        joined[~self.mask], joined[self.mask] = self.observed, point[self.unknown.name]
        return joined

    def is_outside(self, point: Point) -> Array:
        """Say which entries of `unknown` lie outside a mask. A missing cell never does."""
        shape = point[self.unknown.name].shape
        counted = self.family.counted(shape, None) if self.mask is None else None
        return np.zeros(shape, bool) if counted is None else ~counted

    def data(self, point: Point) -> Data:
        """Return x at a point, in the family's form."""
        holder = getattr(self.observed, "name", None) if self.unknown is None else None
        held = f", held in {holder!r}," if holder not in (None, self.name) else ""
        return self.family.read_data(self.value(point), f"The data of {self.name!r}{held}")


def variables_of(model: Model) -> list[TensorVariable]:
    """Return the model's random variables, each once.

    PyMC 5's ``sample_posterior_predictive`` leaves each observed variable listed twice.
    """
    return list(dict.fromkeys(model.basic_RVs))


def find_terms(model: Model, kind: type[FamilyRV] = IntractableRV) -> list[Term]:
    """Return the terms of one kind of variable, in the order in which they were added."""
    terms = []
    for rv in variables_of(model):
        if (node := intractable_node(rv, kind)) is None:
            continue
        coding, value = node.op.coding, model.rvs_to_values[rv]
        params = list(model.replace_rvs_by_values(node.op.family_params(node.inputs)))
        refuse_random(params, f"A parameter of {rv.name!r}")
        refuse_masks(params)
        term = Term(rv.name, coding.family, params, states=coding.states)
        term.approximate = coding.approximate
        if rv.owner is not node:
            if rv is not rv.owner.outputs[0] and rv.owner.outputs[0] in model.basic_RVs:
                continue
            _join_parts(model, term, rv.owner)
        elif rv in model.free_RVs:
            term.unknown = value
        else:
            term.observed = _data_of(model, rv)
        terms.append(term)
    order = {name: k for k, name in enumerate(model.named_vars)}
    return sorted(terms, key=lambda term: order[term.name])


def _data_of(model: Model, rv: TensorVariable) -> TensorVariable:
    value = model.rvs_to_values[rv]
    refuse_random([value], f"The data of {rv.name!r}")
    return before_casts(value)


def _join_parts(model: Model, term: Term, node: Apply) -> None:
    """Put back together a variable that PyMC has split into its seen and its missing cells."""
    (seen, missing), mask = node.outputs, node.inputs[1].eval(mode="FAST_COMPILE")
    name = term.name.removesuffix("_observed").removesuffix("_unobserved")
    if seen not in model.observed_RVs or missing not in model.basic_RVs:
        raise ValueError(
            f"pm.do has replaced only some cells of {name!r}, which share one normalising "
            "constant with the rest. Fix them by pm.observe, or fill them in in the data."
        )
    known = _data_of(model, seen)
    if missing in model.free_RVs:
        term.observed = current_value(known)
        term.unknown, term.mask = model.rvs_to_values[missing], mask
    else:
        joined = pt.zeros(mask.shape)[~mask].set(known)
        term.observed = joined[mask].set(_data_of(model, missing))


def tractable_factors(
    model: Model, value_vars: list[TensorVariable], without: Sequence[TensorVariable] = ()
) -> list[TensorVariable]:
    """Return the elementwise log densities that are tractable and involve these variables."""
    rvs = [rv for rv in variables_of(model) if intractable_node(rv) is None and rv not in without]
    variables = rvs + model.potentials
    factors = [
        as_tensor(factor)
        for factor in (model.logp(vars=variables, sum=False) if variables else [])
        if not set(value_vars).isdisjoint(graph_inputs([factor]))
    ]
    refuse_log_densities(factors)
    refuse_random(factors, f"A likelihood or prior that involves {value_vars}")
    return factors


def constant_factors(model: Model) -> list[TensorVariable]:
    """Return the tractable log densities that involve no free variable."""
    rvs = [rv for rv in dict.fromkeys(model.observed_RVs) if intractable_node(rv) is None]
    factors = model.logp(vars=rvs, sum=False) if rvs else []
    return [as_tensor(factor) for factor in factors if not inputs_of(model, [factor])]


def refuse_log_densities(factors: list[TensorVariable]) -> None:
    if any(v.owner and isinstance(v.owner.op, LogDensity) for v in ancestors(factors)):
        raise NormaliserError(
            "The log density of an intractable variable is used inside a Potential or another "
            "distribution, where ExchangeStep cannot cancel its normalising constant. Add it to "
            "the model as a named variable only."
        )


def add_up(factors: list[TensorVariable]) -> TensorVariable:
    return pt.add(pt.constant(0.0, dtype="float64"), *(factor.sum() for factor in factors))


def compile_function(
    model: Model, inputs: list[TensorVariable], outputs: Outputs, compile_kwargs: CompileOptions
) -> Callable[..., Any]:
    """Compile a function of value variables that takes arrays of exactly their types."""
    function = model.compile_fn(
        outputs, inputs=inputs, point_fn=False, on_unused_input="ignore", **(compile_kwargs or {})
    )
    function.trust_input = True
    return function


def evaluator(
    model: Model, outputs: Outputs, options: CompileOptions = None
) -> Callable[[Point], Any]:
    """Compile a function of a point."""
    inputs = inputs_of(model, outputs if isinstance(outputs, list) else [outputs])
    function = compile_function(model, inputs, outputs, options)
    return lambda point: function(*(np.require(point[v.name], v.dtype, "W") for v in inputs))


def evaluate_once(model: Model, outputs: Outputs, point: Point) -> Any:
    """Evaluate tensors at a point, without the wait for a compiler."""
    return evaluator(model, outputs, {"mode": "FAST_COMPILE"})(point)


def inputs_of(model: Model, outputs: list[TensorVariable]) -> list[TensorVariable]:
    """Return the value variables that these tensors need."""
    roots = set(graph_inputs(outputs))
    return [value for value in model.value_vars if value in roots]


def has_joint_entries(rv: TensorVariable) -> bool:
    """Return whether a variable's distribution is multivariate."""
    return bool(getattr(getattr(rv.owner.op, "core_op", rv.owner.op), "ndim_supp", 0))


def intractable_node(rv: TensorVariable, kind: type[FamilyRV] = IntractableRV) -> Apply | None:
    node = rv.owner
    if isinstance(node.op, PartialObservedRV):
        node = node.inputs[0].owner
    return node if isinstance(node.op, kind) else None
