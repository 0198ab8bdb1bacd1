"""The Conway-Maxwell-Poisson family of counts."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.inputs import (
    describe,
    read_numbers,
    read_parameter,
    refuse_missing,
    refuse_where,
)
from pymc_exchange.data.labels import Role
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Family
from pymc_exchange.families.counts import rejection as kernels
from pymc_exchange.families.counts import series
from pymc_exchange.families.reader import like, replicate_roles
from pymc_exchange.families.sampler import Sampler
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Parameter, Params, Size

# Nominal nanoseconds.
_CALL_COST = 4000.0
_COUNT_COST = 40.0
_ENVELOPE_COST = 95.0
_SUMMAND_COST = 8.0


def read_counts(data: ArrayLike, name: str) -> Array:
    """Check counts, and return them as floats, with NaN in each missing cell."""
    cure = "Counts must be whole numbers from 0 to 2**53 - 1. Mark a missing count with NaN."
    counts = read_numbers(data, name, cure)
    bad = (counts < 0) | (counts >= kernels.COUNT_LIMIT) | (counts > np.floor(counts))
    refuse_where(bad, counts, name, cure, data)
    return counts


class UnderEnvelope(Sampler["COMPoissonFamily"]):
    """Rejection under an envelope that is flat around the mode and geometric on both sides."""

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        mu, log_mu, nu = self.family.centre(params)
        counts = np.empty(self.size, np.int64)
        failed = kernels.draw_counts(new_seed(rng), mu, log_mu, nu, counts.ravel())
        cost = _CALL_COST + _COUNT_COST * counts.size + _ENVELOPE_COST * max(mu.size, nu.size)
        self.effort.add(counts.size, cost)
        if failed >= 0:
            raise ExactSamplingError(
                f"COM-Poisson counts could reach 2**53 at {self.family.param_names[0]} = "
                f"{_describe(params[0], failed)} and nu = {_describe(params[1], failed)}, and "
                "floats do not hold such counts exactly. Use a prior that keeps the first smaller "
                "or nu larger, or rescale the covariates."
            )
        return counts


class Series(NamedTuple):
    """Z, by summing each count's series."""

    family: "COMPoissonFamily"

    def cost(self, params: Params, size: Size) -> float:
        mu, _, nu = self.family.centre(params)
        terms = np.minimum(30 + 20 * np.sqrt((mu + 1) / nu), 2000)
        return _CALL_COST + _SUMMAND_COST * float(terms.sum())

    def log_z(self, params: Params, size: Size, with_gradient: bool) -> tuple[float, Params]:
        _, log_mu, nu = self.family.centre(params)
        log_rate = nu * log_mu
        parts = series.log_normalisers(log_rate, nu + np.zeros_like(log_rate))
        log_z, means, log_factorials = (np.broadcast_to(part, math.prod(size)) for part in parts)
        return float(log_z.sum()), self.family.chain_rule(means, log_factorials, params)


