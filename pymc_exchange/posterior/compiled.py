"""The posterior that one step sees: a function of a flat vector, up to the normalisers.

It is compiled once and never changes. What is computed at a point travels in that point's `State`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from pymc import Model
from pytensor.graph import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_exchange.families.rounding import overflows
from pymc_exchange.guards.routes import refuse_masks
from pymc_exchange.posterior.layout import Layout, lay_out
from pymc_exchange.posterior.terms import (
    Term,
    add_up,
    compile_function,
    inputs_of,
    tractable_factors,
)
from pymc_exchange.types import Array, CompileOptions, Data, Params, Point

_WITHOUT_AXES = itemgetter(())


class Given(NamedTuple):
    """What the step's variables are conditioned on."""

    others: tuple[Array, ...]  #: the other value variables that matter
    data: tuple[Data, ...]  #: y for each term
    summaries: tuple[Data, ...] | None  #: what log f needs of those, once that has been computed


class LogZ(NamedTuple):
    value: float
    gradient: Params | None  #: if it was computed


class State(NamedTuple):
    """A value of the step's variables, and all that has been computed there."""

    z: Array  #: the value variables, flat
    log_prior: float  #: every tractable factor, with the transforms' Jacobians
    log_density: float  #: that plus log f(y; theta) for each term
    params: list[Params]  #: theta for each term
    natural: list[Params]  #: the same as the model's graph gave it
    given: Given
    log_z: dict[int, LogZ]  #: of the terms for which it was asked
    key: list[bytes] | None = None  #: all that it depends on, as the step last left it

    @property
    def data(self) -> tuple[Data, ...]:
        return self.given.data

    def summary(self, k: int) -> Data:
        assert self.given.summaries is not None
        return self.given.summaries[k]


