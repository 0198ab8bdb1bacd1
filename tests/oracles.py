"""Right answers found another way, and comparisons scaled by Monte Carlo error."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

#: A right sampler passes this many standard errors about once in 150,000 comparisons.
Z_LIMIT = 4.5
P_LIMIT = 1e-5
#: For a test whose approximate run need not be a good one.
ignore_doubts = pytest.mark.filterwarnings("ignore:(An approximate draw|Runs of the transition)")


def all_states(n, values=(-1, 1)):
    return np.array(list(itertools.product(values, repeat=n)))


def ising_log_f(graph, states, J, h):
    products = states[..., graph.edges[:, 0]] * states[..., graph.edges[:, 1]]
    return (products * J).sum(axis=-1) + (states * np.ravel(h)).sum(axis=-1)


def potts_log_f(graph, states, beta, h=None):
    equal = (states[..., graph.edges[:, 0]] == states[..., graph.edges[:, 1]]).sum(axis=-1)
    table = np.zeros((graph.n, states.max() + 1)) if h is None else np.zeros((graph.n, 1)) + h
    return beta * equal + table[np.arange(graph.n), states].sum(axis=-1)


def normalise(log_weights, axis=None):
    return np.exp(log_weights - logsumexp(log_weights, axis=axis, keepdims=True))


def state_index(draws, n, values=(-1, 1)):
    digits = np.searchsorted(values, np.reshape(draws, (-1, n)))
    return digits @ len(values) ** np.arange(n)[::-1]


def p_value(indices, probabilities):
    """Test independent draws by chi-square, with rare states pooled into cells of about 20."""
    order = np.argsort(probabilities, kind="stable")
    expected = len(indices) * probabilities[order]
    counts = np.bincount(indices, minlength=len(order))[order]
    cell = np.maximum(np.cumsum(expected) // 20, 1).astype(int)
    expected, counts = np.bincount(cell, expected), np.bincount(cell, counts)
    used = expected > 0
    return stats.chisquare(counts[used], expected[used]).pvalue


def asymmetry_p_value(before, after, n_states):
    """Test detailed balance: flows between states are as common in both directions."""
    flows = np.bincount(before * n_states + after, minlength=n_states**2).reshape(n_states, -1)
    a, b = flows[np.triu_indices(n_states, 1)], flows.T[np.triu_indices(n_states, 1)]
    used = a + b >= 10
    return stats.chi2.sf(((a - b)[used] ** 2 / (a + b)[used]).sum(), used.sum())


def strip_log_z(width, length, values, pair, site):
    """Return log Z of a free-boundary lattice by its transfer matrix."""
    rows = all_states(width, values)
    inside = pair(rows[:, 1:], rows[:, :-1]).sum(axis=1) + site(rows).sum(axis=1)
    between = pair(rows[:, None], rows[None]).sum(axis=2)
    log_weights = inside
    for _ in range(length - 1):
        log_weights = logsumexp(log_weights[:, None] + between, axis=0) + inside
    return logsumexp(log_weights)


def ising_grid_posterior(graph, log_likelihood_of_states, J, h, log_prior=0.0):
    """Return p(J, h given data) on a grid, where the data's likelihood is given for each field."""
    states = all_states(graph.n)
    pairs = np.column_stack([ising_log_f(graph, states, 1, 0), states.sum(axis=1)])
    cells, index = np.unique(pairs, axis=0, return_inverse=True)
    weights = np.exp(log_likelihood_of_states - np.max(log_likelihood_of_states))
    log_f = np.multiply.outer(J, cells[:, 0]) + np.multiply.outer(h, cells[:, 1])
    log_z = logsumexp(log_f, b=np.bincount(index), axis=-1)
    return normalise(logsumexp(log_f, b=np.bincount(index, weights), axis=-1) - log_z + log_prior)


def is_state(graph, y):
    """Return each field's log likelihood, when y is observed exactly where it is not NaN."""
    y = np.ravel(y)
    return np.where(((all_states(graph.n) == y) | np.isnan(y)).all(axis=1), 0.0, -np.inf)


def midpoints(low, high, n=80):
    return low + (high - low) * (np.arange(n) + 0.5) / n


def moments(values, weights):
    mean = (values * weights).sum()
    return mean, np.sqrt(((values - mean) ** 2 * weights).sum())


def ess(draws, method="mean"):
    return float(np.asarray(az.ess(np.asarray(draws, dtype=float), method=method)).item())


def z_of_mean(draws, mean, slack=0.0):
    """Return how many standard errors the mean of (chain, draw) values is beyond `slack`."""
    draws = np.asarray(draws, dtype=float)
    return max(abs(draws.mean() - mean) - slack, 0) / (draws.std() / np.sqrt(ess(draws)))


def assert_posterior(draws, mean, sd=None, slack=0.0, least_ess=100):
    """Compare a mean and sd with their right values, which are known to `slack` sd."""
    draws = np.asarray(draws, dtype=float)
    assert ess(draws) >= least_ess, f"ESS {ess(draws):.0f} is too low for a useful check"
    z = z_of_mean(draws, mean, slack * draws.std())
    assert z < Z_LIMIT, f"mean {draws.mean():.4f} against {mean:.4f}: z = {z:.1f}"
    if sd is not None:
        z = z_of_mean((draws - draws.mean()) ** 2, sd**2, 2 * slack * sd**2)
        assert z < Z_LIMIT, f"sd {draws.std():.4f} against {sd:.4f}: z = {z:.1f}"


def assert_weighted(draws, values, log_weights, **options):
    """Compare with importance sampling, allowing for its own error."""
    weights = normalise(log_weights)
    slack = 3 * np.sqrt((weights**2).sum())
    assert slack < 0.15, "importance sampling is too rough for a useful check"
    for k in range(values.shape[1]):
        right = moments(values[:, k], weights)
        assert_posterior(np.asarray(draws)[..., k], *right, slack=slack, **options)


def assert_same_mean(a, b):
    a, b = np.asarray(a, float), np.asarray(b, float)
    error = np.sqrt(a.var() / ess(a) + b.var() / ess(b))
    assert abs(a.mean() - b.mean()) < Z_LIMIT * error, f"{a.mean():.4f} against {b.mean():.4f}"


def slopes(function, z, step=1e-5):
    """Return a gradient by central differences."""
    steps = step * np.eye(len(z))
    return np.array([(function(z + e) - function(z - e)) / (2 * step) for e in steps])


def assert_converged(idata, names, least_ess=0):
    for name in names:
        assert float(az.rhat(idata, var_names=[name])[name].max()) <= 1.01, name
        assert float(az.ess(idata, var_names=[name])[name].min()) >= least_ess, name


def sample(draws=1000, tune=300, **options):
    """Run pm.sample quietly, on one core, from a fixed seed."""
    defaults = {"chains": 2, "cores": 1, "random_seed": 2006, "progressbar": False}
    return pm.sample(draws, tune=tune, compute_convergence_checks=False, **defaults | options)
