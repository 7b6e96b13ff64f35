"""Evaluate finite-element functions at any points of a distributed mesh, moved or not."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_lotreg._mpi import Exchange
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.fem.spaces import (
    Space,
    corner_weights,
    geometry_element,
    inward,
    jacobians,
    owned_cells,
    positions,
)
from dolfinx_lotreg.fem.straight_cells import locate_straight, trilinear
from dolfinx_lotreg.online.kernels.cells import HAIR, bin_cells, evaluate_all, locate_all

_INSIDE = 1e-9  # a point no farther outside a local cell needs no opinion from other ranks


def is_simplex(cell_type: basix.CellType) -> bool:
    """Whether a Basix cell is an interval, a triangle or a tetrahedron."""
    vertices, dim = basix.geometry(cell_type).shape
    return bool(vertices == dim + 1)


def is_affine(mesh: Mesh) -> bool:
    """Whether the Jacobian is constant in each cell, as the mesh lies now. Collective."""
    noise = 1e-13 * np.abs(mesh.geometry.x).max(initial=0)
    return mesh.comm.allreduce(np.ptp(jacobians(mesh), axis=1).max(initial=0) <= noise, op=MPI.LAND)


def monomials(cell_type: basix.CellType, degree: int, points: Array) -> tuple[Array, Array]:
    """The exponents of a cell's polynomials, and the matrix from values at points to weights."""
    dim = points.shape[1]
    powers = np.array([(*p, 0, 0)[:3] for p in product(range(degree + 1), repeat=dim)])
    if is_simplex(cell_type):
        powers = powers[powers.sum(axis=1) <= degree]
    vandermonde = np.prod((2 * points[:, None] - 1) ** powers[:, :dim], axis=2)
    return powers, np.ascontiguousarray(np.linalg.inv(vandermonde).T)


