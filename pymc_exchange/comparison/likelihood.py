"""The pointwise log likelihood, from which ArviZ computes leave-one-out cross-validation."""

import copy
import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model
from pymc.distributions.distribution import PartialObservedRV
from pymc.util import RandomSeed
from pytensor.graph import graph_inputs
from pytensor.tensor import TensorVariable
from rich.progress import track
from scipy.special import logsumexp

from pymc_exchange.comparison.draws import points_of
from pymc_exchange.comparison.normalisers import read_known
from pymc_exchange.comparison.observations import Observations
from pymc_exchange.comparison.provenance import other_data, refuse_foreign_draws
from pymc_exchange.data.labels import as_index
from pymc_exchange.data.traces import posterior_for
from pymc_exchange.distributions.coords import axis_names
from pymc_exchange.distributions.ops import natural, shape_of
from pymc_exchange.distributions.tractable import FieldRV
from pymc_exchange.errors import NormaliserError, warn
from pymc_exchange.families.custom.callables import CallableFamily
from pymc_exchange.families.custom.signatures import Signature
from pymc_exchange.guards.routes import as_tensor, refuse_random
from pymc_exchange.posterior.sitewise import SiteLikelihood, moves_normaliser, unknown_fields
from pymc_exchange.posterior.terms import (
    Term,
    evaluator,
    find_terms,
    has_joint_entries,
    intractable_node,
    refuse_log_densities,
)
from pymc_exchange.types import Array, Data, Generator, Params, Point, Trace

_Pointwise = Callable[[Point], np.ndarray]


def compute_log_likelihood(
    idata: Trace,
    model: Model | None = None,
    *,
    var_names: list[str] | None = None,
    pool: str | None = None,
    known: dict[str, tuple[Any, float]] | None = None,
    random_seed: RandomSeed = None,
    max_seconds: float = 300.0,
    progressbar: bool = True,
) -> Trace:
    """Add the ``log_likelihood`` group to a trace, for ``az.loo`` and ``az.compare``.

    A field gets log p(y_i given the other sites, theta) at each site, which needs no normaliser.
    An observation of one site of a hidden field gets the same, with that site's label summed out.
    Counts and all other variables, ``tractable=True`` ones among them, get their usual logp. As in
    PyMC, data with missing cells is scored on the rest, under the name ``y_observed``. A raster
    with a mask is scored on the cells inside, in the order of ``y[mask]``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` returned. It is changed in place.
    model : pymc.Model, optional
        By default the model in context.
    var_names : list of str, optional
        The observed variables to score. By default all.
    pool : str, optional
        Join their scores, flat and in that order, into one variable of this name. ``az.compare``
        needs that where each group has a variable of its own.
    known : dict, optional
        For each `Intractable` variable with a signature, ``(params, log_z)``: a tuple of
        parameters, and one observation's log Z there. Each observation's log Z is then estimated
        from exact draws, so well that the elpd has a standard error under 0.5, and so has the
        summed log likelihood of a typical draw. The larger error is logged, and is the group's
        attribute ``elpd_error``.
    random_seed, max_seconds : optional
        For that estimate: its seed, and the time past which it is refused.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     y = px.COMPoisson("y", pm.Gamma("mu", 2, 1), 2.0, observed=[2, 3, 1, 2, 2])
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     idata = px.compute_log_likelihood(idata, progressbar=False)
    >>> idata["log_likelihood"]["y"].shape
    (1, 200, 5)
    """
    model = pm.modelcontext(model)
    posterior = posterior_for(idata, "compute_log_likelihood")
    observed = {rv.name: rv for rv in model.observed_RVs}
    if not observed or not set(var_names or []) <= set(observed):
        raise ValueError(
            f"The model's observed variables are {list(observed)}, so there is no log likelihood "
            f"of {var_names or 'any data'}."
        )
    start = next(points_of(model, posterior))
    if others := other_data(idata, model):
        warn(
            f"The model's {others} is not what the trace was fitted to. That is right for scoring "
            "held-out data, but not for LOO, which needs the model that was sampled."
        )
    else:
        refuse_foreign_draws(idata, model)
    names, own = var_names or list(observed), _with_signatures(model, known or {})
    scores = {name: _pointwise(model, observed[name], start) for name in names if name not in own}
    samples = posterior.sizes["chain"], posterior.sizes["draw"]
    values = {name: np.empty(samples + score(start).shape) for name, score in scores.items()}
    draws = zip(np.ndindex(samples), points_of(model, posterior), strict=True)
    for index, point in track(draws, "Log likelihood", math.prod(samples), disable=not progressbar):
        for name, score in scores.items():
            values[name][index] = score(point)
    rng, errors = np.random.default_rng(random_seed), {}
    for name in (name for name in names if name in own):
        values[name], errors[name] = _estimated(rng, model, posterior, *own[name], max_seconds)
    values = {name: values[name] for name in names}
    found = xr.Dataset({name: _with_dims(model, name, values[name]) for name in values})
    if pool is not None:
        joined = np.concatenate([part.reshape(*samples, -1) for part in values.values()], axis=2)
        coords = {f"{pool}_cell": np.arange(joined.shape[2])}
        found = xr.Dataset({pool: (("chain", "draw", *coords), joined)}, coords)
    if errors:
        found.attrs["elpd_error"] = error = math.hypot(*errors.values())
        logging.getLogger("pymc.exchange").info(
            "Estimating log Z adds an error of up to %.2f to the elpd.", error
        )
    found = found.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    if hasattr(idata, "add_groups"):
        if "log_likelihood" in idata.groups():
            del idata.log_likelihood
        idata.add_groups(log_likelihood=found)
    else:
        idata["log_likelihood"] = found
    return idata


