"""The evidence for each edge, from the draws of its indicator and from that indicator's prior."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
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
from pymc_exchange.summaries.edges import beside, by_edge
from pymc_exchange.types import Array, Data

#: The Bayes factor that decides either way, as in bgms and JASP.
DECISIVE = 10.0
#: The draws of a prior probability whose mean has no closed form here. It is then good to 0.003.
_PRIOR_DRAWS = 20_000
_GIVE = "Give an edge's prior probability as prior=."


def verdicts(bayes_factor: Array) -> Array:
    decided = [bayes_factor > DECISIVE, bayes_factor < 1 / DECISIVE]
    return np.select(decided, ["present", "absent"], "undecided")


def effective_draws(on: Array) -> Array:
    """Return the effective size of each indicator, given (chain, draw, ...) draws.

    One that never changed says nothing of its own mixing, and is given that of a typical other.
    """
    columns, total = on.reshape(*on.shape[:2], -1).astype(float), on.shape[0] * on.shape[1]
    sizes, has_changed = np.full(columns.shape[2], float(total)), np.ptp(columns, axis=(0, 1)) > 0
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for k in np.flatnonzero(has_changed):
            sizes[k] = np.asarray(az.ess(columns[..., k], method="mean")).item()
    sizes = np.nan_to_num(sizes, nan=len(on))
    if has_changed.any():
        sizes[~has_changed] = min(np.median(sizes[has_changed]), total)
    return sizes.reshape(on.shape[2:])


def bayes_factors(share: Array, size: Array, prior: Array) -> Array:
    """An indicator that never changed gets the odds that one more effective draw could refute."""
    share = np.where(share == 0, 1 / (size + 1), np.where(share == 1, size / (size + 1), share))
    return share / (1 - share) * (1 - prior) / prior


def is_in_doubt(share: Array, size: Array, prior: Array) -> Array:
    """Say where a verdict's threshold is within two standard errors, its own or the share's."""
    odds = np.multiply.outer([1 / DECISIVE, DECISIVE], prior / (1 - prior))
    limits = odds / (1 + odds)
    variances = np.maximum(limits * (1 - limits), share * (1 - share)) / size
    return np.any((share - limits) ** 2 < 4 * variances, axis=0)


def read_prior(
    prior: Data, model: Model | None, stored: xr.DataArray, J: xr.DataArray, graph: Graph
) -> Array:
    """Return each edge's prior probability in the shape of one draw of J.

    `stored` is the indicators as the trace holds them.
    """
    if prior is None:
        first = stored.isel(chain=0, draw=0, drop=True)
        prior = first.copy(
            data=_from_model(pm.Model.get_context(False) if model is None else model, first)
        )
    if has_labels(prior) or np.ndim(prior):
        values = beside(by_edge(prior, "prior", graph), J, "prior").values[0, 0]
    else:
        values = np.full(J.shape[2:], read_numbers(prior, "prior", _GIVE))
    cure = "An edge's prior probability must lie strictly between 0 and 1."
    refuse_where(~((values > 0) & (values < 1)), values, "prior", cure)
    return values


def _from_model(model: Model | None, stored: xr.DataArray) -> Array:
    """Average the indicators' probabilities over any priors of their own."""
    if model is None or stored.name not in model.named_vars:
        raise ValueError(
            f"A Bayes factor needs the prior of {stored.name!r}, which is never assumed. Give the "
            f"model that was sampled as model=. Or else: {_GIVE.lower()}"
        )
    on = model[stored.name]
    parents = set(model.basic_RVs) & set(ancestors([on]))
    if parents & {*model.observed_RVs, *ancestors(model.potentials)}:
        raise ValueError(f"A Potential or an observed variable bears on {on.name!r}. {_GIVE}")
    p = on.owner.inputs[-1] if isinstance(on.owner.op, BernoulliRV) else on
    if (beta := _picked_from(p)).owner and isinstance(beta.owner.op, BetaRV):
        a, b = beta.owner.inputs[-2:]
        mean = (
            a / (a.astype("float64") + b) + np.zeros(beta.shape.eval(mode="FAST_COMPILE"))
        ).astype(beta.dtype)
        p = mean if p is beta else graph_replace(p, {beta: mean})
    try:
        if parents.isdisjoint(ancestors([p])):
            values = p.eval(mode="FAST_COMPILE")
        else:
            draw = pm.compile([], p, random_seed=0)
            values = sum(draw().astype(float) for _ in range(_PRIOR_DRAWS)) / _PRIOR_DRAWS
        return np.broadcast_to(values, stored.shape).astype(float)
    except (NotImplementedError, ValueError) as error:
        raise ValueError(
            f"The model's prior for {on.name!r} cannot be drawn in the trace's shape, "
            f"{stored.shape}. {_GIVE}"
        ) from error


def _picked_from(tensor: TensorVariable) -> TensorVariable:
    """Look through what only repeats or picks entries, and so keeps their means."""
    kinds = DimShuffle, Alloc, Subtensor, AdvancedSubtensor
    while tensor.owner and isinstance(tensor.owner.op, kinds):
        tensor = tensor.owner.inputs[0]
    return tensor
