"""The trained model. It imports DOLFINx only when it is asked for something on the mesh."""

import os
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_lotreg._threads import limited_threads
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.online import archive
from dolfinx_lotreg.online.checks import check_model
from dolfinx_lotreg.online.model import OnlineModel, Solver
from dolfinx_lotreg.online.records import Model, Summary, System
from dolfinx_lotreg.online.solution import Solution, Solutions
from dolfinx_lotreg.online.state import Block, Layout

if TYPE_CHECKING:
    from dolfinx import fem

    from dolfinx_lotreg.problems.problem import Problem


class ReducedModel(OnlineModel):
    """A registered reduced-basis model, from `reduce` or `load`.

    Queries need no mesh and no communication, so each rank may ask its own. All that touches the
    mesh is collective.
    """

    def __init__(
        self, record: Model, functions: Array, modes: Array, problem: "Problem | None"
    ) -> None:
        super().__init__(record.data)
        self._record, self._problem = record, problem
        # This rank's entries if there is a problem, else all entries in the order of a file.
        self._functions, self._modes = functions, modes

    @property
    def summary(self) -> Summary:
        """What the training did, as data. Printing the model shows the same."""
        return self._record.summary

    def reconstruct(self, solution: Any) -> Any:
        """The solution on the mesh, as a new `Function`; several give a list. Collective."""
        problem = self._needs_problem("reconstruct")
        from dolfinx_lotreg._mpi import agreed

        space, inputs = problem._space, self._layout[Block.INPUTS]
        if isinstance(solution, list | tuple | Solutions):
            agreed(space.comm, lambda: np.array([len(solution)]))
            return [self.reconstruct(each) for each in solution]
        agreed(space.comm, lambda: self._state(solution)[inputs])
        return space.function(self._physical(self._state(solution), self._layout), problem._u.name)

    @limited_threads()
    def displacement(self, point: Any, *, time: float | None = None) -> "fem.Function":
        """The continuous vector `Function` d with Φ⁻¹(y) = y + d(y). Collective.

        It is returned even where the map folds, so that one can look at the fold.

        Args:
            point: As for `solve`.
            time: For a transient problem; by default the end of the training.
        """
        problem = self._needs_problem("displacement")
        from dolfinx_lotreg._mpi import agreed

        inputs = agreed(problem._space.comm, lambda: self._inputs(point, time))
        weights = self._data.registration.regression(inputs[None])[0]
        return problem._maps.function(weights @ self._modes, "displacement")

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, which appears whole or not at all. Collective if there is a problem.

        So do not call it under ``if rank == 0``: each rank holds a part of the basis.
        """
        if self._problem is None:
            matrices = self._functions, self._modes
            rows = (row for matrix in matrices for row in matrix)
            archive.write(Path(path), self._record, [(len(m), m.shape[1]) for m in matrices], rows)
            return
        from dolfinx_lotreg._mpi import meet
        from dolfinx_lotreg.problems.storage import write_functions

        meet(self._problem._space.comm, "save")
        groups = [(self._problem._space, self._functions), (self._problem._maps, self._modes)]
        write_functions(Path(path), self._record, groups)

    def __reduce__(self) -> tuple:
        if self._problem is not None:
            raise LotregError(
                "A model that is tied to a mesh cannot be pickled or copied. Save it, and pass "
                "load(path) to the other processes."
            )
        return ReducedModel, (self._record, self._functions, self._modes, None)

    def __repr__(self) -> str:
        return f"<ReducedModel with n = {self.basis_size}, m = {self.transport_modes}>"

    def __str__(self) -> str:
        summary, n, m = self.summary, self.basis_size, self.transport_modes

        def listed(items: dict[str, Any], style: str) -> str:
            return ", ".join(f"{name} {value:{style}}" for name, value in items.items())

        floor, below = self._data.error_floor.max(), "\n" + 21 * " "
        terms = [f"Q = {size} for {name}" for name, size in summary.term_sizes.items()]
        rows = {
            "Sizes": f"n = {n} basis functions, m = {m} transport modes",
            "Trained on": f"{summary.snapshots} snapshots of {summary.unknowns} unknowns",
            "Map": below.join(summary.map_steps) or "none (plain POD)",
            "Least determinant": f"{summary.least_determinant:.3g}",
            "Held-out error": listed(summary.held_out_errors, ".1e") or "too few snapshots to tell",
            "Error floor": f"{floor:.1e} for a larger model at training points",
            "Hyper-reduction": below.join(terms) if self._data.hyper_reduced else "off",
            "Stage times (s)": listed(summary.stage_seconds, ".2f"),
        }
        return "\n".join(["Reduced model", *(f"  {name:<19}{text}" for name, text in rows.items())])

    def _needs_problem(self, what: str) -> "Problem":
        if self._problem is None:
            raise LotregError(f"{what} needs the mesh: load the model with load(path, problem).")
        return self._problem

    def _state(self, solution: Any) -> Array:
        """The state vector of one of this model's solutions."""
        if not isinstance(solution, Solution):
            raise LotregError(f"reconstruct takes a Solution, not a {type(solution).__name__}.")
        if not np.array_equal(solution._model._data.gram, self._data.gram):
            raise LotregError("This solution comes from another model.")
        return solution._states[solution._step]

    def _inputs(self, point: Any, time: float | None) -> Array:
        stepping = self._data.stepping
        if time is None:
            time = stepping.dt * stepping.steps if stepping else 0.0
        elif stepping is None or not (isinstance(time, Real) and 0 <= time < np.inf):
            raise LotregError(f"time = {time!r} needs a transient problem and a time from 0 on.")
        return np.append(self._parameters.row(point), time)

    def _make_solver(self, system: System) -> Solver:
        if self._data.hyper_reduced:
            return super()._make_solver(system)
        problem = self._needs_problem("A model with hyper_reduction=False")
        from dolfinx_lotreg.forms.assembled import AssembledSolver

        return AssembledSolver(problem, self._data, system, self._functions, self._modes)

    @limited_threads()
    def _physical(self, state: Array, layout: Layout) -> Array:
        """The solution of a state vector on the physical mesh."""
        values = state[layout[Block.SOLUTION]] @ self._functions[: layout.functions]
        if not layout.modes:
            return values
        resampler = self._needs_problem("reconstruct")._resampler
        return resampler.push_forward(values, state[layout[Block.MAP]] @ self._modes)

    def _on(self, problem: "Problem") -> "ReducedModel":
        """This model on the mesh of a problem, which must be like the one it was trained on."""
        from dolfinx_lotreg.problems.storage import check_problem, localised

        check_problem(self._record, problem)
        matrices = self._functions, self._modes
        if self._problem is None:
            matrices = localised(problem._space, matrices[0]), localised(problem._maps, matrices[1])
        elif self._problem._space.dolfinx != problem._space.dolfinx:
            raise LotregError("The problem has another space than the one the model is tied to.")
        return ReducedModel(self._record, *matrices, problem)


def load(path: str | os.PathLike, problem: "Problem | None" = None) -> ReducedModel:
    """Read a saved model. The file holds data only: nothing in it is run or unpickled.

    Args:
        path: The file.
        problem: The problem that it was trained on, built on any number of ranks. With it, the
            call is collective and the model can reconstruct. Without it, neither DOLFINx nor MPI
            is imported.
    """
    if problem is None:
        return _read(Path(path), verify=True)
    if not hasattr(problem, "_space"):
        raise LotregError(f"problem must be a Problem, not a {type(problem).__name__}.")
    from dolfinx_lotreg._mpi import collectively

    with collectively(problem._space.comm):
        model = _read(Path(path), verify=problem._space.comm.rank == 0)
    return model._on(problem)


def _read(path: Path, verify: bool) -> ReducedModel:
    record, matrices = archive.read(path, Model, verify=verify, check=check_model)
    return ReducedModel(record, matrices[0], matrices[1], None)
