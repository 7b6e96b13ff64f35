"""ε-annealing from coarse grids to fine ones, and the transfer of arrays between them.

A problem at ε has no detail much finer than √ε, so each stage runs on a grid to match. Every node
stands for a cell around it, and the cells of all levels tile the same box.
"""

import math

import numpy as np
from scipy.sparse import csc_array, csr_array

from dolfinx_lotreg.transport._grid import Array, Grid, sides
from dolfinx_lotreg.transport._kernel import GibbsKernel

_LARGEST_EPSILON = 5e-3  # over the squared diameter; above it a cold start is as quick
_ANNEALING_FACTOR = 3.0
_FEWEST_NODES = 16
_WORTHWHILE = 0.5  # a coarse grid must have at most this share of the nodes


def levels(grid: Grid, epsilon: float, nodes_per_width: float) -> list[GibbsKernel]:
    """Kernels of falling ε with `nodes_per_width` nodes in √ε. The last is the one asked for."""
    largest = _LARGEST_EPSILON * sum(side * side for side in sides(grid))
    stages = [epsilon]
    while stages[0] * _ANNEALING_FACTOR <= largest:
        stages.insert(0, stages[0] * _ANNEALING_FACTOR)
    kernels = [GibbsKernel(_coarsen(grid, math.sqrt(e) / nodes_per_width), e) for e in stages]
    if kernels[-1].grid != grid:
        kernels.append(GibbsKernel(grid, epsilon))
    return kernels


def _coarsen(grid: Grid, spacing: float) -> Grid:
    bounds, shape = [], []
    for n, h in zip(grid.shape, grid.spacing, strict=True):
        count = min(n, max(_FEWEST_NODES, math.ceil(n * h / spacing)))
        bounds.append((0, n * h * (count - 1) / count))
        shape.append(count)
    return Grid(bounds, shape) if math.prod(shape) <= _WORTHWHILE * math.prod(grid.shape) else grid


def restrict(masses: Array, shape: tuple[int, ...]) -> Array:
    """Share each mass between the nearest nodes of a coarser level, which keeps its centre."""
    for axis in range(-len(shape), 0):
        old, new = masses.shape[axis], shape[axis]
        if old != new:
            linear = _interpolation(np.clip(_positions(old, new), 0, new - 1), new, degree=1)
            masses = _along_axis(linear.T, masses, axis)
    return np.ascontiguousarray(masses)


def prolong(values: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate to a finer level, by cubics through the four nearest nodes."""
    for axis in reversed(range(-len(shape), 0)):
        old, new = values.shape[axis], shape[axis]
        if old != new:
            values = _along_axis(_interpolation(_positions(new, old), old, degree=3), values, axis)
    return np.ascontiguousarray(values)


def _positions(count: int, other: int) -> Array:
    """Where the nodes of one level lie, in the node numbers of another."""
    return (np.arange(count) + 0.5) * other / count - 0.5


def _interpolation(positions: Array, n: int, degree: int) -> csr_array:
    """The matrix of piecewise Lagrange interpolation from the nodes 0 to n − 1."""
    stencil = np.arange(degree + 1)
    first = np.clip(np.floor(positions).astype(int) - degree // 2, 0, n - degree - 1)
    weights = [
        math.prod((positions - first - j) / (i - j) for j in stencil if j != i) for i in stencil
    ]
    columns = np.add.outer(first, stencil).ravel()
    starts = np.arange(0, len(columns) + 1, degree + 1)
    return csr_array((np.transpose(weights).ravel(), columns, starts), shape=(len(positions), n))


def _along_axis(matrix: csr_array | csc_array, values: Array, axis: int) -> Array:
    lines = np.moveaxis(values, axis, 0)
    product = matrix @ lines.reshape(len(lines), -1)
    return np.moveaxis(product.reshape(len(product), *lines.shape[1:]), 0, axis)
