"""Telling the user early if a network's fit will be long."""

from dataclasses import dataclass, field
from statistics import fmean

#: PyMC's default draws for each chain, and its fewest chains.
_DRAWS, _CHAINS = 1000, 2
#: A run is long if its counted work passes this many minutes.
_LONG = 30.0
#: The estimate is the mean of the latest draws: of the first number, or of fewer if they cost
#: the second, in nominal nanoseconds.
_LATEST, _PATIENCE = 5, 1e10


@dataclass
class Pace:
    """The work of a chain's latest tuning draws, in nominal nanoseconds."""

    costs: list[float] = field(default_factory=list)
    current: float = 0.0
    has_told: bool = False

    def spend(self, cost: float) -> None:
        self.current += cost

    def end_draw(self, draws: int | None, tuning_share: float) -> list[str]:
        """Return a warning the first time that a run of so many stored draws looks long."""
        if self.has_told or not self.current:
            return []
        self.costs, self.current = [*self.costs, self.current][-_LATEST:], 0.0
        if len(self.costs) < _LATEST and sum(self.costs) < _PATIENCE:
            return []
        seconds, draws = fmean(self.costs) / 1e9, draws or _DRAWS
        minutes = _CHAINS * draws * (1 + tuning_share) * seconds / 60
        if minutes < _LONG:
            return []
        self.has_told = True
        time = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
        return [
            f"This fit is slow. A draw takes roughly {seconds:.2g} s, so {_CHAINS} chains of "
            f"{draws:,} draws will take about {time} of one core's time, with their tuning. Fewer "
            "items help most: half as many take about a tenth of the time. So does a tighter prior "
            "on J, such as an sd of 0.1, if there are few rows or most answers are the lowest. "
            "Otherwise run more chains on more cores, each with fewer draws."
        ]
