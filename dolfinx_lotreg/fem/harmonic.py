"""Solves with the H¹ product: harmonic extensions, and the functions that stand for loads."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.fem.linear import LinearSolver, definite_options
from dolfinx_lotreg.fem.products import local_matrix
from dolfinx_lotreg.fem.spaces import Space, bounding_box


class HarmonicSolver:
    """Solves ∫ ∇u·∇v = load with given values in the `fixed` entries. All calls are collective."""

    def __init__(self, space: Space, fixed: Array) -> None:
        u, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
        size = np.ptp(bounding_box(space.mesh), axis=0).max()
        # A trace of mass makes it definite in components that have no Dirichlet wall.
        mass = fem.Constant(space.mesh, 1e-3 / size**2) * ufl.inner(u, v)
        form = fem.form((ufl.inner(ufl.grad(u), ufl.grad(v)) + mass) * ufl.dx)
        self._space, self._fixed, self._local = space, fixed, local_matrix(form, space.size)
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        rows = np.flatnonzero(fixed[: space.owned]) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(np.int32), matrix.getDiagonal().max()[1])
        options = definite_options(space.mesh, space.global_size, pc_type="gamg", ksp_rtol=1e-9)
        self._solver = LinearSolver(matrix, options)

    def represent(self, load: Array) -> Array:
        """The solution that is zero on the walls, for the load of this rank's cells."""
        result = np.zeros(self._space.size)
        if reason := self._solver.solve(self._space.accumulate(load * ~self._fixed), result):
            raise LotregError(f"A solve with the H¹ product failed ({reason}); check the mesh.")
        return self._space.share(result) * ~self._fixed

    def extend(self, trace: Array) -> Array:
        """The harmonic function with these values on the walls."""
        return trace - self.represent(self._local @ trace)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._solver.destroy()
