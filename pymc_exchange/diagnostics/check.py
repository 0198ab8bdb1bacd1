"""Testing a user's sampler and transition against the density, without its normaliser."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, ndtr
from scipy.stats import rankdata

from pymc_exchange.data.inputs import read_count
from pymc_exchange.diagnostics.subject import SETTINGS, Subject
from pymc_exchange.distributions.symbolic import family_of
from pymc_exchange.types import Array, Data, Generator, Params

# The chances of a false alarm, which add up to 1 in 5,000.
_SLOPE_LEVEL = 1e-4
_INVARIANCE_LEVEL = 5e-5
_REVERSIBILITY_LEVEL = 4e-5
_INDEPENDENCE_LEVEL = 1e-5

# Standard errors of the slope. At the first, a slope of 1.2 is almost always caught.
_WANTED_ERROR = 0.025
_CONCLUSIVE_ERROR = 0.1

_FIRST_DRAWS = 2000
_MOST_DRAWS = 20_000


@dataclass(frozen=True, repr=False)
class SamplerCheck:
    """What `check_sampler` found. Print it for a report.

    Attributes
    ----------
    slope, slope_error : float
        The fitted slope, which is 1 for a right sampler, and its standard error. Where the draws
        do not determine a slope, they are NaN and infinity.
    draws : int
        The number of draws made at each setting.
    problems : tuple of str
        Each mismatch that was found.
    doubt : str or None
        Why the settings could not show a wrong slope, if they could not.
    checked_transition : bool
        Whether a transition was given.

    Examples
    --------
    >>> import pymc_exchange as px
    >>> log_density, sampler = lambda x, r: -r * x, lambda rng, r: rng.exponential(1 / r)
    >>> check = px.check_sampler(log_density, sampler, 1.0, 2.0, rng=0)
    >>> check.ok, round(check.slope)
    (True, 1)
    """

    slope: float
    slope_error: float
    draws: int
    problems: tuple[str, ...]
    doubt: str | None
    checked_transition: bool

    @property
    def ok(self) -> bool:
        """Whether the check was able to find a mismatch, and found none."""
        return not self.problems and self.doubt is None

    @property
    def conclusive(self) -> bool:
        """Whether the check either passed or found a mismatch."""
        return bool(self.problems) or self.doubt is None

    def __repr__(self) -> str:
        verdict = "passed" if self.ok else "FAILED" if self.problems else "inconclusive"
        slope = f"{self.slope:.3f} +- {self.slope_error:.3f}"
        lines = [
            f"Sampler check {verdict}, with {self.draws:,} draws at each setting.",
            f"The slope should be 1, and is {'undetermined' if math.isnan(self.slope) else slope}.",
            *self.problems,
        ]
        if self.doubt is not None and not self.problems:
            lines.append(self.doubt)
        if self.checked_transition and not self.problems:
            lines.append("The transition passed the tests of invariance and reversibility.")
        return "\n".join(lines)


def check_sampler(
    log_density: Callable[..., Any] | None = None,
    sampler: Callable[..., Any] | None = None,
    params_a: Any = None,
    params_b: Any = None,
    *,
    statistics: Callable[..., Any] | None = None,
    signature: str | None = None,
    start: Data = None,
    transition: Callable[..., Any] | None = None,
    gradient: Callable[..., Any] | None = None,
    rng: Generator | int | None = None,
    draws: int | None = None,
) -> SamplerCheck:
    r"""Test whether a sampler draws from an unnormalised density.

    Parameters
    ----------
    log_density : callable
        ``log_density(x, *params)`` returns log f(x; params), a scalar that may be ``-inf``.
        It may be written in PyTensor.
    sampler : callable
        ``sampler(rng, *params)`` returns one exact draw, which may be any object.
    params_a, params_b : sequence
        Two settings, each with one entry for each parameter; a bare number will do for one.
        Their draws should overlap, but differ visibly. Put an array parameter in a list.
    statistics, signature : optional
        As for `Intractable`. With a signature, settings are for one observation, and the sampler's
        observations are tested for independence too.
    start : optional
        A state, such as the data, from which to test a transition that has no sampler. A long run
        of it, thinned until it has forgotten its past, then stands in for exact draws.
    transition : callable, optional
        ``transition(rng, x, *params)`` returns the next state, and may change ``x`` in place.
        It is tested for leaving f invariant, and for being reversible.
    gradient : callable, optional
        ``gradient(x, *params)`` returns a tuple: the derivative of log f by each parameter. It is
        compared with finite differences, at a few draws.
    rng : numpy.random.Generator or int, optional
        The source of randomness, or a seed for it.
    draws : int, optional
        The number of draws at each setting. By default 2,000, and up to 20,000 if that helps.

    Returns
    -------
    SamplerCheck
        Its ``ok`` is false both when a mismatch is found and when the settings cannot show one.
        Right callables are accused of a mismatch about once in 5,000 checks.

    Notes
    -----
    Let :math:`t(x) = \log f(x; b) - \log f(x; a)`. The densities of :math:`t` at the two settings
    have the log ratio :math:`t + \log Z(a) - \log Z(b)`. So a logistic regression of the setting
    on :math:`t` has slope 1, which a likelihood ratio tests. A factor that is free of the
    parameters cancels from :math:`t` and goes unseen, as does a slip in a parameter that has the
    same value in both settings.

    A transition is started at exact draws, and judged by the ranks of the log densities and, where
    the draws are numeric arrays of one shape, of their first few cells. Invariance keeps the
    distribution of each. Reversibility makes the states before and after a move exchangeable.

    Examples
    --------
    A variance has been given for an sd:

    >>> import pymc_exchange as px
    >>> def log_density(x, sd):
    ...     return -0.5 * (x / sd) ** 2
    >>> px.check_sampler(log_density, lambda rng, sd: rng.normal(0, sd**2), 1.0, 1.5, rng=0).ok
    False
    """
    settings = _read_settings(params_a, params_b)
    count = _FIRST_DRAWS if draws is None else read_count(draws, "draws", least=100)
    functions = log_density, sampler, transition, gradient, statistics
    family = family_of(len(settings[0]), *functions, signature)
    subject = Subject(family, settings, start, np.random.default_rng(rng))

    paths = [subject.paths(side, count) for side in (0, 1)]
    line = _fit_slope(paths)
    if draws is None and (more := _further_draws(line.null_error, count)):
        count += more
        paths = [_join(paths[side], subject.paths(side, more)) for side in (0, 1)]
        line = _fit_slope(paths)

    problems = [
        f"At {SETTINGS[side]}, sampler made draws to which log_density gives -inf."
        for side in (0, 1)
        if np.isneginf(paths[side][:, 0, side]).any()
    ]
    if line.p_value < _SLOPE_LEVEL:
        problems.append(
            f"The {'sampler' if sampler else 'transition'} does not match log_density (p = "
            f"{line.p_value:.1g}). Look for a variance "
            "in place of a standard deviation, a term counted twice, or a parameter left unused."
        )
    if signature is not None and sampler is not None and _are_dependent(paths):
        problems.append(
            "The observations of one call of sampler are not independent of each other."
        )
    if transition is not None:
        problems += _transition_problems(paths, trust_sampler=not (problems and sampler))
    if gradient is not None:
        problems += subject.gradient_problems()
    if subject.doubt:  # Its draws were not independent, so no test holds.
        problems = []
    doubt = subject.doubt or _doubt(line)
    return SamplerCheck(
        line.slope, line.error, count, tuple(problems), doubt, transition is not None
    )


def _are_dependent(paths: list[Array]) -> bool:
    """Return whether the observations of one call are correlated.

    Draws come in pairs from one call, whose log densities should be uncorrelated.
    """
    products = []
    for path in paths:
        first, second = _rank_scores(path[:-1:2, 0, :2], path[1::2, 0, :2])
        products.append((first - first.mean(axis=0)) * (second - second.mean(axis=0)))
    return _p_of_zero_means(products) < _INDEPENDENCE_LEVEL


def _read_settings(*settings: Any) -> list[Params]:
    read = []
    for name, params in zip(SETTINGS, settings, strict=True):
        if params is None or isinstance(params, dict | set | str):
            raise TypeError(f"{name} is {params!r}. Give a list of the parameters, in order.")
        read.append(tuple(params) if np.iterable(params) else (params,))
    if len(read[0]) != len(read[1]):
        raise ValueError(
            f"params_a has {len(read[0])} entries and params_b has {len(read[1])}. "
            "Give each one entry for each parameter."
        )
    return read


def _join(first: Array, second: Array) -> Array:
    """Join two batches of paths, on the features that both have."""
    width = min(first.shape[2], second.shape[2])
    return np.vstack([first[:, :, :width], second[:, :, :width]])


@dataclass
class _Regression:
    """The logistic regression of the setting on t.

    `null_error` is the slope's standard error, and `overlap` the share of draws that could have
    come from either setting, both supposing that the sampler is right. They depend on the pooled
    draws alone, so choosing the number of draws by them does not bias the test.
    """

    overlap: float
    null_error: float = math.inf
    slope: float = math.nan
    error: float = math.inf
    p_value: float = 1.0


def _fit_slope(paths: list[Array]) -> _Regression:
    pooled = np.vstack([path[:, 0, :2] for path in paths])
    # The log ratio is still linear where both densities are positive.
    shared = np.isfinite(pooled).all(axis=1)
    is_b = np.repeat([False, True], len(paths[0]))[shared]
    if is_b.all() or not is_b.any():
        return _Regression(overlap=0.0)
    t = pooled[shared, 1] - pooled[shared, 0]
    # Centre t where the two samples meet, so that the intercept is small at any slope.
    t -= np.partition(t, (~is_b).sum())[(~is_b).sum()]

    def excess(intercept: float) -> float:
        return expit(t + intercept).sum() - is_b.sum()

    bound = 1.0
    while excess(-bound) > 0 or excess(bound) < 0:
        bound *= 4
    null_odds = t + brentq(excess, -bound, bound)
    weights = _weights(null_odds)
    line = _Regression(overlap=float(4 * weights.sum() / len(pooled)))
    if np.ptp(t) <= 1e-12 * np.abs(pooled[shared]).max():  # Only rounding varies.
        return line
    line.null_error = _slope_error(t, weights)

    slope, odds = _maximise(t, is_b)
    gain = max(_log_likelihood(odds, is_b) - _log_likelihood(null_odds, is_b), 0.0)
    line.p_value = float(2 * ndtr(-math.sqrt(2 * gain)))
    if t[is_b].min() < t[~is_b].max() and t[~is_b].min() < t[is_b].max():
        line.slope, line.error = slope, _slope_error(t, _weights(odds))
    return line


def _maximise(t: Array, is_b: Array) -> tuple[float, Array]:
    """Return the best slope and its log odds."""
    scale = np.abs(t).mean()
    X = np.column_stack([np.ones(len(t)), t / scale])
    best = minimize(
        lambda b: -_log_likelihood(X @ b, is_b),
        np.zeros(2),
        method="trust-exact",
        jac=lambda b: (expit(X @ b) - is_b) @ X,
        hess=lambda b: X.T * _weights(X @ b) @ X,
        options={"max_trust_radius": 1e12},
    )
    return float(best.x[1] / scale), X @ best.x


def _log_likelihood(odds: Array, is_b: Array) -> float:
    return -float(np.logaddexp(0, np.where(is_b, -odds, odds)).sum())


def _weights(odds: Array) -> Array:
    return expit(odds) * expit(-odds)


def _slope_error(t: Array, weights: Array) -> float:
    if not weights.any():
        return math.inf
    centred = t - np.average(t, weights=weights)
    information = float((weights * centred) @ centred)
    return information**-0.5 if information > 1e-100 else math.inf


def _further_draws(null_error: float, count: int) -> int:
    """Return how many more draws to make: none if even the most would be inconclusive."""
    if null_error * math.sqrt(count / _MOST_DRAWS) > 1.2 * _CONCLUSIVE_ERROR:
        return 0
    wanted = math.ceil(count * (null_error / _WANTED_ERROR) ** 2)
    return max(min(wanted, _MOST_DRAWS) - count, 0)


def _doubt(line: _Regression) -> str | None:
    if line.null_error <= _CONCLUSIVE_ERROR:
        return None
    if line.overlap < 0.3:
        return (
            "The settings are too far apart to tell: their draws hardly overlap. Move params_a "
            "and params_b closer together, or ask for more draws."
        )
    return (
        "The settings are too close to tell: the ratio of their densities hardly varies. Move "
        "params_a and params_b further apart, in a parameter that does more than bound the "
        "support, or ask for more draws."
    )


def _transition_problems(paths: list[Array], trust_sampler: bool) -> list[str]:
    caveat = "" if trust_sampler else " The sampler's mismatch alone may be the cause."
    drifts, currents = [], []
    for side, path in enumerate(paths):
        possible = np.isfinite(path[:, :, side])
        if not possible[:, 0].all():
            continue
        if not possible.all():
            return [f"At {SETTINGS[side]}, transition moved to where log_density is -inf."]
        features = np.dstack([path, path[:, :, 1] - path[:, :, 0]])
        drift = np.subtract(*_rank_scores(features[:, 0], features[:, 2]))
        before, after = _rank_scores(features[:, 0], features[:, 1])
        i, j = np.triu_indices(before.shape[1], 1)
        drifts += [drift, after - before]
        currents.append(before[:, i] * after[:, j] - before[:, j] * after[:, i])
    if (p_value := _p_of_zero_means(drifts)) < _INVARIANCE_LEVEL:
        return [
            f"The transition does not leave f invariant (p = {p_value:.1g}): exact draws drift "
            f"under it. Check its conditional distributions or its acceptance ratio.{caveat}"
        ]
    if (p_value := _p_of_zero_means(currents)) < _REVERSIBILITY_LEVEL:
        return [
            f"The transition is not reversible (p = {p_value:.1g}), as bridges need it to be. If "
            f"it makes updates in a fixed order, reverse that order half of the time.{caveat}"
        ]
    return []


def _rank_scores(before: Array, after: Array) -> list[Array]:
    """Score each feature's location and spread by its rank among both sets of states."""
    ranks = rankdata(np.vstack([before, after]), axis=0) - (len(before) + 0.5)
    ranks /= len(before)
    return np.split(np.hstack([ranks, ranks**2 - (ranks**2).mean(axis=0)]), 2)


def _p_of_zero_means(blocks: list[Array]) -> float:
    """Test that every column has mean zero, with Bonferroni's correction for their number."""
    scores = []
    for block in blocks:
        scale = np.sqrt((block**2).sum(axis=0))
        scores += list(np.abs(block.sum(axis=0))[scale > 0] / scale[scale > 0])
    return float(2 * len(scores) * ndtr(-max(scores))) if scores else 1.0
