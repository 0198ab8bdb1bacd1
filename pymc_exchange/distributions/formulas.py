"""COM-Poisson regression by formula, through Bambi."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_exchange.distributions import public
from pymc_exchange.distributions.codings import Coding
from pymc_exchange.distributions.tractable import tractable_variable
from pymc_exchange.families.counts.com_poisson import COMPoissonByMean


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


def _check_counts(arguments: dict[str, Any]) -> dict[str, Any]:
    """Refuse a response that is no count, before PyMC's wrappers cut off its fraction."""
    observed = np.asarray(arguments["observed"])
    if observed.ndim == 2:
        COMPoissonByMean().read_data(observed[:, 0], "The response")
    return arguments


def bambi_family() -> Any:
    """Return a Bambi family for COM-Poisson counts.

    Its parameters are the exact ``mean`` and ``nu``, each with a log link, and either may have a
    formula. Without one, ``nu`` has the prior LogNormal(0, 1), whose median is the Poisson.
    Z is computed, so fitting, predicting and comparing are all Bambi's own, and so are the
    responses ``weighted``, ``censored``, ``truncated`` and ``constrained``.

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
    try:
        import bambi as bmb
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "bambi_family needs Bambi. Run pip install 'pymc-exchange[bambi]'."
        ) from error

    likelihood = bmb.Likelihood("COMPoisson", ["mean", "nu"], parent="mean", dist=COMPoisson)
    family = bmb.Family("com_poisson", likelihood, {"mean": "log", "nu": "log"})
    family.set_default_priors({"nu": bmb.Prior("LogNormal", mu=0, sigma=1)})
    family.transform_backend_kwargs = _check_counts
    return family
