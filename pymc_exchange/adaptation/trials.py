"""The tuner for trajectories whose gradients and ratios come from trials.

The noise of each falls as one over its trials, and can be measured by making an estimate twice. So
the two numbers are chosen apart.
"""

import math
from statistics import fmean

import numpy as np

from pymc_exchange.adaptation.computing import Computed, choose_computed
from pymc_exchange.adaptation.curvature import Curvature, adapt_trials, metric_of, trials_of
from pymc_exchange.adaptation.metric import MetricEstimate
from pymc_exchange.adaptation.noise import NoiseModel, acceptance, merit
from pymc_exchange.adaptation.trajectories import ACCEPTANCE, TrajectoryTuner
from pymc_exchange.adaptation.tuner import Exchange, Move, Settings
from pymc_exchange.families.simulator import Workload
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Trajectory
from pymc_exchange.proposals.hamiltonian import LENGTH
from pymc_exchange.types import Array, Generator

#: The trials for each replicate, in a gradient and in a ratio: at first, and in a measurement.
_FIRST, _MEASURING = 8, 8
#: The ratios in a measurement, and the measurements that are remembered.
_RATIOS, _REMEMBERED = 4, 24
#: The moves between measurements are this share of those so far.
_WAIT = 0.08
#: The variances of log a among which it chooses.
_VARIANCES = np.geomspace(0.05, 0.8, 20)
#: The variance that the gradient may add on the way to the posterior.
_ROUGH = 4.0
#: Noise has heavy tails, so it may be this many times what was measured before a step is to blame.
#: Past the second variance, acceptance says nothing of the step.
_MARGIN, _DROWNED = 1.3, 3.0
#: The most trials for each replicate: on the way to the posterior, and in it. Their number grows by
#: no more than the third at once, so that the user hears of a slow fit before it is very slow.
_MOST_AT_FIRST, _MOST, _GROWTH = 128, 1500, 4
#: With a metric that is final, there is little left to learn after so many moves. Then only one
#: tuning draw in the second number makes a move.
_LEARNT, _SELDOM = 100, 10
#: Another step may move a prior's scale, so then the curvature is measured again after these
#: moves. It is the mean of the second number of estimates.
_MEASURED_AT, _AVERAGED = (10, 30, 90), 3
#: A stored draw takes up to so many trajectories, until the chance that none is accepted is below
#: the second number.
_MOST_EACH, _MOST_STAYS = 3, 0.2


