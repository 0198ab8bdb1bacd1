"""Predicting a field's missing cells from the cells that were seen."""

import numpy as np

from pymc_exchange.distributions.codings.base import Coding
from pymc_exchange.distributions.codings.fields import FieldCoding
from pymc_exchange.families.fields.missing import MissingCells
from pymc_exchange.types import Array, Generator, Params, Size


class CompletingCoding(Coding):
    """Draws of a whole variable that keep the `seen` values, which lie where `mask` is false."""

    def __init__(self, whole: FieldCoding, seen: Array, mask: Array) -> None:
        family = whole.family
        super().__init__(family)
        self.whole, self.approximate = whole, whole.approximate
        values = np.full(mask.shape, np.nan)
        values[~mask] = seen
        values = family.read_values(values, "The data")
        self._labels = family.labels_of(family.decode(np.nan_to_num(values, nan=family.states[0])))
        self._missing = MissingCells(family, self._labels, family.graph.gather(mask))

    def draw(self, rng: Generator, natural: Params, shape: Size, name: str) -> Array:
        family, missing, labels = self.whole.family, self._missing, self._labels.copy()
        params, size = family.in_domain(natural, self.whole.size_of(shape, name))
        for block, own in zip(missing.blocks, missing.block_params(params), strict=True):
            field, replicates = block.field, (len(block.cells),)
            if self.approximate and not block.is_small:
                x = self.draw_approximately(rng, field, field.any_field(rng, replicates), own, name)
            else:
                x = field.simulator(replicates).exact_draw(rng, own)
            labels[missing.rows[block.cells], missing.sites[block.cells]] = field.labels_of(x)
        return self.whole.encode(family.as_field(family.values_of(labels), size), shape)
