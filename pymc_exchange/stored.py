"""Letting pickles from earlier releases find their classes, under the modules' old names."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "graphs": "data.graphs",
    "labels": "data.labels",
    "windows": "data.windows",
    "families.callables": "families.custom.callables",
    "families.com_poisson": "families.counts.com_poisson",
    "families.ising": "families.fields.ising.family",
    "families.points.unknown_radius": "families.points.strauss",
    "families.potts": "families.fields.potts",
    "families.strauss": "families.points.strauss",
    "model": "distributions",
    "model.codings": "distributions.codings",
    "model.ops": "distributions.ops",
    "model.tractable": "distributions.tractable",
    "model.terms": "posterior.terms",
    "diagnostics.counts": "diagnostics.label_counter",
    "diagnostics.evidence": "comparison.evidence",
}
#: Classes that have left a module, or changed their names.
_MOVED_CLASSES = {
    "families.base:Effort": "families.effort:Effort",
    "families.callables:DifferentiableFamily": "families.callables:CallableFamily",
    "families.points.strauss:StraussByRadius": "families.points.strauss:StraussFamily",
}


def answer_to_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"pymc_exchange.{old}"] = _module(new)
    for old, new in _MOVED_CLASSES.items():
        (old_module, old_name), (module, name) = old.split(":"), new.split(":")
        setattr(_module(old_module), old_name, getattr(_module(module), name))


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"pymc_exchange.{name}")
