"""The coarse tensor grid on which maps are fitted, so that a fit's cost is free of the mesh.

A displacement is multilinear on the lattice, and its values at the mesh's vertices are the map.
Walls may cut through the lattice's cells at any angle.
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

_CELLS = (1024, 640, 800)  # in the domain, by dimension
_LEVELS = 2**16  # coordinates that differ by less than the box over this count as one


@dataclass(frozen=True)
class Lattice:
    """The lattice's cells that meet the mesh. It is small, and the same on all ranks.

    Lengths are in units of `size`. Displacements are arrays by node and component.

    Attributes:
        size: The side of a cube of the domain's volume.
        axes: The lines of the lattice, in the mesh's own units.
        used: The nodes of those cells, among all that the axes span. The rest refers to these.
        gradients: Takes nodal values to their derivatives, by corner of a cell and then axis.
        volumes: Each corner's share of its cell.
        corners: The node at each corner.
        bending: The matrix of ∫ |∇∇f|², by differences.
        leaks: The matrix of the squared motion that the walls forbid, summed over their vertices.
    """

    size: float
    axes: tuple[Array, ...]
    used: Array
    gradients: sparse.csr_array
    volumes: Array
    corners: Array
    bending: sparse.csr_array
    leaks: sparse.csr_array

    @classmethod
    def of(cls, maps: Space, projectors: Array) -> "Lattice":
        """That of a mesh, given the projection on each vertex's free directions. Collective."""
        mesh, comm, dim = maps.mesh, maps.comm, projectors.shape[1]
        vertices, held = maps.coordinates[::dim, :dim], np.eye(dim) - projectors
        size, box = volume(mesh) ** (1 / dim), bounding_box(mesh)
        cells = vertices[maps.components[0].dofs[owned_cells(mesh)] // dim]
        spacing = size / min(_CELLS[dim - 1], maps.global_size / dim) ** (1 / dim)
        counts = np.round(np.trace(held, axis1=1, axis2=2))
        across = (counts == 1)[:, None] & np.isclose(np.diagonal(held, axis1=1, axis2=2), 1)
        axes = tuple(
            _lines(comm, vertices[:, i], across[:, i], box[:, i], spacing) for i in range(dim)
        )
        scaled = [(each - each[0]) / size for each in axes]
        gradients, volumes, corners = _corners(scaled, _met(comm, axes, cells))
        # Numbered along the longest axis last, so that the matrices have a narrow band.
        shape = [len(each) for each in axes]
        numbers = np.arange(math.prod(shape)).reshape(shape).transpose(np.argsort(shape)[::-1])
        used = numbers[np.isin(numbers, corners)]
        order = np.argsort(used)
        gradients, corners = gradients[:, used], order[np.searchsorted(used[order], corners)]

        walls = np.flatnonzero(counts[: maps.owned // dim])
        values = sparse.kron(hats(axes, vertices[walls])[:, used], sparse.eye_array(dim), "csr")
        places = np.arange(len(walls) + 1)
        blocks = sparse.bsr_array((held[walls], places[:-1], places), (dim * len(walls),) * 2)
        leaks = comm.allreduce(values.T @ blocks.tocsr() @ values)
        leaks *= len(used) * dim / maps.global_size
        bending = _bending(gradients, volumes, corners, dim)
        return cls(size, axes, used, gradients, volumes, corners, bending, leaks)

    @property
    def nodes(self) -> Array:
        """Their positions, in the mesh's own units."""
        return nodes_of(self.axes)[self.used]

    def values(self, points: Array) -> sparse.csr_array:
        """Takes nodal values to those at some points."""
        return hats(self.axes, points)[:, self.used]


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
    offsets = np.array(list(product((0, 1), repeat=dim)))
    first = np.repeat(cells, len(offsets), axis=0)
    at = first + np.tile(offsets, (len(cells), 1))
    widths = np.array([np.diff(x)[i] for x, i in zip(axes, first.T, strict=True)])
    unit, blocks = sparse.eye_array(math.prod(shape), format="csr"), []
    for axis, step in enumerate(np.eye(dim, dtype=int)):
        below = np.where(step, first, at)
        lower, upper = (np.ravel_multi_index(each.T, shape) for each in (below, below + step))
        blocks.append(sparse.diags_array(1 / widths[axis]) @ (unit[upper] - unit[lower]))
    nodes = np.ravel_multi_index(at.T, shape)
    by_corner = np.arange(dim * len(at)).reshape(dim, -1).T.ravel()
    return sparse.vstack(blocks, format="csr")[by_corner], widths.prod(axis=0) / len(offsets), nodes


def _bending(
    gradients: sparse.csr_array, volumes: Array, corners: Array, dim: int
) -> sparse.csr_array:
    """By the jump of each derivative at a node, between the cells before and after it."""
    count, nodes = len(corners), gradients.shape[1]
    matrix = sparse.csr_array((nodes, nodes))
    for axis in range(dim):
        slopes = gradients[axis::dim]
        own = slopes[np.arange(count), corners]  # ±1/h
        places = corners + nodes * (own > 0), np.arange(count)
        sides = sparse.csr_array((volumes, places), (2 * nodes, count))
        shares = sides.sum(axis=1).reshape(2, -1)
        inner = np.flatnonzero(shares.all(axis=0))
        after, before = (
            sparse.diags_array(1 / shares[i, inner]) @ sides[inner + i * nodes] for i in (0, 1)
        )
        jumps, widths = (after - before) @ slopes, (after + before) @ (0.5 / np.abs(own))
        matrix += jumps.T @ sparse.diags_array(shares.sum(axis=0)[inner] / widths**2) @ jumps
    return matrix
