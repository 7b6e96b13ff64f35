"""The full model: a weak form on its spaces, and its solves."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import chain, compress

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_lotreg._mpi import Comm, agreed, total
from dolfinx_lotreg._threads import limited_threads
from dolfinx_lotreg._types import Array, Point
from dolfinx_lotreg.errors import ConvergenceError, FoldError, LotregError, warn
from dolfinx_lotreg.fem.discretisation import Discretisation
from dolfinx_lotreg.fem.spaces import Interpolation, jacobians
from dolfinx_lotreg.forms.outputs import Outputs
from dolfinx_lotreg.forms.symbols import compilable
from dolfinx_lotreg.forms.translation import number
from dolfinx_lotreg.forms.weak_form import WeakForm
from dolfinx_lotreg.online.stepping import step_count
from dolfinx_lotreg.problems.solvers import LinearProblem, NonlinearProblem

_TURNS, _SWING = 4, 0.1  # so many alternating changes of this share of the range are ringing


class FullModel:
    """Solves a problem on the mesh. All methods are collective.

    A *row* is the numbers of a point, and a function is an array with its ghosts. The user's own
    `Function`s are never written to.
    """

    def __init__(
        self, discretisation: Discretisation, form: WeakForm, options: Mapping[str, object]
    ) -> None:
        self.discretisation, self.form, self._options = discretisation, form, dict(options)
        self._space, self._comm = discretisation.space, discretisation.comm
        self._work = {each: self._space.function(0.0) for each in (form.unknown, *form.step.states)}
        self._solution, *self._states = self._work.values()
        factors = ufl.as_vector([0, *chain(*form.step.updates)])
        self._update_constants = list(extract_type(factors, ufl.Constant))
        self._factors: tuple[list[bytes] | None, Array] = None, np.zeros(0)

    def row(self, point: Point) -> Array:
        """A point of the user's, checked."""
        return agreed(self._comm, lambda: self.form.parameters.row(point))

    def functions(self, rows: Array) -> list[fem.Function]:
        """A new `Function` for each row of values, named like the unknown."""
        return [self._space.function(row, self.form.unknown.name) for row in rows]

    def displacement(self, row: Array) -> Array:
        """How far the shape moves each point of the mesh, as a function of the shapes' space."""
        with self.form.at(row):
            return self._shape()

    @contextmanager
    def moved(self, inputs: Array) -> Iterator[None]:
        """Give the constants these inputs, and the mesh its shape, for a while.

        Raises:
            FoldError: The shape folds.
        """
        if self.form.shape is None:
            with self.form.at(inputs):
                yield
            return
        mesh, displacement = self.discretisation.mesh, self.displacement(inputs)
        before = np.linalg.det(jacobians(mesh))
        motion = self.discretisation.displaced(self.discretisation.shapes, displacement)
        with self.form.at(inputs), motion:
            with np.errstate(invalid="ignore"):
                sound = (np.linalg.det(jacobians(mesh)) / before > 1e-12).all(axis=1)
            if folded := self._comm.allreduce(int((~sound).sum())):
                raise FoldError(
                    f"The shape folds at {self.form.parameters.describe(inputs)}: {folded} cells "
                    "are flat, inside out or not finite. Narrow the parameters, or spread the "
                    "motion over more of the mesh."
                )
            yield

    @limited_threads()
    def solve(self, row: Array, t_end: float | None = None) -> Array:
        """The solution; in time, with a row for t = 0 and for each step."""
        form, stepping, values = self.form, self.form.step.stepping, self._solution.x.array
        if form.residual is None:
            raise LotregError("These solutions came without an equation, so none can be solved.")
        steps, where = step_count(stepping, t_end), form.parameters.describe(row)
        with self.moved(row):
            if form.shape is not None:
                self._solver.forget()
            if stepping is None:
                values[:] = form.unknown.x.array
                self._solve_once(where)
                return values.copy()
            rows, states = np.empty((steps + 1, self._space.size)), self.initial_states()
            if not self._all_finite(states):
                raise ConvergenceError(
                    f"The initial value at {where} holds NaN or infinite values."
                )
            rows[0] = values[:] = states[form.step.current]
            for step, time in enumerate(stepping.times(steps)[1:], 1):
                with form.at(np.append(row, time)):
                    self._set(values, states)
                    self._solve_once(f"{where}, t={time:g}")
                    states = self.update_factors() @ np.vstack([values, states])
                rows[step] = values
        if stepping.theta == 0.5 and _rings(rows, self._comm):
            warn(
                "The full solution swings up and down from step to step. The midpoint rule does "
                "not damp a sudden change, such as an initial value that differs from the boundary "
                'data. Smooth that change, lower dt, or pass scheme="backward_euler".',
                self._comm,
            )
        return rows

    def initial_states(self) -> Array:
        """A row for each state at t = 0. This is for use within `moved`."""
        states = np.array([interpolate() for interpolate in self._initial])
        if self.form.step.imposed:
            self.form.dirichlet.impose(states[self.form.step.current])
        return states

    def update_factors(self) -> Array:
        """The matrix from u and the states to the next states, for the constants as they are."""
        inputs = [each.value.tobytes() for each in self._update_constants]
        if inputs != self._factors[0]:
            updates = self.form.step.updates
            self._factors = inputs, np.array([[number(each) for each in row] for row in updates])
        return self._factors[1]

    def replay(self, row: Array, trajectory: Array) -> Iterator[tuple[float, Array, Array]]:
        """Each time of a trajectory, with the states then and the size of their terms."""
        step = self.form.step
        if step.stepping is None or not step.states:
            times = step.stepping.times(len(trajectory) - 1) if step.stepping else [0.0]
            yield from ((time, trajectory[:0], np.zeros(0)) for time in times)
            return
        with self.moved(row):
            states = self.initial_states()
        states[step.current] = trajectory[0]
        yield 0.0, states, np.abs(states).max(axis=1, initial=0)
        for time, values in zip(
            step.stepping.times(len(trajectory) - 1)[1:], trajectory[1:], strict=True
        ):
            with self.form.at(np.append(row, time)):
                factors, terms = self.update_factors(), np.vstack([values, states])
            states = factors @ terms
            yield time, states, np.abs(factors) @ np.abs(terms).max(axis=1, initial=0)

    def entering(self, row: Array, trajectory: Array) -> tuple[Array, Array, Array]:
        """What each step of a trajectory starts from.

        Returns:
            The time at the end of each step; the states on entering it, by step, state and entry;
            and for each state the size of the terms that it is summed from, which sets its
            round-off.
        """
        times, states, sizes = map(np.array, zip(*self.replay(row, trajectory), strict=True))
        return times[1:], states[:-1], total(self._comm, sizes.max(axis=0), MPI.MAX)

    def outputs(self, row: Array, solution: Array) -> Array:
        """The outputs of a solution, along the last axis in the place of its entries."""
        rows, results = np.atleast_2d(solution), []
        history = self.replay(row, rows)
        first = next(history)  # this moves the mesh itself
        with self.moved(row):
            self._outputs.locate()
            for values, (time, states, _) in zip(rows, chain([first], history), strict=True):
                self._set(values, states)
                with self.form.at(np.append(row, time)):
                    results.append(self._outputs())
        for name in compress(self.form.outputs, ~np.isfinite(results).all(axis=0)):
            where = self.form.parameters.describe(row)
            warn(f"The output '{name}' of the full solution at {where} is not finite.", self._comm)
        return np.array(results).reshape(*solution.shape[:-1], len(self.form.outputs))

    def misfit(self, inputs: Array, values: Array, states: Array) -> float:
        """The norm of the discrete residual, once the Dirichlet data is imposed on a function."""
        with self.moved(inputs):
            self._set(values, states)
            self.form.dirichlet.impose(self._solution.x.array)
            residual = self._space.assemble(self._residual)
        free = residual[: self._space.owned][~self.form.dirichlet.fixed[: self._space.owned]]
        return float(np.sqrt(total(self._comm, free @ free)))

    def _set(self, values: Array, states: Array) -> None:
        for function, source in zip(self._work.values(), (values, *states), strict=True):
            function.x.array[:] = source

    def _all_finite(self, values: Array) -> bool:
        return self._comm.allreduce(bool(np.isfinite(values).all()), op=MPI.LAND)

    def _solve_once(self, where: str) -> None:
        self.form.dirichlet.impose(self._solution.x.array)
        reason = self._solver.solve()
        if not self._all_finite(self._solution.x.array) or reason:
            del self._solver  # PETSc's objects are of no use after an error
            raise ConvergenceError(
                f"The full solve at {where} diverged ({reason or 'NaN or infinite values'}). Check "
                "that the problem has a solution there, and the first guess and petsc_options."
            )

    def _rewrite[T: (ufl.Form, Expr)](self, source: T) -> T:
        return compilable(ufl.replace(source, self._work), self._space.mesh)

    @cached_property
    def _solver(self) -> LinearProblem | NonlinearProblem:
        PETSc.garbage_cleanup(self._comm)  # the solvers of problems that all ranks dropped
        kind = LinearProblem if self.form.linear else NonlinearProblem
        residual, fixed = self._rewrite(self.form.residual), self.form.dirichlet.fixed
        return kind(residual, self._solution, self._space, fixed, self._options)

    @cached_property
    def _residual(self) -> fem.Form:
        return fem.form(self._rewrite(self.form.residual))

    @cached_property
    def _initial(self) -> list[Interpolation]:
        return [Interpolation(self._space, each) for each in self.form.step.initial]

    @cached_property
    def _shape(self) -> Interpolation:
        x = ufl.SpatialCoordinate(self.discretisation.mesh)
        return Interpolation(self.discretisation.shapes, self.form.shape - x)

    @cached_property
    def _outputs(self) -> Outputs:
        return Outputs(self._space, self.form.outputs, self._rewrite)


def _rings(rows: Array, comm: Comm) -> bool:
    """Whether some entry turns round in each of several successive steps, and by much."""
    swing = 0.0
    for first in range(0, len(rows) - _TURNS, _TURNS):
        changes = np.diff(rows[first : first + _TURNS + 1], axis=0)
        changes[1::2] *= -1.0
        swing = max(swing, changes.min(axis=0).max(initial=0), -changes.max(axis=0).min(initial=0))
    lowest, highest = rows.min(initial=np.inf), rows.max(initial=-np.inf)
    swing, depth, height = total(comm, np.array([swing, -lowest, highest]), MPI.MAX)
    return bool(swing > max(_SWING * (height + depth), 1e-9 * abs(height)))
