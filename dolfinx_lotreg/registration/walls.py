"""Which way each vertex may move, so that walls, tags and boundary conditions stay in place.

A vertex slides along all of its walls at once: freely inside, along a flat wall or a straight
edge, and not at all at a corner or on a curved wall. Interfaces between tags count as walls.
"""

import basix
import numpy as np
import ufl
from dolfinx import la
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from dolfinx_lotreg._mpi import Comm, gathered, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.discretisation import Discretisation
from dolfinx_lotreg.fem.quadrature import Points, PointSet, Region, Rule
from dolfinx_lotreg.fem.spaces import CellValues, owned_cells, reference_corners, scalars_of
from dolfinx_lotreg.forms.pullback import lowered
from dolfinx_lotreg.forms.weak_form import WeakForm

_FLAT = 1e-12  # the squared angle below which two facets lie in one plane
_MOST_MATERIALS = 32  # a piecewise constant Function with more values is no set of tags


def _labels(comm: Comm, columns: list[Array]) -> Array:
    """Number the distinct rows of some columns, alike on all ranks."""
    labels = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        pairs = labels * 2**31 + column
        labels = np.searchsorted(np.unique(gathered(comm, np.unique(pairs))), pairs)
    return labels


def _regions(forms: list[ufl.Form]) -> list[Region]:
    """The tagged cells and boundary facets that some forms integrate over."""
    regions = []
    for form in forms:
        for integral in form.integrals():
            kind, ids = integral.integral_type(), integral.subdomain_id()
            data = (each.subdomain_data() for each in form.integrals_by_type(kind))
            tags = next((each for each in data if each is not None), None)
            for tag in ids if isinstance(ids, tuple) else (ids,):
                if not isinstance(tag, str):
                    regions.append(Region(kind != "cell", tags, tag))
    return list(dict.fromkeys(regions))


def _switches(expression: Expr, kinks: bool) -> list[Expr]:
    """The conditions at which an expression jumps, and if wanted those where it has a kink."""
    conditions = []
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.Conditional):
            conditions.append(node.ufl_operands[0])
        elif kinks and isinstance(node, classes.MinValue | classes.MaxValue):
            conditions.append(ufl.lt(*node.ufl_operands))
        elif (
            kinks and isinstance(node, classes.Abs) and not (node.ufl_shape + node.ufl_free_indices)
        ):
            conditions.append(ufl.lt(node.ufl_operands[0], 0))
    return conditions


class Walls:
    """The constraints on a problem's maps.

    Attributes:
        projectors: For each vertex, ghosts too, the projection on its free directions.
        held_jumps: How many `conditional`s jump at walls alone, so that no map moves their jumps.
    """

    def __init__(self, discretisation: Discretisation, form: WeakForm) -> None:
        self._space, self._maps, self._form = discretisation.space, discretisation.maps, form
        self._mesh = mesh = discretisation.mesh
        self.held_jumps = 0
        maps, dim = self._maps, discretisation.dimension
        mesh.topology.create_entities(dim - 1)
        mesh.topology.create_connectivity(dim, dim - 1)
        self._cells = owned_cells(mesh)
        per_cell = len(basix.topology(mesh.basix_cell())[dim - 1])
        self._facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, per_cell)
        self._vertices = maps.components[0].dofs // dim

        cells, facets, labels, loose = self._find()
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

    def _find(self) -> tuple[Array, Array, Array, Array]:
        """Each wall facet's cell, local index and label, and cells with a lone Dirichlet node."""
        mesh, cells = self._mesh, self._cells
        facets = self._facets[cells]
        forms = [self._form.residual, *self._form.outputs.values()]
        forms = [each for each in forms if isinstance(each, ufl.Form)]
        materials = [np.zeros(len(cells), dtype=int), *self._function_materials(forms)]
        materials += (sides := self._conditional_materials())
        self.held_jumps = len(sides)
        marks = []
        for region in _regions(forms):
            inside = np.zeros(facets.shape, dtype=bool)
            inside[region.entities(mesh)] = True
            if region.facets:
                marks.append(inside)
            else:
                materials.append(inside[:, 0])
        material = _labels(mesh.comm, materials)[:, None] + 1.0
        count, first, second = (self._sum_by_facet(material**power) for power in range(3))
        is_wall = (count == 1) | (2 * second != first**2)

        loose = np.zeros(len(cells), dtype=bool)
        for piece in self._form.dirichlet.conditions:
            element, dofs, _ = self._space.components[piece.component]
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
        owners, local = np.nonzero(is_wall)
        return (owners, local, labels, np.flatnonzero(loose))

    def _function_materials(self, forms: list[ufl.Form]) -> list[Array]:
        """The cells' labels by each `Function` that is constant on them and takes few values."""
        moving, comm = (self._form.unknown, *self._form.step.states), self._mesh.comm
        labels = []
        for function in dict.fromkeys(each for form in forms for each in form.coefficients()):
            if function in moving or function.ufl_element().embedded_superdegree > 0:
                continue
            centre = reference_corners(self._mesh).mean(axis=0, keepdims=True)
            for values in CellValues(self._mesh, scalars_of(function), centre)(self._cells)[:, 0].T:
                kinds = np.unique(gathered(comm, np.unique(values)[: _MOST_MATERIALS + 1]))
                if len(kinds) <= _MOST_MATERIALS:
                    labels.append(np.searchsorted(kinds, values))
        return labels

    def _conditional_materials(self) -> list[Array]:
        """The cells on either side of each fixed `conditional` in the operator or the shape.

        That is another way to write tags, if the jump follows the cells' borders.
        """
        form, mesh, switches = self._form, self._mesh, []
        if form.residual is not None:
            operator = lowered(ufl.derivative(form.residual, form.unknown))
            for integral in operator.integrals():
                switches += _switches(integral.integrand(), kinks=False)
        if form.shape is not None:
            switches += _switches(form.shape, kinks=True)
        conditions = dict.fromkeys(switches)
        sides = [ufl.conditional(each, 1, 0) for each in conditions if self._is_fixed(each)]
        if not sides:
            return []
        corners = reference_corners(mesh)
        values = CellValues(mesh, sides, 0.9 * corners + 0.1 * corners.mean(axis=0))(self._cells)
        cut = total(mesh.comm, np.ptp(values, axis=1).sum(axis=0))
        return [values[:, 0, i].astype(int) for i in np.flatnonzero(cut == 0)]

    def _is_fixed(self, condition: Expr) -> bool:
        """Whether a condition depends on the position and on constants that are no parameters."""
        allowed = classes.SpatialCoordinate | classes.ConstantValue | classes.MultiIndex
        return all(
            isinstance(each, allowed)
            or (isinstance(each, ufl.Constant) and each not in self._form.offsets)
            for each in traverse_unique_terminals(condition)
        )

    def _on_walls(self, closures: Array, chosen: Array) -> Array:
        """A mask of the unknown's entries that lie on the chosen facets."""
        marks = np.zeros(self._space.size)
        marks[closures[chosen]] = 1.0
        return self._space.accumulate(marks) > 0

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
        maps, dim = self._maps, self._mesh.geometry.dim
        sums = np.zeros((maps.size // dim, dim, dim))
        np.add.at(sums, vertices, matrices)
        for row in range(dim):
            sums[:, row] = maps.accumulate(sums[:, row].flatten()).reshape(-1, dim)
        return sums
