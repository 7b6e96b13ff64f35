"""A steady problem: the user's forms, checked, and its full solves."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_lotreg._mpi import agreed
from dolfinx_lotreg._threads import limited_threads
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import ConvergenceError, warn
from dolfinx_lotreg.fem.evaluation import Resampler
from dolfinx_lotreg.fem.products import InnerProduct
from dolfinx_lotreg.fem.spaces import Space, displacement_space
from dolfinx_lotreg.forms.boundary import Dirichlet
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.online.parameters import Parameters
from dolfinx_lotreg.online.records import Role, Stepping
from dolfinx_lotreg.problems import checks
from dolfinx_lotreg.problems.snapshots import Snapshots, sample
from dolfinx_lotreg.problems.solvers import LinearProblem, NonlinearProblem


class Problem:
    """A steady PDE that depends on parameters, written on the physical domain.

    Args:
        F: A residual form in `u`, or ``a == L``. Linearity is detected.
        u: The unknown. Its values are the first guess of nonlinear solves, and are never changed.
        parameters: The `fem.Constant`s that vary, by name.
        bcs: Dirichlet conditions, from DOLFINx or from `dirichletbc`.
        outputs: Functionals of `u`, by name.
        petsc_options: For the full solves; by default a direct solver.
        periodic: The period of each parameter that has one, such as ``{"angle": 2 * pi}``.

    Raises:
        LotregError: A form, element or mesh cannot be mapped.
    """

    _u_t: Any = None
    _time: Any = None
    _initial: Any = None
    _stepping: Stepping | None = None

    def __init__(
        self,
        F: Any,
        u: fem.Function,
        *,
        parameters: Mapping[str, fem.Constant],
        bcs: Sequence[Any] = (),
        outputs: Mapping[str, ufl.Form] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        periodic: Mapping[str, Any] | None = None,
    ) -> None:
        checks.check_installation()
        checks.check_unknown(u)
        self._u, self._space = u, Space(u.function_space)
        self._maps = displacement_space(self._space.mesh)
        self._residual = checks.residual_form(F, u)
        self._test = self._residual.arguments()[0]
        self._outputs = checks.output_forms(outputs, u, self._u_t)
        self._constants = checks.parameter_constants(parameters, self._time)
        self._parameters = Parameters({k: each.ufl_shape for k, each in self._constants.items()})
        self._periods = self._parameters.periods(periodic or {})
        #: Where each varying constant starts in a row of inputs: the parameters, then the time.
        self._offsets = {self._constants[k]: at.start for k, at in self._parameters.slices.items()}
        if self._time is not None:
            self._offsets[self._time] = self._parameters.size
        self._dirichlet = Dirichlet(bcs or (), self._space, list(self._offsets))
        self._options = dict(petsc_options or {})
        self._unknown = fem.Function(u.function_space)

        mapped = MappedForm(self, moving=True, numbers=False)
        equations = [each for each in mapped.integrands if each.role == Role.RESIDUAL]
        self._linear = not any(each.nonlinear for each in equations)
        checks.check_diagonal(mapped.graph, equations, self._space)
        used = mapped.graph.inputs(mapped.roots)
        for name, part in self._parameters.slices.items():
            if used.isdisjoint(range(part.start, part.stop)):
                warn(
                    f"The problem never uses the parameter '{name}'. A Function that was "
                    "interpolated from it does not follow it; write such data in UFL.",
                    self._space.comm,
                )

    def solve(self, point: Any) -> Any:
        """The full solution at a point, as a new `Function`. Collective.

        Raises:
            ConvergenceError: The solver diverged.
        """
        return self._functions(self._solve_row(self._row(point)))

    def sample(
        self, points: Any, *, folder: str | os.PathLike | None = None, progress: bool = True
    ) -> Snapshots:
        """Solve at many points. Collective.

        Args:
            points: A mapping from name to an array with a leading axis, a DataFrame, or a
                sequence of points.
            folder: Where to write each snapshot as it finishes. Those already there are read,
                not solved again, on any number of ranks.
            progress: Whether to show a progress bar.

        Raises:
            ConvergenceError: A solve diverged. Its attribute `snapshots` holds the finished ones.
        """
        return sample(self, points, folder, progress)

    def _row(self, point: Any) -> Array:
        return agreed(self._space.comm, lambda: self._parameters.row(point))

    def _functions(self, rows: Array) -> Any:
        """A solution as the user sees it: a `Function`, or a list of them."""
        functions = [self._space.function(row, self._u.name) for row in rows]
        return functions if self._stepping else functions[0]

    @contextmanager
    def _at(self, inputs: Array) -> Iterator[None]:
        """Give the constants these parameters and, if it follows, this time, for a while."""
        before = [(constant, np.copy(constant.value)) for constant in self._offsets]
        inputs = np.append(inputs, 0.0)
        for constant, start in self._offsets.items():
            part = inputs[start : start + constant.value.size]
            constant.value = part.reshape(constant.value.shape)
        try:
            yield
        finally:
            for constant, value in before:
                constant.value = value

    @cached_property
    def _mass(self) -> InnerProduct:
        return InnerProduct(self._space)

    @cached_property
    def _resampler(self) -> Resampler:
        return Resampler(self._space, self._maps)

    @cached_property
    def _solver(self) -> LinearProblem | NonlinearProblem:
        PETSc.garbage_cleanup(self._space.comm)  # the solvers of problems that all ranks dropped
        kind = LinearProblem if self._linear else NonlinearProblem
        return kind(
            self._discrete(), self._unknown, self._space, self._dirichlet.fixed, self._options
        )

    def _discrete(self) -> ufl.Form:
        """The residual of one solve, in `_unknown`."""
        return ufl.replace(self._residual, {self._u: self._unknown})

    @limited_threads()
    def _solve_row(self, row: Array, t_end: float | None = None) -> Array:
        """The solution, with a row for each time."""
        self._unknown.x.array[:] = self._u.x.array
        with self._at(row):
            self._dirichlet.impose(self._unknown.x.array)
            self._check(self._solver.solve(), self._parameters.describe(row))
        return self._unknown.x.array[None].copy()

    def _check(self, reason: str | None, where: str) -> None:
        finite = self._space.comm.allreduce(np.isfinite(self._unknown.x.array).all(), op=MPI.LAND)
        if reason or not finite:
            self.__dict__.pop("_solver", None)  # PETSc's objects are of no use after an error
            raise ConvergenceError(
                f"The full solve at {where} diverged ({reason or 'NaN or infinite values'}). Check "
                "that the problem has a solution there, and the first guess and petsc_options."
            )