def _with_signatures(model: Model, known: Any) -> dict[str, tuple[Term, Any]]:
    """Return the terms whose log Z is estimated, each with what is known of it."""
    terms = [term for term in find_terms(model) if term.family.signature]
    wholes = {t.name: t.whole_name for t in terms}
    if not isinstance(known, dict) or not set(known) <= {*wholes, *wholes.values()}:
        raise ValueError(
            f"known is {known!r}. It must be a dict for the model's Intractable variables that "
            f"have a signature, {list(wholes.values())}."
        )
    return {t.name: (t, known.get(t.name, known.get(wholes[t.name]))) for t in terms}


def _estimated(
    rng: Generator, model: Model, posterior: xr.Dataset, term: Term, known: Any, seconds: float
) -> tuple[Array, float]:
    """Return the log likelihood of each observation that was seen, and the elpd's error."""
    family, start = cast(CallableFamily, term.family), next(points_of(model, posterior))
    read, signature = _term_reader(model, term, start), cast(Signature, family.signature)
    (x, first), samples = read(start), (posterior.sizes["chain"], posterior.sizes["draw"])
    size = family.size_of(x)
    params, log_z = read_known(term, first, size, known)
    is_seen = np.ones(size, bool) if term.mask is None else ~term.mask.reshape(*size, -1)[..., 0]
    take = partial(signature.take, size=size, rows=np.flatnonzero(is_seen))
    draws = [copy.deepcopy(take(read(point)[1])) for point in points_of(model, posterior)]
    rows = Observations(rng, family, term.name, np.asarray(x)[is_seen], draws, seconds)
    values, error = rows.log_likelihoods(take(params), log_z[is_seen])
    return values.reshape(samples + (size if term.mask is None else (-1,))), error


def _pointwise(model: Model, rv: TensorVariable, start: Point) -> _Pointwise:
    is_part = isinstance(rv.owner.op, PartialObservedRV)
    whole = rv.owner.outputs[0] if is_part else rv
    # PyMC's logp for the seen cells of a tractable field would score the imputed ones too.
    terms = find_terms(model) + (find_terms(model, FieldRV) if is_part else [])
    if (term := next((t for t in terms if t.name == whole.name), None)) is None:
        [logp] = model.logp(vars=[rv], sum=False)
        logp = as_tensor(logp)
        refuse_log_densities([logp])
        refuse_random([logp], f"The likelihood of {rv.name!r}")
        if is_part and has_joint_entries(rv):
            warn(
                f"PyMC scores each incomplete row of {rv.name!r} together with its imputed cells, "
                "so LOO counts those as data. Compare models on complete rows, or score only the "
                "other variables by var_names."
            )
        return _summed_over_labels(model, rv, logp, start) or evaluator(model, logp)
    read, shape, family = _term_reader(model, term, start), np.shape(term.value(start)), term.family
    if (log_conditionals := family.log_conditionals) is None:
        raise NormaliserError(
            f"{rv.name!r} has no pointwise form, since {rv.owner.op.name} gives one "
            "density for all its data. Compare such models by pymc_exchange.evidence, or score "
            "only the other variables by var_names. An Intractable whose observations are "
            "independent gets one by signature=."
        )
    for field in unknown_fields(model):
        if field.unknown in term.parents():
            _warn_of_fixed_labels(rv, field)
    cells = term.family.counted(shape, None)
    if is_part:
        is_own = rv.owner.inputs[1].eval(mode="FAST_COMPILE") != (rv is whole)
        cells = is_own if cells is None else is_own & cells
    chosen = ... if cells is None else cells
    return lambda point: log_conditionals(*read(point)).reshape(shape)[chosen]


