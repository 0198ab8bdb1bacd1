"""Indicators that switch continuous entries on and off, as in ``J = Bernoulli * slab``.

The other parameters have adjusted to whether an edge is there, so a bare flip is rarely accepted.
A quadratic model of the log posterior says how they would adjust, and the flip moves them too.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.random import Generator

from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals.base import Proposal, Proposed
from pymc_exchange.proposals.metric import Metric
from pymc_exchange.proposals.noise import Budget

#: The step of finite differences, in conditional standard deviations, and the sweeps for each
#: dimension that keep a simulated force's noise below the curvature.
_STEP, _SWEEPS = 0.3, 20
#: The model is made afresh each time that tuning has gone on three times as long, from this move.
_FIRST_REFIT, _GROWTH = 20, 3
#: Passes that find each slab's prior scale, from a start at 1. Each halves the error in its log.
_PASSES = 12


def find_switches(rng: Generator, target: Target, state: State) -> dict[int, np.ndarray]:
    """Return, for each indicator, the continuous entries that count as 0 while it is off."""
    flags = [
        i
        for i, states in target.discrete.items()
        if states is not None and states.tolist() == [0, 1]
    ]
    z = state.z.copy()
    z[flags] = 1
    z[target.continuous] += 0.01 * rng.standard_normal(len(target.continuous))
    if not flags or (on := target.probe(z)) is None:
        return {}
    weights = [[rng.standard_normal(np.shape(p)) for p in params] for params in on.params]

    def matters(state: State) -> np.ndarray:
        prior = target.force.back(target, state, lambda k, j: 0 * weights[k][j])
        return target.force.back(target, state, lambda k, j: weights[k][j]) != prior

    switches, is_free = {}, matters(on)
    for flag in flags:
        if (off := target.probe(np.where(np.arange(len(z)) == flag, 0, z))) is None:
            return {}
        entries = np.flatnonzero(is_free & ~matters(off))
        zeroed = z.copy()
        zeroed[target.continuous[entries]] = 0
        if len(entries) and (same := target.probe(zeroed)) and _agree(same, off):
            switches[flag], is_free[entries] = entries, False
    return switches


def _agree(a: State, b: State) -> bool:
    pairs = zip(sum(a.params, ()), sum(b.params, ()), strict=True)
    return all(np.allclose(first, second, rtol=1e-9, atol=1e-12) for first, second in pairs)


class Quadratic(Metric):
    """A Gaussian for the continuous entries under each setting of the indicators.

    Entries that are on have the density exp(linear . z - z . curvature z / 2). One that is off has
    its prior's mean and scale. The same Gaussians give the Hamiltonian proposal its mass matrix.
    """

    def __init__(self, metric: Metric, switches: dict[int, np.ndarray], budget: Budget) -> None:
        vars(self).update(vars(metric))
        self.switches, self.budget = switches, budget
        self.slabs = np.concatenate(list(switches.values()))
        self.flags = np.repeat(list(switches), list(map(len, switches.values())))
        self.centre: np.ndarray | None = self.mean
        self.history, self.next_refit = [], _FIRST_REFIT
        self.covariances: dict[bytes, np.ndarray] = {}

    def is_on(self, z: np.ndarray) -> np.ndarray:
        is_on = np.ones(self.dimension, bool)
        is_on[self.slabs] = z[self.flags] > 0
        return is_on

    def basis_at(self, rng: Generator, target: Target, state: State) -> Any:
        self.refresh(rng, target, state)
        is_on, basis = self.is_on(state.z), np.diag(self.off_scale)
        block = np.ix_(is_on, is_on)
        factor = np.linalg.cholesky(self.curvature[block])
        basis[block] = scipy.linalg.lapack.dtrtri(factor, lower=1)[0].T
        self.covariances = {is_on.tobytes(): (basis * is_on) @ basis.T}
        return basis

    def learn_path(self, path: Any, now: np.ndarray) -> float:
        self.history.append(now)
        if len(self.history) >= self.next_refit:
            self.next_refit *= _GROWTH
            recent = self.history[len(self.history) // 2 :]
            self.centre = np.mean([z[self.where] * self.is_on(z) for z in recent], axis=0)
            self.spread = np.var(recent, axis=0)[self.where]
        return 0.0

    def refresh(self, rng: Generator, target: Target, state: State) -> None:
        """Differentiate the force at a new centre, with every indicator on, if one is waiting."""
        if self.centre is None:
            return
        z, centre, self.centre = state.z.copy(), self.centre, None
        z[self.flags], seed = 1, rng.integers(2**63)
        budget, sweeps = self.budget, _SWEEPS * self.dimension

        def forces(values: np.ndarray, is_prior: bool = False) -> np.ndarray:
            z[self.where] = values
            if (there := target.probe(z.copy())) is None:
                return np.zeros(self.dimension)
            if is_prior:
                return target.force.back(
                    target, there, lambda k, j: np.zeros_like(there.params[k][j])
                )
            same_noise = np.random.default_rng(seed)
            computed = budget.computed_forces
            return target.force.at(same_noise, target, there, computed, sweeps, budget.effort).force

        # A slab's prior is fitted over its whole width, which suits a Laplace prior too.
        is_slab, scale = np.isin(np.arange(self.dimension), self.slabs), np.ones(self.dimension)
        for _ in range(_PASSES):
            below, above = (forces(np.where(is_slab, s * scale, centre), True) for s in (-1, 1))
            scale = np.sqrt(2 * scale / np.maximum(below - above, 0.1 / scale))
        self.off_scale, self.off_mean = scale, (below + above) / 2 * scale**2

        def smooth(values: np.ndarray) -> np.ndarray:
            fitted = (self.off_mean - values) / scale**2
            return forces(values) + is_slab * (fitted - forces(values, True))

        units = np.linalg.norm(self.inverse, axis=0) ** -1
        middle = smooth(centre)
        slopes = np.array([middle - smooth(centre + step) for step in np.diag(_STEP * units)])
        whitened = self.basis.T @ (slopes / (_STEP * units[:, None])) @ self.basis
        values, vectors = np.linalg.eigh((whitened + whitened.T) / 2)
        root = self.inverse.T @ vectors * np.sqrt(np.maximum(np.abs(values), 0.05))
        self.curvature = root @ root.T
        self.linear, self.covariances = middle + self.curvature @ centre, {}


class Flips(Proposal):
    """Flips each indicator in turn, and shifts the entries that are on by their regression on it.

    The shift keeps volume, so the log q ratio holds only the densities of the slab's new and old
    values.
    """

    def __init__(self, model: Quadratic) -> None:
        self.model, self.flags, self.turn = model, list(model.switches), 0

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        model, z, log_q_ratio = self.model, state.z.copy(), 0.0
        flag, self.turn = self.flags[self.turn], (self.turn + 1) % len(self.flags)
        if model.centre is not None or model.is_on(z).tobytes() not in model.covariances:
            model.basis_at(rng, target, state)
        is_on, values = model.is_on(z), z[model.where]
        before = is_on.tobytes()
        covariance = model.covariances[before]
        for j in model.switches[flag][:: -1 if z[flag] else 1]:
            # With j on, the others' mean moves by `shift` for each unit of it.
            if z[flag]:
                variance, shift = covariance[j, j], covariance[j] / covariance[j, j]
            else:
                shift = -covariance @ model.curvature[j]
                shift[j] = 1.0
                variance = 1 / (model.curvature[j] @ shift)
            on = variance * (shift @ model.linear), math.sqrt(variance)
            off = model.off_mean[j], model.off_scale[j]
            (was, becomes), old = (on, off) if z[flag] else (off, on), values[j]
            new = float(rng.normal(*becomes))
            log_q_ratio += _log_normal(old, *was) - _log_normal(new, *becomes)
            values += shift * (-old if z[flag] else new)
            covariance = covariance + np.outer(shift * (-variance if z[flag] else variance), shift)
            values[j], is_on[j] = new, not z[flag]
            if z[flag]:
                covariance[j] = covariance[:, j] = 0.0
        model.covariances = {before: model.covariances[before], is_on.tobytes(): covariance}
        z[model.where], z[flag] = values, 1 - z[flag]
        return z, log_q_ratio


def _log_normal(value: float, mean: float, sd: float) -> float:
    return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd)
