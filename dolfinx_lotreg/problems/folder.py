"""A folder with one file for each finished snapshot, from which a killed run resumes."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_lotreg._mpi import collectively, on_rank
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError, warn
from dolfinx_lotreg.online import archive
from dolfinx_lotreg.online.records import FormsRecord, SpaceRecord, Stepping
from dolfinx_lotreg.problems.fingerprint import forms_record, has_forms, same, space_record
from dolfinx_lotreg.problems.storage import check_space, localised, write_functions

if TYPE_CHECKING:
    from dolfinx_lotreg.problems.problem import Problem


@dataclass(frozen=True)
class Manifest:
    """The problem that a folder belongs to."""

    space: SpaceRecord
    parameters: tuple[str, ...]
    stepping: Stepping | None
    forms: FormsRecord
    data: Array


@dataclass(frozen=True)
class Snapshot:
    """One snapshot's file; the functions follow the record."""

    point: Array


class Folder:
    """Reads and writes the snapshots of one problem. All methods are collective."""

    def __init__(
        self, path: str | os.PathLike, problem: "Problem", data: Array, row: Array
    ) -> None:
        self._path, self._space = Path(path), problem._space
        labels = tuple(problem._parameters.all_labels)
        space = space_record(self._space)
        present = Manifest(space, labels, problem._stepping, forms_record(problem, row), data)
        stored = on_rank(self._space.comm, lambda: self._open(present))
        check_space(stored.space, self._space, f"The folder {self._path}")
        for what, equal in {
            "parameters": stored.parameters == present.parameters,
            "time steps": stored.stepping == present.stepping,
            "constants, functions or boundary conditions": same(stored.data, present.data),
            "forms": stored.parameters == labels and has_forms(problem, stored.forms),
        }.items():
            if not equal:
                raise LotregError(
                    f"The folder {self._path} holds snapshots of a problem with other {what}. "
                    "Give another folder."
                )

    def _open(self, present: Manifest) -> Manifest:
        file = self._path / "problem.lotreg"
        if not file.exists():
            try:
                self._path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise LotregError(f"The folder {self._path} cannot be made: {error}") from error
            if any(self._path.glob("*.snapshot")):
                raise LotregError(f"{file} is missing, so the snapshots beside it are of no use.")
            archive.write(file, present)
        return archive.read(file, Manifest)[0]

    def _file(self, row: Array) -> Path:
        name = hashlib.sha256(row.astype("<f8").tobytes()).hexdigest()[:24]
        return self._path / f"{name}.snapshot"

    def write(self, row: Array, values: Array) -> None:
        """Store the snapshot of a point."""
        write_functions(self._file(row), Snapshot(row), [(self._space, values)])

    def read(self, row: Array, out: Array) -> bool:
        """Fill `out` with the snapshot of a point, if there is a sound one."""
        file, comm = self._file(row), self._space.comm
        if not on_rank(comm, file.exists):
            return False
        try:
            with collectively(comm):
                record, (rows,) = archive.read(file, Snapshot, verify=comm.rank == 0)
                if not np.array_equal(record.point, row) or len(rows) != len(out):
                    raise LotregError(f"{file} belongs to another point.")
        except archive.DamagedFileError as error:
            warn(f"{error} Its snapshot is solved again.", comm)
            return False
        out[:] = localised(self._space, rows)
        return True
