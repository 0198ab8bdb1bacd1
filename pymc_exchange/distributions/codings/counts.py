"""Counts."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_exchange.data.tables import warn_of_empty_items
from pymc_exchange.distributions.codings.base import Coding, Lengths
from pymc_exchange.distributions.kernel_op import entry_by_entry
from pymc_exchange.families.counts import series
from pymc_exchange.families.counts.com_poisson import (
    COMPoissonByMean,
    COMPoissonByRate,
    read_counts,
)
from pymc_exchange.types import Array, ArrayLike


class CountCoding(Coding):
    """Counts of any shape."""

    def observe(self, data: ArrayLike, name: str) -> Array:
        counts = read_counts(data, name)
        if isinstance(data, pd.DataFrame):
            warn_of_empty_items(counts, data, name)
        return counts

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        is_rate = isinstance(self.family, COMPoissonByRate)
        mu = pt.exp(params[0] / params[1]) if is_rate else params[0]
        return pt.broadcast_to(pt.floor(pt.minimum(mu, 1e9)), shape).astype(self.dtype)

    def convert(self, params: list[TensorVariable]) -> list[TensorVariable]:
        """Turn a mean into a log rate, and mu too if Z is computed."""
        (first, nu), family = params, self.family
        if isinstance(family, COMPoissonByMean):
            first = entry_by_entry(series.log_rates_of, first, nu)
        elif self.is_tractable and not isinstance(family, COMPoissonByRate):
            first = first.astype("float64")
            is_zero = pt.eq(first, 0)  # The inner switch keeps the gradient finite there.
            first = pt.switch(is_zero, -np.inf, nu * pt.log(pt.switch(is_zero, 1.0, first)))
            first = pt.switch(nu > 0, first, np.nan)
        else:
            return params
        self.family = COMPoissonByRate()
        return [first, nu]
