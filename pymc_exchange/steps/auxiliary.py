"""The single and multiple auxiliary variable methods."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.state import dataclass_state

from pymc_exchange.adaptation.tuner import Tuner
from pymc_exchange.contract.arguments import Variables, check_auxiliary_density
from pymc_exchange.contract.step import Statistics
from pymc_exchange.contract.theta_hat import read_theta_hat
from pymc_exchange.families.custom.callables import UserFunction
from pymc_exchange.families.simulator import Simulator, Workload
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import State
from pymc_exchange.steps.base import NormaliserStep, NormaliserStepState
from pymc_exchange.steps.bridge import log_exchange_ratio, log_weight, same_params
from pymc_exchange.types import ArrayLike, Data, Params, Point

#: The draws kept to test the support. Together they cover about nine tenths of it.
_WITNESSES = 8


class Weight(NamedTuple):
    """All that the chain needs of one term's auxiliary variables."""

    theta: Params  #: that they belong to
    log_w: float  #: their estimate of Z(theta_hat) / Z(theta)


@dataclass_state
class AuxiliaryStepState(NormaliserStepState):
    theta_hat: list[Params]
    kept: dict[int, Weight]
    witnesses: dict[int, list[Data]]


class _AuxiliaryStep(NormaliserStep):
    """Equations 9 and 18 both divide a new weight at theta' by the one kept for theta."""

    _state_class = AuxiliaryStepState
    _keeps_weight = _can_refresh = True
    _given_theta_hat: list[Params] | None = None

    def __init__(self, vars: Variables, theta_hat: ArrayLike | None, **options: Any) -> None:
        super().__init__(vars, **options)
        if theta_hat is not None:
            model, terms = pm.modelcontext(options.get("model")), self._posterior.terms
            self._given_theta_hat = read_theta_hat(model, self.vars, terms, theta_hat)

    def start_chain(self, draws: int | None) -> None:
        super().start_chain(draws)
        self.theta_hat: list[Params] = []
        self.kept: dict[int, Weight] = {}
        self.witnesses: dict[int, list[Data]] = {}
        self._proposed: dict[int, Weight] = {}

    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        """Make the moves for one stored draw."""
        # A lucky weight can hold a chain for long. Tuning makes several moves for each stored
        # draw, so one exact refresh among them costs little, and ends that.
        if self._can_refresh and not (self._settings.updates or self._settings.proposal):
            self.kept.clear()
        return super().step(point)

    def _log_z_ratio(
        self, chain: Chain, tuner: Tuner, old: State, new: State, workload: Workload
    ) -> float:
        self._proposed, log_ratio = {}, 0.0
        if self.tune:  # A chain that sticks says little about its proposal.
            return log_exchange_ratio(self.rng, chain, old, new, workload)
        self.theta_hat = self.theta_hat or self._given_theta_hat or self._centre(tuner, old).params
        for k in self._posterior.normalised:
            simulator, theta, theta_new = chain.simulators[k], old.params[k], new.params[k]
            if k not in self.kept or not same_params(self.kept[k].theta, theta):
                self.kept[k] = Weight(theta, self._refresh(simulator, k, old, workload))
            if len(new.params) == 1 or not same_params(theta, theta_new):
                self._check_support(simulator, k, new)
                self._proposed[k] = Weight(theta_new, self._log_weight(simulator, k, new, workload))
                log_ratio += self._proposed[k].log_w - self.kept[k].log_w
        return log_ratio

    def _accept(self) -> None:
        self.kept |= self._proposed

    def _centre(self, tuner: Tuner, state: State) -> State:
        z, metric = state.z.copy(), tuner.estimate.metric
        z[metric.where] = metric.mean
        return self._posterior.evaluate(z, state.given) or state

    @abstractmethod
    def _log_weight(self, simulator: Simulator, k: int, state: State, workload: Workload) -> float:
        """Draw term k's auxiliary variables at a proposal, and return their log weight."""

    def _refresh(self, simulator: Simulator, k: int, state: State, workload: Workload) -> float:
        """Draw them from their conditional instead, by running the bridge backward."""
        y, theta = state.data[k], state.params[k]
        log_w = -log_weight(self.rng, simulator, y, self.theta_hat[k], theta, workload)
        if log_w == math.inf:
            _refuse_support(theta)
        return log_w

    def _check_support(self, simulator: Simulator, k: int, state: State) -> None:
        """Refuse a theta' at which a draw from theta_hat is impossible: the weight is biased."""
        family, theta = simulator.family, state.params[k]
        witnesses = self.witnesses.setdefault(k, [])
        while len(witnesses) < _WITNESSES:
            x = simulator.draw(self.rng, self.theta_hat[k], state.data[k])
            witnesses.append(family.summarise(x, theta))
        witnesses.append(witnesses.pop(0))
        if family.score(witnesses[0], theta) == -math.inf:
            _refuse_support(theta)


