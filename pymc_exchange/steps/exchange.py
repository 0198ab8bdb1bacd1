"""The exchange algorithm."""

from typing import Any

from numpy.random import Generator
from pymc.step_methods.compound import Competence

from pymc_exchange.contract.owners import is_parent_of_normaliser
from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.steps.base import Chain, NormaliserStep
from pymc_exchange.steps.bridge import log_weight, same_params


def log_exchange_ratio(
    rng: Generator, target: Target, chain: Chain, old: State, new: State
) -> float:
    """Return the last factor of equation 24, which stands in for Z(theta) / Z(theta').

    Draw w exactly at theta', and offer it to theta in exchange for the data. With no bridges the
    factor is f(w; theta) / f(w; theta'), as in equation 22. With K bridges, w passes through the
    densities f_1 to f_K between the two, and it is the product of f_{k+1}(x_k) / f_k(x_k).
    As K grows it tends to the ratio itself, which is computed where that is cheaper.
    Independent terms each make an exchange of their own.
    """
    log_ratio, K = 0.0, chain.tuner.bridges
    for k in target.normalised:
        term, y, theta, theta_new = target.terms[k], new.data[k], old.params[k], new.params[k]
        if len(target.terms) > 1 and same_params(theta, theta_new):
            continue
        if k in chain.tuner.computed:
            log_z, log_z_new = (target.log_normaliser(k, s, chain.effort)[0] for s in (old, new))
            log_ratio += log_z - log_z_new
        else:
            log_ratio += log_weight(rng, term, y, theta_new, theta, K, chain.effort)
    return log_ratio


class ExchangeStep(NormaliserStep):
    r"""The exchange algorithm of Murray, Ghahramani and MacKay (2006), equations 22 and 24.

    A move proposes :math:`\theta'`, makes an exact draw :math:`w` there, and accepts with

    .. math:: a = \frac{q(\theta | \theta') p(\theta') f(y; \theta')}
        {q(\theta' | \theta) p(\theta) f(y; \theta)} \frac{f(w; \theta)}{f(w; \theta')}

    Bridges make the last factor less noisy. The paper's equation 24 has a misprint: its numerator
    too is :math:`f(y; \theta')`.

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
    gradient : callable, optional
        ``gradient(x, *params)`` returns a tuple: the derivative of log f by each parameter. With
        a transition, it allows Hamiltonian proposals, which many parameters need.
    bridges : int, optional
        The number K of transitions between the two parameter values. By default chosen while
        tuning; 0 with ``approximate``, and for this step also without a transition.
    proposal : callable, optional
        ``proposal(rng, z)`` returns ``(z_new, log q(z given z_new) - log q(z_new given z))`` for
        the flat vector of value variables, which are on the transformed scale. By default learnt
        while tuning, then frozen: Hamiltonian, where there are many parameters and that pays.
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

    def _log_z_ratio(self, chain: Chain, old: State, new: State) -> float:
        return log_exchange_ratio(self.rng, self._target, chain, old, new)

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        """Claim every variable on which a normaliser depends."""
        return Competence.IDEAL if is_parent_of_normaliser(var) else Competence.INCOMPATIBLE
