"""The exchange algorithm."""

from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_exchange.adaptation.tuner import Tuner
from pymc_exchange.contract.owners import is_parent_of_normaliser
from pymc_exchange.families.simulator import Workload
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import State
from pymc_exchange.steps.base import NormaliserStep
from pymc_exchange.steps.bridge import log_exchange_ratio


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
        tuning; for short moves 0 with ``approximate=n``, and for this step also without a
        transition. For a network of many rows it is the fresh trials that join each row instead.
    proposal : callable, optional
        ``proposal(rng, z)`` returns ``(z_new, log q(z given z_new) - log q(z_new given z))`` for
        the flat vector of value variables, which are on the transformed scale. By default learnt
        while tuning, then frozen: Hamiltonian from six parameters on, if there is a gradient.
    updates_per_draw : int, optional
        Moves for each stored draw. By default chosen while tuning; 1 if ``proposal`` is given.
    on_failure : {"flag", "raise"}
        When an exact draw runs out of budget after tuning: reject the move, set
        ``exchange_failed`` and warn; or raise `ExactSamplingError`.
    approximate : "auto" or int, optional
        Let transitions, started at the data, replace each exact draw: as many as tuning finds
        that it takes to forget the data, or this many. This is double Metropolis-Hastings, and its
        posterior is not exact, but is checked. By default as each distribution says.
    model, rng, initial_point, compile_kwargs, blocked : optional
        As for any PyMC step.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     J = pm.Uniform("J", 0, 1)
    ...     y = px.Ising("y", J, graph=px.lattice(8), observed=[1, 1, 1, 0, 0, 0, 1, 1])
    ...     step = px.ExchangeStep(bridges=5)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False, step=step)
    >>> int(idata["sample_stats"]["exchange_bridges"].max())
    5
    """

    name = "exchange"

    def _log_z_ratio(
        self, chain: Chain, tuner: Tuner, old: State, new: State, workload: Workload
    ) -> float:
        return log_exchange_ratio(self.rng, chain, old, new, workload, tuner.computed.ratios)

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool = False) -> Competence:
        """Claim every variable on which a normaliser depends."""
        return Competence.IDEAL if is_parent_of_normaliser(var) else Competence.INCOMPATIBLE
