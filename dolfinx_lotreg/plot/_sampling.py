"""Finite-element functions of any degree, sampled on a lattice and brought to rank 0."""

from itertools import combinations_with_replacement, permutations, product
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.mesh import MeshArrays
from dolfinx_lotreg.online.records import Element
from dolfinx_lotreg.plot._picture import Lattice

if TYPE_CHECKING:
    from dolfinx_lotreg._mpi import Comm

_MOST_POINTS = 1_000_000  # on a finer lattice, the cells would be smaller than pixels
_VTK_CORNERS = [0, 1, 3, 2, 4, 5, 7, 6]


class Sampler:
    """The lattice of a mesh. Results are by lattice point and component.

    Args:
        arrays: The cells of this process.
        comm: The ranks that share the mesh, if any. All is then collective, and other ranks than 0
            get empty arrays.
    """

    def __init__(self, arrays: MeshArrays, comm: "Comm | None") -> None:
        self._arrays, self._comm, record = arrays, comm, arrays.record
        self._nodes = arrays.coordinates[arrays.geometry]
        cells, dim = self._nodes.shape[:2]
        affordable = int((_MOST_POINTS / (comm.allreduce(cells) if comm else cells)) ** (1 / dim))
        degree = max(int(each.powers.max()) for each in (record.geometry, *record.fields))
        cuts = max(1, min(affordable - 1, 2 * degree - 1))
        self._reference, pieces = _subdivision(dim, record.simplex, cuts)
        points = np.pad(self.vectors(self._nodes), ((0, 0), (0, 3 - dim)))
        firsts = np.arange(0, len(points), len(self._reference))
        connected = (firsts[:, None, None] + pieces).reshape(-1, pieces.shape[1])
        self.lattice = Lattice(record.simplex, dim, points, connected)

    def fields(self, row: Array) -> dict[str, Array]:
        """Each field of a function in the space of the unknown, by name."""
        record = self._arrays.record
        parts = zip(field_names(self._arrays), record.fields, self._arrays.fields, strict=True)
        return {name: self._sampled(row[entries], element) for name, element, entries in parts}

    def vectors(self, nodes: Array) -> Array:
        """Positions or shifts, given by cell, axis and node of the geometry."""
        return self._sampled(nodes, self._arrays.record.geometry)

    def displacement(self, row: Array, shaped: bool = False) -> Array:
        """That of a map, or else of a shape."""
        return self.vectors(self._arrays.shifts(row, shaped))

    def determinant(self, row: Array) -> Array:
        """det(I + ∇d) for the displacement d of a map."""
        geometry, still = self._arrays.record.geometry, self._nodes - self._nodes[..., :1]
        slopes = [geometry.at(self._reference, axis) for axis in range(self.lattice.dim)]
        before, after = (
            np.linalg.det(np.einsum("cin,jnp->cpij", nodes, slopes))
            for nodes in (still, still + self._arrays.shifts(row, False))
        )
        return self._gathered((after / before).reshape(-1, 1))

    def _sampled(self, nodes: Array, element: Element) -> Array:
        values = (nodes @ element.at(self._reference)).transpose(0, 2, 1)
        return self._gathered(values.reshape(-1, element.components))

    def _gathered(self, rows: Array) -> Array:
        return np.concatenate(self._comm.gather(rows) or [rows[:0]]) if self._comm else rows


def field_names(arrays: MeshArrays) -> list[str]:
    """What pictures and exported files call the fields of the unknown."""
    name, count = arrays.record.name, len(arrays.fields)
    name = "u" if name == "f" else name  # DOLFINx's default would read as a source term
    return [name] if count == 1 else [f"{name}_{field}" for field in range(count)]


def _subdivision(dim: int, simplex: bool, cuts: int) -> tuple[Array, Array]:
    """The points and the pieces of a reference cell whose edges are cut into equal parts."""
    if simplex:
        # Kuhn's simplices, the monotone paths through each cube, tile 0 ≤ z₁ ≤ … ≤ z_d.
        nodes = list(combinations_with_replacement(range(cuts + 1), dim))
        steps = np.eye(dim, dtype=int)
        shapes = [np.cumsum([[0] * dim, *order], axis=0) for order in permutations(steps)]
        points = np.diff(nodes, axis=1, prepend=0)
    else:
        nodes = list(product(range(cuts + 1), repeat=dim))
        shapes = [np.array(list(product((0, 1), repeat=dim)))[_VTK_CORNERS[: 2**dim], ::-1]]
        points = np.array(nodes)
    number = {node: i for i, node in enumerate(nodes)}
    pieces = np.array(
        [[number.get(tuple(at), -1) for at in shape + node] for node in nodes for shape in shapes]
    )
    return points / cuts, pieces[pieces.min(axis=1) >= 0]
