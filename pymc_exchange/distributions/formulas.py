"""COM-Poisson regression by formula, through Bambi."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_exchange.distributions import public
from pymc_exchange.distributions.codings import Coding
from pymc_exchange.distributions.extra_zeros import ZeroInflatedRV
from pymc_exchange.distributions.tractable import tractable_variable
from pymc_exchange.families.counts.com_poisson import COMPoissonByMean
from pymc_exchange.guards.callers import new_rng


class COMPoisson(public.COMPoisson):
    """Bambi asks each count for its own logp, so Z is computed."""

    @staticmethod
    def _parts(mean: TensorLike, nu: TensorLike) -> tuple[Coding, list[TensorLike]]:  # type: ignore[override]
        return public.COMPoisson._parts(mean=mean, nu=nu, tractable=True)

    @classmethod
    def dist(cls, mean: TensorLike, nu: TensorLike, *, size: Any = None) -> TensorVariable:  # type: ignore[override]
        """Return a variable for Bambi to censor, truncate or weight.

        It reads the parameters' names from here, and may give placeholders that have no shape yet.
        """
        coding, params = cls._parts(mean, nu)
        tensors = coding.convert([pt.as_tensor(value).astype("float64") for value in params])
        return tractable_variable(cls.__name__, coding, tensors, size, ())


class ZeroInflatedCOMPoisson(pm.Distribution):
    """A count with the chance `psi`, and otherwise 0."""

    @classmethod
    def dist(
        cls,
        mean: TensorLike,
        nu: TensorLike,
        psi: TensorLike,
        *,
        size: Any = None,
        shape: Any = None,
    ) -> TensorVariable:
        counts = COMPoisson.dist(mean, nu).owner
        op = ZeroInflatedRV(
            name=cls.__name__, signature="(),(),()->()", dtype="int64", coding=counts.op.coding
        )
        params = pt.as_tensor(psi).astype("float64"), *counts.op.family_params(counts.inputs)
        return op.make_node(new_rng(), shape if size is None else size, *params).outputs[1]


def _check_counts(arguments: dict[str, Any]) -> dict[str, Any]:
    """Refuse a response that is no count, before PyMC's wrappers cut off its fraction."""
    observed = np.asarray(arguments["observed"])
    COMPoissonByMean().read_data(observed[:, 0] if observed.ndim == 2 else observed, "The response")
    return arguments


def bambi_family(*, zero_inflated: bool = False) -> Any:
    """Return a Bambi family for COM-Poisson counts.

    Its parameters are the exact ``mean`` and ``nu``, each with a log link, and either may have a
    formula. Without one, ``nu`` has the prior LogNormal(0, 1), whose median is the Poisson.
    Z is computed, so fitting, predicting and comparing are all Bambi's own, and so are the
    responses ``weighted``, ``censored``, ``truncated`` and ``constrained``.

    Parameters
    ----------
    zero_inflated : bool
        Whether to add ``psi``, the chance that a count is not an extra zero, with a logit link.
        Without a formula its prior is Beta(2, 2), as in Bambi's own zero-inflated families.
        ``mean`` is then that of the other counts, and the response's is ``psi * mean``.

    Returns
    -------
    bambi.Family

    Examples
    --------
    >>> import bambi as bmb, pandas as pd, pymc_exchange as px
    >>> data = pd.DataFrame({"y": [2, 3, 5, 4, 7, 6], "dose": [0, 0, 1, 1, 2, 2]})
    >>> model = bmb.Model(bmb.Formula("y ~ dose", "nu ~ dose"), data, family=px.bambi_family())
    >>> model.family.likelihood.params
    ['mean', 'nu']
    """
    if not isinstance(zero_inflated, bool | np.bool_):
        raise TypeError(
            f"zero_inflated must be True or False, not {zero_inflated!r}. A formula for psi goes "
            "in the model's, as in bambi.Formula('y ~ x', 'psi ~ x')."
        )
    try:
        import bambi as bmb
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "bambi_family needs Bambi. Run pip install 'pymc-exchange[bambi]'."
        ) from error

    links = {"mean": "log", "nu": "log"}
    priors = {"nu": bmb.Prior("LogNormal", mu=0, sigma=1)}
    name, dist = "com_poisson", ZeroInflatedCOMPoisson if zero_inflated else COMPoisson
    if zero_inflated:
        name, links["psi"] = f"zero_inflated_{name}", "logit"
        priors["psi"] = bmb.Prior("Beta", alpha=2, beta=2)
    likelihood = bmb.Likelihood(dist.__name__, list(links), parent="mean", dist=dist)
    family = bmb.Family(name, likelihood, links)
    family.set_default_priors(priors)
    family.transform_backend_kwargs = _check_counts
    return family
