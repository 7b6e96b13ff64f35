"""How well a POD approximates snapshots that it has not seen."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_lotreg._mpi import on_rank
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.offline.basis import relative_scales
from dolfinx_lotreg.problems.problem import Problem
from dolfinx_lotreg.reduction.pod import Pod, held_out_errors

_MOST_HELD_OUT = 20


def hold_out(trajectories: Array) -> Array:
    """Rows to hold out: of about every seventh point, or with few points, every fifth time."""
    points = np.unique(trajectories)
    if len(points) >= 5:
        rows = np.flatnonzero(np.isin(trajectories, points[2::7]))
    else:
        rows = np.arange(len(trajectories))[2:-1:5] if len(trajectories) >= 8 else points[:0]
    return rows[
        np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_HELD_OUT)).astype(int))
    ]


def unseen(trajectories: Array, held: Array) -> Array:
    """All rows to forget with those held out: their whole trajectories, if possible."""
    if len(np.unique(trajectories)) < 5:
        return held
    return np.flatnonzero(np.isin(trajectories, trajectories[held]))


@dataclass(frozen=True)
class Approximability:
    """How well a POD approximates a set of snapshots.

    Attributes:
        norms: Those of the snapshots.
        spectrum: The eigenvalues of their correlation matrix, over their sum.
        errors: For each basis size from zero on, the relative error of each held-out one.
        floor: An error that no basis removes.
    """

    norms: Array
    spectrum: Array
    errors: Array
    floor: float = 0.0

    @classmethod
    def of(
        cls, problem: Problem, rows: Array, trajectories: Array, held: Array, tests: Array
    ) -> "Approximability":
        """Judge `rows`, of which those in `held` are replaced by `tests` and not trained on."""
        mass = problem._mass
        gram = mass(rows, rows)
        norms = np.sqrt(np.abs(gram.diagonal()))
        scales = relative_scales(norms, trajectories)
        gram *= np.outer(scales, scales)
        cross = mass(rows, tests) * np.outer(scales, scales[held])
        squares = (mass.norms(tests) * scales[held]) ** 2
        kept = np.setdiff1d(np.arange(len(rows)), unseen(trajectories, held))

        def judge() -> tuple[Array, Array]:
            spectrum = Pod.of(gram).eigenvalues
            if not squares.any():
                return spectrum / (spectrum.sum() or 1.0), np.zeros((0, 0))
            errors = held_out_errors(gram[np.ix_(kept, kept)], cross[kept], squares)
            # Each field of a mixed space has its own basis, so a mode costs a function in each.
            errors = np.repeat(errors, problem._space.fields, axis=0)
            return spectrum / spectrum.sum(), errors / np.sqrt(squares).mean()

        return cls(norms, *on_rank(problem._space.comm, judge))

    @property
    def tested(self) -> bool:
        """Whether there were enough snapshots to hold some out."""
        return len(self.errors) > 0

    def with_floor(self, floor: float) -> "Approximability":
        """The same, with a further source of error."""
        return replace(self, floor=floor)

    def error(self, size: int, *, typical: bool = False) -> float:
        """The mean, or else median, relative error to expect with this many functions."""
        if not self.tested:
            return float(np.sqrt(self.spectrum[size:].sum()))
        errors = self.errors[min(size, len(self.errors) - 1)]
        return float(np.hypot(np.median(errors) if typical else errors.mean(), self.floor))
