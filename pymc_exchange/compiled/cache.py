"""Keeping kernels on disk for as long as all their source stays the same.

Numba looks at a kernel's own file alone, and would keep the old code of a helper from another.
"""

import ast
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_PACKAGE = __name__.partition(".")[0]


class KernelCache(FunctionCache):
    """Raises RuntimeError if no cache folder is writable, or if there is no source to read."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        sources = map(_source, sorted(reached_from(function.__module__)))
        stamp = hashlib.sha256("".join(sources).encode()).hexdigest()
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)


def reached_from(module: str) -> set[str]:
    """Return a module, and all of ours that it imports directly or through others."""
    found: set[str] = set()
    waiting = {module}
    while waiting:
        found |= waiting
        waiting = set().union(*map(_imports, waiting)) - found
    return found


@cache
def _imports(module: str) -> set[str]:
    """Return our modules that this one imports at its top level, where a kernel can see them."""
    names = set()
    for statement in ast.parse(_source(module)).body:
        if isinstance(statement, ast.Import):
            names |= {alias.name for alias in statement.names}
        elif isinstance(statement, ast.ImportFrom):
            parts = (f"{statement.module}.{alias.name}" for alias in statement.names)
            names |= {part if part in sys.modules else str(statement.module) for part in parts}
    return {name for name in names if name.partition(".")[0] == _PACKAGE}


@cache
def _source(module: str) -> str:
    try:
        source = sys.modules[module].__loader__.get_source(module)  # type: ignore[union-attr]
    except (AttributeError, ImportError, KeyError):
        source = None
    if source is None:
        raise RuntimeError(f"{module} has no source, so nothing shows when it has changed.")
    return source
