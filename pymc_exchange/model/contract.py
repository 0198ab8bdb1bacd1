"""What PyMC asks of a step on both of its release lines, and how a step gets a word to the user."""

import inspect
from typing import Any

from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, flatten_steps
from pymc.util import get_random_generator

from pymc_exchange.errors import warn
from pymc_exchange.inputs import refuse_unknown
from pymc_exchange.model.compat import quieten_r_hat, sample_call
from pymc_exchange.model.owners import refuse_options, refuse_rivals
from pymc_exchange.model.terms import Point


class Step(BlockedStep):
    """A step that starts each chain afresh, and looks over a run before it begins."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        signatures = (inspect.signature(c.__init__) for c in cls.__mro__ if issubclass(c, Step))  # type: ignore[misc]
        known = [name for signature in signatures for name in signature.parameters]
        if cls.__module__.startswith("pymc_exchange"):
            hidden = ("self", "args", "kwargs", "options")
            refuse_unknown(kwargs, (name for name in known if name not in hidden), cls.__name__)
        return super().__new__(cls, *args, **kwargs)

    def start_chain(self, draws: int | None) -> None:
        """Forget the last chain. PyMC 5 does not say how many draws will be stored."""

    def check_start(self, point: Point) -> None:
        """Raise an error if a chain cannot start here."""

    def objection_to(self, other: Any, point: Point) -> str | None:
        """Say why another step must not move the same variables, if it must not."""
        return None

    def set_rng(self, rng: Any) -> None:
        """Start a fresh chain, under the name that PyMC 5 uses."""
        self.setup_chain(rng, None, None)

    def setup_chain(self, rng: Any, tune: int | None, draws: int | None) -> None:
        """Start a fresh chain."""
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self.start_chain(draws)
        if "traces" in (call := sample_call()) and call.get("has_population_samplers"):
            self._look_over(call)  # These have a progress bar of their own, and copy each step.

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        # PyMC's only call in the main process between choosing the steps and starting the chains.
        if "traces" in (call := sample_call()):
            self._look_over(call)
        return [], {}

    def _look_over(self, call: dict[str, Any]) -> None:
        refuse_options(call)
        for point in call["initial_points"]:
            self.check_start(point)
        others = [step for step in flatten_steps(call["step"]) if step.vars is not self.vars]
        refuse_rivals(self, others, call["initial_points"][0])
        quieten_r_hat(call["traces"][0])


class Announcement(SamplerWarning):
    """A sampler statistic that becomes an `ExchangeWarning` in the main process.

    A worker's own warnings never reach the user's filters. PyMC sends this statistic to the main
    process and logs it there, which is the one time that it reads `level`.
    """

    def __init__(self, message: str) -> None:
        self.kind, self.message, self._is_due = WarningType.BAD_PARAMS, message, True

    @property
    def level(self) -> str:
        if self._is_due:
            self._is_due = False
            warn(self.message)
        return "error"
