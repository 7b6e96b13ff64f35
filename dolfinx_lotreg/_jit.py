"""The one way in which the package compiles a Numba kernel."""

from collections.abc import Callable
from typing import Any, cast

import numba

# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}


def _compile[F: Callable[..., Any]](function: F, **options: Any) -> F:
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, so every process compiles for itself
        return cast(F, numba.njit(**options)(function))


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    return _compile(function, _nrt=True, **_OPTIONS)


def leaf[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` that neither allocates nor returns arrays, so it counts no references."""
    return _compile(function, _nrt=False, **_OPTIONS)
