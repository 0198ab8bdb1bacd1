"""Exact Bayesian inference in PyMC when the likelihood's normalising constant is intractable."""

import pymc as _pm

from pymc_exchange.comparison.evidence import Evidence, evidence
from pymc_exchange.comparison.likelihood import compute_log_likelihood
from pymc_exchange.data.graphs import Graph, as_graph, complete, lattice
from pymc_exchange.diagnostics.check import SamplerCheck, check_sampler
from pymc_exchange.diagnostics.label_counter import LabelCounter
from pymc_exchange.diagnostics.report import Diagnosis, diagnose
from pymc_exchange.distributions.formulas import bambi_family
from pymc_exchange.distributions.neighbour_sums import neighbour_sum
from pymc_exchange.distributions.points import Geyer, MultiStrauss, Strauss
from pymc_exchange.distributions.public import (
    COMPoisson,
    Intractable,
    Ising,
    OrdinalMRF,
    Potts,
)
from pymc_exchange.distributions.random_graphs import ERGM
from pymc_exchange.errors import ExactSamplingError, ExchangeWarning, NormaliserError
from pymc_exchange.families.counts.com_poisson import COMPoissonFamily
from pymc_exchange.families.fields.ising.family import IsingFamily
from pymc_exchange.families.fields.ordinal.family import OrdinalMRFFamily
from pymc_exchange.families.fields.potts import PottsFamily
from pymc_exchange.families.points.geyer import GeyerFamily
from pymc_exchange.families.points.multi_strauss import MultiStraussFamily
from pymc_exchange.families.points.strauss import StraussFamily
from pymc_exchange.families.random_graphs.family import ERGMFamily
from pymc_exchange.networks.model import network_model
from pymc_exchange.plots.answers import plot_answers
from pymc_exchange.plots.centrality import plot_centrality
from pymc_exchange.plots.fields import plot_field
from pymc_exchange.plots.networks import plot_network
from pymc_exchange.plots.patterns import plot_pattern
from pymc_exchange.plots.statistics import plot_statistics
from pymc_exchange.steps.auxiliary import MAVMStep, SAVMStep
from pymc_exchange.steps.exchange import ExchangeStep
from pymc_exchange.steps.field import FieldStep
from pymc_exchange.steps.rows import RowStep as _RowStep
from pymc_exchange.stored import answer_to_old_names as _answer_to_old_names
from pymc_exchange.summaries.predictability import predictability
from pymc_exchange.summaries.tables import centrality, edge_table
from pymc_exchange.version import __version__ as __version__

__all__ = [
    "ERGM",
    "COMPoisson",
    "COMPoissonFamily",
    "Diagnosis",
    "ERGMFamily",
    "Evidence",
    "ExactSamplingError",
    "ExchangeStep",
    "ExchangeWarning",
    "FieldStep",
    "Geyer",
    "GeyerFamily",
    "Graph",
    "Intractable",
    "Ising",
    "IsingFamily",
    "LabelCounter",
    "MAVMStep",
    "MultiStrauss",
    "MultiStraussFamily",
    "NormaliserError",
    "OrdinalMRF",
    "OrdinalMRFFamily",
    "Potts",
    "PottsFamily",
    "SAVMStep",
    "SamplerCheck",
    "Strauss",
    "StraussFamily",
    "as_graph",
    "bambi_family",
    "centrality",
    "check_sampler",
    "complete",
    "compute_log_likelihood",
    "diagnose",
    "edge_table",
    "evidence",
    "lattice",
    "neighbour_sum",
    "network_model",
    "plot_answers",
    "plot_centrality",
    "plot_field",
    "plot_network",
    "plot_pattern",
    "plot_statistics",
    "predictability",
]

# A tie in competence goes to the earliest step. These decline every variable of other models.
# The two lists are one, unless another plugin has rebound the first.
for _known in (vars(_pm).get("STEP_METHODS", []), _pm.step_methods.STEP_METHODS):
    _known[:0] = [step for step in (ExchangeStep, FieldStep, _RowStep) if step not in _known]

_answer_to_old_names()
