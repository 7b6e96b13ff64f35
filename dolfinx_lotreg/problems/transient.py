"""Problems in time, and their full solves by the θ-method."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_lotreg._mpi import Comm, total
from dolfinx_lotreg._threads import limited_threads
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError, warn
from dolfinx_lotreg.fem.spaces import NodalValues, scalars_of
from dolfinx_lotreg.online.records import Stepping
from dolfinx_lotreg.online.stepping import step_count, whole_steps
from dolfinx_lotreg.problems import checks
from dolfinx_lotreg.problems.problem import Problem

_THETA = {"midpoint": 0.5, "backward_euler": 1.0}
_TURNS, _SWING = 4, 0.1  # so many alternating changes of this share of the range are ringing


class TransientProblem(Problem):
    """A PDE in time, ``F(u, u_t) = 0`` from t = 0 on, in steps of equal length.

    Args:
        F: A residual form in `u` and `u_t`.
        u: The unknown.
        u_t: A `Function` in the same space that stands for ∂u/∂t.
        initial: The value at t = 0: a UFL expression, which may hold parameters, or a `Function`.
            On Dirichlet walls the boundary data takes its place.
        dt: The time step.
        t_end: The last time of the snapshots, a multiple of `dt`.
        time: A scalar `fem.Constant` that stands for t in sources and boundary data.
        scheme: ``"midpoint"``, the implicit midpoint rule, or ``"backward_euler"``.

    The other arguments are those of `Problem`.
    """

    _stepping: Stepping

    def __init__(
        self,
        F: Any,
        u: fem.Function,
        u_t: fem.Function,
        *,
        initial: Any,
        dt: float,
        t_end: float,
        time: fem.Constant | None = None,
        scheme: str = "midpoint",
        parameters: Mapping[str, fem.Constant],
        bcs: Sequence[Any] = (),
        outputs: Mapping[str, ufl.Form] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        periodic: Mapping[str, Any] | None = None,
    ) -> None:
        checks.check_unknown(u)
        if not isinstance(u_t, fem.Function) or u_t is u or u_t.function_space != u.function_space:
            raise LotregError("u_t must be a second Function in the space of u.")
        residual = checks.residual_form(F, u)
        if u_t not in residual.coefficients():
            raise LotregError("F does not contain u_t; for a steady equation, use Problem.")
        if _is_a_difference(residual, u, u_t):
            warn(
                "F divides u - u_t, but u_t stands for ∂u/∂t and not for the last step's value. "
                "Write u_t in the place of (u - u_n) / dt.",
                u.function_space.mesh.comm,
            )
        if not isinstance(dt, Real) or not 0 < dt < math.inf:
            raise LotregError(f"dt must be a positive number, not {dt!r}.")
        if scheme not in _THETA:
            raise LotregError(f"scheme must be one of {list(_THETA)}, not {scheme!r}.")
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise LotregError("time must be a scalar fem.Constant.")
        if (steps := whole_steps(t_end, float(dt))) == 0:
            raise LotregError("t_end must be at least dt.")
        self._u_t, self._time = u_t, time
        self._stepping = Stepping(float(dt), _THETA[scheme], steps)
        self._initial = _initial_value(initial, u, u_t)
        self._previous: fem.Function = fem.Function(u.function_space)
        super().__init__(
            residual,
            u,
            parameters=parameters,
            bcs=bcs,
            outputs=outputs,
            petsc_options=petsc_options,
            periodic=periodic,
        )

    def solve(self, point: Any, *, t_end: float | None = None) -> Any:
        """The full solution as a list of new `Function`s, from t = 0 to `t_end`. Collective."""
        return self._functions(self._solve_row(self._row(point), t_end))

    def _discrete(self) -> ufl.Form:
        new, old, theta = self._unknown, self._previous, self._stepping.theta
        dt = fem.Constant(self._space.mesh, self._stepping.dt)
        inner = {self._u: theta * new + (1 - theta) * old, self._u_t: (new - old) / dt}
        return ufl.replace(self._residual, inner)

    @cached_property
    def _interpolators(self) -> list[NodalValues]:
        space = self._space
        return [
            NodalValues(space, i, scalar, space.component_of == i)
            for i, scalar in enumerate(scalars_of(self._initial))
        ]

    @limited_threads()
    def _solve_row(self, row: Array, t_end: float | None = None) -> Array:
        dt, theta, values = self._stepping.dt, self._stepping.theta, self._unknown.x.array
        rows = np.empty((step_count(self._stepping, t_end) + 1, self._space.size))
        where = self._parameters.describe(row)
        with self._at(row):
            for interpolator in self._interpolators:
                interpolator.write(values)
            self._dirichlet.impose(values)
        self._check(None, f"{where}, t=0")
        rows[0] = values
        for step in range(1, len(rows)):
            self._previous.x.array[:] = values
            with self._at(np.append(row, step * dt)):
                self._dirichlet.impose(values)
            with self._at(np.append(row, (step - 1 + theta) * dt)):
                self._check(self._solver.solve(), f"{where}, t={step * dt:g}")
            rows[step] = values
        if theta < 1 and _rings(rows, self._space.comm):
            warn(
                "The full solution swings up and down from step to step. The midpoint rule does "
                "not damp a sudden change, such as an initial value that differs from the boundary "
                'data. Smooth that change, lower dt, or pass scheme="backward_euler".',
                self._space.comm,
            )
        return rows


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


def _is_a_difference(form: ufl.Form, u: fem.Function, u_t: fem.Function) -> bool:
    """Whether a form holds the quotient of a hand-written time step."""
    difference = u - u_t
    return any(
        isinstance(node, ufl.classes.Division) and node.ufl_operands[0] == difference
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
    )


def _initial_value(initial: Any, u: fem.Function, u_t: fem.Function) -> Any:
    if initial is u:  # the values that it holds now
        return u.copy()
    if isinstance(initial, Real):
        return (
            ufl.as_tensor(np.full(u.ufl_shape, initial).tolist())
            if u.ufl_shape
            else ufl.as_ufl(initial)
        )
    if callable(initial) and not isinstance(initial, ufl.core.expr.Expr):
        raise LotregError(
            "initial must be UFL and not a Python function, so that it can follow the parameters. "
            "Write it with SpatialCoordinate, or interpolate it into a Function."
        )
    if not isinstance(initial, ufl.core.expr.Expr) or initial.ufl_shape != u.ufl_shape:
        raise LotregError(f"initial must be a UFL expression or Function of shape {u.ufl_shape}.")
    if extract_arguments(initial) or {u, u_t} & set(extract_coefficients(initial)):
        raise LotregError("initial cannot contain u, u_t, or test and trial functions.")
    return initial
