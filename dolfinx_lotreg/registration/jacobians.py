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
from dolfinx_lotreg.online.kernels.query import determinants

_BLOCK = 512  # corners whose table stays in the cache while all weights pass over it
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
        self._entries = np.ascontiguousarray(maps.components[0].dofs[cells], dtype=np.int64)
        self.keys = (cell_keys(mesh)[:, None] * len(reference) + np.arange(len(reference))).ravel()
        self.count = int(total(self.comm, len(self.keys)))

    def gradients(self, modes: Array, corners: Array) -> Array:
        """Those of some displacements at some corners, by displacement, matrix entry and corner."""
        out = np.zeros((len(modes), self.dimension**2, len(corners)))
        _gradients(self._slopes, self._inverses, self._entries, modes, corners, out)
        return out

    def derivatives(self, corners: Array, vertices: int) -> sparse.csr_array:
        """Takes values at this rank's vertices to their gradients, by corner and then axis."""
        cells, local = np.divmod(corners, len(self._slopes))
        slopes = self._inverses[corners] @ self._slopes[local]
        columns = np.broadcast_to(self._entries[cells, None] // self.dimension, slopes.shape)
        starts = np.arange(0, slopes.size + 1, slopes.shape[2])
        return sparse.csr_array(
            (slopes.ravel(), columns.ravel(), starts), (len(starts) - 1, vertices)
        )

    def table(self, modes: Array, keys: Array) -> Array:
        """The `gradients` at the corners with these keys, on all ranks, in the keys' order."""
        own = np.flatnonzero(np.isin(self.keys, keys))
        rows = gathered(self.comm, self.gradients(modes, own).transpose(2, 0, 1))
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
        excess, work = np.full(len(corners), np.inf), np.empty(_BLOCK * self.dimension**2)
        weights, modes = np.ascontiguousarray(weights), np.ascontiguousarray(modes)
        for start in range(0, len(corners), _BLOCK):
            part = slice(start, start + _BLOCK)
            table = self.gradients(modes, corners[part]).reshape(len(modes), -1)
            keys = self.keys[corners[part]]
            _lower(table, self.dimension, weights, levels, keys, work, least, where, excess[part])
        return least, where, excess


@leaf
def _gradients(
    slopes: Array, inverses: Array, entries: Array, modes: Array, corners: Array, out: Array
) -> None:
    dim = slopes.shape[1]
    for p in range(len(corners)):
        cell, local = divmod(corners[p], len(slopes))
        for vertex in range(slopes.shape[2]):
            for j in range(dim):
                slope = 0.0
                for a in range(dim):
                    slope += inverses[corners[p], j, a] * slopes[local, a, vertex]
                if slope != 0.0:
                    for k in range(len(modes)):
                        for i in range(dim):
                            out[k, dim * i + j, p] += slope * modes[k, entries[cell, vertex] + i]


@leaf
def _lower(
    table: Array,
    dim: int,
    weights: Array,
    levels: Array,
    keys: Array,
    work: Array,
    least: Array,
    where: Array,
    excess: Array,
) -> None:
    for i in range(len(weights)):
        for p in range(determinants(table, dim, weights[i], work)):
            excess[p] = min(excess[p], work[p] - levels[i])
            if work[p] < least[i]:
                least[i], where[i] = work[p], keys[p]
