"""Each edge's prior probability, as it was when the trace was sampled."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pytensor.graph import ancestors, graph_replace
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import BernoulliRV, BetaRV
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import read_numbers, refuse_where
from pymc_exchange.data.labels import has_labels
from pymc_exchange.data.traces import SAMPLE, by_chain, group
from pymc_exchange.guards.routes import as_tensor
from pymc_exchange.networks.record import recorded_prior
from pymc_exchange.posterior.recorded import check_dims
from pymc_exchange.posterior.support import is_within_transform, with_own_transforms
from pymc_exchange.summaries.edges import beside, by_edge, refuse_improbable
from pymc_exchange.types import Array, Data, Trace

#: The draws of a prior probability whose mean has no closed form here. It is then good to 0.003.
_DRAWS = 20_000
#: The least share of such draws that a transform may leave.
_LEAST_KEPT = 0.1
_GIVE = "Give an edge's prior probability as prior=."


def read_prior(
    prior: Data,
    model: Model | None,
    stored: xr.DataArray,
    J: xr.DataArray,
    graph: Graph,
    idata: "Trace | None",
    share: Array,
) -> Array:
    """Return each edge's prior probability in the shape of one draw of J.

    `stored` is the indicators as the trace holds them, and `share` their means.
    """
    if prior is None:
        prior = recorded_prior(idata, getattr(stored, "name", None))
    if prior is None:
        prior = _from_model(pm.Model.get_context(False) if model is None else model, stored, idata)
    if has_labels(prior) or np.ndim(prior):
        values = beside(by_edge(prior, "prior", graph), J, "prior").values[0, 0]
    else:
        values = np.full(J.shape[2:], read_numbers(prior, "prior", _GIVE))
    cure = (
        "An edge's prior probability must lie strictly between 0 and 1, unless its indicator has "
        "that value in every draw."
    )
    refuse_improbable(values, "prior", cure)
    refuse_where(np.isin(values, (0, 1)) & (values != share), values, "prior", cure)
    return values


def _from_model(model: Model | None, stored: xr.DataArray, idata: "Trace | None") -> xr.DataArray:
    """Average the indicators' probabilities over any priors of their own."""
    name = getattr(stored, "name", None)
    if model is None or name not in model.named_vars:
        raise ValueError(
            f"A Bayes factor needs the prior of {name or 'inclusion'!r}, which is never assumed. "
            f"Give the model that was sampled as model=. Or else: {_GIVE.lower()}"
        )
    stored, on = by_chain(stored), model[name]
    first = stored.isel(dict.fromkeys(SAMPLE, 0), drop=True, missing_dims="ignore")
    dims = model.named_vars_to_dims.get(name, ())
    if set(first.dims) == set(dims):
        first = first.transpose(*dims)
        check_dims(model, first)
    parents = set(model.basic_RVs) & set(ancestors([on]))
    if parents & {*model.observed_RVs, *ancestors(model.potentials)}:
        raise ValueError(f"A Potential or an observed variable bears on {name!r}. {_GIVE}")
    cut = [rv for rv in with_own_transforms(model) if parents & set(ancestors([rv]))]
    is_allowed = pt.all([is_within_transform(model, rv) for rv in cut])
    p = on.owner.inputs[-1] if isinstance(on.owner.op, BernoulliRV) else as_tensor(on)
    if not cut:
        p = _with_mean_of_beta(p)
    elif any(on in set(ancestors([rv])) for rv in cut):  # The cut depends on the indicators.
        p = as_tensor(on)
    is_random = not parents.isdisjoint(ancestors([p]))
    p, is_allowed = _as_sampled([p, is_allowed], model, idata)
    try:
        values = _average(p, is_allowed) if is_random else p.eval(mode="FAST_COMPILE")
        return first.copy(data=np.broadcast_to(values, first.shape).astype(float))
    except (NotImplementedError, ValueError) as error:
        reason = f"within the transform of {cut[0].name!r}" if cut else f"in shape {first.shape}"
        raise ValueError(
            f"The model's prior for {name!r} cannot be drawn {reason}. {_GIVE}"
        ) from error


def _with_mean_of_beta(p: TensorVariable) -> TensorVariable:
    """Return p with its Beta's mean in place of the Beta, if it is made of one."""
    # What only repeats or picks entries keeps their means.
    beta, picking = p, (DimShuffle, Alloc, Subtensor, AdvancedSubtensor)
    while beta.owner and isinstance(beta.owner.op, picking):
        beta = beta.owner.inputs[0]
    if not beta.owner or not isinstance(beta.owner.op, BetaRV):
        return p
    a, b = beta.owner.inputs[-2:]
    mean = a / (a.astype("float64") + b) + np.zeros(beta.shape.eval(mode="FAST_COMPILE"))
    return mean if p is beta else graph_replace(p, {beta: mean.astype(beta.dtype)})


def _as_sampled(
    tensors: list[TensorVariable], model: Model, idata: "Trace | None"
) -> list[TensorVariable]:
    """Put the values that the trace recorded in place of the model's ``pm.Data``."""
    used = [data for data in model.data_vars if data in set(ancestors(tensors))]
    if not used:
        return tensors
    if idata is None:
        raise ValueError(
            f"The prior depends on the pm.Data {used[0].name!r}, and only the whole trace says "
            f"what that held when it was sampled. Give the trace. Or else: {_GIVE.lower()}"
        )
    if "constant_data" not in idata and "sample_stats" not in idata:  # No sampler wrote this one.
        return tensors
    recorded = group(idata, "constant_data", _GIVE)
    if absent := [data.name for data in used if data.name not in recorded]:
        raise ValueError(f"The trace does not say what the pm.Data {absent} held. {_GIVE}")
    values = {}
    for data in used:
        stored = recorded[data.name]
        check_dims(model, stored)
        numbers = np.asarray(stored.values if data.ndim else stored.item(), data.dtype)
        values[data] = data.type.make_constant(numbers)
    return graph_replace(tensors, values)


def _average(p: TensorVariable, is_allowed: TensorVariable) -> Array:
    """Average forward draws, over those that the model's transforms allow."""
    draw = pm.compile([], [p, is_allowed], random_seed=0)
    total, kept, tried = np.zeros(()), 0, 0
    while kept < _DRAWS:
        value, is_kept = draw()
        tried += 1
        if is_kept:
            total, kept = total + value, kept + 1
        elif tried > 1000 and kept < _LEAST_KEPT * tried:
            raise ValueError(f"Only {kept} of {tried} draws were allowed.")
    return total / kept
