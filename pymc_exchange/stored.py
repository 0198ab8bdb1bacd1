"""Letting pickles from earlier releases find their classes, under the modules' old names."""

import importlib
import sys

_MOVED = {
    "graphs": "data.graphs",
    "labels": "data.labels",
    "windows": "data.windows",
    "families.callables": "families.custom.callables",
    "families.com_poisson": "families.counts.com_poisson",
    "families.ising": "families.fields.ising.family",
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


def answer_to_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"pymc_exchange.{old}"] = importlib.import_module(f"pymc_exchange.{new}")
    callables = vars(sys.modules["pymc_exchange.families.callables"])
    callables["DifferentiableFamily"] = callables["CallableFamily"]