@dataclass(frozen=True, eq=False)
class Posterior:
    """The conditional posterior of some value variables, given the rest of a point."""

    terms: list[Term]
    #: Those whose normalisers depend on the variables, and those whose data does.
    normalised: list[int]
    moving: list[int]
    vars: list[TensorVariable]
    others: list[TensorVariable]
    #: The names of all the value variables that matter.
    watched: list[str]
    layout: Layout
    #: The entries of the fields that are mostly unknown.
    hidden_size: int
    #: The log prior, as a tensor; and compiled, followed by each term's parameters.
    prior: TensorVariable
    function: Callable[..., list[Array]]
    #: The log prior of the integers alone, since one outside its support could break an index.
    support: Callable[..., Array] | None

    @cached_property
    def is_exact(self) -> bool:
        return not any(self.terms[k].approximate for k in self.normalised)

    @cached_property
    def has_all_data(self) -> bool:
        return all(term.unknown is None for term in self.terms)

    def condition(self, point: Point, last: State | None = None) -> State | None:
        """Return a point's state, or None outside the support. `last` is the chain's own."""
        if last is None:
            refuse_masks([param for term in self.terms for param in term.params])
        elif last.key == [point[name].tobytes() for name in self.watched]:
            return last
        data = tuple(
            term.data(point) if last is None or term.unknown is not None else last.data[k]
            for k, term in enumerate(self.terms)
        )
        others = tuple(np.array(point[value.name]) for value in self.others)
        return self.evaluate(self.layout.flatten(point), Given(others, data, None))

    def leave(self, point: Point, state: State) -> tuple[Point, State]:
        """Put a state in a point, and mark it so that `condition` can tell if anything moves."""
        point = point | self.layout.split(state.z)
        return point, State(*state[:-1], [point[name].tobytes() for name in self.watched])

    def evaluate(self, z: Array, given: Given) -> State | None:
        """Return the state at z, or None if it is outside the support."""
        if (found := self.prior_and_params(z, given.others)) is None:
            return None
        if self.moving:
            point, data = self.layout.split(z), list(given.data)
            try:
                for k in self.moving:
                    data[k] = self.terms[k].data(point)
            except ValueError:
                return None
            given = given._replace(data=tuple(data), summaries=None)
        (log_prior, naturals), all_params, summaries = found, [], []
        log_density = log_prior
        for k, term in enumerate(self.terms):
            family, y = term.family, given.data[k]
            params = family.read_params(naturals[k], family.size_of(y))[0]
            all_params.append(params)
            if family.domain_problem(params):
                return None
            summaries.append(given.summaries[k] if given.summaries else family.summarise(y, params))
            log_density += family.score(summaries[k], params)
        if log_density == -np.inf:
            return None
        given = given if given.summaries else given._replace(summaries=tuple(summaries))
        return State(z, log_prior, log_density, all_params, naturals, given, {})

    def prior_and_params(
        self, z: Array, others: Iterable[Array]
    ) -> tuple[float, list[Params]] | None:
        """Return the log prior and each term's unchecked parameters, if the first is finite."""
        values = self.arguments(z, others)
        if self.support and not self.support(*values) > -np.inf:
            return None
        first, *outputs = self.function(*values)
        log_prior = float(first)
        if not math.isfinite(log_prior):
            return None
        scalars, naturals = map(_WITHOUT_AXES, outputs), []
        for term in self.terms:
            naturals.append(tuple(islice(scalars, len(term.params))))
        return log_prior, naturals

    def natural_params(self, point: Point) -> list[Params] | None:
        """Return the unchecked parameters at a point, or None outside the prior's support."""
        others = (np.array(point[value.name]) for value in self.others)
        found = self.prior_and_params(self.layout.flatten(point), others)
        return found and found[1]

    def arguments(self, z: Array, others: Iterable[Array]) -> list[Array]:
        """Return the values of `vars` and `others`."""
        values = []
        for _, at, shape, dtype in self.layout.parts:
            values.append(np.asarray(z[at].reshape(shape) if shape else z[at.start], dtype))
        return [*values, *others]

    def moved(self, state: State, step: Array) -> State | None:
        """Return the state after a step in the continuous entries, if it is in the support."""
        z = state.z.copy()
        z[self.layout.continuous] += step
        return self.evaluate(z, state.given)

    def overflows_at(self, z: Array, given: Given) -> bool:
        """Return whether a parameter is infinite there, or as good as."""
        found = self.prior_and_params(z, given.others)
        return found is not None and any(map(overflows, found[1]))

    def log_pseudo_posterior(self, state: State) -> float | None:
        """Return the log prior plus each log pseudo-likelihood, if every term has one."""
        total = state.log_prior
        for term, data, params in zip(self.terms, state.data, state.params, strict=True):
            if term.family.log_pseudo_likelihood is None:
                return None
            total += term.family.log_pseudo_likelihood(data, params)
        return total if math.isfinite(total) else None

    def checksum(self, state: State) -> float:
        """Return what a reader of the trace can recompute, to see that a draw is this model's."""
        if self.has_all_data:  # Then it is the sum of log f, which is at hand.
            return state.log_density - state.log_prior
        return sum(
            self.terms[k].checksum(state.summary(k), state.params[k]) for k in self.normalised
        )

    def integer_params(self) -> list[TensorVariable]:
        """Return the integers that move and go to a user's callables, which allow no bridge."""
        return [
            param
            for term in self.terms
            for param in (term.params if term.family.user_functions else [])
            if "float" not in param.dtype and set(self.vars) & set(graph_inputs([param]))
        ]


def compile_posterior(
    model: Model,
    value_vars: list[TensorVariable],
    terms: list[Term],
    point: Point,
    options: CompileOptions = None,
) -> Posterior:
    layout, prior = lay_out(model, value_vars, point), add_up(tractable_factors(model, value_vars))
    outputs = [prior, *(param for term in terms for param in term.params)]
    others = [value for value in inputs_of(model, outputs) if value not in value_vars]
    unbounded = [
        model.values_to_rvs[value]
        for value, (_, at, *_) in zip(value_vars, layout.parts, strict=True)
        if layout.discrete.get(at.start, ()) is None
        and not any(term.unknown is value for term in terms)
    ]
    inputs = value_vars + others
    return Posterior(
        terms=terms,
        normalised=[k for k, term in enumerate(terms) if term.parents() & set(value_vars)],
        moving=[k for k, term in enumerate(terms) if term.unknown in value_vars],
        vars=value_vars,
        others=others,
        watched=[v.name for v in inputs + [t.unknown for t in terms] if v is not None],
        layout=layout,
        hidden_size=sum(
            point[term.unknown.name].size
            for term in terms
            if term.unknown is not None and (term.mask is None or term.mask.mean() > 0.5)
        ),
        prior=prior,
        function=compile_function(model, inputs, outputs, options),
        support=compile_function(model, inputs, model.logp(unbounded), options)
        if unbounded
        else None,
    )
