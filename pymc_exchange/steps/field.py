"""Updating hidden fields and missing cells."""

from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
import pymc as pm
from pymc import Model
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_exchange.contract.arguments import Variables, read_vars
from pymc_exchange.contract.first_point import bad_covariate, bad_parameter
from pymc_exchange.contract.step import Step
from pymc_exchange.distributions.ops import FamilyRV
from pymc_exchange.errors import interruptible, warn
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.guards.callers import Run, current_model, optional
from pymc_exchange.guards.impossible import warn_of_impossible_label
from pymc_exchange.guards.storage import check_room
from pymc_exchange.posterior.imputed import Imputer
from pymc_exchange.posterior.sitewise import SiteLikelihood, moves_normaliser, unknown_fields
from pymc_exchange.posterior.terms import Term, evaluator, intractable_node
from pymc_exchange.types import Array, CompileOptions, Params, Point


@dataclass_state
class FieldStepState(StepMethodState):
    has_started: bool  #: The field itself is in PyMC's point.


class FieldStep(Step):
    """Gibbs sweeps for an unobserved `Ising`, `Potts` or `OrdinalMRF` field, or its missing cells.

    Plain ``pm.sample()`` chooses this step. Where each observation depends on one site, an update
    evaluates the likelihood once for each label and then sweeps in compiled code. Where each
    depends on one row, it is evaluated once for a site of every row. Any other likelihood is
    evaluated anew for each site that would change, which is slower and as exact.
    Missing observations are left out of the update, and then drawn given the new labels.

    Parameters
    ----------
    vars : list of variables
        The fields.
    model, rng, initial_point, compile_kwargs, blocked : optional
        As for any PyMC step.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     x = px.Ising("x", 0.3, graph=px.lattice(4))
    ...     y = pm.Normal("y", x, 1, observed=[1.2, 0.4, -0.1, -1.5])
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False, step=px.FieldStep([x]))
    >>> idata["posterior"]["x"].shape
    (1, 200, 4)
    """

    name = "field"
    default_blocked, _state_class = False, FieldStepState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"field_changed": (np.float64, [])}

    def __init__(
        self,
        vars: Variables,
        *,
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: CompileOptions = None,
        blocked: bool = False,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars, self.blocked = read_vars(model, vars), blocked
        term = _field_term(model, self.vars[0])
        if term is None or len(self.vars) > 1:
            raise ValueError(
                f"FieldStep cannot update {[value.name for value in self.vars]}. It takes one "
                "unobserved field at a time, on which no normaliser depends. Leave "
                "the choice of steps to pm.sample()."
            )
        assert term.states is not None
        self._term, self._family, self._states = term, cast(PairwiseField, term.family), term.states
        self._likelihood = SiteLikelihood(model, term, compile_kwargs)
        imputed = self._likelihood.imputed
        self._imputer = Imputer(model, imputed, compile_kwargs) if imputed else None
        self.moved_vars = self.vars + [model.rvs_to_values[rv] for rv in imputed]
        self._params = evaluator(model, term.params, compile_kwargs)
        self.set_rng(rng)

    def start_chain(self, draws: int | None) -> None:
        self.has_started = False

    def check_start(self, point: Point) -> None:
        name, outside = self.vars[0].name, self._term.is_outside(point)
        if not np.isin(point[name][~outside], self._states).all():
            raise ValueError(
                f"The starting value of {name!r} holds {np.unique(point[name][~outside])}. Give "
                f"initvals that hold only {self._states}."
            )
        start = np.where(outside, self._family.outside, point[name])
        self._likelihood.refuse_use_of(outside, point, start)
        pairs = zip(self._likelihood.factors, self._likelihood.at(point, start), strict=True)
        tensors = [tensor for tensor, value in pairs if np.isnan(value).any()]
        if problem := bad_parameter(self._term, self._params(point)) or bad_covariate(tensors):
            raise ValueError(f"{self._term.name!r} cannot be sampled. {problem}")

    @interruptible
    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Update every unknown site."""
        name, family, mask = self.vars[0].name, self._family, self._term.mask
        old = point[name]
        if not self.has_started:
            self._start(point)
        value = self._term.value(point)
        x = family.decode(value).reshape(family.split_shape(value.shape, name) + family.graph.shape)
        params, _ = family.in_domain(tuple(self._params(point)), family.size_of(x))
        unknown = slice(None) if mask is None else np.flatnonzero(mask)

        table = self._tabulate(point)
        if table is None:
            update = self._update_row_by_row if self._rows else self._update_site_by_site
            new = update(point, x, params, np.arange(x.size)[unknown])
        else:
            labels = family.resample(self.rng, x, params, table, unknown).ravel()[unknown]
            new = labels.astype(old.dtype).reshape(old.shape)
            new[new == family.states[0]] = self._states[0]  # A spin of -1 may be coded as 0.
        moved = {**point, name: new}
        if self._imputer is not None:
            moved = self._imputer.redraw(self.rng, moved) or point
        changed = np.count_nonzero((moved[name] != old).ravel()[self._inside])
        return moved, [{"field_changed": changed / len(self._inside)}]

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool = False) -> Competence:
        """Claim unobserved fields and missing cells."""
        if intractable_node(var, FamilyRV) is None:
            return Competence.INCOMPATIBLE
        model = current_model()
        if model and var in model.free_RVs and _field_term(model, model.rvs_to_values[var]):
            return Competence.IDEAL
        return Competence.INCOMPATIBLE

    def _look_over(self, run: Run) -> None:
        super()._look_over(run)
        is_hidden = self._term.mask is None
        with optional("the check that a field's draws fit in memory"):
            check_room(run.traces, self._term.whole_name, is_hidden)
        if is_hidden:
            with optional("the check for labels that the likelihood rules out"):
                self._warn_of_slips(run.initial_points[0])

    def _warn_of_slips(self, point: Point) -> None:
        likelihood, name = self._likelihood, self._term.name
        start, sites = point[self.vars[0].name], np.flatnonzero(~self._term.is_outside(point))
        if likelihood.imputed and not any(factor.size for factor in likelihood.at(point, start)):
            warn(
                f"Every observation of {name!r} is missing, so it will follow its prior. If it has "
                "a mask, that must be True inside the study area."
            )
        likelihood.find_sites(point)
        if likelihood.sites:
            sites = np.intersect1d(sites, np.concatenate(likelihood.sites))
        warn_of_impossible_label(name, self._states, start, sites, partial(likelihood.total, point))

    def _start(self, point: Point) -> None:
        self.check_start(point)
        self._likelihood.find_sites(point)
        self._inside = np.flatnonzero(~self._term.is_outside(point))
        self._rows = None
        if self._likelihood.sites is None and self._term.mask is not None:
            rows = np.flatnonzero(self._term.mask) // self._family.graph.n
            if rows[0] != rows[-1]:
                self._rows = self._likelihood.find_rows(point, rows)
        self.has_started = True

    def _tabulate(self, point: Point) -> Array | None:
        """Return the log likelihood of each label at each unknown site, if it factorises."""
        if (factors := self._likelihood.by_label(point)) is None:
            return None
        table = self._likelihood.add_by_site(factors, point)
        if not np.isfinite(table.max(axis=0)).all():
            raise ValueError(
                f"The data is impossible for every label at some site of {self.vars[0].name!r}. "
                "Check the likelihood, and the other variables' initvals."
            )
        return table

    def _update_row_by_row(self, point: Point, x: Array, params: Params, positions: Array) -> Array:
        """Propose one missing cell of every row from the prior, and test each by its likelihood."""
        family, field = self._family, point[self.vars[0].name].copy()
        rows = positions // family.graph.n
        turns = np.arange(len(rows)) - np.searchsorted(rows, rows)

        def by_row(field: Array) -> Array:
            pairs = zip(self._rows or (), self._likelihood.at(point, field), strict=True)
            sums = [np.bincount(at + 1, factor.ravel(), rows[-1] + 2) for at, factor in pairs]
            return np.sum(sums, axis=0)[1:]

        likelihood = by_row(field)
        for turn in range(turns.max() + 1):
            cells, proposed = np.flatnonzero(turns == turn), field.copy()
            at, own, flat = positions[cells], rows[cells], np.zeros((len(self._states), len(cells)))
            drawn = family.resample(self.rng, x, params, flat, at).ravel()[at]
            proposed[cells] = self._states[family.places(drawn)]
            new = by_row(proposed)
            is_kept = new[own] > likelihood[own] - self.rng.standard_exponential(len(own))
            x.flat[at[is_kept]], field[cells[is_kept]] = drawn[is_kept], proposed[cells[is_kept]]
            likelihood[own[is_kept]] = new[own[is_kept]]
        self._refuse_impossible(likelihood.sum())
        return field

    def _update_site_by_site(
        self, point: Point, x: Array, params: Params, positions: Array
    ) -> Array:
        """Make a Metropolis move at each site, testing the prior and then the likelihood."""
        family, field = self._family, point[self.vars[0].name].copy()
        field[self._term.is_outside(point)] = family.outside
        flat_x, flat_field = x.reshape(-1), field.reshape(-1)

        prior, likelihood = family.log_f(x, params), self._likelihood.total(point, field)
        labels = family.places(family.any_field(self.rng, family.size_of(x)).ravel()[positions])
        margins = -self.rng.standard_exponential((field.size, 2))
        for i in self.rng.permutation(self._inside):
            before = flat_x[positions[i]], flat_field[i]
            flat_x[positions[i]], flat_field[i] = family.states[labels[i]], self._states[labels[i]]
            if (
                flat_field[i] != before[1]
                and (new_prior := family.log_f(x, params)) > prior + margins[i, 0]
            ):
                new_likelihood = self._likelihood.total(point, field)
                if new_likelihood >= likelihood + margins[i, 1]:
                    prior, likelihood = new_prior, new_likelihood
                    continue
            flat_x[positions[i]], flat_field[i] = before
        self._refuse_impossible(likelihood)
        return field

    def _refuse_impossible(self, likelihood: float) -> None:
        if not likelihood > -np.inf:
            raise ValueError(
                f"The data is impossible at the starting value of {self.vars[0].name!r}. Give "
                "initvals at which it is possible."
            )


def _field_term(model: Model, value: TensorVariable) -> Term | None:
    if moves_normaliser(model, value):
        return None
    return next((term for term in unknown_fields(model) if term.unknown is value), None)
