"""Which rank draws, and where its pictures go."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dolfinx_lotreg.errors import LotregError

type PathLike = str | os.PathLike


def on_root(comm: Any, draw: Callable[[], object]) -> None:
    """Draw on rank 0 and raise its error on all ranks. Without a communicator, just draw."""
    if comm is None:
        draw()
        return
    from dolfinx_lotreg._mpi import collectively, meet

    meet(comm, "a plot")
    with collectively(comm):
        if comm.rank == 0:
            draw()


def world() -> Any:
    """All ranks, or None in a program that does without DOLFINx."""
    return sys.modules["mpi4py.MPI"].COMM_WORLD if "dolfinx" in sys.modules else None


def checked(path: Any, suffixes: Sequence[str]) -> Path:
    """The path of a file to write, in one of these formats."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in suffixes:
        raise LotregError(f"path must name a {' or '.join(suffixes)} file, not {path!r}.")
    return Path(path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make the folder of a file, and name the file if writing it fails."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise LotregError(f"Cannot write {path}: {error}") from error
