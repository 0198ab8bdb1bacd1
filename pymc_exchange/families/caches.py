"""Leaving layouts and scratch space out of a pickle."""

from functools import cached_property
from typing import Any


class PicklesWithoutCaches:
    """An object whose cached properties are left out of a pickle, and rebuilt when next needed."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