class Locator:
    """Finds points in the owned cells of all ranks.

    Args:
        mesh: The mesh.
        shifts: A displacement of each owned cell's corners, with shape (cells, corners, dim).
    """

    def __init__(self, mesh: Mesh, shifts: Array | None = None) -> None:
        self._comm, dim, element = mesh.comm, mesh.geometry.dim, geometry_element(mesh)
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][owned_cells(mesh)]]
        if element.family != basix.ElementFamily.P:  # serendipity cells lack some monomials
            variant = basix.LagrangeVariant.gll_warped
            element = basix.create_element(
                basix.ElementFamily.P, element.cell_type, element.degree, variant
            )
            nodes = positions(mesh, owned_cells(mesh), element.points)
        if shifts is not None:
            nodes[..., :dim] += corner_weights(mesh, element.points) @ shifts
        by_node = np.ascontiguousarray(nodes.transpose(1, 0, 2))
        powers, weights = monomials(element.cell_type, element.degree, element.points)
        geometry = np.tensordot(weights, by_node - by_node[0], axes=(0, 0))
        geometry[0] += by_node[0]
        lower, upper = by_node.min(axis=0), by_node.max(axis=0)
        margin = (HAIR if element.degree == 1 else 0.25) * (upper - lower)  # curved cells bulge
        self.cells = bin_cells(
            geometry.transpose(1, 0, 2).reshape(len(nodes), 3 * len(powers)),
            powers,
            np.hstack([lower - margin, upper + margin]),
            dim,
            is_simplex(element.cell_type),
        )
        self._straight = trilinear(self.cells) if element.degree == 1 else None
        boxes = self.cells.boxes
        extent = boxes[:, :3].min(axis=0, initial=np.inf), boxes[:, 3:].max(axis=0, initial=-np.inf)
        self._extents = self._comm.allgather(extent)

    def find(self, position: Sequence[float]) -> tuple[Array, Array] | None:
        """The cell and reference point of a position, which all ranks give; None if outside.

        Each has one row on the rank that holds the position, and none on the others.
        """
        point = np.pad(np.array([position], dtype=np.float64), ((0, 0), (0, 3 - len(position))))
        cell, local, outside = self._locate(point)
        distances = self._comm.allgather(outside[0])
        mine = slice(int(np.argmin(distances) == self._comm.rank))
        reference = (local[mine, : len(position)] + 1) / 2
        return None if min(distances) == np.inf else (cell[mine], reference)

    def evaluate(self, points: Array, coefficients: Array, powers: Array) -> Array:
        """Piecewise polynomials at this rank's points, which have three coordinates. Collective.

        A point on a border between cells or ranks, or a hair outside the mesh, takes its value
        from the one cell that it is most inside of.
        """
        return self.evaluate_each(points[None], coefficients[None], powers)[0]

    def evaluate_each(self, points: Array, coefficients: Array, powers: Array) -> Array:
        """`evaluate` for a stack of functions, each at its own points, in one exchange."""
        shape, points = points.shape[:2], points.reshape(-1, 3)
        functions = np.repeat(np.arange(shape[0]), shape[1])
        local = partial(self._local, coefficients, powers)
        values, outside = local(points, functions)
        if self._comm.size > 1:
            self._ask_others(local, points, functions, values, outside)
        lost = np.flatnonzero(outside == np.inf)
        if self._comm.allreduce(len(lost), op=MPI.MAX):
            example = max(self._comm.allgather(points[lost[:1]].tolist()))[0]
            raise LotregError(f"The point {example} was needed, but it lies outside the mesh.")
        return values.reshape(*shape, values.shape[1])

    def _locate(self, points: Array) -> tuple[Array, Array, Array]:
        """Each point's cell on this rank, its local coordinates, and how far outside those are."""
        points, count = np.ascontiguousarray(points), len(points)
        results = np.empty(count, np.int64), np.zeros((count, 3)), np.empty(count)
        if self._straight is None:
            locate_all(self.cells, points, *results)
        else:
            locate_straight(self.cells, *self._straight, points, *results)
        return results

    def _local(
        self, coefficients: Array, powers: Array, points: Array, functions: Array
    ) -> tuple[Array, Array]:
        """The values in this rank's cells, and how far outside them each point is."""
        count, (stack, cells, width) = len(points), coefficients.shape
        found, local, outside = self._locate(points)
        rows = np.where(found < 0, found, found + cells * functions) if stack > 1 else found
        values = np.zeros((count, width // len(powers)))
        evaluate_all(coefficients.reshape(stack * cells, width), powers, rows, local, values)
        return values, outside

    def _ask_others(
        self, local: Callable, points: Array, functions: Array, values: Array, outside: Array
    ) -> None:
        unsure = np.flatnonzero(outside > _INSIDE)
        sought = points[unsure]
        asked = [
            unsure[:0] if rank == self._comm.rank else unsure[_within(sought, *extent)]
            for rank, extent in enumerate(self._extents)
        ]
        counts, sent = [len(indices) for indices in asked], np.concatenate(asked)
        exchange = Exchange(self._comm, np.repeat(np.arange(self._comm.size), counts))
        answers = local(exchange.send(points[sent]), exchange.send(functions[sent]))
        replies = exchange.reply(np.column_stack(answers))
        for indices, reply in zip(asked, np.split(replies, np.cumsum(counts)[:-1]), strict=True):
            better = reply[:, -1] < outside[indices]
            values[indices[better]], outside[indices[better]] = (
                reply[better, :-1],
                reply[better, -1],
            )


def _within(points: Array, lower: Array, upper: Array) -> Array:
    return ((lower <= points) & (points <= upper)).all(axis=1)


class Resampler:
    """Interpolates a function of a space, seen through a map, into the same space."""

    def __init__(self, space: Space, maps: Space) -> None:
        self._space, self._cells, self._corners = space, owned_cells(space.mesh), maps.cell_dofs
        self._still = Locator(space.mesh)
        self._fields = [
            _Field(
                space, maps, [i for i, part in enumerate(space.components) if part.field == field]
            )
            for field in range(space.fields)
        ]

    def pull_back(self, rows: Array, displacements: Array) -> Array:
        """For each row u and its displacement d, the function y ↦ u(y + d(y)).

        One map sends most nodes to one side of the mesh. Several at once even out the ranks' work.
        """
        result = np.empty_like(rows)
        dim = self._corners.shape[-1]
        for field in self._fields:
            points = np.tile(field.points, (len(rows), 1, 1))
            for moved, each in zip(points, displacements, strict=True):
                moved[:, :dim] += field.from_vertices @ each.reshape(-1, dim)
            result[:, field.nodes] = self._still.evaluate_each(points, *field.polynomials(rows))
        for row in result:
            self._space.share(row)
        return result

    def push_forward(self, values: Array, displacement: Array) -> Array:
        """The inverse of `pull_back`: the nodes are located in the moved mesh."""
        result = np.empty_like(values)
        moved = Locator(self._space.mesh, displacement[self._corners[self._cells]])
        for field in self._fields:
            result[field.nodes] = moved.evaluate(field.points, *field.polynomials(values))
        return self._space.share(result)


class _Field:
    """The components of one field, which share their nodes."""

    def __init__(self, space: Space, maps: Space, components: list[int]) -> None:
        element = space.components[components[0]].element
        dofs = np.stack([space.components[i].dofs for i in components], axis=1)
        self._dofs = dofs[owned_cells(space.mesh)]
        self._powers, self._weights = monomials(element.cell_type, element.degree, element.points)
        entries, first = np.unique(dofs[:, 0], return_index=True)
        node_cells, local = np.divmod(first[entries < space.owned], element.dim)
        self.nodes = dofs[node_cells, :, local]
        reference, self.points = element.points, space.coordinates[self.nodes[:, 0]]
        if element.discontinuous:  # a node on a border must stay on the side of its own cell
            reference = inward(reference)
            self.points = positions(space.mesh, np.arange(len(dofs)), reference)[node_cells, local]
        weights, dim = corner_weights(space.mesh, reference)[local], reference.shape[1]
        vertices = maps.components[0].dofs[node_cells] // dim
        layout = (
            weights.ravel(),
            vertices.ravel(),
            np.arange(0, weights.size + 1, weights.shape[1]),
        )
        self.from_vertices = sparse.csr_array(layout, (len(weights), maps.size // dim))

    def polynomials(self, values: Array) -> tuple[Array, Array]:
        """The coefficients by cell of a function, or of a stack of them, and their exponents."""
        cells, components, nodes = self._dofs.shape
        coefficients = np.take(values, self._dofs, axis=-1).reshape(-1, nodes) @ self._weights
        return coefficients.reshape(*values.shape[:-1], cells, components * nodes), self._powers
