"""The one scheme for step sizes."""

from pymc.step_methods.step_sizes import DualAverageAdaptation

#: Hoffman and Gelman (2014) have 0.05, 0.75 and 10. They steer by a mean over a whole tree, and one
#: noisy acceptance says much less, so it moves the step less.
_GAMMA, _KAPPA, _T0 = 0.25, 0.75, 10


class StepSize(DualAverageAdaptation):
    """PyMC's dual averaging, toward an acceptance rate, from a guess and up to a limit."""

    def __init__(self, guess: float, acceptance: float, largest: float) -> None:
        # It shrinks toward ten times its start, and one update without surprise takes it there.
        super().__init__(guess / 10, acceptance, _GAMMA, _KAPPA, _T0)
        self.largest = largest
        self.learn(acceptance)

    def learn(self, acceptance: float) -> None:
        """Set the `latest` size, which tuning uses, and the `averaged` one for after it."""
        self.update(acceptance, tune=True)
        self.latest = min(float(self.current(tune=True)), self.largest)
        self.averaged = min(float(self.current(tune=False)), self.largest)

    def size(self, is_frozen: bool) -> float:
        return self.averaged if is_frozen else self.latest
