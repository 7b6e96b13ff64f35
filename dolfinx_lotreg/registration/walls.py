"""Which way each vertex may move, so that walls, tags and boundary conditions stay in place.

A vertex slides along all of its walls at once: freely inside, along a flat wall or a straight
edge, and not at all at a corner or on a curved wall. Interfaces between tags count as walls.
"""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import la
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from dolfinx_lotreg._mpi import gathered, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.quadrature import Points, PointSet, Rule
from dolfinx_lotreg.fem.spaces import CellValues, owned_cells, reference_corners
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.forms.pullback import lowered
from dolfinx_lotreg.problems.problem import Problem

_FLAT = 1e-12  # the squared angle below which two facets lie in one plane
_MOST_MATERIALS = 32  # a piecewise constant Function with more values is no set of tags


def _labels(comm: Any, columns: list[Array]) -> Array:
    """Number the distinct rows of some columns, alike on all ranks."""
    labels = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        pairs = labels * 2**31 + column
        labels = np.searchsorted(np.unique(gathered(comm, np.unique(pairs))), pairs)
    return labels


class Walls:
    """The constraints on a problem's maps.

    Attributes:
        projectors: For each vertex, ghosts too, the projection on its free directions.
    """

    def __init__(self, problem: Problem, mapped: MappedForm) -> None:
        self._problem, self._mesh = problem, problem._space.mesh
        mesh, maps, dim = self._mesh, problem._maps, self._mesh.geometry.dim
        mesh.topology.create_entities(dim - 1)
        mesh.topology.create_connectivity(dim, dim - 1)
        self._cells = owned_cells(mesh)
        per_cell = len(basix.topology(mesh.basix_cell())[dim - 1])
        self._facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, per_cell)
        self._vertices = maps.components[0].dofs // dim

        cells, facets, labels, loose = self._find(mapped)
        normals, vertices = self._normals(cells, facets)
        products = normals[..., :, None] * normals[..., None, :]
        summed = np.zeros((maps.size // dim, dim, dim))
        ranks = np.zeros(len(summed), dtype=int)
        for label in np.unique(gathered(mesh.comm, np.unique(labels))):
            own = self._sum_by_vertex(vertices[labels == label], products[labels == label])
            touched = np.flatnonzero(own.any(axis=(1, 2)))
            ranks[touched] += np.count_nonzero(np.linalg.eigvalsh(own[touched]) > _FLAT, axis=1)
            summed += own
        strengths, directions = np.linalg.eigh(summed)
        free = strengths <= _FLAT
        # Walls of different labels that share a normal direction meet where a tag ends.
        pinned = ranks > np.count_nonzero(~free, axis=1)
        ones = np.broadcast_to(np.eye(dim), (*self._vertices[loose].shape, dim, dim))
        pinned |= self._sum_by_vertex(self._vertices[loose], ones).any(axis=(1, 2))
        free[pinned] = False
        self.projectors = np.einsum("vik,vk,vjk->vij", directions, free, directions)

    def constrain(self, displacement: Array) -> Array:
        """The part of a displacement that keeps the walls."""
        by_vertex = displacement.reshape(self.projectors.shape[:2])
        return np.einsum("vij,vj->vi", self.projectors, by_vertex).ravel()

    def _find(self, mapped: MappedForm) -> tuple[Array, Array, Array, Array]:
        """Each wall facet's cell, local index and label, and cells with a lone Dirichlet node."""
        mesh, cells = self._mesh, self._cells
        facets = self._facets[cells]
        materials = [
            np.zeros(len(cells), dtype=int),
            *mapped.coefficients.materials(_MOST_MATERIALS),
        ]
        materials += self._conditional_materials()
        marks = []
        for region in dict.fromkeys(each.region for each in mapped.integrands):
            inside = np.zeros(facets.shape, dtype=bool)
            found, local = region.entities(mesh)
            inside[found, local] = True
            if region.facets:
                marks.append(inside)
            else:
                materials.append(inside[:, 0])
        material = _labels(mesh.comm, materials)[:, None] + 1.0
        count, first, second = (self._sum_by_facet(material**power) for power in range(3))
        is_wall = (count == 1) | (2 * second != first**2)

        loose = np.zeros(len(cells), dtype=bool)
        space = self._problem._space
        for piece in self._problem._dirichlet.conditions:
            element, dofs, _ = space.components[piece.component]
            closures = dofs[cells][:, np.array(element.entity_closure_dofs[mesh.topology.dim - 1])]
            held = piece.fixed[closures].all(axis=2)
            # An inner facet between two Dirichlet walls is held by chance if it has no inner node.
            held &= is_wall | ~self._on_walls(closures, is_wall)[closures].all(axis=2)
            marks.append(held)
            is_wall = is_wall | held
            loose |= (piece.fixed & ~self._on_walls(closures, held))[dofs[cells]].any(axis=1)

        # On the outer wall the material is no label: its interface with the next one is a wall.
        sides = [np.where(count == 1, 0, each).astype(int) for each in (first, second)]
        labels = _labels(mesh.comm, [column[is_wall] for column in (*sides, *marks)])
        found, local = np.nonzero(is_wall)
        return (found, local, labels, np.flatnonzero(loose))

    def _conditional_materials(self) -> list[Array]:
        """The cells on either side of each fixed `conditional` that jumps in the operator.

        That is another way to write tags, if the jump follows the cells' borders.
        """
        problem, mesh = self._problem, self._mesh
        operator = lowered(ufl.derivative(problem._residual, problem._u))
        conditions = dict.fromkeys(
            node.ufl_operands[0]
            for integral in operator.integrals()
            for node in unique_pre_traversal(integral.integrand())
            if isinstance(node, ufl.classes.Conditional)
        )
        sides = [ufl.conditional(each, 1, 0) for each in conditions if self._is_fixed(each)]
        if not sides:
            return []
        corners = reference_corners(mesh)
        values = CellValues(mesh, sides, 0.9 * corners + 0.1 * corners.mean(axis=0))(self._cells)
        cut = total(mesh.comm, np.ptp(values, axis=1).sum(axis=0))
        return [values[:, 0, i].astype(int) for i in np.flatnonzero(cut == 0)]

    def _is_fixed(self, condition: Any) -> bool:
        """Whether a condition depends on the position and on constants that are no parameters."""
        allowed = ufl.classes.SpatialCoordinate | ufl.classes.ConstantValue | ufl.classes.MultiIndex
        return all(
            isinstance(each, allowed)
            or (isinstance(each, ufl.Constant) and each not in self._problem._offsets)
            for each in traverse_unique_terminals(condition)
        )

    def _on_walls(self, closures: Array, chosen: Array) -> Array:
        """A mask of the unknown's entries that lie on the chosen facets."""
        marks = np.zeros(self._problem._space.size)
        marks[closures[chosen]] = 1.0
        return self._problem._space.accumulate(marks) > 0

    def _sum_by_facet(self, by_cell: Array) -> Array:
        """For each facet of each owned cell, a sum over the one or two cells beside it."""
        facets = self._facets[self._cells]
        vector = la.vector(self._mesh.topology.index_map(self._mesh.topology.dim - 1))
        np.add.at(vector.array, facets, np.broadcast_to(by_cell, facets.shape))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array[facets]

    def _normals(self, cells: Array, facets: Array) -> tuple[Array, Array]:
        """The normal at each corner of these facets, and the vertex there."""
        mesh, dim = self._mesh, self._mesh.geometry.dim
        whole = PointSet.on_facets(mesh, cells, facets, Rule("vertex", 1))
        normals = Points(whole, np.arange(whole.size)).normals
        corners = np.array(basix.topology(mesh.basix_cell())[dim - 1])[facets]
        return normals.reshape(*corners.shape, dim), self._vertices[cells[:, None], corners]

    def _sum_by_vertex(self, vertices: Array, matrices: Array) -> Array:
        maps, dim = self._problem._maps, self._mesh.geometry.dim
        sums = np.zeros((maps.size // dim, dim, dim))
        np.add.at(sums, vertices, matrices)
        for row in range(dim):
            sums[:, row] = maps.accumulate(sums[:, row].flatten()).reshape(-1, dim)
        return sums
