"""The gradients of displacements at the points where their determinant is extreme."""

from mpi4py import MPI

import numpy as np

from dolfinx_lotreg._jit import kernel
from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.evaluation import is_simplex
from dolfinx_lotreg.fem.quadrature import Points, PointSet, Region
from dolfinx_lotreg.fem.spaces import Space, geometry_element, reference_corners
from dolfinx_lotreg.online.kernels.query import determinants

_BLOCK = 512  # corners whose table stays in the cache while all weights pass over it


class Corners:
    """The corners of all cells; of a straight simplex only one, as its gradient is constant."""

    def __init__(self, maps: Space) -> None:
        mesh = maps.mesh
        reference = reference_corners(mesh)
        if is_simplex(mesh.basix_cell()) and geometry_element(mesh).degree == 1:
            reference = reference[:1]
        whole = PointSet(mesh, *Region(False).entities(mesh), reference[None])
        self._maps, self._dim = maps, mesh.geometry.dim
        self._points = Points(whole, np.arange(whole.size))
        self.keys = whole.keys(self._points.indices)

    def gradients(self, displacements: Array) -> Array:
        """By displacement, matrix entry and corner."""
        columns = np.ascontiguousarray(displacements.T)
        out = np.empty((len(displacements), self._dim**2, len(self.keys)))
        for entry, (i, j) in enumerate(np.ndindex(self._dim, self._dim)):
            out[:, entry] = self._points.values(self._maps.components[i], columns, (j,)).T
        return out

    def lowest(self, gradients: Array, weights: Array) -> tuple[Array, Array]:
        """For each row of weights, this rank's least det(I + Σ w ∇ξ), and its corner."""
        least, where = np.full(len(weights), np.inf), np.zeros(len(weights), dtype=np.int64)
        for start in range(0, len(self.keys), _BLOCK):
            table = gradients[:, :, start : start + _BLOCK].reshape(len(gradients), -1)
            _lower(np.ascontiguousarray(table), self._dim, weights, start, least, where)
        return least, where

    def least(self, gradients: Array, weights: Array) -> Array:
        """For each row of weights, the least determinant on the whole mesh."""
        return total(self._maps.comm, self.lowest(gradients, weights)[0], MPI.MIN)


@kernel
def _lower(table: Array, dim: int, weights: Array, start: int, least: Array, where: Array) -> None:
    work = np.empty(table.shape[1])
    for i in range(len(weights)):
        for p in range(determinants(table, dim, weights[i], work)):
            if work[p] < least[i]:
                least[i], where[i] = work[p], start + p
