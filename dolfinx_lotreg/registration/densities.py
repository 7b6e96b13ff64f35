"""Densities of the snapshots, as masses on the nodes of a tensor grid."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.fem.quadrature import Points, PointSet, Region
from dolfinx_lotreg.fem.spaces import CellValues, owned_cells
from dolfinx_lotreg.problems.problem import Problem
from dolfinx_lotreg.transport import Grid

_CELLS_AT_ONCE = 8192


def checked_density(density: Any, problem: Problem) -> Any:
    """The user's density, by default |u|², or an error."""
    u = problem._u
    if density is None:
        return ufl.inner(u, u)
    if not isinstance(density, ufl.core.expr.Expr) or density.ufl_shape or density.ufl_free_indices:
        raise LotregError("density must be a scalar UFL expression, such as u**2, without dx.")
    if ufl.algorithms.extract_arguments(density):
        raise LotregError("density holds a test or trial function; write it in the Function u.")
    if any(each is problem._u_t for each in ufl.algorithms.extract_coefficients(density)):
        raise LotregError("density cannot depend on u_t.")
    if set(ufl.domain.extract_domains(density)) - {problem._space.mesh.ufl_domain()}:
        raise LotregError("density involves another mesh than that of u.")
    return density


class DensitySampler:
    """Integrates a density against the hat function of each grid node.

    Unlike sampling at the nodes, this keeps the mass and the centre of features narrower than the
    grid, and leaves the parts of the grid outside the domain empty.
    """

    def __init__(self, problem: Problem, density: Any, grid: Grid) -> None:
        mesh = problem._space.mesh
        self._problem, self._grid, self._cells = problem, grid, owned_cells(mesh)
        self._solution = fem.Function(problem._space.dolfinx)
        points, weights = basix.make_quadrature(mesh.basix_cell(), self._degree())
        self._values = CellValues(
            mesh, [ufl.replace(density, {problem._u: self._solution})], points
        )
        whole = PointSet(mesh, *Region(False).entities(mesh), points[None], weights)
        self._places = np.zeros((whole.size, 3))  # in units of the grid's spacing
        self._weights = np.empty(whole.size)
        lower = np.array(grid.bounds)[:, 0]
        for start in range(0, whole.size, 2**16):
            at = Points(whole, np.arange(start, min(start + 2**16, whole.size)))
            self._places[at.indices, : len(lower)] = (at.positions - lower) / grid.spacing
            self._weights[at.indices] = at.weights

    def _degree(self) -> int:
        """Enough for the square of a solution, and for a point or so between any two nodes."""
        space = self._problem._space
        mesh = space.mesh
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][self._cells], : mesh.geometry.dim]
        spans = (np.ptp(nodes, axis=1) / self._grid.spacing).max(initial=0.0)
        spans = int(total(space.comm, spans, MPI.MAX) + 1e-6)
        degree = max(component.element.degree for component in space.components)
        return max(2 * degree, min(2 * spans + 2, (200, 20, 8)[mesh.geometry.dim - 1]))

    def _deposit(self, masses: Array) -> Array:
        shape = (*self._grid.shape, 1, 1)[:3]
        out = np.zeros(shape)
        _deposit(self._places, masses, out)
        return total(self._problem._space.comm, out.reshape(self._grid.shape))

    def volumes(self) -> Array:
        """The masses of the density one."""
        return self._deposit(self._weights)

    def masses(self, values: Array, inputs: Array) -> Array:
        """The masses of one snapshot's density, on all ranks."""
        self._solution.x.array[:] = values
        starts = range(0, len(self._cells) + 1, _CELLS_AT_ONCE)
        with self._problem._at(inputs):
            parts = [self._values(self._cells[i : i + _CELLS_AT_ONCE]).ravel() for i in starts]
        return self._deposit(np.concatenate(parts) * self._weights)


@leaf
def _split(place: float, nodes: int) -> tuple[int, float]:
    """The node below a place, and the share that goes to the next one."""
    below = max(0, min(int(place), nodes - 2))
    return below, min(max(place - below, 0.0), 1.0)


@leaf
def _deposit(places: Array, masses: Array, out: Array) -> None:
    for p in range(len(masses)):
        i, x = _split(places[p, 0], out.shape[0])
        j, y = _split(places[p, 1], out.shape[1])
        k, z = _split(places[p, 2], out.shape[2])
        for a in range(2):
            for b in range(min(2, out.shape[1])):
                for c in range(min(2, out.shape[2])):
                    share = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
                    out[i + a, j + b, k + c] += share * masses[p]
