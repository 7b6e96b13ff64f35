"""Full solutions at known points, as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.problems.fingerprint import fixed_data, same
from dolfinx_lotreg.problems.full_model import FullModel


@dataclass(frozen=True, eq=False)
class SnapshotTable:
    """The numbers behind `Snapshots`.

    Attributes:
        full: The problem that they solve.
        rows: The points, a row each.
        values: The solutions, by point, time and entry. A steady one has one time.
        data: Digests of the problem's fixed data, as it was when they were made.
    """

    full: FullModel
    rows: Array
    values: Array
    data: Array

    @classmethod
    def of(cls, full: FullModel, rows: Array, values: Array) -> "SnapshotTable":
        """Solutions of the problem as it is now. Collective."""
        return cls(full, rows, values, fixed_data(full))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: slice | Array) -> "SnapshotTable":
        """Some of the points."""
        return replace(self, rows=self.rows[index], values=self.values[index])

    @property
    def times(self) -> Array | None:
        """Those of each solution; None if it is steady."""
        stepping = self.full.form.step.stepping
        return None if stepping is None else stepping.times(self.values.shape[1] - 1)

    @property
    def inputs(self) -> Array:
        """The parameters and the time, which is zero if steady, of each row of `flat`."""
        times = np.zeros(1) if self.times is None else self.times
        rows = np.repeat(self.rows, len(times), axis=0)
        return np.column_stack([rows, np.tile(times, len(self))])

    @property
    def flat(self) -> Array:
        """A row for each point and time."""
        points, times, entries = self.values.shape
        return self.values.reshape(points * times, entries)

    def name(self, index: int) -> str:
        """A row of `flat` as it appears in messages."""
        point, step = divmod(index, self.values.shape[1])
        return f"snapshot {point}" + ("" if self.times is None else f" at t={self.times[step]:g}")

    def check_current(self) -> None:
        """Refuse an empty table, and one whose problem has changed since. Collective."""
        if len(self) == 0:
            raise LotregError("There are no snapshots.")
        if not same(self.data, fixed_data(self.full)):
            raise LotregError(
                "The mesh, or a Constant, Function or boundary value that is no parameter, has "
                "changed since these snapshots were made. Restore it, or sample again."
            )