class TrialTuner(TrajectoryTuner):
    """Also fits the trials to where the chain is, and measures their noise there."""

    def __init__(self, settings: Settings, posterior: Posterior, estimate: MetricEstimate) -> None:
        super().__init__(settings, posterior, estimate, NoiseModel(1.0, _FIRST), Computed())
        self.sweeps, self.moves, self.due, self.draws = _FIRST, 0, 0, 0
        #: With one trial for each replicate: the variance of the log ratio, and that of the
        #: gradient, summed over the metric's coordinates.
        self.ratio_noise: list[float] = []
        self.gradient_noise: list[float] = []
        #: Nominal nanoseconds: for one more trial of each replicate, and for the rest of a move.
        self.unit_cost, self.other_costs = 0.0, [self.noise.draw_cost]

    @property
    def tuning_share(self) -> float:  # type: ignore[override]
        return 0.2 if self.estimate.is_final else 1.0

    def updates(self, posterior: Posterior) -> int:
        self.draws += 1
        is_open = not (self.schedule.is_frozen or self.settings.updates)
        if (
            is_open
            and self.estimate.is_final
            and self.estimate.moves >= _LEARNT
            and self.draws % _SELDOM
        ):
            return 0
        return super().updates(posterior)

    def learn_proposal(self, rng: Generator, chain: Chain, move: Move) -> None:
        super().learn_proposal(rng, chain, move)
        estimate, posterior = self.estimate, chain.posterior
        if estimate.is_final and posterior.others and estimate.moves in _MEASURED_AT:
            curvature = Curvature(chain, np.sqrt(estimate.metric.variances))
            found = [curvature.precision(rng, move.now, True) for _ in range(_AVERAGED)]
            if precisions := [precision for precision in found if precision is not None]:
                estimate.metric = metric_of(posterior, move.now, np.mean(precisions, axis=0))

    def _trajectories_needed(self) -> float:
        """Count on each accepted trajectory to make a new draw.

        Among hundreds of entries, a few draws cannot tell which is the slowest.
        """
        accepted = np.diff(self.estimate.recent(), axis=0).any(axis=1).mean()
        stays = (1 - accepted) ** np.arange(1, _MOST_EACH)
        return 1 + int((stays > _MOST_STAYS).sum())

    def _sweeps(self) -> int:
        return self.sweeps

    @property
    def move_cost(self) -> float:
        trials = self.noise.length + self.sweeps * (self._steps() + 1)
        return fmean(self.other_costs) + self.unit_cost * trials

    def _acceptance_without_noise(self, move: Move, trajectory: Trajectory) -> float:
        """Average the guess with the real acceptance, over what the measured noise should leave.

        The guess takes log Z to be quadratic along each step, so it misses a rare label's wall.
        """
        guess = super()._acceptance_without_noise(move, trajectory)
        if not self.ratio_noise or self.computed.gradients or move.has_failed:
            return guess
        trials = self.noise.length if self.settings.bridges is None else self.settings.bridges
        variance = _MARGIN * self._noises() @ [1 / self.sweeps, 1 / (trials + 1)]
        if not variance < _DROWNED:
            return guess
        real = math.exp(min(move.log_a, 0.0)) * ACCEPTANCE / float(acceptance(variance))
        return (guess + real) / 2

    def learn_workload(self, rng: Generator, chain: Chain, move: Move, exchange: Exchange) -> None:
        proposed = move.proposed
        if not (proposed and proposed.state and proposed.trajectory):
            return
        if len(self.computed.gradients) == len(chain.posterior.normalised):
            return  # There is no noise, or the user has fixed the ratio's trials.
        self.moves += 1
        if self.moves < self.due or move.has_failed:
            return
        self.due = self.moves + int(_WAIT * self.moves)
        self.unit_cost = sum(trials.unit_cost for trials in trials_of(chain).values())
        trials = self.noise.length + self.sweeps * len(proposed.trajectory.points)
        adapt_trials(chain, move.now)
        _remember(self.other_costs, max(chain.effort.cost - self.unit_cost * trials, 0.0))
        _remember(self.gradient_noise, self._gradient_noise(rng, chain, move.now))
        _remember(self.ratio_noise, self._ratio_noise(move.old, proposed.state, exchange))
        self._choose()
        if self.settings.bridges is None:  # So many trials may cost more than computing Z.
            self.computed = choose_computed(rng, chain, move.now, self.noise.length)

    def measure_gradient(self, rng: Generator, chain: Chain, state: State) -> None:
        """Give the gradient enough trials for trajectories that are accepted by their own guess."""
        wanted = LENGTH**2 / self._steps() * self._gradient_noise(rng, chain, state) / _ROUGH
        if math.isfinite(wanted):
            self.sweeps = min(max(math.ceil(wanted), _FIRST), _MOST_AT_FIRST)

    def _gradient_noise(self, rng: Generator, chain: Chain, state: State) -> float:
        sweeps, computed = max(self.sweeps, _MEASURING), self.computed.gradients
        first, second = (chain.slopes(rng, state, computed, sweeps).gradient for _ in range(2))
        basis = self.flips.slabs.basis_at(state.z) if self.flips else self.estimate.metric.basis
        return sweeps * float(((basis.T @ (first - second)) ** 2).sum()) / 2

    def _ratio_noise(self, old: State, new: State, exchange: Exchange) -> float:
        trials = max(self.noise.length // _RATIOS, _MEASURING)
        ratios = [exchange(old, new, Workload(trials, trials)) for _ in range(_RATIOS)]
        return (trials + 1) * float(np.var(ratios, ddof=1))

    def _noises(self) -> Array:
        """Return what the gradients and the ratio add to the variance of log a, with one trial.

        Each kick adds its noise to the kinetic energy.
        """
        kicks = LENGTH**2 / self._steps() * fmean(self.gradient_noise)
        return np.array([kicks, fmean(self.ratio_noise)])

    def _choose(self) -> None:
        """Take the trials that give most effective samples for their cost.

        Any total variance is cheapest to reach if each number of trials goes as the square root of
        its noise over its cost.
        """
        noises, costs = self._noises(), self.unit_cost * np.array([self._steps() + 1, 1])
        scale = np.sqrt(noises * costs).sum()
        if not math.isfinite(scale):
            return
        merits = merit(_VARIANCES, fmean(self.other_costs) + scale**2 / _VARIANCES)
        wanted = np.sqrt(noises / costs) * scale / _VARIANCES[np.argmax(merits)]
        most = np.minimum(_GROWTH * np.array([self.sweeps, self.noise.length]), _MOST)
        self.sweeps, self.noise.length = (int(n) for n in np.clip(np.ceil(wanted), 1, most))


def _remember(values: list[float], value: float) -> None:
    values.append(value)
    del values[:-_REMEMBERED]
