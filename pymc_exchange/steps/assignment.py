"""Teaching plain ``pm.sample()`` about models with intractable terms.

Every step here declares itself incompatible with all other models, so nothing changes for them.
"""

from typing import Any

import pymc as pm
from pymc.step_methods.compound import Competence

from pymc_exchange.model.compat import model_being_assigned
from pymc_exchange.model.terms import has_terms, tractable_variables
from pymc_exchange.steps.exchange import ExchangeStep
from pymc_exchange.steps.field import FieldStep


class _BesideIntractableTerms:
    """Lets a Gibbs step of PyMC's, which evaluates the whole model, skip the intractable terms.

    It only gets variables that those terms do not involve, as the steps listed before it claim the
    others.
    """

    def __init__(self, vars: Any, *, model: Any = None, **options: Any) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model=model, **options)  # type: ignore[call-arg]
        compile_kwargs = options.get("compile_kwargs") or {}
        self.fs = [model.compile_logp(vars=tractable_variables(model), **compile_kwargs)]

    @classmethod
    def competence(cls, var: Any, has_grad: bool = False) -> Competence:
        model = model_being_assigned()
        if model is None or not has_terms(model):
            return Competence.INCOMPATIBLE
        return super().competence(var)  # type: ignore[misc]


class BinaryGibbsMetropolis(_BesideIntractableTerms, pm.BinaryGibbsMetropolis):
    pass


class CategoricalGibbsMetropolis(_BesideIntractableTerms, pm.CategoricalGibbsMetropolis):
    pass


def register() -> None:
    """List the steps ahead of PyMC's own, since a tie in competence goes to the earliest."""
    steps = [ExchangeStep, FieldStep, BinaryGibbsMetropolis, CategoricalGibbsMetropolis]
    pm.STEP_METHODS[:0] = [step for step in steps if step not in pm.STEP_METHODS]
