"""Lists of `Function`s, of any length on any number of ranks."""

from collections.abc import Iterable

from dolfinx import fem

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.spaces import Space

type Functions = list[fem.Function]


def functions(space: Space, name: str, rows: Iterable[Array]) -> Functions:
    """A new `Function` for each row of values. They share one pair of MPI communicators."""
    return [space.function(row, name) for row in rows]
