"""Meshes and spaces, seen as arrays. Internal."""

from dolfinx_lotreg.errors import LotregError

try:
    from mpi4py import MPI  # noqa: F401  (it must be loaded before PETSc)

    import dolfinx
except ImportError as error:
    raise LotregError(
        f"This needs DOLFINx 0.11 with PETSc and mpi4py, which failed to import ({error}). "
        "On Linux, install the extra: pip install '.[dolfinx]' in a clone of dolfinx-lotreg. "
        "Or use a DOLFINx from conda, Spack or Docker."
    ) from error


def check_petsc() -> None:
    """Refuse a DOLFINx without PETSc."""
    if not dolfinx.has_petsc4py:
        raise LotregError("This DOLFINx has no PETSc; install one that was built with petsc4py.")


check_petsc()  # before any module here imports it
