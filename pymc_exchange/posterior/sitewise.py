"""The likelihood of an unknown field, for each label at each site."""

from collections.abc import Sequence

import numpy as np
from pymc import Model
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.tractable import FieldRV
from pymc_exchange.posterior.imputed import imputed_children
from pymc_exchange.posterior.locality import sites_of, split_sums
from pymc_exchange.posterior.terms import Term, evaluator, find_terms, tractable_factors
from pymc_exchange.types import Array, CompileOptions, Point


def unknown_fields(model: Model) -> list[Term]:
    """Return the hidden fields, and those with missing cells, whether Z is computed or not."""
    terms = find_terms(model) + find_terms(model, FieldRV)
    return [t for t in terms if t.unknown is not None and t.states is not None]


def moves_normaliser(model: Model, value: TensorVariable) -> bool:
    return any(value in term.parents() for term in find_terms(model))


class SiteLikelihood:
    """The tractable factors that involve a field's unknown sites, less the imputed ones.

    The factors of the variables in `first` come first, each in the shape of its logp.
    """

    def __init__(
        self,
        model: Model,
        term: Term,
        compile_kwargs: CompileOptions,
        first: Sequence[TensorVariable] = (),
    ) -> None:
        assert term.states is not None
        self._model, self._field, self._states = model, term.unknown, term.states
        self.imputed = imputed_children(model, self._field)
        own = model.values_to_rvs[self._field].owner.outputs  # Its prior may be tractable.
        rest = tractable_factors(model, [self._field], without=[*self.imputed, *own, *first])
        self.factors = (model.logp(vars=first, sum=False) if first else []) + split_sums(rest)
        self._function = self.factors and evaluator(model, self.factors, compile_kwargs)
        #: For each entry of each factor, its site or -1. None if an entry may involve several.
        self.sites: list[Array] | None = None

    def find_sites(self, point: Point) -> None:
        self.sites = sites_of(self._model, self._field, self.factors, point)

    def find_rows(self, point: Point, rows: Array) -> list[Array] | None:
        """Return the row of each entry of each factor, or -1, if none may involve several."""
        return sites_of(self._model, self._field, self.factors, point, rows)

    def at(self, point: Point, field: Array) -> list[Array]:
        """Evaluate the factors with this value of the field."""
        return self._function(point | {self._field.name: field}) if self._function else []

    def total(self, point: Point, field: Array) -> float:
        total = sum(float(factor.sum()) for factor in self.at(point, field))
        return -np.inf if np.isnan(total) else total

    def refuse_use_of(self, outside: Array, point: Point, field: Array) -> None:
        """Refuse a likelihood that changes with the cells outside a mask, which have no label."""
        if not outside.any():
            return
        filled = (np.where(outside, label, field) for label in self._states)
        first, *others = ([f.copy() for f in self.at(point, x)] for x in filled)
        for other in others:
            if not all(np.array_equal(a, b, True) for a, b in zip(first, other, strict=True)):
                name = self._field.name
                raise ValueError(
                    f"The likelihood uses cells of {name!r} that are outside its mask, and have no "
                    f"label. Observe only those inside, as in means[{name}[mask]] with "
                    "observed=image[mask]."
                )

    def by_label(self, point: Point) -> list[Array] | None:
        """Return each factor as (labels, entries), if each entry depends on one site."""
        if self.sites is None:
            return None
        old = point[self._field.name]
        rows = [[f.flatten() for f in self.at(point, np.full_like(old, k))] for k in self._states]
        factors = [np.array(factor) for factor in zip(*rows, strict=True)]
        # PyMC answers one invalid parameter with -inf everywhere, which hides its site.
        is_hidden = any(f.size and not (f.max(axis=1) > -np.inf).all() for f in factors)
        return None if is_hidden else factors

    def add_by_site(self, factors: list[Array], point: Point) -> Array:
        """Sum what `by_label` gives, or anything of its shapes, to (labels, sites)."""
        assert self.sites is not None
        table = np.zeros((len(self._states), point[self._field.name].size + 1))
        for sites, factor in zip(self.sites, factors, strict=True):
            for row, values in zip(table, factor, strict=True):
                row += np.bincount(sites + 1, values, len(row))
        return table[:, 1:]
