"""One model of each family whose evidence is known by quadrature."""

import numpy as np
import pymc as pm
from scipy.special import gammaln, logsumexp

import pymc_exchange as px
from tests import oracles


def log_mean(log_values):
    return logsumexp(log_values) - np.log(np.size(log_values))


def ising_strip():
    """Too many sites for Z to be computed, so both kinds of bridge are used."""
    graph = px.lattice((4, 15))
    y = px.IsingFamily(graph).sample(np.random.default_rng(0), 0.3, 0.1)
    with pm.Model() as model:
        px.Ising("y", pm.Uniform("J", 0, 1), pm.Uniform("h", -1, 1), graph=graph, observed=y)
    return model, log_mean(
        [
            oracles.ising_log_f(graph, y.ravel(), J, h)
            - oracles.strip_log_z(4, 15, (-1, 1), lambda a, b, J=J: J * a * b, lambda a, h=h: h * a)
            for J in oracles.midpoints(0, 1, 25)
            for h in oracles.midpoints(-1, 1, 60)
        ]
    )


def potts_strip():
    graph, h = px.lattice((4, 12)), np.array([0.0, 0.3, -0.2])
    y = px.PottsFamily(graph, 3).sample(np.random.default_rng(0), 0.7, h)
    with pm.Model() as model:
        px.Potts("y", pm.Uniform("beta", 0, 2), h, q=3, graph=graph, observed=y)
    return model, log_mean(
        [
            oracles.potts_log_f(graph, y.ravel(), beta, h)
            - oracles.strip_log_z(4, 12, range(3), lambda a, b, c=beta: c * (a == b), h.take)
            for beta in oracles.midpoints(0, 2, 60)
        ]
    )


def counts():
    y = px.COMPoissonFamily().sample(np.random.default_rng(0), 4.0, 1.5, size=40)
    with pm.Model() as model:
        px.COMPoisson("y", pm.Uniform("mu", 1, 8), pm.Uniform("nu", 0.3, 5), observed=y)
    mu, nu = np.meshgrid(oracles.midpoints(1, 8, 150), oracles.midpoints(0.3, 5, 150))

    def log_f(k):
        return nu[..., None] * (k * np.log(mu)[..., None] - gammaln(k + 1))

    return model, log_mean(log_f(y).sum(axis=-1) - len(y) * logsumexp(log_f(np.arange(120)), -1))


def crowded_points():
    """Every pair in the window interacts, so Z is a series in the number of points."""
    points = np.random.default_rng(0).uniform(size=(4, 2)) * (2, 1)
    with pm.Model() as model:
        beta, gamma = pm.Uniform("beta", 0.5, 4), pm.Uniform("gamma", 0.7, 1)
        px.Strauss("y", beta, gamma, radius=3, window=((0, 2), (0, 1)), observed=points)
    beta, gamma = np.meshgrid(oracles.midpoints(0.5, 4, 300), oracles.midpoints(0.7, 1, 200))

    def log_f(n):
        return n * np.log(beta) + n * (n - 1) / 2 * np.log(gamma)

    log_z = logsumexp([log_f(n) + n * np.log(2) - gammaln(n + 1) for n in range(90)], axis=0)
    return model, log_mean(log_f(4) - log_z)


CASES = [ising_strip, potts_strip, counts, crowded_points]
