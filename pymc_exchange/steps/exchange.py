"""The exchange algorithm."""

from typing import Any

from pymc.step_methods.compound import Competence

from pymc_exchange.model.compat import model_being_assigned, sample_call
from pymc_exchange.model.owners import refuse_options
from pymc_exchange.model.target import State
from pymc_exchange.model.terms import find_terms
from pymc_exchange.steps.base import NormaliserStep


class ExchangeStep(NormaliserStep):
    r"""The exchange algorithm of Murray, Ghahramani and MacKay (2006), equations 22 and 24.

    A move proposes :math:`\theta'`, makes an exact draw :math:`w` there, and accepts with

    .. math:: a = \frac{q(\theta | \theta') p(\theta') f(y; \theta')}
        {q(\theta' | \theta) p(\theta) f(y; \theta)} \frac{f(w; \theta)}{f(w; \theta')}

    Plain ``pm.sample()`` chooses this step for the parameters of the package's distributions. For
    the callable form give ``log_density``, ``sampler`` and ``observed``; the model then holds only
    priors and tractable terms, and sampling it without the step samples the prior.

    Parameters
    ----------
    vars : list of variables, optional
        The free variables to update. By default all that the intractable terms depend on.
    log_density : callable, optional
        ``log_density(x, *params)`` returns log f(x; params), unnormalised.
    sampler : callable, optional
        ``sampler(rng, *params)`` returns one exact draw, using only the generator it is given.
    observed : object, optional
        The data, in the callable form.
    params : list of tensors, optional
        What the callables are given, as NumPy values on their natural scale. By default ``vars``.
    transition : callable, optional
        ``transition(rng, x, *params)`` makes a reversible move that leaves f invariant. By default
        the family's, or else ``sampler``.
    bridges : int, optional
        The number K of transitions between the two parameter values. By default chosen while
        tuning; 0 with ``approximate``, and for this step also without a transition.
    proposal : callable, optional
        ``proposal(rng, z)`` returns ``(z_new, log q(z given z_new) - log q(z_new given z))`` for
        the flat vector of value variables, which are on the transformed scale. By default learnt
        while tuning, then frozen.
    updates_per_draw : int, optional
        Moves for each stored draw. By default chosen while tuning; 1 if ``proposal`` is given.
    on_failure : {"flag", "raise"}
        When an exact draw runs out of budget after tuning: reject the move, set
        ``exchange_failed`` and warn; or raise `ExactSamplingError`.
    approximate : int, optional
        Let this many transitions, started at the data, stand in for each exact draw. This is
        double Metropolis-Hastings, and its posterior is not exact. By default as each distribution
        says.
    model, rng, initial_point, compile_kwargs, blocked : optional
        As for any PyMC step.
    """

    name = "exchange"

    def _log_normaliser_ratio(self, old: State, new: State) -> float:
        return self._log_exchange_ratio(old, new)

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        """Claim every variable on which a normaliser depends."""
        model = model_being_assigned()
        if call := sample_call():
            refuse_options(call)
        if model is not None and var in model.free_RVs:
            value = model.rvs_to_values[var]
            if any(value in term.parents() for term in find_terms(model)):
                return Competence.IDEAL
        return Competence.INCOMPATIBLE
