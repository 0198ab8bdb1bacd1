"""The posterior that one step sees: a function of a flat vector, up to the normalisers."""

import math
from typing import Any, NamedTuple

import numpy as np
from pymc.pytensorf import constant_fold
from pytensor.graph import graph_inputs
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_exchange.distributions.tractable import FieldRV
from pymc_exchange.families.base import Effort, Params
from pymc_exchange.families.custom.callables import CallableFamily
from pymc_exchange.families.protocols import HasPseudoLikelihood
from pymc_exchange.families.rounding import overflows
from pymc_exchange.guards.routes import refuse_masks
from pymc_exchange.posterior.terms import (
    Point,
    Term,
    add_up,
    compile_function,
    find_terms,
    has_joint_entries,
    inputs_of,
    intractable_node,
    tractable_factors,
)


class State(NamedTuple):
    """A value of the step's variables, and all that follows from it."""

    z: np.ndarray  #: the value variables, flat
    log_prior: float  #: every tractable factor, with the transforms' Jacobians
    log_density: float  #: that plus log f(y; theta) for each term
    params: list[Params]  #: theta for each term
    data: list[Any]  #: y for each term
    natural: list[Params]  #: theta as the model's graph gave it
    normalisers: dict[int, tuple[float, Any]]  #: each log Z that has been computed


