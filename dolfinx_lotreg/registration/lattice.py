"""The coarse tensor grid on which maps are fitted, so that a fit's cost is free of the mesh.

A displacement is multilinear on the lattice, and its values at the mesh's vertices are the map.
A node may move only in the directions that are free at all vertices which it reaches, so the walls
stay exactly where they are.
"""

import math
from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_lotreg._mpi import Comm, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.spaces import Space, bounding_box, owned_cells, volume
from dolfinx_lotreg.registration.tensor import hats, nodes_of

_CELLS = (1024, 1024, 1400)  # in the domain, by dimension
_LEVELS = 2**16  # coordinates that differ by less than the box over this count as one
_FLAT = 1e-10  # the squared angle below which two walls are parallel


@dataclass(frozen=True)
class Lattice:
    """The lattice's cells that meet the mesh. It is small, and the same on all ranks.

    Lengths are in units of `size`. Displacements are arrays by node and component.

    Attributes:
        size: The side of a cube of the domain's volume.
        axes: The lines of the lattice, in the mesh's own units.
        freedoms: Takes the free numbers of a displacement to its flattened array.
        gradients: Takes nodal values to their derivatives, by axis and then corner of a cell.
        volumes: Each corner's share of its cell.
        corners: The node at each corner.
        bending: The matrix of ∫ |∇∇f|², by differences.
    """

    size: float
    axes: tuple[Array, ...]
    freedoms: sparse.csr_array
    gradients: sparse.csr_array
    volumes: Array
    corners: Array
    bending: sparse.csr_array

    @classmethod
    def of(cls, maps: Space, projectors: Array) -> "Lattice":
        """That of a mesh, given the projection on each vertex's free directions. Collective."""
        mesh, comm, dim = maps.mesh, maps.comm, projectors.shape[1]
        vertices, held = maps.coordinates[::dim, :dim], np.eye(dim) - projectors
        size, box = volume(mesh) ** (1 / dim), bounding_box(mesh)
        cells = vertices[maps.components[0].dofs[owned_cells(mesh)] // dim]
        spacing = size / min(_CELLS[dim - 1], maps.global_size / dim) ** (1 / dim)
        flat = np.isclose(np.trace(held, axis1=1, axis2=2), 1)
        axes = tuple(
            _lines(comm, vertices[:, i], flat & np.isclose(held[:, i, i], 1), box[:, i], spacing)
            for i in range(dim)
        )
        scaled = [(each - each[0]) / size for each in axes]
        gradients, volumes, corners = _corners(scaled, _met(comm, axes, cells))

        reached = hats(axes, vertices).sign().T @ held.reshape(-1, dim * dim)
        strengths, directions = np.linalg.eigh(total(comm, reached).reshape(-1, dim, dim))
        used = abs(gradients).sum(axis=0) > 0
        node, which = np.nonzero((strengths < _FLAT) & used[:, None])
        rows, columns = dim * node[:, None] + np.arange(dim), np.arange(len(node)).repeat(dim)
        entries = np.round(directions[node, :, which], 14).ravel()
        freedoms = sparse.csr_array(
            (entries, (rows.ravel(), columns)), (dim * len(used), len(node))
        )
        freedoms.eliminate_zeros()
        return cls(
            size,
            axes,
            freedoms,
            gradients,
            volumes,
            corners,
            _bending(gradients, volumes, corners, scaled),
        )

    @property
    def nodes(self) -> Array:
        """Their positions, in the mesh's own units."""
        return nodes_of(self.axes)


def _lines(comm: Comm, x: Array, on_wall: Array, ends: Array, spacing: float) -> Array:
    """Lines across one axis that pass through vertices, as dense as those, and along flat walls."""
    side = ends[1] - ends[0]
    levels = np.round((x - ends[0]) / side * _LEVELS).astype(int)
    distinct, walls = np.full((2, _LEVELS + 1), np.inf)
    np.minimum.at(distinct, levels, x)
    np.minimum.at(walls, levels[on_wall], x[on_wall])
    distinct, walls = (
        each[each < np.inf] for each in total(comm, np.array([distinct, walls]), MPI.MIN)
    )
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 0.1 * side / _LEVELS]
    count = min(max(math.ceil(side / spacing - 0.01), 2), len(distinct) - 1)
    lines = distinct[np.round(np.linspace(0, len(distinct) - 1, count + 1) + 1e-6).astype(int)]
    nearest = np.abs(lines[:, None] - walls[: 4 * count]).argmin(axis=0)
    lines[nearest] = walls[: len(nearest)]
    lines[[0, -1]] = ends
    return lines


def _met(comm: Comm, axes: tuple[Array, ...], cells: Array) -> Array:
    """Which cells of the lattice meet the box around some cell of the mesh."""
    lower, upper = cells.min(axis=1), cells.max(axis=1)
    margin = 1e-3 * (upper - lower)
    first = [np.searchsorted(x, at) - 1 for x, at in zip(axes, (lower + margin).T, strict=True)]
    last = [np.searchsorted(x, at) for x, at in zip(axes, (upper - margin).T, strict=True)]
    counts = np.zeros([len(each) for each in axes])
    for ends in product((0, 1), repeat=len(axes)):
        at = tuple((first, last)[end][axis] for axis, end in enumerate(ends))
        np.add.at(counts, at, (-1) ** sum(ends))
    for axis in range(len(axes)):
        counts = np.cumsum(counts, axis=axis)
    return np.argwhere(total(comm, counts) > 0)


def _corners(axes: list[Array], cells: Array) -> tuple[sparse.csr_array, Array, Array]:
    """The gradients, volumes and nodes of all corners of some cells, given by their first node."""
    dim, shape = len(axes), [len(each) for each in axes]
    offsets = np.array(list(product((0, 1), repeat=dim))[: 1 if dim == 1 else None])
    first = np.repeat(cells, len(offsets), axis=0)
    at = first + np.tile(offsets, (len(cells), 1))
    widths = np.array([np.diff(x)[i] for x, i in zip(axes, first.T, strict=True)])
    unit, blocks = sparse.eye_array(math.prod(shape), format="csr"), []
    for axis, step in enumerate(np.eye(dim, dtype=int)):
        below = np.where(step, first, at)
        lower, upper = (np.ravel_multi_index(each.T, shape) for each in (below, below + step))
        blocks.append(sparse.diags_array(1 / widths[axis]) @ (unit[upper] - unit[lower]))
    nodes = np.ravel_multi_index(at.T, shape)
    return sparse.vstack(blocks, format="csr"), widths.prod(axis=0) / len(offsets), nodes


def _bending(gradients, volumes, corners, axes):
    """The squared deviation of the gradients at each node from their mean there, over h²."""
    dim, count = len(axes), gradients.shape[1]
    at = sparse.csr_array(
        (np.ones(len(corners)), (np.arange(len(corners)), corners)), (len(corners), count)
    )
    if dim == 1:
        D = gradients[1:] - gradients[:-1]
        return D.T @ sparse.diags_array(2 / (volumes[1:] + volumes[:-1])) @ D
    mean = (
        sparse.diags_array(1 / np.maximum(at.T @ volumes, 1e-300))
        @ at.T
        @ sparse.diags_array(volumes)
    )
    out = 0
    for i in range(dim):
        G = gradients[i * len(corners) : (i + 1) * len(corners)]
        D = G - at @ (mean @ G)
        h = 1 / abs(G).max(axis=1).toarray().ravel()
        out = out + D.T @ sparse.diags_array(4 * volumes / h**2) @ D
    return out
