"""The Numba options, in one place."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.types import unliteral

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"nsz", "contract", "reassoc"},  # Full fastmath would make NaN tests false.
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Kernels never allocate, so they need no reference counts.
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point, cached on disk wherever a folder can be written."""
    # Numba's cache misses edits to other files, so their digest goes into the entry's name.
    function.__qualname__ += "_" + _digest(function.__module__)
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    # Numba imports its whole compiler before it reads its cache. That takes half a second, and
    # code that never allocates needs none of it.
    with suppress(AttributeError):
        compiled._cache.load_overload = compiled._cache._load_overload
    return compiled


def helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    compiled: Any = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    # Numba would compile it again for every constant that it is called with.
    with suppress(AttributeError):
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, named: template(
            tuple(map(unliteral, args)), named
        )
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into its callers, for the innermost loops."""
    return helper(function, forceinline=True)


@cache
def _digest(module: str) -> str:
    """A digest of a kernel module, of those that it imports, and of bounds checking."""
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_text("utf-8") if path.exists() else ""
    imported = [
        name
        for home, names in re.findall(
            r"^from (mortfast\.kernels\S*) import (.*)", source, re.MULTILINE
        )
        for name in (home, *(f"{home}.{each}" for each in names.split(", ") if each.islower()))
    ]
    parts = [source, str(getattr(numba.config, "BOUNDSCHECK", None)), *map(_digest, imported)]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:12]
