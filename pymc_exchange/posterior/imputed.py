"""Missing observations of a hidden field, which are summed out and then drawn afresh.

An imputed pixel was drawn given its site's label, so given the pixel the label can hardly change.
"""

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.transforms import _default_transform
from pytensor.graph import ancestors, graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_exchange.posterior.terms import compile_function, inputs_of
from pymc_exchange.types import CompileOptions, Generator, Point


def imputed_children(model: Model, field: TensorVariable) -> list[TensorVariable]:
    """Return the imputed variables that follow a field, and that nothing follows in turn."""
    inputs = [source for rv in model.basic_RVs for source in rv.owner.inputs]
    with_children = set(ancestors(inputs + model.potentials))
    return [
        rv
        for rv in model.free_RVs
        if rv.name.endswith("_unobserved")
        and rv not in with_children
        and isinstance(rv.owner.op, RandomVariable)
        # Only then is a forward draw sure to follow the variable's log density.
        and type(rv.owner.op).__module__.startswith(("pytensor.", "pymc.distributions."))
        and "CustomDist" not in rv.owner.op.name
        and type(model.rvs_to_transforms[rv]) is type(_default_transform(rv.owner.op, rv))
        and field in graph_inputs(model.replace_rvs_by_values(rv.owner.inputs[1:]))
    ]


class Imputer:
    """Draws variables from their priors, on the scale of their value variables."""

    def __init__(
        self, model: Model, rvs: list[TensorVariable], compile_kwargs: CompileOptions
    ) -> None:
        self.vars = [model.rvs_to_values[rv] for rv in rvs]
        generators, draws = [pt.random.type.RandomGeneratorType()() for _ in rvs], []
        for rv, generator in zip(rvs, generators, strict=True):
            inputs = model.replace_rvs_by_values(rv.owner.inputs[1:])
            draw = rv.owner.op.make_node(generator, *inputs).outputs[1]
            transform = model.rvs_to_transforms[rv]
            draws.append(transform.forward(draw, *draw.owner.inputs) if transform else draw)
        self._inputs = inputs_of(model, draws)
        self._draw = compile_function(model, generators + self._inputs, draws, compile_kwargs)

    def redraw(self, rng: Generator, point: Point) -> Point | None:
        """Return the point with new values, or None if one is beyond floating point."""
        generators = [np.random.default_rng(rng.integers(2**63)) for _ in self.vars]
        draws = self._draw(*generators, *(point[value.name] for value in self._inputs))
        if not all(np.isfinite(draw).all() for draw in draws):
            return None
        pairs = zip(self.vars, draws, strict=True)
        return point | {value.name: np.array(draw, value.dtype) for value, draw in pairs}
