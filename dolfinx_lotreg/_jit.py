"""The one way in which the package compiles a Numba kernel."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba

# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}


@cache
def _stamp(folder: str) -> str:
    """A digest of the sources in one of the package's folders."""
    files = sorted((Path(__file__).parent / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def _compile[F: Callable[..., Any]](function: F, **options: Any) -> F:
    # Numba's cache notices a change in a kernel's own file, but not in the kernels that it calls.
    # Those all lie in one of two folders, so that folder's digest goes into the cached name.
    folder = "transport" if ".transport." in function.__module__ else "online"
    function.__qualname__ += f"_{_stamp(folder)}"
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, so every process compiles for itself
        return cast(F, numba.njit(**options)(function))


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    return _compile(function, _nrt=True, **_OPTIONS)


def leaf[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` that neither allocates nor returns arrays, so it counts no references.

    It never releases an array that a `kernel` returns to it. So such a kernel must return only
    views that own nothing, from `online.primitives`.
    """
    return _compile(function, _nrt=False, **_OPTIONS)
