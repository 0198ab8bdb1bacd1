"""The log density of an intractable variable, which PyMC's own algorithms must not misuse.

The Op `LogDensity` stands for log f(x; theta) - log Z(theta), and raises an error if anything
evaluates or differentiates it. The steps of this package never do. For PyMC's steps, a rewrite
drops log Z where it is a constant that is only added to a model's joint density. The rewrite looks
at the graph alone, so a cached function is the same whoever asked for it.
"""

from typing import Any, NoReturn

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pymc.step_methods.arraystep import ArrayStep
from pytensor.compile import SharedVariable, optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, FunctionGraph, Op, graph_inputs
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_exchange.distributions.ops import IntractableRV, PythonOp, natural, refuse_combination
from pymc_exchange.errors import NormaliserError, warn
from pymc_exchange.guards.callers import is_building_joint_density, is_in_smc, moving_step, optional
from pymc_exchange.types import Array

_CARRIERS = Sum | ps.Neg | ps.Cast | ps.Identity | DimShuffle | Reshape | SpecifyShape | ViewOp


def refuse_log_density(op: IntractableRV) -> NoReturn:
    raise NormaliserError(
        f"The normalising constant of {op.name} is intractable, so its log density can be neither "
        "computed nor differentiated. Its parameters need pymc_exchange.ExchangeStep, which plain "
        "pm.sample() chooses along with suitable steps for all other variables. NUTS, Metropolis, "
        "nutpie, find_MAP, pm.fit, SMC, pm.logp and pm.compute_log_likelihood cannot be used on "
        "them. To compare models, use pymc_exchange.compute_log_likelihood or "
        "pymc_exchange.evidence." + op.way_out
    )


class LogDensity(PythonOp):
    """log f(x; theta) - log Z(theta), given x and theta."""

    def __str__(self) -> str:
        return f"{self.rv_op.name}LogDensity{{needs pymc_exchange.ExchangeStep}}"

    def refuse(self, *_: object) -> NoReturn:
        refuse_log_density(self.rv_op)

    # PyMC's step assignment takes NotImplementedError to mean "no gradient".
    perform = refuse
    if hasattr(Op, "pullback"):
        pullback = refuse
    else:
        grad = refuse


class _Factor(LogDensity):
    """The same as a factor of a model's joint density, which matters only up to a constant."""


class _WithoutNormaliser(LogDensity):
    """A factor that can be evaluated, up to a constant, for as long as theta stays put.

    That is so if theta follows none of the function's arguments, or if the caller is a step that
    moves other ones. x and theta are inputs only in the first case.
    """

    __props__ = ("rv_op", "unrelated")

    def __init__(self, rv_op: IntractableRV, unrelated: frozenset[str | None]) -> None:
        super().__init__(rv_op)
        self.unrelated = unrelated  #: the function's arguments that neither x nor theta follows

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:  # type: ignore[override]
        step = moving_step()
        if step is not None and self.unrelated.issuperset(value.name for value in step.vars):
            outputs[0][0] = np.array(0.0)
        elif len(inputs) > 1 and not isinstance(step, ArrayStep):
            outputs[0][0] = np.array(self._log_f(*inputs[1:]))
        else:  # On x itself, PyMC's binary steps would propose 0 for a spin, and never move it.
            self.refuse()

    def _log_f(self, x: Array, *params: Array) -> float:
        coding, family = self.rv_op.coding, self.rv_op.coding.family
        try:
            data = family.read_data(x)
        except ValueError:
            return -np.inf
        counted = family.counted(x.shape, None)
        if (
            coding.states is not None
            and not np.isin(x[... if counted is None else counted], coding.states).all()
        ):
            return -np.inf
        theta, _ = family.read_params(natural(params), family.size_of(data))
        if family.domain_problem(theta):
            return -np.inf
        return family.log_f(data, theta)


@_logprob.register(IntractableRV)
def _log_density(
    op: IntractableRV, values: list[TensorVariable], *inputs: TensorVariable, **_: object
) -> TensorVariable:
    if not op.coding.in_model:
        refuse_combination(op, f"{op.name}.dist()")
    return (_Factor if is_building_joint_density() else LogDensity)(op)(*values, *inputs[3:])


def varying_inputs(variables: list[TensorVariable]) -> frozenset[str | None]:
    """Name the inputs through which these can change from one call of a function to the next."""
    return frozenset(
        root.name
        for root in graph_inputs(variables)
        if not isinstance(root, Constant)
        and not (isinstance(root, SharedVariable) and isinstance(root.type, pt.TensorType))
    )


def _only_shifts(fgraph: FunctionGraph, variable: TensorVariable, is_alone: bool) -> bool:
    """Return whether adding a constant to the variable adds one to each result, and does no more.

    A result that `is_alone`, with nothing added to it, is wanted for its own value.
    """
    for client, position in fgraph.clients[variable]:
        if client.outputs == []:
            if is_alone:
                return False
            continue
        op = client.op.scalar_op if isinstance(client.op, Elemwise) else client.op
        others = [v for k, v in enumerate(client.inputs) if k != position]
        if isinstance(op, Shape | Shape_i) or (isinstance(op, ps.Second) and position == 0):
            continue
        is_sum = isinstance(op, ps.Add | ps.Sub | MakeVector)
        is_scaled = isinstance(op, ps.Mul) or (isinstance(op, ps.TrueDiv) and position == 0)
        is_linear = (
            is_sum or isinstance(op, _CARRIERS) or (is_scaled and not varying_inputs(others))
        )
        stays_alone = is_alone and not (is_sum and others)
        if not is_linear or not _only_shifts(fgraph, client.outputs[0], stays_alone):
            return False
    return True


@node_rewriter([_Factor])
def _drop_normaliser(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    params, op = node.inputs[1:], node.op.rv_op
    arguments, is_constant = varying_inputs(node.inputs), not varying_inputs(params)
    # A hidden field may be the whole model, and `point_logps` asks for each factor on its own.
    is_alone = not arguments and len(fgraph.outputs) == 1
    if _is_reported(fgraph, node.outputs[0]) or not _only_shifts(fgraph, node.outputs[0], is_alone):
        return None
    if arguments:
        unrelated = varying_inputs(fgraph.inputs) - arguments
        return [_WithoutNormaliser(op, unrelated)(0, *(node.inputs if is_constant else []))]
    with optional("the check for an SMC marginal likelihood that leaves out a term"):
        if is_in_smc():
            warn(
                f"SMC's marginal likelihood leaves out the {op.name} term, whose normalising "
                f"constant is intractable. Its posterior is right.{op.way_out}"
            )
    return [pt.constant(0.0, dtype="float64")]


def _is_reported(fgraph: FunctionGraph, variable: TensorVariable) -> bool:
    """Return whether the variable is itself a result, as in a pointwise log likelihood."""
    return variable in fgraph.outputs or any(
        _is_reported(fgraph, client.outputs[0])
        for client, _ in fgraph.clients[variable]
        if client.op.view_map
    )


optdb.register("drop_normaliser", in2out(_drop_normaliser), "fast_run", "fast_compile", position=-1)
