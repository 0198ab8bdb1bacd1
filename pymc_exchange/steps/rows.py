"""Updating the missing observations of a user's own distribution."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc import Model
from pymc.step_methods.compound import Competence
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_exchange.contract.arguments import Variables, read_vars
from pymc_exchange.contract.step import Step
from pymc_exchange.distributions.ops import natural
from pymc_exchange.errors import interruptible
from pymc_exchange.guards.callers import current_model
from pymc_exchange.posterior.sitewise import moves_normaliser
from pymc_exchange.posterior.terms import (
    Term,
    add_up,
    evaluator,
    find_terms,
    intractable_node,
    tractable_factors,
)
from pymc_exchange.types import CompileOptions, Point


class RowStep(Step):
    """Draws missing observations afresh, which any likelihood that uses them may then refuse.

    An approximate term makes transitions instead, which is as exact here.
    """

    name, default_blocked = "rows", False
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"rows_accepted": (bool, [])}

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
        [self._term] = _terms_of(model, self.vars[0])
        self._params = evaluator(model, self._term.params, compile_kwargs)
        self._rest = evaluator(model, add_up(tractable_factors(model, self.vars)), compile_kwargs)
        self.set_rng(rng)

    @interruptible
    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        term, name, family = self._term, self.vars[0].name, self._term.family
        assert family.signature and term.mask is not None
        x, old = term.data(point), point[name]
        size = family.size_of(x)
        rows = np.flatnonzero(term.mask.reshape(*size, -1)[..., 0])
        params = family.signature.take(natural(self._params(point)), size, rows)
        missing = old.reshape(-1, *x.shape[len(size) :])
        new = np.ravel(term.simulator(missing).draw(self.rng, params, missing))
        stored = new.astype(old.dtype)
        if not np.array_equal(stored, new) and old.dtype.kind != "f":
            raise ValueError(
                f"{name!r} holds {old.dtype}, but a draw has fractions. Give dtype='float64'."
            )
        moved = point | {name: stored}
        is_accepted = -self.rng.exponential() < float(self._rest(moved)) - float(self._rest(point))
        return moved if is_accepted else point, [{"rows_accepted": is_accepted}]

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool = False) -> Competence:
        if intractable_node(var) is None:
            return Competence.INCOMPATIBLE
        model = current_model()
        is_ours = model and var in model.free_RVs and _terms_of(model, model.rvs_to_values[var])
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE


def _terms_of(model: Model, value: TensorVariable) -> list[Term]:
    terms = [t for t in find_terms(model) if t.unknown is value and t.mask is not None]
    terms = [term for term in terms if term.family.signature]
    if terms and moves_normaliser(model, value):
        raise ValueError(
            f"Another normaliser depends on the missing observations {value.name!r}, and no step "
            "can move those. Leave these observations out of both variables."
        )
    return terms
