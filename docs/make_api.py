"""Write api.md from the package's numpydoc docstrings. Run by ``make docs``."""

import inspect
import re
from pathlib import Path

import pymc_exchange as px
from pymc_exchange.families.base import Family

SECTIONS = {
    "Distributions": ["Ising", "Potts", "COMPoisson", "Strauss", "Intractable"],
    "Steps": ["ExchangeStep", "SAVMStep", "MAVMStep", "FieldStep"],
    "Graphs": ["lattice", "complete", "Graph", "as_graph"],
    "Families": ["IsingFamily", "PottsFamily", "COMPoissonFamily", "StraussFamily"],
    "Diagnostics": ["diagnose", "Diagnosis", "check_sampler", "SamplerCheck", "LabelCounter"],
    "Model choice": ["compute_log_likelihood", "evidence", "Evidence"],
    "Plots": ["plot_field", "plot_network", "plot_pattern", "plot_statistics"],
    "Errors": ["ExactSamplingError", "NormaliserError", "ExchangeWarning"],
}
SHARED_METHODS = (Family.sample, Family.log_density, Family.transition, Family.statistics)
LISTS = ("Parameters", "Attributes", "Returns", "Raises")


def call(name, item):
    """Return how an item is called, without annotations."""
    if name in SECTIONS["Errors"] or name in ("Diagnosis", "Evidence", "SamplerCheck"):
        return name
    is_distribution = name in SECTIONS["Distributions"]
    function = item._parts if is_distribution else item.__init__ if inspect.isclass(item) else item
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    text = str(inspect.Signature(parameters))[1:-1]
    return f"{name}(name, {text}, observed=None, ...)" if is_distribution else f"{name}({text})"


def markdown(docstring):
    text = re.sub(
        r"\.\. math:: (.*(?:\n +\S.*)*)", lambda m: f"$${' '.join(m[1].split())}$$", docstring
    )
    text = re.sub(r":math:`(.*?)`", r"$\1$", text).replace("``", "`")
    summary, *rest = re.split(r"\n\n(\w+)\n-+\n", text)
    parts = [summary]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title in LISTS:
            entries = re.findall(r"^(\S.*?)(?: : (.*))?$((?:\n +.*)*)", body, re.M)
            body = "\n".join(
                f"- `{name}`"
                + (f" ({kind})" if kind else "")
                + (":" + words.replace("\n    ", "\n  ") if words else "")
                for name, kind, words in entries
            )
        elif title == "Examples":
            body = f"```pycon\n{body}\n```"
        parts += [f"**{title}**", body]
    return "\n\n".join(parts)


def entry(name, item):
    return f"### {name}\n\n`{call(name, item)}`\n\n{markdown(inspect.getdoc(item))}"


def render():
    assert sorted(name for names in SECTIONS.values() for name in names) == sorted(px.__all__)
    parts = [
        "# API",
        "Generated from the docstrings by `make docs`. All names are in `pymc_exchange`.",
    ]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(entry(name, getattr(px, name)) for name in names)]
        if title == "Families":
            parts += [entry(f"family.{method.__name__}", method) for method in SHARED_METHODS]
            estimate = px.IsingFamily.pseudo_likelihood_estimate
            parts.append(entry(estimate.__qualname__, estimate))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
