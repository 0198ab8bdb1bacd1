"""Finding the networks whose answers a model holds."""

from pymc import Model

from pymc_exchange.distributions.tractable import FieldRV
from pymc_exchange.posterior.terms import Term, find_terms


def observed_networks(model: Model, var_names: list[str] | None, caller: str) -> dict[str, Term]:
    """Return the observed fields, each under the name of the whole table."""
    terms = {
        term.whole_name: term
        for term in find_terms(model) + find_terms(model, FieldRV)
        if term.states is not None and term.observed is not None
    }
    if not terms or not set(var_names or []) <= set(terms):
        named = f" named {var_names}" if var_names else ""
        raise ValueError(
            f"{caller} needs an observed network{named}, and "
            f"the model has {list(terms) or 'none'}. Give the model that was sampled as model=."
        )
    terms = {name: term for name, term in terms.items() if name in (var_names or terms)}
    if len({tuple(term.family.graph.sites) for term in terms.values()}) > 1:  # type: ignore[attr-defined]
        raise ValueError(f"{list(terms)} have different items. Choose some by var_names.")
    return terms
