"""Counting a hidden field's labels as it is sampled, so that the trace need not hold them."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model
from pymc.backends.base import IBaseTrace
from pymc.sampling.parallel import Draw
from pytensor.tensor import TensorVariable

from pymc_exchange.data.labels import as_index
from pymc_exchange.distributions.coords import axis_names
from pymc_exchange.posterior.sitewise import unknown_fields
from pymc_exchange.types import Array


class LabelCounter:
    """Keeps each site's label probabilities in place of a hidden field's draws.

    Give it to ``pm.sample`` as ``callback=``, and leave the field out of ``var_names``. Its memory
    does not grow with the draws. It leaves out tuning, and serves one run.

    Parameters
    ----------
    field : variable or str
        An unobserved `Ising` or `Potts` field, or its name.
    model : pymc.Model, optional
        By default the model in context.

    Attributes
    ----------
    probabilities : xr.DataArray
        The share of draws with each label, by ``chain``, ``label`` and site. Outside a mask it is
        NaN. `plot_field` draws it.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     x = px.Potts("x", 0.5, q=3, graph=px.lattice(4))
    ...     y = pm.Normal("y", x, pm.HalfNormal("sd"), observed=[0.1, 0.3, 1.8, 2.2])
    ...     counter = px.LabelCounter(x)
    ...     kept = {"var_names": ["sd"], "callback": counter}
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False, **kept)
    >>> counter.probabilities.shape
    (1, 3, 4)
    """

    def __init__(self, field: TensorVariable | str, model: Model | None = None) -> None:
        model, name = pm.modelcontext(model), getattr(field, "name", field)
        hidden = {term.name: term for term in unknown_fields(model) if term.mask is None}
        if name not in hidden:
            raise ValueError(
                f"field must be one of the hidden fields {list(hidden)}, not {name!r}."
            )
        self._term, self._model = hidden[name], model
        self._counts: dict[int, Array] = {}
        self._latest: dict[int, int] = {}

    def __call__(self, trace: IBaseTrace, draw: Draw) -> None:
        if draw.draw_idx <= self._latest.get(draw.chain, -1):
            raise ValueError("This LabelCounter holds an earlier run. Make a new one for each.")
        self._latest[draw.chain] = draw.draw_idx
        if not draw.tuning:
            x = draw.point[self._term.unknown.name]
            is_label = np.equal.outer(np.asarray(self._term.states), x)
            if draw.chain not in self._counts:
                self._counts[draw.chain] = np.zeros(is_label.shape, np.int32)
            self._counts[draw.chain] += is_label

    @property
    def probabilities(self) -> xr.DataArray:
        if not self._counts:
            raise ValueError("No draws have been counted. Give this as callback= to pm.sample.")
        name, chains = self._term.name, sorted(self._counts)
        counts = np.array([self._counts[chain] for chain in chains])
        counted = self._term.family.counted(counts.shape[2:], None)
        totals = np.where(
            True if counted is None else counted, counts.sum(1, keepdims=True), np.nan
        )
        dims = axis_names(self._model, name, counts.ndim - 2)
        known = self._model.coords
        coords = {dim: as_index(known[dim]) for dim in dims if known.get(dim) is not None}
        coords |= {"chain": as_index(chains), "label": as_index(self._term.states)}
        return xr.DataArray(counts / totals, coords, ["chain", "label", *dims], name)
