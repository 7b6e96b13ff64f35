"""PETSc solvers with their options."""

from collections.abc import Mapping
from itertools import count

from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_lotreg._types import Array

_PREFIXES = (f"lotreg_{i}_" for i in count())
_DIRECT_LIMIT = 4_000  # unknowns in 3D, beyond which the package's own solves are iterative
_MUMPS_CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 0,  # minimum-degree ordering
    "mat_mumps_icntl_8": 0,  # no scaling
    "mat_mumps_cntl_1": 0.0,  # no pivoting
}


def direct_options(mesh: Mesh, *, pivoting: bool = False) -> dict[str, object]:
    """A direct solver. On one rank in 1D and 2D PETSc's own is the fastest, but does not pivot."""
    options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    if mesh.comm.size == 1 and mesh.topology.dim < 3 and not pivoting:
        # By default it takes any pivot below 2e-14 for zero, whatever the units.
        return options | {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            room = {"mat_mumps_icntl_14": 100}  # for the fill that pivoting adds, in percent
            return (
                options
                | {"pc_factor_mat_solver_type": package}
                | (room if package == "mumps" else {})
            )
    return options | {"pc_type": "redundant"}


def definite_options(mesh: Mesh, unknowns: int, **iterative: object) -> dict[str, object]:
    """For the package's own definite systems: Cholesky, or if that costs too much, CG."""
    if mesh.topology.dim == 3 and unknowns > _DIRECT_LIMIT:
        return {"ksp_type": "cg"} | iterative
    if mesh.topology.dim > 1 and PETSc.Sys.hasExternalPackage("mumps"):
        if mesh.comm.size > 1 and PETSc.Sys.hasExternalPackage("metis"):
            return _MUMPS_CHOLESKY | {"mat_mumps_icntl_7": 5}  # a balanced tree, for all ranks
        return _MUMPS_CHOLESKY
    return direct_options(mesh)


class Options:
    """Options under a prefix of their own. They stay set, as PETSc reads some only at set-up."""

    def __init__(self, options: Mapping[str, object]) -> None:
        self.prefix = next(_PREFIXES)
        self._database, self._names = PETSc.Options(self.prefix), list(options)
        for name, value in options.items():
            self._database[name] = value

    def destroy(self) -> None:
        """Take them out of PETSc's database."""
        while self._names:
            del self._database[self._names.pop()]


class LinearSolver:
    """A KSP for a matrix that it owns. It factorises again only when the matrix has changed."""

    def __init__(self, matrix: PETSc.Mat, options: Mapping[str, object]) -> None:
        self.matrix = matrix
        self._options = Options(options)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._ksp.setOperators(matrix)
        self._ksp.setFromOptions()
        self._x, self._b = matrix.createVecs()

    def solve(self, load: Array, out: Array) -> str | None:
        """Solve for the owned entries of `out`. Return None, or why it failed."""
        owned = self._b.getLocalSize()
        self._b.array[:] = load[:owned]
        try:
            self._ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            return f"PETSc raised error {error.ierr}"
        out[:owned] = self._x.array_r
        return failure(self._ksp)

    def misfit(self) -> float:
        """The residual of the last solve, relative to its load."""
        scale = self._b.norm()
        self._b.scale(-1.0)
        self.matrix.multAdd(self._x, self._b, self._b)
        return float(self._b.norm() / scale) if scale else 0.0

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for handle in (self._ksp, self.matrix, self._x, self._b, self._options):
            handle.destroy()


def failure(solver: PETSc.KSP | PETSc.SNES) -> str | None:
    """PETSc's name of the reason why a solver diverged, or None if it did not."""
    reason = solver.getConvergedReason()
    names = {value: name for name, value in vars(solver.ConvergedReason).items() if name.isupper()}
    return None if reason > 0 else names.get(reason, str(reason))
