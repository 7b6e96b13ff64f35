"""Dirichlet data in the reduced model.

The basis vanishes on Dirichlet walls. The data there, seen through the map, is interpolated like
any other field, and each of its modes is extended harmonically to a *lift*. A query gets the
weights of the lifts from a few boundary nodes, before it solves for those of the basis.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.fem.linear import definite_options
from dolfinx_lotreg.fem.quadrature import PointSet
from dolfinx_lotreg.fem.spaces import bounding_box
from dolfinx_lotreg.hyperreduction.fields import Expansion, Fields, chunks
from dolfinx_lotreg.hyperreduction.interpolant import Interpolant
from dolfinx_lotreg.hyperreduction.terms import Reduced, evenly
from dolfinx_lotreg.online.records import Role
from dolfinx_lotreg.problems.problem import Problem
from dolfinx_lotreg.problems.solvers import LinearProblem

_MOST = 64  # lifts for one component of one condition


@dataclass(frozen=True)
class Lifts:
    """The lifts, a row each and of unit norm, and the terms that give their weights."""

    functions: Array
    pieces: list[Reduced]

    def weights(self, problem: Problem, rows: Array) -> Array:
        """The weights with which the lifts best give the Dirichlet values of some functions."""
        space = problem._space
        entries = np.flatnonzero(problem._dirichlet.fixed[: space.owned])
        traces = self.functions[:, entries]
        gram, loads = (total(space.comm, traces @ each.T) for each in (traces, rows[:, entries]))
        return np.linalg.solve(gram, loads).T


def lift_boundary_data(expansion: Expansion, states: Array, tolerance: float) -> Lifts:
    """Find the lifts of all Dirichlet pieces that are not zero."""
    problem, mapped = expansion.problem, expansion.mapped
    space, extension = problem._space, None
    functions, pieces = np.zeros((0, space.size)), []
    for piece, root in zip(problem._dirichlet.pieces, mapped.boundary, strict=True):
        if root == mapped.graph.zero:
            continue
        name, entries = f"bcs[{piece.condition}]", np.flatnonzero(piece.fixed[: space.owned])
        nodes, fields = PointSet.nodes(space, piece.component, entries), Fields(expansion, [root])
        interpolant = Interpolant(
            name, fields, nodes, states, evenly, (tolerance,) * 2, _MOST, False
        )
        if (size := interpolant.sizes[0]) == 0:
            continue
        traces = np.zeros((size, space.size))
        traces[:, entries] = np.hstack([interpolant.modes(part)[:, 0] for part in chunks(nodes)])
        extension = extension or _HarmonicExtension(problem)
        lifted = np.array([extension(trace) for trace in traces])
        norms = interpolant.check(problem._mass.norms(lifted))
        term = interpolant.term(size, expansion.layout, np.diag(norms), slopes=False)
        term = replace(term, role=int(Role.BOUNDARY), index=len(functions))
        skeleton = interpolant.skeleton
        pieces.append(Reduced(name, (term, term), size, skeleton.error(size), skeleton.eigenvalues))
        functions = np.vstack([functions, lifted / norms[:, None]])
    if extension:
        extension.solver.destroy()
    return Lifts(functions, pieces)


class _HarmonicExtension:
    def __init__(self, problem: Problem) -> None:
        self._space = space = problem._space
        self._lift = lift = fem.Function(space.dolfinx)
        test, size = problem._test, np.ptp(bounding_box(space.mesh), axis=0).max()
        # A trace of mass makes it definite in components that have no Dirichlet wall.
        mass = fem.Constant(space.mesh, 1e-3 / size**2) * ufl.inner(lift, test)
        form = (ufl.inner(ufl.grad(lift), ufl.grad(test)) + mass) * ufl.dx
        options = definite_options(space.mesh, space.global_size, pc_type="gamg", ksp_rtol=1e-11)
        self.solver = LinearProblem(form, lift, space, problem._dirichlet.fixed, options)

    def __call__(self, trace: Array) -> Array:
        self._lift.x.array[:] = self._space.share(trace)
        if reason := self.solver.solve():
            raise LotregError(f"Extending the Dirichlet data into the domain failed ({reason}).")
        return self._lift.x.array.copy()
