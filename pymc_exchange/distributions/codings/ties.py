"""Random graphs."""

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.codings.base import Coding, Lengths
from pymc_exchange.families.random_graphs.family import ERGMFamily
from pymc_exchange.types import Array, ArrayLike, Size


class TieCoding(Coding):
    """One network, as its adjacency matrix."""

    family: ERGMFamily

    def observe(self, data: ArrayLike, name: str) -> Array:
        return self.family.read_data(data, f"The {name}").astype(np.float64)

    def event_shape(self) -> Size:
        return self.family.nodes.shape

    def size_of(self, shape: Size, name: str) -> Size:
        if shape != self.event_shape():
            raise ValueError(
                f"{name} cannot have shape {shape}: an ERGM variable is one network, of shape "
                f"{self.event_shape()}. Make one variable for each network."
            )
        return ()

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        raise ValueError(
            "An unobserved ERGM network cannot be sampled by MCMC. Give observed=, or draw "
            "networks with pm.sample_prior_predictive."
        )
