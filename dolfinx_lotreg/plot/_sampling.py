"""Finite-element functions of any degree, sampled on a lattice and brought to rank 0."""

from itertools import combinations_with_replacement, permutations, product

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.evaluation import is_simplex
from dolfinx_lotreg.fem.spaces import Space, geometry_element, owned_cells, positions
from dolfinx_lotreg.plot._picture import Lattice
from dolfinx_lotreg.problems.problem import Problem

_MOST_POINTS = 1_000_000  # on a finer lattice, the cells would be smaller than pixels
_VTK_CORNERS = [0, 1, 3, 2, 4, 5, 7, 6]


class Sampler:
    """The lattice of a problem's mesh. All is collective; other ranks than 0 get empty arrays."""

    def __init__(self, problem: Problem) -> None:
        self._space, self._maps, self._name = problem._space, problem._maps, problem._u.name
        self._mesh = mesh = problem._space.mesh
        self._cells = owned_cells(mesh)
        self.comm, dim = mesh.comm, mesh.geometry.dim

        elements = [geometry_element(mesh), *(each.element for each in self._space.components)]
        cells = mesh.topology.index_map(dim).size_global
        affordable = int((_MOST_POINTS / cells) ** (1 / dim)) - 1
        cuts = max(1, min(affordable, 2 * max(each.degree for each in elements) - 1))
        self._reference, pieces = _subdivision(dim, is_simplex(mesh.basix_cell()), cuts)
        points = self._gather(positions(mesh, self._cells, self._reference))
        firsts = np.arange(0, len(points), len(self._reference))
        connected = (firsts[:, None, None] + pieces).reshape(-1, pieces.shape[1])
        self.lattice = Lattice(mesh.topology.cell_name(), dim, points, connected)

    def fields(self, row: Array) -> dict[str, Array]:
        """Each field of a function in the problem's space, by lattice point and component."""
        values = self._gather(self._values(self._space, row))
        owners = np.array([each.field for each in self._space.components])
        names = field_names(self._name, self._space.fields)
        return {name: values[:, owners == field] for field, name in enumerate(names)}

    def displacement(self, row: Array) -> Array:
        """A displacement, by lattice point and component."""
        return self._gather(self._values(self._maps, row))

    def determinant(self, row: Array) -> Array:
        """det(I + ∇d) for a displacement d, as a column."""
        dim, maps = self.lattice.dim, self._maps
        nodes = self._mesh.geometry.x[self._mesh.geometry.dofmaps[0][self._cells], :dim]
        shape_slopes = geometry_element(self._mesh).tabulate(1, self._reference)[1:, ..., 0]
        map_slopes = maps.components[0].element.tabulate(1, self._reference)[1:, ..., 0]
        still = np.einsum("jpn,cni->cpij", shape_slopes, nodes)
        change = np.einsum("jpn,cni->cpij", map_slopes, row[maps.cell_dofs[self._cells]])
        return self._gather((np.linalg.det(still + change) / np.linalg.det(still))[..., None])

    def _values(self, space: Space, row: Array) -> Array:
        components = [
            row[dofs[self._cells]] @ element.tabulate(0, self._reference)[0, :, :, 0].T
            for element, dofs, _ in space.components
        ]
        return np.stack(components, axis=-1)

    def _gather(self, by_cell: Array) -> Array:
        rows = by_cell.reshape(-1, by_cell.shape[-1])
        return np.concatenate(self.comm.gather(rows) or [rows[:0]])


def field_names(name: str, count: int) -> list[str]:
    """What pictures and exported files call the fields of the unknown."""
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
