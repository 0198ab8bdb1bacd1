"""Looking ahead to the memory that a field's draws will take."""

import os

from pymc_exchange.errors import warn

_LARGE = 2e9


def check_room(traces: list[object], name: str, is_hidden: bool) -> None:
    """Warn if a field's draws will make these empty traces large, and refuse if too large.

    PyMC has made its arrays by now, but they take no memory until they are written to.
    """
    arrays = (getattr(trace, "samples", {}).get(name) for trace in traces)
    size = sum(getattr(array, "nbytes", 0) for array in arrays)
    if size > _LARGE:
        cure = (
            "To keep only each site's label probabilities, leave it out of var_names, and give "
            f"callback=px.LabelCounter({name!r})."
            if is_hidden
            else f"Its missing cells are in '{name}_unobserved' too, so leave it out: "
            f"var_names=[v.name for v in model.unobserved_RVs if v.name != {name!r}]"
        )
        message = (
            f"The draws of {name!r} would take {size / 1e9:.1f} GB, and as much again when "
            f"handed to ArviZ. {cure}"
        )
        if size > _installed_memory():
            raise ValueError(message)
        warn(message)


def _installed_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return float("inf")
