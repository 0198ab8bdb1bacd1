"""The tuner for Hamiltonian trajectories, and for the discrete moves between them."""

import math

import numpy as np

from pymc_exchange.adaptation.computing import Computed
from pymc_exchange.adaptation.metric import MetricEstimate
from pymc_exchange.adaptation.noise import NoiseModel
from pymc_exchange.adaptation.schedule import (
    MOST_EACH,
    MOST_EACH_IF_HIDDEN,
    Kind,
    Schedule,
    moves_needed,
)
from pymc_exchange.adaptation.short_moves import WALK_STEP, ShortMoveTuner
from pymc_exchange.adaptation.step_size import StepSize
from pymc_exchange.adaptation.switches import all_on, slabs_of
from pymc_exchange.adaptation.tuner import (
    ENOUGH,
    FEW_LEVELS,
    SHORT_BRIDGE,
    Exchange,
    Move,
    Settings,
    Tuner,
)
from pymc_exchange.families.simulator import LEAST_SWEEPS, Workload
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Proposal, Trajectory
from pymc_exchange.proposals.discrete import Discrete
from pymc_exchange.proposals.hamiltonian import LENGTH, MOST_STEPS, Hamiltonian
from pymc_exchange.proposals.switches import Flips, Switches
from pymc_exchange.types import Array, Generator

#: The acceptance that the leapfrog's own error should leave, as in NUTS; a cautious first step; and
#: the longest, which is nearly a whole trajectory.
ACCEPTANCE, _FIRST_STEP, _LONGEST_STEP = 0.85, 0.5, 1.5
#: Without bridges, the variance of log a for each dimension: 2 from the exchange and 2.5 from the
#: gradients. With more than the second in all, a chain sticks and spoils its tuning.
_NOISE, _MOST_VARIANCE = 4.5, 2.0
#: On a Gaussian: the short moves in each dimension that do as much as one trajectory, and the
#: leapfrog step to the fourth power, times the dimension.
_SHORT_MOVES_EACH, _GAUSSIAN_STEP = 2.5, 2.2
#: Bridges that gain less than the first for each level are of no use. Above the second, a run from
#: the data soon forgets it, and so gives a gradient without much bias.
_LEAST_RATE, _TRUSTED_RATE = 0.01, 0.5
#: A draw gets no second trajectory if that takes it past this many nominal nanoseconds. The same
#: work buys as much in further draws, if the user wants them.
_MOST_COST = 2e8


