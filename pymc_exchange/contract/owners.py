"""Refusing variables that these steps cannot move, and other steps that must not move ours."""

from typing import Any

import numpy as np
import pymc as pm
from pymc import Model
from pymc.distributions.distribution import PartialObservedRV
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.normaliser import refuse_log_density
from pymc_exchange.distributions.tractable import FieldRV
from pymc_exchange.errors import NormaliserError
from pymc_exchange.guards.callers import Run, current_model, current_run, optional, required
from pymc_exchange.posterior.terms import (
    evaluate_once,
    find_terms,
    has_joint_entries,
    intractable_node,
    refuse_log_densities,
)
from pymc_exchange.types import Array, Point


def is_parent_of_normaliser(rv: TensorVariable) -> bool:
    """Answer PyMC as it chooses steps. Every variable comes by, so its options are checked here."""
    if run := current_run():
        refuse_options(run)
    model = current_model()
    if model is None or rv not in model.free_RVs:
        return False
    find_terms(model, FieldRV)  # This refuses random inputs, even where no step of ours is chosen.
    return any(model.rvs_to_values[rv] in term.parents() for term in find_terms(model))


def refuse_unmovable(model: Model, value_vars: list[TensorVariable], point: Point) -> None:
    """Refuse a variable whose prior cannot be evaluated, or that no proposal could move."""
    foreign = [
        step
        for step in dict.fromkeys(
            [*vars(pm).get("STEP_METHODS", []), *pm.step_methods.STEP_METHODS]
        )
        if step.__module__.partition(".")[0] not in ("pymc", "pymc_exchange")
    ]
    for value in value_vars:
        rv = model.values_to_rvs[value]
        if intractable_node(rv) is not None:
            continue

        def log_prior(there: Array, rv: TensorVariable = rv, name: str = value.name) -> float:
            return evaluate_once(model, model.logp(vars=[rv]), {**point, name: there})

        start = point[value.name]
        owners = [s.__name__ for s in foreign if _claims(s, rv)]
        if (owners or getattr(rv.owner.op, "name", None) == "BART") and log_prior(start) == 0:
            raise ValueError(
                f"{rv.name!r} has a prior that only {' or '.join(owners) or 'its own step'} can "
                "sample: its logp is a placeholder, as BART's is. A normalising constant depends "
                "on it, so it needs ExchangeStep too, and no step can do both. Give it a prior "
                "with a density, such as a spline or pm.gp.HSGP."
            )
        is_joint = has_joint_entries(rv) and not isinstance(rv.owner.op, PartialObservedRV)
        if is_joint and start.dtype.kind == "f" and model.rvs_to_transforms[rv] is None:
            first = (np.arange(start.size) == 0).reshape(start.shape)
            nudged = (start + sign * 1e-4 * first for sign in (1, -1))
            if log_prior(start) > -np.inf and not any(log_prior(x) > -np.inf for x in nudged):
                raise ValueError(
                    f"{rv.name!r} lies on a constraint that any proposal would leave, so it would "
                    "never move. Let it keep its default transform."
                )


def _claims(step: type[BlockedStep], rv: TensorVariable) -> bool:
    try:
        return step.competence(rv, False) == Competence.IDEAL
    except TypeError:  # PyMC lets a step leave out has_grad.
        return step.competence(rv) == Competence.IDEAL


def refuse_options(run: Run) -> None:
    """Refuse a call of ``pm.sample`` that needs a normaliser, before a trace can be lost.

    Such a call would fail in any case, later and less clearly.
    """
    with optional("the early check of pm.sample's options"):
        model = run.model
        refuse_log_densities(model.potentials)
        if not any(map(intractable_node, model.basic_RVs)):
            return
        with optional("the early check of idata_kwargs"):
            _refuse_groups(model, run.option("idata_kwargs") or {})
        with optional("the early check of nuts_sampler"):
            _refuse_external_nuts(model, run.option("nuts_sampler"))


def _refuse_groups(model: Model, idata_kwargs: dict[str, Any]) -> None:
    for group, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        if wanted := idata_kwargs.get(group):
            for rv in rvs:
                if (node := intractable_node(rv)) and (wanted is True or rv.name in wanted):
                    raise NormaliserError(
                        f"idata_kwargs asks for the {group} of {rv.name!r}, whose normalising "
                        "constant is intractable. Sample with ExchangeStep without it, or list "
                        f"only other variables under {group!r}.{node.op.way_out}"
                    )


def _refuse_external_nuts(model: Model, nuts_sampler: str | None) -> None:
    if nuts_sampler not in (None, "pymc"):
        for node in filter(None, map(intractable_node, model.basic_RVs)):
            if set(model.free_RVs) & set(ancestors(node.inputs[3:])):
                refuse_log_density(node.op)


def refuse_rivals(step: BlockedStep, run: Run) -> None:
    """Refuse a run in which another step moves a variable that only `step` can move rightly."""
    with required(f"the check that no other step moves {type(step).__name__}'s variables"):
        for other in run.steps:
            if other.vars is step.vars:  # Population samplers run copies of each step.
                continue
            shared = [v.name for v in step.vars if v in getattr(other, "moved_vars", other.vars)]
            if shared and (reason := step.objection_to(other, run.initial_points[0])):
                raise ValueError(
                    f"{type(other).__name__} also moves {', '.join(shared)}, beside "
                    f"{type(step).__name__}. {reason} Give each step its own list of variables."
                )
