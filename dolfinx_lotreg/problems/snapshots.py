"""Full solutions at known points."""

import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from dolfinx_lotreg._mpi import agreed, collectively, in_step
from dolfinx_lotreg._progress import track
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import ConvergenceError, LotregError
from dolfinx_lotreg.online.stepping import step_count
from dolfinx_lotreg.problems.fingerprint import fixed_data, same
from dolfinx_lotreg.problems.folder import Folder

if TYPE_CHECKING:
    from dolfinx_lotreg.problems.problem import Problem


class Snapshots:
    """Solutions of a problem, from ``problem.sample`` or from the user's own solver.

    ``snapshots[i]`` is what ``problem.solve`` gives at point i; a slice or an array of indices
    gives new `Snapshots`.

    Args:
        problem: The problem that they solve.
        points: A mapping from name to an array with a leading axis, a DataFrame, or a sequence
            of points.
        solutions: A `Function` in the space of u for each point; for a transient problem a
            sequence of them, at t = 0, dt, 2 dt and so on. Each is copied when it is read, so a
            generator may yield the same `Function` again and again.
    """

    def __init__(self, problem: "Problem", points: Any, solutions: Iterable[Any]) -> None:
        if not hasattr(problem, "_parameters"):
            raise LotregError(f"problem must be a Problem, not {type(problem).__name__}.")
        rows = _rows(problem, points)
        given = in_step(problem._space.comm, solutions, "solutions")
        copies = [_copy(problem, solution, index) for index, solution in enumerate(given)]
        if len(copies) != len(rows):
            raise LotregError(f"There are {len(rows)} points, but {len(copies)} solutions.")
        if len({len(copy) for copy in copies}) > 1:
            raise LotregError("All solutions must have the same number of time steps.")
        self._set(problem, rows, np.array(copies), fixed_data(problem))

    def _set(self, problem: "Problem", rows: Array, values: Array, data: Array) -> "Snapshots":
        self._problem = problem
        self._rows = rows
        self._values = values  # by point, time and entry
        self._fixed_data = data
        return self

    @property
    def problem(self) -> "Problem":
        """The problem that they solve."""
        return self._problem

    @property
    def points(self) -> dict[str, Array]:
        """Each parameter's values, with a leading axis over the points."""
        return self._problem._parameters.named(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            return self._problem._functions(self._values[index])
        parts = self._rows[index], self._values[index], self._fixed_data
        return Snapshots.__new__(Snapshots)._set(self._problem, *parts)

    def __iter__(self) -> Iterator[Any]:
        return map(self._problem._functions, self._values)

    def __repr__(self) -> str:
        times = f" at {self._values.shape[1]} times" if self._problem._stepping else ""
        return f"<{len(self)} snapshots{times}, {self._problem._space.global_size} unknowns>"

    @property
    def _times(self) -> Array:
        stepping = self._problem._stepping
        return np.arange(self._values.shape[1]) * (stepping.dt if stepping else 0.0)

    @property
    def _inputs(self) -> Array:
        """The parameters and the time of each row of `_flat`."""
        rows = np.repeat(self._rows, len(self._times), axis=0)
        return np.column_stack([rows, np.tile(self._times, len(self))])

    @property
    def _flat(self) -> Array:
        """A row for each point and time."""
        return self._values.reshape(len(self) * len(self._times), self._values.shape[2])

    def _name(self, index: int) -> str:
        """A row of `_flat` as it appears in messages."""
        point, step = divmod(index, len(self._times))
        return f"snapshot {point}" + (
            f" at t={self._times[step]:g}" if len(self._times) > 1 else ""
        )

    def _check_current(self) -> None:
        if len(self) == 0:
            raise LotregError("There are no snapshots.")
        if not same(self._fixed_data, fixed_data(self._problem)):
            raise LotregError(
                "The mesh, or a Constant, Function or boundary value that is no parameter, has "
                "changed since these snapshots were made. Restore it, or sample again."
            )


def _rows(problem: "Problem", points: Any) -> Array:
    rows = agreed(problem._space.comm, lambda: problem._parameters.rows(points))
    if len(rows) == 0:
        raise LotregError("points is empty; give at least one point.")
    return rows


def _copy(problem: "Problem", solution: Any, index: int) -> Array:
    """One solution of the user's, checked, with a row for each time."""
    space, rows = problem._space, []
    with collectively(space.comm):
        if problem._stepping and isinstance(solution, fem.Function):
            raise LotregError(
                f"Solution {index} must be a sequence of Functions, one for each time."
            )
    steps = solution if problem._stepping else [solution]
    for function in in_step(space.comm, steps, f"Solution {index}"):
        with collectively(space.comm):
            if not isinstance(function, fem.Function) or not _fits(function, problem):
                raise LotregError(f"Solution {index} is not a Function in the space of u.")
            if not np.isfinite(function.x.array[: space.owned]).all():
                raise LotregError(f"Solution {index} holds NaN or infinite values.")
        rows.append(space.share(function.x.array.copy()))
    if problem._stepping and len(rows) < 2:
        raise LotregError(f"Solution {index} needs the value at t = 0 and at least one step.")
    return np.array(rows)


def _fits(function: fem.Function, problem: "Problem") -> bool:
    theirs, ours = function.function_space, problem._space.dolfinx
    return (
        theirs.mesh._cpp_object is ours.mesh._cpp_object
        and theirs.ufl_element() == ours.ufl_element()
        and len(function.x.array) == problem._space.size
        and np.array_equal(theirs.dofmap.list, ours.dofmap.list)
    )


def sample(
    problem: "Problem", points: Any, folder: str | os.PathLike | None, progress: bool
) -> Snapshots:
    """Solve at each point, or read the solution from the folder if it is there."""
    rows, space = _rows(problem, points), problem._space
    values = np.empty((len(rows), step_count(problem._stepping, None) + 1, space.size))
    snapshots = Snapshots.__new__(Snapshots)._set(problem, rows, values, fixed_data(problem))
    store = None if folder is None else Folder(folder, problem, snapshots._fixed_data, rows[0])
    for index in track(range(len(rows)), "Sampling", space.comm, progress):
        if store and store.read(rows[index], values[index]):
            continue
        try:
            values[index] = problem._solve_row(rows[index])
        except ConvergenceError as error:
            failure = ConvergenceError(
                f"{error} This is point {index}; the attribute `snapshots` of this error "
                f"holds the {index} before it."
            )
            failure.snapshots = snapshots[:index]
            raise failure from None
        if store:
            store.write(rows[index], values[index])
    return snapshots