class Target:
    """The conditional posterior of some value variables, given the rest of a point."""

    def __init__(
        self,
        model: Any,
        value_vars: list[Any],
        terms: list[Term],
        point: Point,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.terms, self.vars, self.point = terms, value_vars, point
        self.names = [value.name for value in value_vars]
        #: The entries of the fields that are mostly unknown.
        self.hidden_size = sum(
            point[term.unknown.name].size
            for term in terms
            if term.unknown is not None and (term.mask is None or term.mask.mean() > 0.5)
        )
        self.is_mostly_hidden = self.hidden_size > 0
        #: The terms whose normalisers depend on the variables.
        self.normalised = [k for k, term in enumerate(terms) if term.parents() & set(value_vars)]
        self.is_exact = not any(terms[k].approximate for k in self.normalised)
        self._moves_data = [term.unknown in value_vars for term in terms]
        self._layout, end = [], 0
        for value in value_vars:
            shape = point[value.name].shape
            start, end = end, end + math.prod(shape)
            self._layout.append((value.name, slice(start, end), shape, np.dtype(value.dtype)))
        self.dimension, computed = end, find_terms(model, FieldRV)
        #: For each discrete entry of z, its possible values, or None if they may be any integers.
        self.discrete = {
            index: states
            for value, (_, where, _, dtype) in zip(value_vars, self._layout, strict=True)
            if dtype.kind != "f"
            for states in [_states_of(model, value, terms + computed)]
            for index in range(where.start, where.stop)
        }
        for term in (term for term in terms + computed if term.unknown in value_vars):
            first = self._layout[value_vars.index(term.unknown)][1].start
            for index in np.flatnonzero(term.is_outside(point)).tolist():
                self.discrete[first + index] = point[term.unknown.name].flat[[index]]
        self.continuous = np.setdiff1d(np.arange(end), list(self.discrete))
        #: For each entry of a vector of counts, all the entries, between which counts can move.
        self.partners = {
            index: row
            for value, (_, where, shape, _) in zip(value_vars, self._layout, strict=True)
            if self.discrete.get(where.start, ()) is None
            and _is_vector(model.values_to_rvs[value])
            and shape[-1] > 1
            for row in np.arange(where.start, where.stop).reshape(-1, shape[-1])
            for index in row.tolist()
        }
        parents = inputs_of(model, [param for term in terms for param in term.params])
        self.has_other_parents = not set(parents) <= set(value_vars)
        #: How many points were turned down because a parameter was infinite, or as good as.
        self.overflows = 0

        self.prior = add_up(tractable_factors(model, value_vars))
        outputs = [self.prior]
        self._param_slices = []
        for term in terms:
            self._param_slices.append(slice(len(outputs), len(outputs) + len(term.params)))
            outputs += term.params
        others = [value for value in inputs_of(model, outputs) if value not in value_vars]
        self._other_names = [value.name for value in others]
        unknowns = [term.unknown.name for term in terms if term.unknown is not None]
        self._all_names = self.names + self._other_names + unknowns
        self.inputs = value_vars + others
        self._function = compile_function(model, self.inputs, outputs, compile_kwargs)
        #: The gradient, where a step has asked for it and there is one.
        self.force: Any = None

        # An integer outside its support could break an index, so it is tested on its own first.
        unbounded = [
            model.values_to_rvs[value]
            for value, (_, where, *_) in zip(value_vars, self._layout, strict=True)
            if self.discrete.get(where.start, ()) is None
            and not any(term.unknown is value for term in terms)
        ]
        self._support = unbounded and compile_function(
            model, value_vars + others, model.logp(vars=unbounded), compile_kwargs
        )
        self.forget()

    def forget(self) -> None:
        """Read the data afresh when the next point comes."""
        self._others: list[np.ndarray] = []
        refuse_masks([param for term in self.terms for param in term.params])
        self._data: list[Any] = [None] * len(self.terms)
        self._summaries: list[Any] = [None] * len(self.terms)
        self._last: tuple[list[bytes], State] | None = None
        self._latest: State | None = None

    def condition(self, point: Point) -> State | None:
        """Take up a point, and return its state, or None if it is outside the support."""
        if self._last and self._last[0] == self._signature(point):
            return self._last[1]
        self._others = [np.array(point[name]) for name in self._other_names]
        for k, term in enumerate(self.terms):
            if self._data[k] is None or term.unknown is not None:
                self._data[k], self._summaries[k] = term.data(point), None
        return self.evaluate(self.flatten(point))

    def leave(self, point: Point, state: State) -> Point:
        """Return the point moved to this state, which is kept in case the same point comes back."""
        point = {**point, **self.values(state.z)}
        self._last = self._signature(point), state
        return point

    def _signature(self, point: Point) -> list[bytes]:
        return [np.asarray(point[name]).tobytes() for name in self._all_names]

    def evaluate(self, z: np.ndarray) -> State | None:
        """Return the state at z, or None if it is outside the support."""
        if self._latest is not None and z is self._latest.z:
            return self._latest
        values = self.arguments(z)
        if self._support and not self._support(*values) > -np.inf:
            return None
        outputs = self._function(*values)
        log_density = log_prior = float(outputs[0])
        if not math.isfinite(log_prior):
            return None
        all_params, all_data, all_natural = [], [], []
        for k, term in enumerate(self.terms):
            family, data = term.family, self._data[k]
            if self._moves_data[k]:
                try:
                    data, self._summaries[k] = term.data(self.values(z)), None
                except ValueError:
                    return None
            natural = tuple([p[()] for p in outputs[self._param_slices[k]]])
            params, _ = family.read_params(natural, family.size_of(data))
            if family.domain_problem(params):
                self.overflows += overflows(params)
                return None
            if self._summaries[k] is None:
                self._summaries[k] = family.summarise(data, params)
            log_density += family.score(self._summaries[k], params)
            all_params.append(params)
            all_data.append(data)
            all_natural.append(natural)
        if log_density == -np.inf:
            return None
        self._latest = State(z, log_prior, log_density, all_params, all_data, all_natural, {})
        return self._latest

    def probe(self, z: np.ndarray) -> State | None:
        """Evaluate a point on the way to a proposal, where an overflow cuts nothing off."""
        overflows, state = self.overflows, self.evaluate(z)
        self.overflows = overflows
        return state

    def arguments(self, z: np.ndarray) -> list[np.ndarray]:
        """Return the values of `inputs`."""
        own = [np.asarray(z[at].reshape(shape), dtype) for _, at, shape, dtype in self._layout]
        return own + self._others

    def summary(self, k: int, state: State) -> Any:
        """Return the summary of term k's data."""
        if self._moves_data[k]:
            return self.terms[k].family.summarise(state.data[k], state.params[k])
        return self._summaries[k]

    def log_normaliser(
        self, k: int, state: State, effort: Effort, with_gradient: bool = False
    ) -> tuple[float, Params]:
        """Compute term k's log Z, once for each state."""
        if k not in state.normalisers or (with_gradient and state.normalisers[k][1] is None):
            family: Any = self.terms[k].family
            params, size = state.params[k], family.size_of(state.data[k])
            state.normalisers[k] = family.log_normaliser(params, size, with_gradient)
            if k not in effort.memory.setdefault("normaliser costs", {}):
                effort.memory["normaliser costs"][k] = family.normaliser_cost(params, size)
            effort.add(0, effort.memory["normaliser costs"][k])
        return state.normalisers[k]

    def log_pseudo_posterior(self, state: State) -> float:
        """Return the log prior plus each log pseudo-likelihood, or -inf if a term has none."""
        total = state.log_prior
        for term, data, params in zip(self.terms, state.data, state.params, strict=True):
            if not isinstance(term.family, HasPseudoLikelihood):
                return -np.inf
            total += term.family.log_pseudo_likelihood(data, params)
        return total if math.isfinite(total) else -np.inf

    def integer_params(self) -> list[Any]:
        """Return the integers that move and go to a user's callables, which allow no bridge."""
        return [
            param
            for term in self.terms
            for param in (term.params if isinstance(term.family, CallableFamily) else [])
            if "float" not in param.dtype and set(self.vars) & set(graph_inputs([param]))
        ]

    def checksum(self, state: State) -> float:
        """Return what a reader of the trace can recompute, to see that a draw is this model's."""
        return sum(
            self.terms[k].checksum(self.summary(k, state), state.params[k]) for k in self.normalised
        )

    def parameter_shapes(self) -> list[list[tuple[int, ...]]]:
        outputs = self._function(*(np.array(self.point[value.name]) for value in self.inputs))
        return [[value.shape for value in outputs[at]] for at in self._param_slices]

    def flatten(self, point: Point) -> np.ndarray:
        return np.concatenate([point[name] for name in self.names], axis=None, dtype=np.float64)

    def values(self, z: np.ndarray) -> Point:
        """Split z into the value variables."""
        return {
            name: z[where].reshape(shape).astype(dtype)
            for name, where, shape, dtype in self._layout
        }

    def natural_params(self, point: Point) -> list[Params] | None:
        """Return each term's unchecked parameters, or None outside the prior's support."""
        names = self.names + self._other_names
        values = [np.array(point[name]) for name in names]
        if self._support and not self._support(*values) > -np.inf:
            return None
        outputs = self._function(*values)
        if not math.isfinite(outputs[0]):
            return None
        return [tuple(p[()] for p in outputs[at]) for at in self._param_slices]


def _is_vector(rv: Any) -> bool:
    return has_joint_entries(rv) and intractable_node(rv) is None


def _states_of(model: Any, value: Any, terms: list[Term]) -> np.ndarray | None:
    for term in terms:
        if term.unknown is value:
            return term.states
    node = model.values_to_rvs[value].owner
    op = getattr(node.op, "core_op", node.op)
    if isinstance(op, BernoulliRV):
        return np.arange(2)
    if isinstance(op, CategoricalRV):
        p = node.inputs[-1]
        length = p.shape[-1] if op is node.op else p.sizes[node.op.core_dims[0][0][0]]
        [count] = constant_fold([length], raise_not_constant=False)
        return np.arange(count.eval(mode="FAST_COMPILE") if hasattr(count, "eval") else count)
    return None
