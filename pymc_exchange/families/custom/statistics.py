"""A user's exponential family."""

from typing import Any

import numpy as np

from pymc_exchange.families.custom.callables import BadReturn, CallableFamily
from pymc_exchange.families.reader import sum_to
from pymc_exchange.types import Array, Data, Params


class StatisticsFamily(CallableFamily):
    """log f is the one parameter dotted with a user's ``statistics`` of x."""

    density_name = "statistics"

    def domain_problem(self, params: Params) -> str | None:
        return (
            None if np.isfinite(params[0]).all() else f"The parameter is not finite: {params[0]}."
        )

    def _statistics(self, x: Data, theta: Any) -> Array:
        found, own = np.asarray(self.density(x)), np.shape(theta)
        wanted = (
            self.size_of(x) + own[len(self.signature.leading((theta,))[0]) :]
            if self.signature
            else own
        )
        if found.shape != wanted or found.dtype.kind not in "biuf":
            per_observation = " and each observation" if self.signature else ""
            raise BadReturn(
                f"statistics returned {found.dtype} of shape {found.shape}. It must return one "
                f"number for each entry of the parameter{per_observation}, in shape {wanted}."
            )
        return found

    def pointwise(self, x: Data, *params: Any) -> Any:
        terms = self._statistics(x, params[0]) * params[0]
        return terms.reshape(*self.size_of(x), -1).sum(axis=-1)[()]

    def summarise(self, x: Data, params: Params) -> Array:
        return sum_to(self._statistics(x, params[0]), np.shape(params[0]))

    def score(self, summary: Array, params: Params) -> float:
        return float(np.vdot(summary, params[0]))

    def gradient(self, summary: Array, params: Params) -> Params:  # type: ignore[override]
        return (summary,)