class TrajectoryTuner(Tuner):
    """Learns the metric from gradients, the leapfrog step, and how much each move simulates."""

    def __init__(
        self,
        settings: Settings,
        posterior: Posterior,
        estimate: MetricEstimate,
        noise: NoiseModel,
        computed: Computed,
    ) -> None:
        self.discrete = Discrete(list(posterior.layout.discrete))
        schedule = Schedule.of_trajectories(0, len(self.discrete.entries))
        super().__init__(settings, estimate, noise, schedule)
        self.computed = computed
        self.flips: Flips | None = None
        self.restart_step_size()

    @staticmethod
    def first_noise_model(settings: Settings, dimension: int) -> NoiseModel:
        """Return a guess at the noise, with the length that should leave a variance of about 1."""
        variance = _NOISE * dimension
        return NoiseModel(variance, max(int(variance), settings.bridges or 0))

    def add_flips(self, chain: Chain, switches: Switches, state: State) -> None:
        """Move these indicators by flips that shift the continuous entries too."""
        self.flips = Flips(slabs_of(chain, switches, self.estimate.metric, state))
        flags = set(self.flips.flags.tolist())
        self.discrete = Discrete([index for index in self.discrete.entries if index not in flags])
        self.schedule = Schedule.of_trajectories(len(flags), len(self.discrete.entries))
        self.restart_step_size()

    def restart_step_size(self) -> None:
        self.step_size = StepSize(_FIRST_STEP, ACCEPTANCE, _LONGEST_STEP)

    def next_move(self, chain: Chain) -> tuple[Kind, Proposal, Workload]:
        kind, workload = self.schedule.next_kind(), self.workload(chain.posterior)
        if kind is Kind.TRAJECTORY:
            return kind, self.proposal(chain), workload
        if (
            self.settings.bridges is None
        ):  # One entry changes little, so its ratio has little noise.
            levels, trials = min(workload.levels, SHORT_BRIDGE), min(workload.trials, SHORT_BRIDGE)
            workload = Workload(levels, trials)
        return kind, self.flips if self.flips and kind is Kind.FLIP else self.discrete, workload

    def proposal(self, chain: Chain) -> Hamiltonian:
        is_frozen = self.schedule.is_frozen
        metric = self.flips.slabs if self.flips else self.estimate.metric
        step, sweeps = self.step_size.size(is_frozen), self._sweeps()
        return Hamiltonian(chain, metric, step, self.computed.gradients, sweeps, not is_frozen)

    def workload(self, posterior: Posterior) -> Workload:
        length = self.settings.bridges
        if length is None:
            is_computed = len(self.computed.ratios) == len(posterior.normalised)
            length = 0 if is_computed else self.noise.length
        return Workload(levels=length, trials=length, sweeps=self._sweeps())

    def _sweeps(self) -> int:
        """Return the sweeps for a gradient. A trajectory's together cost as much as its bridge."""
        return max(self.noise.length // (self._steps() + 1), LEAST_SWEEPS)

    def _steps(self) -> int:
        step = self.step_size.size(self.schedule.is_frozen)
        return min(math.ceil(LENGTH / step), MOST_STEPS)

    def learn_proposal(self, rng: Generator, chain: Chain, move: Move) -> None:
        self.has_seen_failure |= move.has_failed
        if move.kind is not Kind.TRAJECTORY:
            return
        trajectory = (move.proposed and move.proposed.trajectory) or Trajectory(-np.inf, [])
        points = trajectory.points
        if self.flips:
            points = self._points_with_all_on(rng, chain, self.flips.slabs.switches, move.now)
        self.step_size.learn(self._acceptance_without_noise(move, trajectory))
        if not self.estimate.learn(move.now.z, points):
            return
        if not self.estimate.settled:
            self.restart_step_size()
        if self.flips:
            slabs = slabs_of(chain, self.flips.slabs.switches, self.estimate.metric, move.now)
            self.flips = Flips(slabs, self.flips.turn)

    def _acceptance_without_noise(self, move: Move, trajectory: Trajectory) -> float:
        """Return the acceptance that steers the step size.

        A trajectory's guess at log a holds the leapfrog's error, and none of the noise.
        """
        return math.exp(min(trajectory.log_guess, 0.0))

    def _points_with_all_on(
        self, rng: Generator, chain: Chain, switches: Switches, state: State
    ) -> list[tuple[Array, Array]]:
        """Return points and gradients near a state, from which the flips' metric is learnt."""
        metric, points = self.estimate.metric, []
        for there in all_on(rng, chain.posterior, switches, metric, state):
            slopes = chain.slopes(rng, there, self.computed.gradients, self.noise.length)
            points.append((there.z[metric.where], slopes.gradient))
        return points

    def learn_workload(self, rng: Generator, chain: Chain, move: Move, exchange: Exchange) -> None:
        """Take for the noise what log a adds to the trajectory's own guess at it."""
        noise, effort, proposed = self.noise, chain.effort, move.proposed
        if self.settings.bridges is not None or move.has_failed or not effort.bridge_cost:
            return
        if proposed and proposed.state and proposed.trajectory:
            noise.learn(noise.length, move.log_a - proposed.trajectory.log_guess)
            noise.spend(1, noise.length, effort.cost, effort.bridge_cost)
            if len(noise.variances) >= ENOUGH // 2:
                noise.choose(FEW_LEVELS, most_variance=_MOST_VARIANCE)

    @property
    def move_cost(self) -> float:
        """Nominal nanoseconds for a trajectory and its acceptance ratio."""
        return self.noise.move_cost

    def updates(self, posterior: Posterior) -> int:
        return self.schedule.frozen_updates or self.settings.updates or len(self.schedule.round)

    def freeze(self, posterior: Posterior) -> None:
        estimate = self.estimate
        if self.settings.updates or len(estimate.draws) < ENOUGH:
            self.schedule.frozen_updates = self.settings.updates or len(self.schedule.round)
        else:  # Flips redraw the slabs, and move the rest too.
            needed = 0.0 if self.flips else self._trajectories_needed()
            most = MOST_EACH_IF_HIDDEN if posterior.hidden_size else MOST_EACH
            most = min(most, max(int(_MOST_COST / self.move_cost), 1))
            self.schedule.freeze(needed, most * len(self.schedule.round))
        estimate.forget()

    def _trajectories_needed(self) -> float:
        return moves_needed(self.estimate.metric, self.estimate.recent())

    def successor(self, chain: Chain) -> Tuner:
        return self.hand_over(chain) if self.should_give_up(chain) else self

    def should_give_up(self, chain: Chain) -> bool:
        """Return whether trajectories go nowhere, are drowned in noise, or cost too many calls."""
        d, noise = len(self.estimate.metric.where), self.noise
        is_short = MOST_STEPS * self.step_size.averaged < WALK_STEP / math.sqrt(d)
        is_noisy = len(noise.variances) >= ENOUGH and noise.rate < _LEAST_RATE
        return is_noisy or self._is_dearer(chain) or (is_short and self.estimate.moves >= ENOUGH)

    def _is_dearer(self, chain: Chain) -> bool:
        """Return whether a trajectory calls a user's functions more than the short moves would.

        That is the short moves that mix as well. Whatever shortens the leapfrog step from a
        Gaussian's would shorten their steps as much.
        """
        d, noise = len(self.estimate.metric.where), self.noise
        if len(noise.variances) < ENOUGH // 2 or self.flips:
            return False
        slowness = max(math.sqrt(_GAUSSIAN_STEP / d) / self.step_size.averaged**2, 1.0)
        each_move = sum(chain.simulators[k].cost_of_calls for k in chain.posterior.normalised)
        return 0 < _SHORT_MOVES_EACH * d * slowness * each_move < noise.unit_cost * noise.length

    def hand_over(self, chain: Chain) -> ShortMoveTuner:
        """Return a tuner of short moves, which keeps the metric for good if it can be trusted."""
        posterior = chain.posterior
        is_alone = len(posterior.watched) == len(posterior.vars) and not posterior.layout.discrete
        has_runs = any(term.has_transition for term in posterior.terms)
        is_unbiased = not has_runs or self.noise.rate > _TRUSTED_RATE
        self.estimate.is_final = is_alone and is_unbiased and self._is_dearer(chain)
        tuner = ShortMoveTuner(self.settings, posterior, self.estimate)
        tuner.has_seen_failure = self.has_seen_failure
        return tuner
