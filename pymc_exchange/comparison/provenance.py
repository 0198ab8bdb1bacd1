"""Checking that a trace's draws are those that this model gave."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr

from pymc_exchange.comparison.draws import points_of, spread_evenly
from pymc_exchange.data.traces import group, statistics
from pymc_exchange.posterior.recorded import changed_data
from pymc_exchange.posterior.terms import evaluator, find_terms, inputs_of, variables_of
from pymc_exchange.types import Point, Trace

#: The draws that are checked. Most must agree, since a transform may round one near its bound.
_CHECKED = 9
#: The error allowed: as a share of the record's spread, and of its size, for single precision.
_OF_SPREAD, _OF_SIZE = 0.01, 1e-6
_QUICK = {"mode": "FAST_COMPILE"}


def other_data(idata: Trace, model: pm.Model) -> str:
    """Name the data and the covariates of the model that differ from those stored in the trace."""
    return " and ".join(map(repr, changed_data(idata, model)))


def refuse_foreign_draws(idata: Trace, model: pm.Model) -> None:
    """Recompute, at a few draws, a figure that the sampler recorded with each.

    Traces of earlier releases hold none. Nor is there one for a whole draw if several exchange
    steps made it, or NUTS beside another step.
    """
    stats, posterior = statistics(idata), group(idata, "posterior", "")
    if "exchange_checksum" in stats:
        recorded, recompute = stats["exchange_checksum"], _checksum(model)
    elif (name := _record_of_nuts(stats, model)) and not find_terms(model):
        logp = model.logp(variables_of(model) + model.potentials)
        recorded, recompute = stats[name], evaluator(model, logp, _QUICK)
    else:
        return
    places = {dim: posterior[dim].values for dim in ("chain", "draw")}
    is_found = all(
        np.isin(at, recorded[dim]).all() and recorded.indexes[dim].is_unique
        for dim, at in places.items()
    )
    if recorded.sizes["step"] > 1 or not is_found:
        return
    values = recorded.sel(places).values.ravel().astype(np.float64)
    chosen = values[spread_evenly(len(values), _CHECKED)]
    found = np.array([recompute(point) for point in points_of(model, posterior, _CHECKED)])
    errors = [found - chosen]
    if "exchange_checksum" not in stats:  # Some samplers drop a constant, or record the energy.
        errors = [error - np.median(error) for error in (found - chosen, found + chosen)]
    allowed = _OF_SPREAD * values.std() + _OF_SIZE * (1 + np.abs(chosen))
    if not any(np.mean(np.abs(error) <= allowed) > 0.5 for error in errors):
        raise ValueError(
            "The trace's draws do not belong to this model: the density that it gives them is not "
            "the one recorded when they were made. Give the model that was sampled, and the draws "
            "as they came. Bambi rewrites its intercept unless center_predictors=False."
        )


def _checksum(model: pm.Model) -> Callable[[Point], float]:
    terms = [term for term in find_terms(model) if inputs_of(model, term.params)]
    naturals = [evaluator(model, term.params, _QUICK) for term in terms]

    def recompute(point: Point) -> float:
        total = 0.0
        for term, natural in zip(terms, naturals, strict=True):
            family, data = term.family, term.data(point)
            params = term.theta(natural(point), data)
            if family.domain_problem(params):
                return np.nan
            total += term.checksum(family.summarise(data, params), params)
        return total

    return recompute


def _record_of_nuts(stats: dict[str, xr.DataArray], model: pm.Model) -> str | None:
    """Name the statistic that holds the log density, if NUTS made each draw alone."""
    steps = set(pm.step_methods.STEP_METHODS) - {pm.NUTS, pm.HamiltonianMC}
    others = {name for step in steps for name in step.stats_dtypes_shapes} - {"tune", "warning"}
    if model.discrete_value_vars or others & stats.keys():
        return None
    return next((name for name in ("lp", "logp", "model_logp") if name in stats), None)