def _summed_over_labels(
    model: Model, rv: TensorVariable, logp: TensorVariable, start: Point
) -> _Pointwise | None:
    """Score each observation of a field's site given the other sites, if that can be done.

    Given its own site's label, which it has helped to choose, an observation is too easy to
    predict. Importance sampling cannot undo that where the label never changes.
    """
    fields = [field for field in unknown_fields(model) if field.unknown in graph_inputs([logp])]
    if not fields:
        return None
    field, shape = fields[0], evaluator(model, logp)(start).shape
    if not moves_normaliser(model, field.unknown):
        likelihood = SiteLikelihood(model, field, None, first=[rv])
        likelihood.find_sites(start)
        if likelihood.by_label(start) is not None:
            for other in fields[1:]:
                _warn_of_fixed_labels(rv, other)
            read = _term_reader(model, field, start)
            return lambda point: _score(likelihood, field, read(point), point).reshape(shape)
    for field in fields:
        _warn_of_fixed_labels(rv, field)
    return None


def _score(
    likelihood: SiteLikelihood, field: Term, state: tuple[Data, Params], point: Point
) -> Array:
    """Average the first factor over each site's label, given all but that entry of the data."""
    factors, family = likelihood.by_label(point), field.family
    if factors is None or likelihood.sites is None:
        raise ValueError(
            f"A label of {field.name!r} makes a parameter of the likelihood invalid at some draws, "
            "so the labels cannot be summed out. Keep its parameters valid for every label."
        )
    own, sites = factors[0], likelihood.sites[0]
    prior = family.label_scores(*state)  # type: ignore[attr-defined]
    prior = prior if field.mask is None else prior[:, field.mask.ravel()]
    # Impossible entries are counted apart, since -inf cannot be taken out of a sum again.
    finite = [np.where(factor > -np.inf, factor, 0.0) for factor in factors]
    others = (prior + likelihood.add_by_site(finite, point))[:, sites] - finite[0]
    vetoes = likelihood.add_by_site([~(factor > -np.inf) for factor in factors], point)[:, sites]
    others[vetoes > ~(own > -np.inf)] = -np.inf
    return logsumexp(others + own, axis=0) - logsumexp(others, axis=0)


def _warn_of_fixed_labels(rv: TensorVariable, field: Term) -> None:
    warn(
        f"{rv.name!r} is scored given the labels of {field.name!r}, which cannot be summed "
        "out one site at a time. Where one observation all but fixes a label, LOO is then too "
        "optimistic, whatever Pareto k says. Check it by refitting with some data held out."
    )


def _term_reader(model: Model, term: Term, start: Point) -> Callable[[Point], tuple[Data, Params]]:
    """Return a function that gives a term's data and parameters at a point."""
    evaluate, fixed = evaluator(model, term.params), term.data(start)

    def read(point: Point) -> tuple[Data, Params]:
        x = fixed if term.unknown is None else term.data(point)
        return x, term.family.in_domain(natural(evaluate(point)), term.family.size_of(x))[0]

    return read


def _with_dims(model: Model, name: str, values: Array) -> xr.DataArray:
    dims = axis_names(model, name, values.ndim - 2)
    node = intractable_node(model[name])
    if node and node.op.coding.family.counted(shape_of(node.outputs[1]), None) is not None:
        dims = [f"{name}_cell"]  # Only the cells inside a mask are scored.
    coords = {}
    for dim, length in zip(dims, values.shape[2:], strict=True):
        labels = model.coords.get(dim)
        coords[dim] = as_index(range(length) if labels is None else labels)
    return xr.DataArray(values, coords, ["chain", "draw", *dims])
