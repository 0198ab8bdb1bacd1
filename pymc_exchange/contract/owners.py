"""Refusing variables that these steps cannot move, and other steps that must not move ours."""

import numpy as np
import pymc as pm
from pymc import Model
from pymc.distributions.distribution import PartialObservedRV
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.normaliser import refuse_log_density
from pymc_exchange.errors import NormaliserError
from pymc_exchange.guards.callers import Run, current_run, model_being_assigned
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
    model = model_being_assigned()
    if model is None or rv not in model.free_RVs:
        return False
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
        owners = [s.__name__ for s in foreign if s._competence(rv, False)[0] == Competence.IDEAL]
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


def refuse_options(run: Run) -> None:
    """Refuse a call of ``pm.sample`` that needs a normaliser, before a trace can be lost."""
    model, options = run.model, run.idata_kwargs or {}
    for group, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        if wanted := options.get(group):
            for rv in rvs:
                if (node := intractable_node(rv)) and (wanted is True or rv.name in wanted):
                    raise NormaliserError(
                        f"idata_kwargs asks for the {group} of {rv.name!r}, whose normalising "
                        "constant is intractable. Sample with ExchangeStep without it, or list "
                        f"only other variables under {group!r}.{node.op.way_out}"
                    )
    refuse_log_densities(model.potentials)
    if run.nuts_sampler not in (None, "pymc"):
        for node in filter(None, map(intractable_node, model.basic_RVs)):
            if set(model.free_RVs) & set(ancestors(node.inputs[3:])):
                refuse_log_density(node.op)


def refuse_rivals(step: BlockedStep, others: list[BlockedStep], point: Point) -> None:
    """Refuse a run in which another step moves a variable that only `step` can move rightly."""
    for other in others:
        shared = [v.name for v in step.vars if v in getattr(other, "moved_vars", other.vars)]
        if shared and (reason := step.objection_to(other, point)):
            raise ValueError(
                f"{type(other).__name__} also moves {', '.join(shared)}, beside "
                f"{type(step).__name__}. {reason} Give each step its own list of variables."
            )