class COMPoissonFamily(Family):
    r"""Independent counts that vary more, or less, than Poisson counts do.

    .. math:: \log f(y; \mu, \nu) = \sum_i \nu_i (y_i \log \mu_i - \log y_i!)

    The parameters are ``mu`` and ``nu``: scalars, or arrays that broadcast to the shape of the
    counts. Both are positive, but ``mu = 0`` makes a count 0 for certain. ``nu = 1`` is the Poisson
    distribution, and a smaller ``nu`` gives a larger variance. The mode is ``floor(mu)``, and the
    rate that some packages take is ``mu**nu``. Draws are int64 arrays.

    Notes
    -----
    Draws are made by rejection, which needs no normaliser and takes about the same time at any
    parameters. They raise `ExactSamplingError` only where a count could reach :math:`2^{53}`.
    `transition` is a fresh exact draw.

    Examples
    --------
    >>> import numpy as np, pymc_exchange as px
    >>> px.COMPoissonFamily().sample(np.random.default_rng(0), [2.0, 30.0], 0.5, size=(4, 2)).shape
    (4, 2)
    """

    param_names, samplers = ("mu", "nu"), (UnderEnvelope,)
    _least = (0.0, math.ulp(0))

    def statistics(self, x: Data) -> dict[str, float]:
        """Return the sum of the counts, and the sum of their log factorials."""
        counts = self.read_data(x).astype(np.float64)
        return {"total": float(counts.sum()), "log_factorials": float(gammaln(counts + 1).sum())}

    def read_data(self, x: Data, name: str = "x") -> Array:
        counts = read_counts(x, name)
        refuse_missing(counts, name)
        return counts.astype(np.int64)

    def size_of(self, x: Array) -> Size:
        return x.shape

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        self.count_params(params)
        values = list(map(read_parameter, params, self.param_names))
        if size is None:
            size = _joint_shape(self.param_names[0], *values)
        return tuple(map(_spread, values, self.param_names, (size, size))), size

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        return replicate_roles(len(shape))

    def domain_problem(self, params: Params) -> str | None:
        for name, parameter, least in zip(self.param_names, params, self._least, strict=True):
            index = kernels.first_invalid(_flat(parameter), least)
            if index >= 0:
                rule = "finite and positive" if least > 0 else "finite and at least 0"
                if least < 0:
                    return f"{name} must be below infinity, not {_describe(parameter, index)}."
                return (
                    f"{name} must be {rule}, not {_describe(parameter, index)}. Give {name} a "
                    "positive prior, or model its logarithm."
                )
        return None

    def why_impossible(self, x: Array, params: Params) -> str | None:
        bad = (x > 0) & (params[0] == self._least[0])
        if not bad.any():
            return None
        return (
            f"The count {describe(x, bad)} has mu = 0, which allows only 0. Check that row's "
            "exposure, and whatever else multiplies mu."
        )

    def summarise(self, x: Array, params: Params) -> Array:
        # This is an exponential family, but its two statistics would lose the digits that cancel.
        return x.flatten()

    def score(self, summary: Array, params: Params) -> float:
        return kernels.log_density(summary, *self.centre(params))

    def log_pseudo_likelihood(self, x: Array, params: Params) -> float:
        """Return Efron's double Poisson log likelihood, up to a constant."""
        return kernels.log_double_poisson(x.flatten(), *self.centre(params))

    def log_conditionals(self, x: Array, params: Params) -> Array:
        (_, log_mu, nu), counts = self.centre(params), x.ravel().astype(np.float64)
        zeros = np.zeros(x.size)
        return series.log_probabilities(counts, counts, nu * log_mu + zeros, nu + zeros)[0]

    def gradient(self, summary: Array, params: Params) -> Params:
        return self.chain_rule(summary, gammaln(summary + 1.0), params)

    @property
    def computed_z(self) -> Series:  # type: ignore[override]
        return Series(self)

    def centre(self, params: Params) -> tuple[Array, Array, Array]:
        """Return mu, log mu and nu, flat."""
        with np.errstate(divide="ignore"):
            mu = _flat(params[0])
            return mu, np.log(mu), _flat(params[1])

    def chain_rule(self, counts: Array, log_factorials: Array, params: Params) -> Params:
        """Return the gradient of log f, given its two statistics for each count."""
        mu, nu = _flat(params[0]), _flat(params[1])
        mu = np.where(mu > 0, mu, 1.0)  # The count is 0 there.
        return like((nu * counts / mu, counts * np.log(mu) - log_factorials), params)


class COMPoissonByRate(COMPoissonFamily):
    """The same counts with the parameters ``log_rate``, which is nu log mu, and ``nu``."""

    param_names = ("log_rate", "nu")
    _least = (-math.inf, 0.0)

    def log_pseudo_likelihood(self, x: Array, params: Params) -> float:
        """Return the log likelihood itself, since Efron's is poor where mu is tiny."""
        return self.log_f(x, params) - self.computed_z.log_z(params, x.shape, False)[0]

    def centre(self, params: Params) -> tuple[Array, Array, Array]:
        nu = np.maximum(_flat(params[1]), series.LEAST_NU)
        with np.errstate(over="ignore"):
            log_mu = _flat(params[0]) / nu
            return np.exp(log_mu), log_mu, nu

    def chain_rule(self, counts: Array, log_factorials: Array, params: Params) -> Params:
        return like((counts, -log_factorials), params)


class COMPoissonByMean(COMPoissonFamily):
    """Checks a mean, which has mu's domain, before it is turned into a log rate."""

    param_names = ("mean", "nu")


def _joint_shape(name: str, mu: Parameter, nu: Parameter) -> Size:
    try:
        return np.broadcast_shapes(np.shape(mu), np.shape(nu))
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(mu)} and nu has shape {np.shape(nu)}, which do not "
            "broadcast together. Give each as a scalar, or with one value for each count."
        ) from None


def _spread(parameter: Any, name: str, size: Size) -> Array:
    """Leave a float as it is, and give an array one entry for each count."""
    if isinstance(parameter, float) or parameter.shape == size:
        return parameter
    try:
        return np.broadcast_to(parameter, size).copy()
    except ValueError:
        raise ValueError(
            f"{name} has shape {parameter.shape}, which does not broadcast to the shape of the "
            f"counts, {size}. Give a scalar, or one value for each count."
        ) from None


def _flat(parameter: Parameter) -> Array:
    return np.array([parameter]) if isinstance(parameter, float) else parameter.ravel()


def _describe(parameter: Parameter, flat_index: int) -> str:
    at = np.arange(np.size(parameter)).reshape(np.shape(parameter))
    return describe(parameter, at == flat_index)
