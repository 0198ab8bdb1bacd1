"""The single and multiple auxiliary variable methods."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import pymc as pm

from pymc_exchange.contract.arguments import check_auxiliary_density
from pymc_exchange.contract.theta_hat import read_theta_hat
from pymc_exchange.families.base import Params
from pymc_exchange.families.custom.callables import UserFunction
from pymc_exchange.posterior.compiled import State
from pymc_exchange.posterior.terms import Point
from pymc_exchange.steps.base import Chain, NormaliserStep
from pymc_exchange.steps.bridge import log_weight, same_params
from pymc_exchange.steps.exchange import log_exchange_ratio

#: The draws kept to test the support. Together they cover about nine tenths of it.
_WITNESSES = 8


@dataclass
class _Auxiliary:
    """All that the chain needs of each term's auxiliary variables."""

    theta_hat: list[Params]
    #: The theta that they belong to, and the log of their estimate of Z(theta_hat) / Z(theta).
    kept: dict[int, tuple[Params, float]] = field(default_factory=dict)
    proposed: dict[int, tuple[Params, float]] = field(default_factory=dict)
    witnesses: dict[int, list[Any]] = field(default_factory=dict)


class _AuxiliaryStep(NormaliserStep):
    """Equations 9 and 18 both divide a new weight at theta' by the one kept for theta."""

    _keeps_weight = _can_refresh = True

    def __init__(self, vars: Any, theta_hat: Any, **options: Any) -> None:
        super().__init__(vars, **options)
        model, terms = pm.modelcontext(options.get("model")), self._target.terms
        is_given = theta_hat is not None
        self._theta_hat = read_theta_hat(model, self.vars, terms, theta_hat) if is_given else None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make the moves for one stored draw."""
        # A lucky weight can hold a chain for long. Tuning makes several moves for each stored
        # draw, so one exact refresh among them costs little, and ends that.
        is_chosen = not (self._settings.updates or self._settings.proposal)
        if self._chain and self._chain.auxiliary and self._can_refresh and is_chosen:
            self._chain.auxiliary.kept.clear()
        return super().step(point)

    def _log_z_ratio(self, chain: Chain, old: State, new: State) -> float:
        if self.tune:  # A chain that sticks says little about its proposal.
            return log_exchange_ratio(self.rng, self._target, chain, old, new)
        if chain.auxiliary is None:
            centre = self._target.evaluate(chain.tuner.centre(old.z)) or old
            chain.auxiliary = _Auxiliary(self._theta_hat or centre.params)
        auxiliary, log_ratio = chain.auxiliary, 0.0
        auxiliary.proposed = {}
        for k in self._target.normalised:
            theta, theta_new = old.params[k], new.params[k]
            if k not in auxiliary.kept or not same_params(auxiliary.kept[k][0], theta):
                auxiliary.kept[k] = theta, self._refresh(chain, k, old)
            if len(new.params) == 1 or not same_params(theta, theta_new):
                self._check_support(chain, k, new)
                auxiliary.proposed[k] = theta_new, self._log_weight(chain, k, new)
                log_ratio += auxiliary.proposed[k][1] - auxiliary.kept[k][1]
        return log_ratio

    def _accept(self, chain: Chain) -> None:
        if chain.auxiliary is not None:
            chain.auxiliary.kept |= chain.auxiliary.proposed

    @abstractmethod
    def _log_weight(self, chain: Chain, k: int, state: State) -> float:
        """Draw term k's auxiliary variables at a proposal, and return their log weight."""

    def _refresh(self, chain: Chain, k: int, state: State) -> float:
        """Draw them from their conditional instead, by running the bridge backward."""
        term, y, theta = self._target.terms[k], state.data[k], state.params[k]
        theta_hat, K = chain.auxiliary.theta_hat[k], chain.tuner.bridges
        log_w = -log_weight(self.rng, term, y, theta_hat, theta, K, chain.effort)
        if log_w == math.inf:
            _refuse_support(theta)
        return log_w

    def _check_support(self, chain: Chain, k: int, state: State) -> None:
        """Refuse a theta' at which a draw from theta_hat is impossible: the weight is biased."""
        term, theta, auxiliary = self._target.terms[k], state.params[k], chain.auxiliary
        witnesses = auxiliary.witnesses.setdefault(k, [])
        while len(witnesses) < _WITNESSES:
            x = term.draw(self.rng, auxiliary.theta_hat[k], state.data[k], chain.effort)
            witnesses.append(term.family.summarise(x, theta))
        witnesses.append(witnesses.pop(0))
        if term.family.score(witnesses[0], theta) == -math.inf:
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
    """

    name = "savm"

    def __init__(
        self,
        vars: Any = None,
        *,
        theta_hat: Any = None,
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
            check_auxiliary_density(options.get("model"), self._target, self._density)

    def _log_weight(self, chain: Chain, k: int, state: State) -> float:
        """Equation 9: p(x' | theta', y) / f(x'; theta'), for an exact draw x' at theta'."""
        term, theta = self._target.terms[k], state.params[k]
        x = term.draw(self.rng, theta, state.data[k], chain.effort)
        if self._density is None:
            return term.family.log_ratio(x, theta, chain.auxiliary.theta_hat[k])
        chain.auxiliary.witnesses[k] = [x]
        return float(self._density(x, *theta)) - term.family.log_f(x, theta)

    def _refresh(self, chain: Chain, k: int, state: State) -> float:
        if self._density is None:
            return super()._refresh(chain, k, state)
        # Only a chain's first move comes here, and any x will do for that.
        return max(self._log_weight(chain, k, state), -1e300)

    def _check_support(self, chain: Chain, k: int, state: State) -> None:
        if self._density is None:
            return super()._check_support(chain, k, state)
        family, theta = self._target.terms[k].family, state.params[k]
        for x in chain.auxiliary.witnesses.get(k, []):
            if family.log_f(x, theta) == -math.inf and self._density(x, *theta) > -math.inf:
                _refuse_support(theta)

    def objection_to(self, other: Any, point: Point) -> str | None:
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
    """

    name = "mavm"

    def __init__(self, vars: Any = None, *, theta_hat: Any = None, **options: Any) -> None:
        super().__init__(vars, theta_hat, **options)

    def _log_weight(self, chain: Chain, k: int, state: State) -> float:
        """Equation 18: the product of f_{k+1}(x'_k) / f_k(x'_k), from theta' to theta_hat."""
        term, y, theta = self._target.terms[k], state.data[k], state.params[k]
        theta_hat, K = chain.auxiliary.theta_hat[k], chain.tuner.bridges
        return log_weight(self.rng, term, y, theta, theta_hat, K, chain.effort)


def _refuse_support(params: Params) -> NoReturn:
    raise ValueError(
        f"The auxiliary variable can take values that are impossible at the parameters {params}. "
        "SAVM and MAVM need a support that does not depend on the parameters. Use ExchangeStep."
    )
