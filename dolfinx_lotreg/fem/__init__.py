"""Problems, the pull-back of their forms, and evaluation on the mesh. Internal."""

from dolfinx_lotreg.errors import LotregError

try:
    from mpi4py import MPI  # noqa: F401  (it must be loaded before PETSc)

    import dolfinx  # noqa: F401
except ImportError as error:
    raise LotregError(
        f"This needs DOLFINx 0.11 with PETSc and mpi4py, which failed to import ({error}). "
        "On Linux, install the extra: pip install '.[dolfinx]' in a clone of dolfinx-lotreg. "
        "Or use a DOLFINx from conda, Spack or Docker."
    ) from error
