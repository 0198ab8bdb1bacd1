"""Exact Bayesian inference in PyMC when the likelihood's normalising constant is intractable."""

import pymc as _pm

from pymc_exchange.diagnostics.check import SamplerCheck, check_sampler
from pymc_exchange.diagnostics.counts import LabelCounter
from pymc_exchange.diagnostics.evidence import Evidence, evidence
from pymc_exchange.diagnostics.likelihood import compute_log_likelihood
from pymc_exchange.diagnostics.plots.fields import plot_field
from pymc_exchange.diagnostics.plots.networks import plot_network
from pymc_exchange.diagnostics.plots.patterns import plot_pattern
from pymc_exchange.diagnostics.plots.statistics import plot_statistics
from pymc_exchange.diagnostics.report import Diagnosis, diagnose
from pymc_exchange.errors import ExactSamplingError, ExchangeWarning, NormaliserError
from pymc_exchange.families.com_poisson import COMPoissonFamily
from pymc_exchange.families.ising import IsingFamily
from pymc_exchange.families.potts import PottsFamily
from pymc_exchange.families.strauss import StraussFamily
from pymc_exchange.graphs import Graph, as_graph, complete, lattice
from pymc_exchange.model.distributions import COMPoisson, Intractable, Ising, Potts, Strauss
from pymc_exchange.steps.auxiliary import MAVMStep, SAVMStep
from pymc_exchange.steps.exchange import ExchangeStep
from pymc_exchange.steps.field import FieldStep

__version__ = "0.1.0"

__all__ = [
    "COMPoisson",
    "COMPoissonFamily",
    "Diagnosis",
    "Evidence",
    "ExactSamplingError",
    "ExchangeStep",
    "ExchangeWarning",
    "FieldStep",
    "Graph",
    "Intractable",
    "Ising",
    "IsingFamily",
    "LabelCounter",
    "MAVMStep",
    "NormaliserError",
    "Potts",
    "PottsFamily",
    "SAVMStep",
    "SamplerCheck",
    "Strauss",
    "StraussFamily",
    "as_graph",
    "check_sampler",
    "complete",
    "compute_log_likelihood",
    "diagnose",
    "evidence",
    "lattice",
    "plot_field",
    "plot_network",
    "plot_pattern",
    "plot_statistics",
]

# A tie in competence goes to the earliest step. Both decline every variable of other models.
# The two lists are one, unless another plugin has rebound the first.
for _known in (vars(_pm).get("STEP_METHODS", []), _pm.step_methods.STEP_METHODS):
    _known[:0] = [step for step in (ExchangeStep, FieldStep) if step not in _known]
