"""The determinants of maps at the corners of the mesh's cells, where they are extreme."""

from mpi4py import MPI

import basix
import numpy as np
from scipy import sparse

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._mpi import gathered, scramble, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.evaluation import is_simplex
from dolfinx_lotreg.fem.spaces import (
    Space,
    cell_keys,
    geometry_element,
    owned_cells,
    reference_corners,
)

_CORNERS, _MAPS = 2048, 32  # that are scanned at once, so that they stay in the cache
_SAMPLE = 4096  # corners that show how low a map's determinant gets


class Corners:
    """The corners of all cells; of a straight simplex only one, as its gradient is constant.

    Attributes:
        keys: For each of this rank's corners, a number that is the same on any number of ranks.
        count: How many all ranks have.
    """

    def __init__(self, maps: Space) -> None:
        mesh, cell = maps.mesh, maps.mesh.basix_cell()
        self.comm, self.dimension = maps.comm, mesh.geometry.dim
        reference, cells = reference_corners(mesh), owned_cells(mesh)
        if is_simplex(cell) and geometry_element(mesh).degree == 1:
            reference = reference[:1]
        linear = basix.create_element(basix.ElementFamily.P, cell, 1)
        self._slopes, geometry = (
            np.ascontiguousarray(each.tabulate(1, reference)[1:, :, :, 0].transpose(1, 0, 2))
            for each in (linear, geometry_element(mesh))
        )
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : self.dimension]
        jacobians = geometry @ (nodes - nodes[:, :1])[:, None]
        self._inverses = np.linalg.inv(jacobians).reshape(-1, self.dimension, self.dimension)
        self._vertices = maps.components[0].dofs[cells] // self.dimension
        self.keys = (cell_keys(mesh)[:, None] * len(reference) + np.arange(len(reference))).ravel()
        self.count = int(total(self.comm, len(self.keys)))

    def derivatives(self, corners: Array, vertices: int) -> sparse.csr_array:
        """Takes values at this rank's vertices to their gradients, by corner and then axis."""
        cells, local = np.divmod(corners, len(self._slopes))
        slopes = self._inverses[corners] @ self._slopes[local]
        columns = self._vertices[cells].repeat(self.dimension, axis=0).ravel()
        starts = np.arange(0, slopes.size + 1, slopes.shape[2])
        return sparse.csr_array((slopes.ravel(), columns, starts), (len(starts) - 1, vertices))

    def _gradients(self, by_vertex: Array, corners: Array) -> Array:
        """From displacements by vertex, component and mode; by mode, matrix entry and corner."""
        (vertices, dim, modes), count = by_vertex.shape, len(corners)
        slopes = self.derivatives(corners, vertices) @ by_vertex.reshape(vertices, dim * modes)
        return slopes.reshape(count, dim, dim, modes).T.reshape(modes, dim * dim, count)

    def _by_vertex(self, modes: Array) -> Array:
        return np.ascontiguousarray(modes.T).reshape(-1, self.dimension, len(modes))

    def table(self, modes: Array, keys: Array) -> Array:
        """A row of each mode's gradients, by matrix entry and then key, on all ranks."""
        own = np.flatnonzero(np.isin(self.keys, keys))
        rows = gathered(self.comm, self._gradients(self._by_vertex(modes), own).transpose(2, 0, 1))
        order = np.argsort(gathered(self.comm, self.keys[own]))
        return np.ascontiguousarray(rows[order].transpose(1, 2, 0)).reshape(len(modes), -1)

    def lowest(self, modes: Array, weights: Array, corners: Array) -> tuple[Array, Array]:
        """The least det(I + Σ w ∇ξ) among some of each rank's corners, and the key of its corner.

        Each has an entry for each row of weights. Collective.
        """
        least, where, _ = self._scan(modes, weights, corners, np.zeros(len(weights)))
        overall = total(self.comm, least, MPI.MIN)
        return overall, total(self.comm, np.where(least == overall, where, -1), MPI.MAX)

    def suspects(self, modes: Array, weights: Array, count: int) -> Array:
        """This rank's share of about `count` corners where one of these maps is near its worst."""
        everywhere = np.arange(len(self.keys))
        if self.count <= count:
            return everywhere
        some = np.flatnonzero(scramble(self.keys) * self.count < _SAMPLE)
        excess = self._scan(modes, weights, everywhere, self.lowest(modes, weights, some)[0])[2]
        bound = np.sort(gathered(self.comm, np.sort(excess)[:count]))[count - 1]
        return np.flatnonzero(excess <= bound)

    def _scan(
        self, modes: Array, weights: Array, corners: Array, levels: Array
    ) -> tuple[Array, Array, Array]:
        """This rank's `lowest`, and each corner's least excess over the level of a map."""
        least, where = np.full(len(weights), np.inf), np.full(len(weights), -1)
        excess, by_vertex = np.empty(len(corners)), self._by_vertex(modes)
        for start in range(0, len(corners), _CORNERS):
            part = slice(start, start + _CORNERS)
            table = np.ascontiguousarray(self._gradients(by_vertex, corners[part]), np.float32)
            excess[part], keys = np.inf, self.keys[corners[part]]
            for first in range(0, len(weights), _MAPS):
                some = slice(first, first + _MAPS)
                found = combined(weights[some], table)[1]
                lowest = found.min(axis=1)
                where[some] = np.where(
                    lowest < least[some], keys[found.argmin(axis=1)], where[some]
                )
                least[some] = np.minimum(least[some], lowest)
                found -= levels[some, None].astype(np.float32)
                excess[part] = np.minimum(excess[part], found.min(axis=0))
        return least, where, excess


def combined(weights: Array, table: Array) -> tuple[Array, Array]:
    """Σ w ∇ξ by map, matrix entry and corner, and det(I + that), in single precision.

    Args:
        weights: A row for each map.
        table: The gradients of the modes ξ, by mode, matrix entry and corner.
    """
    rows = table.reshape(len(table), -1).astype(np.float32, copy=False)
    gradients = np.dot(weights.astype(np.float32), rows).reshape(len(weights), *table.shape[1:])
    determinants = np.empty(gradients.shape[::2], dtype=np.float32)
    _determinants(gradients, determinants)
    return gradients, determinants


@leaf
def _determinants(gradients: Array, out: Array) -> None:
    one = np.float32(1.0)
    for s in range(len(gradients)):
        g, det = gradients[s], out[s]
        if len(g) == 1:
            for p in range(len(det)):
                det[p] = one + g[0, p]
        elif len(g) == 4:
            for p in range(len(det)):
                det[p] = (one + g[0, p]) * (one + g[3, p]) - g[1, p] * g[2, p]
        else:
            for p in range(len(det)):
                a, b, c = one + g[0, p], g[1, p], g[2, p]
                d, e, f = g[3, p], one + g[4, p], g[5, p]
                h, i, j = g[6, p], g[7, p], one + g[8, p]
                det[p] = a * (e * j - f * i) + b * (f * h - d * j) + c * (d * i - e * h)
