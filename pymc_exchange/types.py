"""The names of the types that the whole package shares."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

__all__ = ["ArrayLike", "Generator"]

Array = np.ndarray
#: One of a family's parameters, once read; and all of them. A user's callables may take integers.
Parameter: TypeAlias = float | Array
Params: TypeAlias = tuple[Any, ...]
#: A data set in a family's own form: an array, or any object for a user's callables.
Data: TypeAlias = Any
#: The transitions that replace an exact draw, if any do.
Approximate: TypeAlias = int | Literal["auto"] | None
Size = tuple[int, ...]
#: The values of a model's value variables, by name.
Point = dict[str, Array]
CompileOptions = dict[str, Any] | None
#: What ``pm.sample`` returns: the first on PyMC 6, and the second on PyMC 5.
Trace: TypeAlias = "DataTree | InferenceData"
