"""How work on a stack of arrays is cut up for caches and threads."""

import math
from collections.abc import Callable

from dolfinx_lotreg._threads import thread_map
from dolfinx_lotreg.transport._grid import Grid

_CACHED_NODES = 2**15  # a few float64 arrays of this size fit a core's own cache
_THREADED_NODES = 2**13  # on smaller grids the interpreter's lock would make threads wait


def batches(count: int, grid: Grid) -> list[slice]:
    """Slices of a stack of `count` arrays, each small enough to stay in cache."""
    size = max(1, _CACHED_NODES // math.prod(grid.shape))
    return [slice(start, start + size) for start in range(0, count, size)]


def each_index(work: Callable[[int], None], count: int, grid: Grid) -> None:
    """Do a job on the grid for each index below `count`, on threads where they pay."""
    if math.prod(grid.shape) < _THREADED_NODES:
        for index in range(count):
            work(index)
    else:
        thread_map(work, range(count))