class SAVMStep(_AuxiliaryStep):
    r"""The single auxiliary variable method of Møller et al. (2006), as the paper's equation 9.

    The chain keeps an auxiliary data set :math:`x`, whose target density is either
    :math:`f(x; \hat\theta) / Z(\hat\theta)` or one that you give. It sticks if that density is far
    from :math:`p(x | \theta)`.

    Parameters
    ----------
    vars : list of variables, optional
        The free variables to update. By default all that the intractable terms depend on.
    theta_hat : list, optional
        As for `MAVMStep`.
    auxiliary_density : callable, optional
        ``auxiliary_density(x, *params)`` returns the *normalised* log density of the auxiliary
        variable, in place of ``theta_hat``. It needs one term, with all its parameters in ``vars``.
    **options
        As for `ExchangeStep`, without ``bridges``.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     J = pm.Uniform("J", 0, 1)
    ...     y = px.Ising("y", J, graph=px.lattice(8), observed=[1, 1, 1, 0, 0, 0, 1, 1])
    ...     step = px.SAVMStep(theta_hat=[0.4, 0.0])
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False, step=step)
    >>> px.diagnose(idata).exact
    True
    """

    name = "savm"

    def __init__(
        self,
        vars: Variables = None,
        *,
        theta_hat: ArrayLike | None = None,
        auxiliary_density: Callable[..., float] | None = None,
        **options: Any,
    ) -> None:
        if "bridges" in options:
            raise TypeError("SAVMStep has no bridges. Use MAVMStep, which is SAVM with bridges.")
        if theta_hat is not None and auxiliary_density is not None:
            raise ValueError("Give theta_hat or auxiliary_density, not both.")
        super().__init__(vars, theta_hat, bridges=0, **options)
        self._density, self._can_refresh = None, auxiliary_density is None
        if auxiliary_density is not None:
            self._density = UserFunction(auxiliary_density, "auxiliary_density")
            check_auxiliary_density(options.get("model"), self._posterior, self._density)

    def _log_weight(self, simulator: Simulator, k: int, state: State, workload: Workload) -> float:
        """Return equation 9's log p(x' | theta', y) / f(x'; theta'), for a draw x' at theta'."""
        family, theta = simulator.family, state.params[k]
        x = simulator.draw(self.rng, theta, state.data[k])
        if self._density is None:
            return family.log_ratio(x, theta, self.theta_hat[k])
        self.witnesses[k] = [x]
        return float(self._density(x, *theta)) - family.log_f(x, theta)

    def _refresh(self, simulator: Simulator, k: int, state: State, workload: Workload) -> float:
        if self._density is None:
            return super()._refresh(simulator, k, state, workload)
        # Only a chain's first move comes here, and any x will do for that.
        return max(self._log_weight(simulator, k, state, workload), -1e300)

    def _check_support(self, simulator: Simulator, k: int, state: State) -> None:
        if self._density is None:
            return super()._check_support(simulator, k, state)
        family, theta = simulator.family, state.params[k]
        for x in self.witnesses.get(k, []):
            if family.log_f(x, theta) == -math.inf and self._density(x, *theta) > -math.inf:
                _refuse_support(theta)

    @property
    def minds_rivals(self) -> bool:
        return self._density is not None or super().minds_rivals

    def objection_to(self, other: BlockedStep, point: Point) -> str | None:
        if self._density is None:
            return super().objection_to(other, point)
        return "A weight from auxiliary_density cannot be refreshed after that, as theta_hat's can."


class MAVMStep(_AuxiliaryStep):
    r"""The multiple auxiliary variable method of Murray, Ghahramani and MacKay (2006), equation 18.

    A move makes an exact draw at :math:`\theta'` and bridges to a fixed :math:`\hat\theta`, which
    estimates :math:`Z(\hat\theta) / Z(\theta')`. The estimate for the current :math:`\theta` is
    kept from the move that reached it, and drawn afresh if another step changes :math:`\theta`.

    Parameters
    ----------
    vars : list of variables, optional
        The free variables to update. By default all that the intractable terms depend on.
    theta_hat : list, optional
        Values for the parameters, in their order: ``[J, h]`` for an Ising term, ``params`` in the
        callable form, and term after term if there are several. Values for ``vars`` also do. By
        default the posterior mean, as found while tuning.
    **options
        As for `ExchangeStep`.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     J = pm.Uniform("J", 0, 1)
    ...     y = px.Ising("y", J, graph=px.lattice(8), observed=[1, 1, 1, 0, 0, 0, 1, 1])
    ...     step = px.MAVMStep(bridges=10)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False, step=step)
    >>> px.diagnose(idata).exact
    True
    """

    name = "mavm"

    def __init__(
        self, vars: Variables = None, *, theta_hat: ArrayLike | None = None, **options: Any
    ) -> None:
        super().__init__(vars, theta_hat, **options)

    def _log_weight(self, simulator: Simulator, k: int, state: State, workload: Workload) -> float:
        """Return equation 18's log product of f_{k+1}(x'_k) / f_k(x'_k), up to theta_hat."""
        y, theta = state.data[k], state.params[k]
        return log_weight(self.rng, simulator, y, theta, self.theta_hat[k], workload)


def _refuse_support(params: Params) -> NoReturn:
    raise ValueError(
        f"The auxiliary variable can take values that are impossible at the parameters {params}. "
        "SAVM and MAVM need a support that does not depend on the parameters. Use ExchangeStep."
    )
