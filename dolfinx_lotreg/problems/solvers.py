"""Full solves of F(u) = 0 in DOLFINx and PETSc."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.linear import LinearSolver, Options, direct_options, failure
from dolfinx_lotreg.fem.spaces import Space
from dolfinx_lotreg.forms.symbols import lowered

_NEWTON = {"snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_atol": 1e-300, "snes_max_it": 100}


def _with_defaults(options: Mapping[str, object], mesh: Mesh, pivoting: bool) -> dict[str, object]:
    """A direct solver, unless the user chose a linear solver."""
    if options.get("ksp_type", "preonly") == "preonly" and options.get("pc_type", "lu") == "lu":
        return direct_options(mesh, pivoting=pivoting) | dict(options)
    return dict(options)


def _may_pivot(options: Mapping[str, object], mesh: Mesh) -> bool:
    """Whether there is a slower but safer solver to turn to."""
    chosen = "pc_factor_mat_solver_type" in options
    return not chosen and _with_defaults(options, mesh, False) != _with_defaults(
        options, mesh, True
    )


def _asymmetry(options: Mapping[str, object], matrix: PETSc.Mat) -> str | None:
    """The cause of a failure, if the user's solver takes the matrix for symmetric and it is not."""
    chosen = {"cholesky", "icc", "cg", "minres"} & set(map(str, options.values()))
    if not chosen or not matrix.assembled:
        return None
    difference = matrix.transpose(PETSc.Mat())
    difference.axpy(-1.0, matrix)
    if not difference.norm() > 1e-12 * matrix.norm():
        return None
    return f"'{min(chosen)}' in petsc_options needs a symmetric matrix, and this one is not"


def combined_bc(space: Space, fixed: Array, data: fem.Function) -> fem.DirichletBC:
    """One condition for all fixed entries, whatever their component."""
    entries = np.flatnonzero(fixed).astype(np.int32)
    return fem.dirichletbc(data, [entries, entries], space.dolfinx)


class LinearProblem:
    """Solves an affine residual, and keeps the factorisation while the operator stays the same.

    Args:
        residual: F, a form in `unknown`.
        unknown: On entry to `solve` it holds the Dirichlet data, afterwards the solution.
        space: Its space.
        fixed: The mask of Dirichlet entries.
        options: For PETSc.
    """

    def __init__(
        self,
        residual: ufl.Form,
        unknown: fem.Function,
        space: Space,
        fixed: Array,
        options: Mapping[str, object],
    ) -> None:
        self._unknown, self._space, self._fixed = unknown, space, fixed
        operator = lowered(ufl.derivative(residual, unknown))
        load = lowered(ufl.replace(-lowered(residual), {unknown: ufl.zero(unknown.ufl_shape)}))
        self._operator = fem.form(operator)
        self._load = None if load.empty() else fem.form(load)
        self._constants, self._coefficients = operator.constants(), operator.coefficients()
        self._factorised_for: Array | None = None
        self._bc = combined_bc(space, fixed, unknown)
        self._options, self._may_pivot = options, _may_pivot(options, space.mesh)
        self._set_up(pivoting=False)

    def _set_up(self, pivoting: bool) -> None:
        options = _with_defaults(self._options, self._space.mesh, pivoting)
        self._direct = options.get("ksp_type") == "preonly"
        self._solver = LinearSolver(petsc.create_matrix(self._operator), options)
        self.forget()

    def forget(self) -> None:
        """Assemble anew in the next solve, as is needed once the mesh has moved."""
        self._factorised_for = None

    def _update_operator(self) -> None:
        """Assemble the matrix if anything that it depends on has changed."""
        numbers = [np.ravel(each.value) for each in self._constants]
        inputs = np.concatenate([[0.0], *numbers, *(each.x.array for each in self._coefficients)])
        same = self._factorised_for is not None and np.array_equal(inputs, self._factorised_for)
        if self._space.comm.allreduce(same, op=MPI.LAND):
            return
        self._solver.matrix.zeroEntries()
        petsc.assemble_matrix(self._solver.matrix, self._operator, bcs=[self._bc])
        self._solver.matrix.assemble()
        self._factorised_for = inputs

    def solve(self) -> str | None:
        """Return None, or why it failed."""
        self._update_operator()
        values, load = self._unknown.x.array, np.zeros(self._space.size)
        if self._load is not None:
            fem.assemble_vector(load, self._load)
        if values[self._fixed].any():
            fem.apply_lifting(load, [self._operator], bcs=[[self._bc]])
        self._space.accumulate(load)[self._fixed] = 0.0  # so that the misfit has the units of F
        result = np.zeros_like(values)
        reason = self._solver.solve(load, result)
        # A factorisation notices neither a tiny pivot, nor a matrix that is nearly singular.
        misfit = self._solver.misfit() if self._direct and not reason else 0.0
        if self._may_pivot and (reason or not misfit < 1e-8):
            self._may_pivot = False
            self.destroy()
            self._set_up(pivoting=True)
            return self.solve()
        if reason or misfit > 1e-4:
            return (
                _asymmetry(self._options, self._solver.matrix) or reason or "the matrix is singular"
            )
        values[~self._fixed] = result[~self._fixed]
        self._unknown.x.scatter_forward()
        return None

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self._solver.destroy()


class _Newton(petsc.NonlinearProblem):
    def __del__(self) -> None:
        """Leave the PETSc objects to petsc4py, which frees them once all ranks have let go.

        DOLFINx frees them here. That is collective, but each rank collects garbage when it likes.
        """


class NonlinearProblem:
    """Solves a residual by PETSc's Newton method. The arguments are those of `LinearProblem`."""

    def __init__(
        self,
        residual: ufl.Form,
        unknown: fem.Function,
        space: Space,
        fixed: Array,
        options: Mapping[str, object],
    ) -> None:
        self._residual, self._unknown, self._options = residual, unknown, options
        self._mesh, self._data = space.mesh, fem.Function(space.dolfinx)
        self._bc = combined_bc(space, fixed, self._data)
        self._may_pivot = _may_pivot(options, space.mesh)
        self._set_up(pivoting=False)

    def _set_up(self, pivoting: bool) -> None:
        prefix = Options(_NEWTON | _with_defaults(self._options, self._mesh, pivoting)).prefix
        self._problem = _Newton(
            self._residual, self._unknown, bcs=[self._bc], petsc_options_prefix=prefix
        )
        self._problem.solver.setFromOptions()

    def forget(self) -> None:
        """Nothing is kept from one solve to the next."""

    def solve(self) -> str | None:
        """Return None, or why it failed."""
        self._data.x.array[:] = self._unknown.x.array
        try:
            self._problem.solve()
            reason = failure(self._problem.solver)
        except PETSc.Error as error:
            reason = f"PETSc raised error {error.ierr}"
        if reason and self._may_pivot:
            self._may_pivot, self._unknown.x.array[:] = False, self._data.x.array
            self._set_up(pivoting=True)
            return self.solve()
        return reason and (_asymmetry(self._options, self._problem.A) or reason)
