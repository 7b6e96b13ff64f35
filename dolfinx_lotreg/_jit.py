"""The one way in which the package compiles a Numba kernel."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import codegen, compiler, event

from dolfinx_lotreg._progress import say

# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}


class _Announcer(event.Listener):
    """Explains the wait when one of the package's kernels takes long to compile."""

    def __init__(self) -> None:
        self._depth, self._timer, self._said = 0, threading.Timer(0.0, print), False

    def _say(self) -> None:
        self._said = True
        say("Compiling the kernels of dolfinx_lotreg for this machine. Later runs reuse them.")

    def on_start(self, compilation: Any) -> None:
        self._depth += 1
        ours = compilation.data["dispatcher"].py_func.__module__.startswith(__package__)
        if self._depth == 1 and ours and not self._said:
            self._timer = threading.Timer(1.5, self._say)
            self._timer.start()

    def on_end(self, _compilation: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._timer.cancel()


event.register("numba:compile", _Announcer())


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only ever linked into other kernels, which optimise it along with their own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        pass

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _LinkingCompiler(compiler.Compiler):
    """Numba would optimise a function anew at each level of calls above it. This does so once."""

    def define_pipelines(self) -> Any:
        self.state.library = _Unfinished(
            self.state.targetctx.codegen(), self.state.func_id.func_qualname
        )
        return super().define_pipelines()


_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _LinkingCompiler}


@cache
def _stamp(folder: str) -> str:
    """A digest of the kernels, and of the numbers that they name, in one of the folders."""
    sources = [file.read_bytes() for file in sorted((Path(__file__).parent / folder).rglob("*.py"))]
    compiled = [source for source in sources if b"._jit import" in source or b"IntEnum" in source]
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]


def _compile[F: Callable[..., Any]](function: F, **options: Any) -> F:
    # Numba's cache notices a change in a kernel's own file, but not in the kernels that it calls.
    # Those all lie in one of two folders, so that folder's digest goes into the cached name.
    folder = "transport" if ".transport." in function.__module__ else "online"
    function.__qualname__ += f"_{_stamp(folder)}"
    try:
        return cast(F, numba.njit(cache=True, no_cfunc_wrapper=True, **options)(function))
    except RuntimeError:  # no folder is writable, so every process compiles for itself
        return cast(F, numba.njit(**options)(function))


def is_loaded(function: Any) -> bool:
    """Whether a kernel is in memory."""
    return bool(function.signatures)


def is_compiled(function: Any) -> bool:
    """Whether a kernel is in memory, or in the cache on disk."""
    folder, name = function.stats.cache_path, function.py_func.__qualname__
    return is_loaded(function) or bool(folder and any(Path(folder).glob(f"*.{name}-*.nbi")))


def specialised(function: Any, *examples: object) -> Callable[..., Any]:
    """A kernel for arguments of the types of these alone. It spends no time on checking them."""
    return cast(Callable[..., Any], function.compile(tuple(map(numba.typeof, examples))))


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    return _compile(function, _nrt=True, **_OPTIONS)


def leaf[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` that neither allocates nor returns arrays, so it counts no references."""
    return _compile(function, _nrt=False, **_OPTIONS)


def inner[F: Callable[..., Any]](function: F) -> F:
    """A `leaf` that only compiled code may call. Without wrappers it compiles much sooner."""
    return cast(F, numba.njit(_nrt=False, **_OPTIONS, **_INNER)(function))


def viewing[F: Callable[..., Any]](function: F) -> F:
    """An `inner` that returns arrays. No caller releases them, so they must own nothing."""
    return cast(F, numba.njit(_nrt=True, **_OPTIONS, **_INNER)(function))
