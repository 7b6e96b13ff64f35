"""Which rank draws, and where its pictures go."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx_lotreg.errors import LotregError

if TYPE_CHECKING:
    from dolfinx_lotreg._mpi import Comm

type PathLike = str | os.PathLike[str]


def on_root(comm: "Comm | None", draw: Callable[[], object]) -> None:
    """Draw on rank 0 and raise its error on all ranks. Without a communicator, just draw."""
    if comm is None:
        draw()
        return
    from dolfinx_lotreg._mpi import collectively, meet

    meet(comm, "a plot")
    with collectively(comm):
        if comm.rank == 0:
            draw()


def world() -> "Comm | None":
    """All ranks, or None in a program that does without DOLFINx."""
    return sys.modules["mpi4py.MPI"].COMM_WORLD if sys.modules.get("dolfinx") else None


def checked(path: object, suffixes: Sequence[str]) -> Path:
    """The path of a file to write, in one of these formats."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in suffixes:
        raise LotregError(f"path must name a {' or '.join(suffixes)} file, not {path!r}.")
    return Path(path)


@contextmanager
def needing_packages() -> Iterator[None]:
    """Explain a failed import, as in an install for queries alone."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise LotregError(
            f"Pictures need '{error.name}', which is not installed: pip install pyvista."
        ) from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make the folder of a file, and name the file if writing it fails."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise LotregError(f"Cannot write {path}: {error}") from error
