"""The single and multiple auxiliary variable methods."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pymc as pm

from pymc_exchange.families.base import Params
from pymc_exchange.families.callables import require_callable, trial_call
from pymc_exchange.model.target import State
from pymc_exchange.model.terms import Point, inputs_of
from pymc_exchange.steps.base import NormaliserStep, same_params
from pymc_exchange.steps.theta_hat import read_theta_hat

#: The draws kept to test the support. Together they cover about nine tenths of it.
_WITNESSES = 8


@dataclass
class _Weight:
    """All that the chain needs of one term's auxiliary variables."""

    log_w: float  #: the log of an estimate of Z(theta_hat) / Z(theta)
    params: Params
    bridges: int


@dataclass
class _Auxiliary:
    theta_hat: list[Params]
    refits: int  #: the tuner's count when theta_hat was set
    weights: dict[int, _Weight]
    proposed: dict[int, _Weight]
    witnesses: dict[int, list[Any]] = field(default_factory=dict)  #: draws at theta_hat


class MAVMStep(NormaliserStep):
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
        default the pseudo-likelihood estimate, moved to the posterior mean while tuning.
    **options
        As for `ExchangeStep`.
    """

    name = "mavm"
    _keeps_weight = _can_refresh = True

    def __init__(self, vars: Any = None, *, theta_hat: Any = None, **options: Any) -> None:
        super().__init__(vars, **options)
        self._theta_hat = None
        if theta_hat is not None:
            model = pm.modelcontext(options.get("model"))
            self._theta_hat = read_theta_hat(model, self.vars, self._target.terms, theta_hat)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make the moves for one stored draw."""
        # A lucky weight can hold a chain for long. Where tuning chose to make many moves for each
        # stored draw, one exact refresh among them costs little, and ends that.
        chain = self._chain
        if chain.auxiliary and self._can_refresh and not self._updates and chain.tuner.updates > 3:
            chain.auxiliary.weights.clear()
        return super().step(point)

    def _log_normaliser_ratio(self, old: State, new: State) -> float:
        kept, bridges = self._current_auxiliary(old), self._chain.tuner.bridges
        kept.proposed, log_ratio = {}, 0.0
        for k in self._target.normalised:
            weight = kept.weights.get(k)
            if not (
                weight and weight.bridges == bridges and same_params(weight.params, old.params[k])
            ):
                weight = _Weight(self._refresh(k, old, kept.theta_hat[k]), old.params[k], bridges)
                kept.weights[k] = weight
            if len(new.params) == 1 or not same_params(old.params[k], new.params[k]):
                self._check_support(k, new, kept)
                log_w = self._log_weight(k, new, kept.theta_hat[k])
                kept.proposed[k] = _Weight(log_w, new.params[k], bridges)
                log_ratio += log_w - weight.log_w
        return log_ratio

    def _accept(self) -> None:
        if (kept := self._chain.auxiliary) is not None:
            kept.weights |= kept.proposed
            kept.proposed = {}

    def _log_weight(self, k: int, state: State, theta_hat: Params) -> float:
        return self._bridge(k, state.params[k], theta_hat, state.data[k])

    def _refresh(self, k: int, state: State, theta_hat: Params) -> float:
        """Draw the auxiliary variables from their conditional, by running the bridge backward."""
        log_w = -self._bridge(k, theta_hat, state.params[k], state.data[k])
        if log_w == math.inf:
            _refuse_support(state.params[k])
        return log_w

    def _check_support(self, k: int, state: State, kept: _Auxiliary) -> None:
        """Refuse a theta' at which a draw from theta_hat is impossible: the weight is biased."""
        family, params = self._target.terms[k].family, state.params[k]
        if k not in kept.witnesses:
            draws = (self._draw(k, kept.theta_hat[k], state.data[k]) for _ in range(_WITNESSES))
            kept.witnesses[k] = [family.summarise(x, params) for x in draws]
        witnesses = kept.witnesses[k]
        witnesses.append(witnesses.pop(0))
        if family.score(witnesses[0], params) == -math.inf:
            _refuse_support(params)

    def _current_auxiliary(self, state: State) -> _Auxiliary:
        chain = self._chain
        refits = 0 if self._theta_hat else chain.tuner.refits
        if chain.auxiliary is None or chain.auxiliary.refits != refits:
            centre = self._target.evaluate(chain.tuner.centre(state.z)) or state
            chain.auxiliary = _Auxiliary(self._theta_hat or centre.params, refits, {}, {})
        return chain.auxiliary


class SAVMStep(MAVMStep):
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
        super().__init__(vars, theta_hat=theta_hat, bridges=0, **options)
        self._auxiliary_density, self._can_refresh = auxiliary_density, auxiliary_density is None
        if auxiliary_density is not None:
            self._check_auxiliary_density(pm.modelcontext(options.get("model")), auxiliary_density)

    def _log_weight(self, k: int, state: State, theta_hat: Params) -> float:
        if self._auxiliary_density is None:
            return super()._log_weight(k, state, theta_hat)
        family, params = self._target.terms[k].family, state.params[k]
        x = self._draw(k, params, state.data[k])
        log_f = family.score(family.summarise(x, params), params)
        self._chain.auxiliary.witnesses[k] = [x]
        return float(self._auxiliary_density(x, *params)) - log_f

    def _check_support(self, k: int, state: State, kept: _Auxiliary) -> None:
        if self._auxiliary_density is None:
            return super()._check_support(k, state, kept)
        family, params = self._target.terms[k].family, state.params[k]
        for x in kept.witnesses.get(k, []):
            is_impossible = family.score(family.summarise(x, params), params) == -math.inf
            if is_impossible and self._auxiliary_density(x, *params) > -math.inf:
                _refuse_support(params)

    def objection_to(self, other: Any, point: Point) -> str | None:
        if self._auxiliary_density is None:
            return super().objection_to(other, point)
        return "A weight from auxiliary_density cannot be refreshed after that, as theta_hat's can."

    def _refresh(self, k: int, state: State, theta_hat: Params) -> float:
        if self._auxiliary_density is None:
            return super()._refresh(k, state, theta_hat)
        # Only a chain's start and its tuning come here, and any x will do for those.
        return max(self._log_weight(k, state, theta_hat), -1e300)

    def _check_auxiliary_density(self, model: Any, density: Callable[..., float]) -> None:
        require_callable(density, "auxiliary_density")
        terms = self._target.terms
        if len(terms) > 1:
            raise ValueError(
                f"auxiliary_density serves one term, but vars reaches {[t.name for t in terms]}. "
                "Use theta_hat, or ExchangeStep."
            )
        if outside := [v for v in inputs_of(model, terms[0].params) if v not in self.vars]:
            raise ValueError(
                "auxiliary_density cannot be refreshed when another step moves a parameter, and "
                f"{[model.values_to_rvs[v].name for v in outside]} is outside vars. Add it to "
                "vars, or use theta_hat."
            )
        point = model.initial_point(random_seed=0)
        if (natural := self._target.natural_params(point)) is not None:
            value = trial_call("auxiliary_density", density, terms[0].data(point), *natural[0])
            if np.ndim(value) != 0 or not value < np.inf:
                raise ValueError(
                    f"auxiliary_density returned {value!r}. It must return one number: the "
                    "normalised log density of a whole data set."
                )


def _refuse_support(params: Params) -> NoReturn:
    raise ValueError(
        f"The auxiliary variable can take values that are impossible at the parameters {params}. "
        "SAVM and MAVM need a support that does not depend on the parameters. Use ExchangeStep."
    )
