"""Whether a model's densities are normalised, which its posterior never needed them to be."""

from collections.abc import Callable

import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.transforms import CircularTransform
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_exchange.posterior.sitewise import unknown_fields
from pymc_exchange.posterior.support import is_within_transform, with_own_transforms
from pymc_exchange.posterior.terms import evaluate_once, intractable_node
from pymc_exchange.types import Generator, Point

#: PyMC's distributions whose logp does not integrate to 1, in some release, by their Op's class.
_UNNORMALISED = {"CARRV", "ICARRV", "LKJCorrRV", "_LKJCholeskyCovRV"}


def refuse_unnormalised(model: Model, point: Point) -> None:
    """Refuse, by name, whatever leaves the evidence undefined or out of reach."""
    if model.potentials:
        raise ValueError(
            f"The Potential {model.potentials[0].name!r} has no known normalising constant, so the "
            "evidence is not defined. Write a likelihood as an observed pm.CustomDist, and a "
            "constraint as a transform or by pm.Truncated."
        )
    for field in unknown_fields(model):
        if field.mask is None:
            raise ValueError(
                f"The field {field.name!r} is hidden, and evidence cannot sum over its states. "
                "Compare such models by pymc_exchange.compute_log_likelihood and az.compare."
            )
    for rv in model.basic_RVs:
        others = [other for other in model.basic_RVs if other is not rv]
        kinds = {
            type(v.owner.op).__name__
            for v in ancestors([rv], others)
            if v not in others and v.owner
        }
        if kinds & _UNNORMALISED:
            raise ValueError(
                f"evidence cannot use {rv.name!r}: PyMC's logp for it may be right only up to a "
                "constant. Build it from other distributions, or compare the models by LOO."
            )
        if rv in model.free_RVs and "CensoredRV" in kinds and rv.dtype.startswith("float"):
            raise ValueError(
                f"The prior of {rv.name!r} is censored, so it has no density. Use pm.Truncated, or "
                "write the point mass with an indicator variable."
            )
    for rv in model.free_RVs:
        if intractable_node(rv) is None and not _can_draw(model, rv, point):
            raise ValueError(
                f"The prior of {rv.name!r} is improper, or else cannot be drawn from, so the "
                "evidence is not defined. Give it a proper prior. A pm.CustomDist shows that it is "
                "one by having dist= or random=."
            )


def _can_draw(model: Model, rv: TensorVariable, point: Point) -> bool:
    inputs = model.replace_rvs_by_values(rv.owner.inputs)
    draw = rv.owner.clone_with_new_inputs(inputs, strict=False).outputs[rv.index]
    try:
        evaluate_once(model, draw, point)
    except NotImplementedError:
        return False
    return True


def angles(model: Model) -> list[str]:
    """Name the value variables that wrap around, of which only one turn may be counted."""
    return [
        model.rvs_to_values[rv].name
        for rv in model.free_RVs
        if isinstance(model.rvs_to_transforms[rv], CircularTransform)
    ]


def support_test(model: Model, rng: Generator) -> Callable[[], bool] | None:
    """Return a function that says whether a new draw of the prior is one that the model allows.

    Returns None if no variable has a transform of the user's.
    """
    if not (tests := [is_within_transform(model, rv) for rv in with_own_transforms(model)]):
        return None
    function = pm.compile([], pt.all(tests), random_seed=int(rng.integers(2**31)))
    return lambda: bool(function())
