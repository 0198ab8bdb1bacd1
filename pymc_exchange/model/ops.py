"""The PyTensor Ops behind the distributions.

A variable's log density is the Op `LogDensity`, which stands for log f(x; theta) - log Z(theta)
and raises an error if anything tries to evaluate or differentiate it. The steps of this package
never do. For PyMC's own steps, a rewrite drops Z from any function in which theta cannot vary.
"""

import warnings
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.compile import SharedVariable, optdb
from pytensor.graph import Apply, Constant, Op, graph_inputs
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneTypeT

from pymc_exchange.errors import NormaliserError
from pymc_exchange.model.codings import Coding
from pymc_exchange.model.compat import moved_by_gibbs_step


def _refuse_combination(what: str) -> NoReturn:
    raise NormaliserError(
        f"{what} has an intractable normalising constant, so it has no logp of its own and cannot "
        "be resized, mixed, censored or otherwise combined: the constant would not cancel. Add it "
        "to a model as a named variable, and sample with pymc_exchange.ExchangeStep."
    )


def _natural(params: list[np.ndarray]) -> tuple[Any, ...]:
    return tuple(value[()] for value in map(np.asarray, params))


class IntractableRV(RandomVariable):
    """One whole data set. The first parameter is its shape, and the rest are the family's."""

    __props__ = (*RandomVariable.__props__, "coding")

    def __init__(self, *args: Any, coding: Coding, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.coding = coding
        self._print_name = (self.name, rf"\operatorname{{{self.name}}}")

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def make_node(self, rng: Any, size: Any, *params: Any) -> Apply:
        node = super().make_node(rng, size, *params)
        if node.outputs[1].ndim > self.ndim_supp:
            _refuse_combination(self.name)
        return node

    def _supp_shape_from_params(self, params: Any, param_shapes: Any = None) -> list[Any]:
        return [params[0][..., axis].squeeze() for axis in range(self.ndim_supp)]

    def rng_fn(self, rng: np.random.Generator, shape: np.ndarray, *params_and_size: Any) -> Any:
        lengths = tuple(shape.tolist())
        size = self.coding.size_of(lengths, self.name)
        params = _natural(list(params_and_size[:-1]))
        return self.coding.encode(self.coding.family.sample(rng, *params, size=size), lengths)


class _PythonOp(Op):
    """An Op whose work happens in a family, and so in Python, under every backend."""

    __props__ = ("rv_op",)

    def __init__(self, rv_op: IntractableRV) -> None:
        self.rv_op = rv_op

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dscalar()])

    def do_constant_folding(self, *_: Any) -> bool:
        return False


class LogDensity(_PythonOp):
    """log f(x; theta) - log Z(theta), given x and theta."""

    def __str__(self) -> str:
        return f"{self.rv_op.name}LogDensity{{needs pymc_exchange.ExchangeStep}}"

    def refuse(self, *_: Any) -> NoReturn:
        raise NormaliserError(
            f"The normalising constant of {self.rv_op.name} is intractable, so its log density "
            "can be neither computed nor differentiated. Its parameters need "
            "pymc_exchange.ExchangeStep, which plain pm.sample() chooses along with suitable steps "
            "for all other variables. NUTS, Metropolis, nutpie, find_MAP, pm.fit, SMC and "
            "compute_log_likelihood cannot be used on them."
        )

    # PyMC's step assignment takes NotImplementedError to mean "no gradient".
    perform = refuse
    if hasattr(Op, "pullback"):
        pullback = refuse
    else:
        grad = refuse


class _Unnormalised(_PythonOp):
    """log f(x; theta), given x and theta."""

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        coding, (x, *params) = self.rv_op.coding, inputs
        try:
            data = coding.family.read_data(x)
            is_possible = coding.states is None or bool(np.isin(x, coding.states).all())
        except ValueError:
            is_possible = False
        log_f = coding.family.log_density(data, *_natural(params)) if is_possible else -np.inf
        outputs[0][0] = np.array(log_f)


class _SeededDraw(_PythonOp):
    """A draw, given a seed, the shape and theta."""

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype=self.rv_op.dtype, shape=(None,) * self.rv_op.ndim_supp)
        return Apply(self, list(inputs), [output])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        seed, *params = inputs
        outputs[0][0] = self.rv_op.rng_fn(np.random.default_rng(int(seed)), *params, None)


@_logprob.register(IntractableRV)
def _log_density(op: IntractableRV, values: list[Any], *inputs: Any, **_: Any) -> Any:
    if not op.coding.in_model:
        _refuse_combination(f"{op.name}.dist()")
    return LogDensity(op)(*values, *inputs[3:])


@_support_point.register(IntractableRV)
def _start(op: IntractableRV, rv: Any, rng: Any, size: Any, shape: Any, *params: Any) -> Any:
    return op.coding.start(tuple(shape[axis] for axis in range(op.ndim_supp)), list(params))


@numba_funcify.register(_PythonOp)
def _call_from_numba(op: _PythonOp, node: Apply, **kwargs: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node, **kwargs)


def _is_fixed(variables: list[Any], moved: set[str] | None) -> bool:
    """Return whether these stay the same from call to call of a compiled function.

    `moved` names the only arguments that vary, where that is known.
    """

    def stays(root: Any) -> bool:
        if isinstance(root, SharedVariable):
            return isinstance(root.type, pt.TensorType)  # and so no random generator
        return isinstance(root, Constant) or (moved is not None and root.name not in moved)

    return all(map(stays, graph_inputs(variables)))


def _is_reported(fgraph: Any, variable: Any) -> bool:
    """Return whether the variable is itself a result, as in a pointwise log likelihood."""
    return variable in fgraph.outputs or any(
        _is_reported(fgraph, client.outputs[0])
        for client, _ in fgraph.clients[variable]
        if client.op.view_map
    )


@node_rewriter([LogDensity, IntractableRV])
def _lower(fgraph: Any, node: Apply) -> list[Any] | None:
    if isinstance(node.op, IntractableRV):
        # Numba would call a random Op once for each entry; a seed lets it make one call.
        rng, size, *params = node.inputs
        if not isinstance(size.type, NoneTypeT):
            return None
        next_rng, seed = pt.random.integers.make_node(rng, None, 0, 2**62).outputs
        draw = _SeededDraw(node.op)(seed, *params)
        return [next_rng, pt.specify_shape(draw, node.outputs[1].type.shape)]
    (x, *params), moved = node.inputs, moved_by_gibbs_step()
    if not _is_fixed(params, moved) or _is_reported(fgraph, node.outputs[0]):
        return None
    if _is_fixed([x], moved):
        return [pt.constant(0.0, dtype="float64")]
    # A Gibbs step would propose 0 for a spin, and never move it.
    return None if moved else [_Unnormalised(node.op.rv_op)(x, *params)]


optdb.register("lower_intractable_ops", in2out(_lower), "fast_run", "fast_compile", position=-1)
