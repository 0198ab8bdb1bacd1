"""Data whose leading axes are independent observations, as ``pm.CustomDist`` has them."""

import math
import re
from typing import NamedTuple

import numpy as np

from pymc_exchange.types import Array, Params, Size

_CORE = r"\((?:\w+(?:,\w+)*)?\)"


class Signature(NamedTuple):
    """The names of the axes that each parameter has for one observation, and that it has itself."""

    params: tuple[tuple[str, ...], ...]
    event: tuple[str, ...]

    @classmethod
    def read(cls, text: str, count: int) -> "Signature":
        bare = text.replace(" ", "") if isinstance(text, str) else ""
        if not re.fullmatch(f"({_CORE}(,{_CORE})*)?->{_CORE}", bare):
            raise ValueError(
                f"signature is {text!r}. Name the axes of each parameter and of one observation, "
                "as in '(p)->(k)', or '(),()->()' for two numbers and an observation of one."
            )
        *params, event = (tuple(re.findall(r"\w+", core)) for core in re.findall(_CORE, bare))
        if len(params) != count:
            raise ValueError(
                f"signature {text!r} has {len(params)} parameters, but {count} were given."
            )
        return cls(tuple(params), event)

    def size_of(self, shape: Size, name: str) -> Size:
        """Return the axes of observations in data of this shape."""
        if len(shape) < len(self.event):
            raise ValueError(
                f"{name} has shape {shape}, but signature gives an observation the axes "
                f"{self.event}."
            )
        return shape[: len(shape) - len(self.event)]

    def leading(self, params: Params) -> list[Size]:
        """Return each parameter's axes of observations."""
        shapes = list(map(np.shape, params))
        if any(len(shape) < len(core) for shape, core in zip(shapes, self.params, strict=True)):
            raise ValueError(
                f"The parameters have the shapes {shapes}, but signature gives them the axes "
                f"{self.params}."
            )
        return [
            shape[: len(shape) - len(core)] for shape, core in zip(shapes, self.params, strict=True)
        ]

    def broadcast(self, params: Params, size: Size | None) -> Size:
        """Check the parameters against the observations' axes, or infer those."""
        leading = self.leading(params)
        try:
            found = np.broadcast_shapes(*leading, size or ())
        except ValueError:
            found = None
        if found is None or size not in (None, found):
            raise ValueError(
                f"The parameters have the shapes {list(map(np.shape, params))}, so they are for "
                f"observations of the shapes {leading}, which do not fit each other or the data's "
                f"{size or ()}. Give each one value for all the observations, or one for each."
            )
        return found

    def event_shape(self, shapes: list[Size], data: Size | None = None) -> Size | None:
        """Return an observation's shape, if the parameters or the data fix it and they agree."""
        cores = [*self.params, self.event]
        lengths = {name: int(name) for core in cores for name in core if name.isdecimal()}
        for shape, core in zip([*shapes, data or ()], cores, strict=True):
            for name, length in zip(core[::-1], shape[::-1], strict=False):
                if lengths.setdefault(name, length) == length:
                    continue
                if name.isdecimal():
                    raise ValueError(
                        f"signature gives an axis the length {name}, but in the shape {shape} it "
                        f"has the length {length}. Check the shape, or give the axis a name."
                    )
                raise ValueError(
                    f"The axis {name!r} of signature has the lengths {lengths[name]} and "
                    f"{length}. Check the shapes, or give the two axes different names."
                )
        return tuple(lengths[n] for n in self.event) if set(self.event) <= set(lengths) else None

    def take(self, params: Params, size: Size, rows: Array) -> Params:
        """Return the parameters of some flat observations. One that all share stays as it is."""
        taken = []
        for value, leading in zip(params, self.leading(params), strict=True):
            core = np.shape(value)[len(leading) :]
            if math.prod(leading) > 1:
                value = np.broadcast_to(value, size + core).reshape(-1, *core)[rows]
            elif leading:
                value = value.reshape(1, *core)
            taken.append(value)
        return tuple(taken)
