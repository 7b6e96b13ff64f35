"""The errors and warnings that the package raises on purpose."""

import io
import os
import warnings
from contextlib import nullcontext, redirect_stderr
from typing import Any

_PACKAGE = (os.path.dirname(__file__) + os.sep,)


class LotregError(Exception):
    """The base of every error that the package raises on purpose."""


class ConvergenceError(LotregError):
    """A full or reduced solve diverged. The message names the point.

    Attributes:
        snapshots: When raised by ``sample``, the snapshots that were finished before.
    """

    snapshots: Any = None


class FoldError(LotregError):
    """The map of a query folds, so the model has no valid answer there."""


class LotregWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


def warn(message: str, comm: Any = None) -> None:
    """Issue a `LotregWarning` that points at the caller's line, outside the package.

    If all ranks of `comm` warn alike, only the first prints. Filters act on all of them.
    """
    with redirect_stderr(io.StringIO()) if comm and comm.rank > 0 else nullcontext():
        warnings.warn(message, LotregWarning, stacklevel=2, skip_file_prefixes=_PACKAGE)
