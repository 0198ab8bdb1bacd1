"""Proposals in the shape of a fit to the posterior: a random walk and a Student-t."""

import math

from numpy.random import Generator

from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals.base import Move, Proposal, Proposed
from pymc_exchange.proposals.fit import Fit
from pymc_exchange.proposals.kernel import student_step

#: The best step of a random walk is 2.4 / sqrt(d) with Z known, and shorter under eq 22's noise.
_FIRST_STEP = 1.8
#: Robbins-Monro gains fall as moves ** -_DECAY, but stop falling, since the fit goes on changing.
_GAIN, _DECAY, _MEMORY = 1.5, 0.6, 200
#: From this size a Student-t step is an independent draw, which is quicker and goes further.
_INDEPENDENT = 0.9
#: The Student-t's share of the moves, if it jumps further than the walk and if it does not. The
#: walk keeps some, to bring the chain back from where the fit is poor.
_SHARE_IF_BETTER, _SHARE_IF_WORSE = 0.94, 0.25
#: The moves that the Student-t gets before it is judged.
_TRIAL = 20


class Scaled(Proposal):
    """A proposal whose size steers toward the acceptance rate that is best for a random walk."""

    largest = math.inf

    def __init__(self, fit: Fit) -> None:
        self.fit, self.moves = fit, 0
        self.size = min(_FIRST_STEP / math.sqrt(fit.dimension), self.largest)
        #: The recent mean of acceptance times squared distance.
        self.jump = 0.0

    def learn(self, move: Move) -> None:
        self.moves += 1
        memory = min(self.moves, _MEMORY)
        wanted = 0.25 + 0.15 / self.fit.dimension  # Roberts, Gelman and Gilks (1997), roughly
        change = _GAIN * (move.acceptance - wanted) / (memory + 4) ** _DECAY
        self.size = min(self.size * math.exp(change), self.largest)
        self.jump += (self.fit.expected_jump(move) - self.jump) / memory


class RandomWalk(Scaled):
    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        z, fit = state.z.copy(), self.fit
        z[fit.where] += fit.basis @ (self.size * rng.standard_normal(fit.dimension))
        return z, 0.0


class StudentT(Scaled):
    """A move that is reversible for the fitted Student-t.

    At size 1 it is an independent draw. Below that it is a Crank-Nicolson step for the Gaussian of
    the Student-t's scale mixture, given a scale drawn from its conditional. Small steps keep the
    estimate of Z(theta) / Z(theta') precise when there are many parameters.
    """

    largest = 1.0

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        z, fit, size = state.z.copy(), self.fit, 1.0 if self.size > _INDEPENDENT else self.size
        noise = rng.standard_normal(fit.dimension)
        chi_square = rng.chisquare(fit.degrees + (size < 1) * fit.dimension)
        return z, student_step(
            z, fit.where, fit.mean, fit.basis, fit.inverse, fit.degrees, size, chi_square, noise
        )


class Mixture(Proposal):
    """Mostly whichever of the two jumps further."""

    def __init__(self, fit: Fit) -> None:
        self.walk, self.student = RandomWalk(fit), StudentT(fit)
        self.latest: Proposal = self.walk

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        student = self.student
        is_better = student.moves < _TRIAL or student.jump > self.walk.jump
        share = (_SHARE_IF_BETTER if is_better else _SHARE_IF_WORSE) * student.fit.has_mean
        self.latest = student if rng.random() < share else self.walk
        return self.latest.propose(rng, target, state)

    def learn(self, move: Move) -> None:
        self.latest.learn(move)
