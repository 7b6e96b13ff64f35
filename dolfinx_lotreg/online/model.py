"""The Python side of a query: points in, solutions or clear errors out."""

import struct
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dolfinx_lotreg._threads import thread_count, thread_map
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import ConvergenceError, FoldError, LotregError, warn
from dolfinx_lotreg.online.kernels.lanes import solve_in_lanes
from dolfinx_lotreg.online.kernels.packing import layout_of, pack
from dolfinx_lotreg.online.kernels.query import UNANSWERED, Status, solve_batch, solve_one
from dolfinx_lotreg.online.parameters import Parameters
from dolfinx_lotreg.online.records import ModelData, System
from dolfinx_lotreg.online.solution import Solution, Solutions
from dolfinx_lotreg.online.state import Block, blank_states
from dolfinx_lotreg.online.stepping import step_count

_IMAGINARY_STEP = 1e-40
_QUERIES_FOR_LANES = 256  # smaller batches do not repay loading that kernel
_QUERIES_PER_THREAD = 64  # below this, starting a thread costs more than it saves


class Solver(Protocol):
    """Fills zeroed state vectors from the parameters in the first, and returns `Status` codes."""

    def one(self, states: Array) -> int:
        """One query: a row for each time."""

    def many(self, states: Array) -> Array:
        """A query for each leading index."""


class CompiledSolver:
    """The hyper-reduced `Solver`."""

    def __init__(self, data: ModelData, system: System) -> None:
        self._integers, self._reals = pack(data, system)
        blocks = [block for term in system.terms for block in term.program.blocks]
        self._is_affine = data.stepping is None and Block.SOLUTION not in blocks

    def one(self, states: Array) -> int:
        return solve_one(self._integers, self._reals, states)

    def many(self, states: Array) -> Array:
        codes = np.full(len(states), UNANSWERED, dtype=np.int64)
        threads = min(thread_count(), len(states) // _QUERIES_PER_THREAD)
        pieces = 4 * threads if threads > 1 else 1
        in_lanes = self._is_affine and len(states) >= _QUERIES_FOR_LANES and states.dtype == float

        def answer(piece: tuple[Array, Array]) -> None:
            if in_lanes:
                solve_in_lanes(self._integers, self._reals, *piece)
            solve_batch(self._integers, self._reals, *piece)

        thread_map(
            answer, zip(np.array_split(states, pieces), np.array_split(codes, pieces), strict=True)
        )
        return codes


class OnlineModel:
    """The part of a reduced model that needs no mesh."""

    def __init__(self, data: ModelData) -> None:
        self._data = data
        self._layout = layout_of(data, data.system)
        self._parameters = Parameters(
            dict(zip(data.parameter_names, data.parameter_shapes, strict=True))
        )
        self._shape = (step_count(data.stepping, None) + 1, self._layout.size)
        # For each parameter: its name, whether it is a vector, and what writes it into a state.
        self._writers = [
            (name, len(data.parameter_shapes[i]) > 0, _writer(part), 8 * (1 + part.start))
            for i, (name, part) in enumerate(self._parameters.slices.items())
        ]

    @property
    def basis_size(self) -> int:
        """n, the number of basis functions."""
        return self._layout.basis

    @property
    def transport_modes(self) -> int:
        """m, the number of transport modes."""
        return self._layout.modes

    @property
    def ranges(self) -> dict[str, tuple[Any, Any]]:
        """Each parameter's lower and upper end, beyond which a query is an extrapolation."""
        lower, upper = (self._parameters.named(each[:-1]) for each in self._data.bounds)
        return {name: (lower[name], upper[name]) for name in lower}

    def solve(self, point: Any, *, t_end: float | None = None) -> Any:
        """Solve the reduced problem.

        Args:
            point: A mapping from parameter name to value, or the flat sequence of all values.
            t_end: For a transient problem, the last time; by default that of the training.

        Returns:
            A `Solution`, or for a transient problem a list of them from t = 0.

        Raises:
            FoldError: The map folds at this point.
            ConvergenceError: The reduced solve diverges.
        """
        states = np.zeros(self._shape if t_end is None else self._shape_until(t_end))
        if type(point) is not dict or not self._write(point, states):
            states[0, 1 : 1 + self._parameters.size] = self._parameters.row(point)
        code = self._solver.one(states)
        if code:
            self._report(code, states[0])
        return self._wrap(states)

    def solve_many(self, points: Any, *, t_end: float | None = None) -> Solutions:
        """`solve` for a batch, on this rank's share of the cores.

        Args:
            points: A mapping from parameter name to an array with a leading axis, a DataFrame,
                or a sequence of points.
            t_end: As for `solve`.
        """
        rows = self._parameters.rows(points)
        states = blank_states(self._layout, rows, self._shape_until(t_end)[0])
        codes = self._solver.many(states)
        if codes.any():
            index = int(np.argmax(codes % len(Status)))
            alike = np.count_nonzero(codes % len(Status) == codes[index] % len(Status))
            note = f" This is point {index}; {alike} of the {len(rows)} points fare alike."
            self._report(int(codes[index]), states[index, 0], note)
        return Solutions(self, states)

    def _make_solver(self, system: System) -> Solver:
        return CompiledSolver(self._data, system)

    @cached_property
    def _solver(self) -> Solver:
        return self._make_solver(self._data.system)

    @cached_property
    def _companion(self) -> Solver:
        return self._make_solver(self._data.companion)

    def _shape_until(self, t_end: float | None) -> tuple[int, int]:
        return step_count(self._data.stepping, t_end) + 1, self._layout.size

    def _write(self, point: dict, states: Array) -> bool:
        """The fast path for a well-formed point. Anything else goes to `Parameters.row`."""
        try:
            for name, is_vector, write, offset in self._writers:
                value = point[name]
                if type(value) is np.ndarray:
                    value = value.tolist()
                if not is_vector:
                    write(states, offset, value)
                elif type(value) in (tuple, list):
                    write(states, offset, *value)
                else:
                    return False
        except (KeyError, TypeError, struct.error):
            return False
        return len(point) == len(self._writers)

    def _wrap(self, states: Array) -> Any:
        if self._data.stepping is None:
            return Solution(self, states, 0, {})
        memo: dict = {}
        return [Solution(self, states, step, memo) for step in range(len(states))]

    def _describe(self, state: Array, step: int) -> str:
        where = self._parameters.describe(state[self._layout[Block.INPUTS]][:-1].real)
        stepping = self._data.stepping
        return f"{where}, t={step * stepping.dt:g}" if stepping else where

    def _report(self, code: int, state: Array, note: str = "") -> None:
        """Raise the error, or issue the warning, that a `Status` code stands for."""
        step, status = divmod(code, len(Status))
        row = state[self._layout[Block.INPUTS]][:-1].real
        if status == Status.NOT_FINITE:
            self._parameters.row(row)
        if status == Status.OUTSIDE:
            warn(f"{self._beyond(row)}, so the answer is an extrapolation.{note}")
            return
        where = self._describe(state, step)
        if status == Status.FOLDED:
            raise FoldError(
                f"The map folds at {where}, so the model has no valid answer there. "
                f"Train with snapshots near this point.{note}"
            )
        what = "an output is not finite" if status == Status.BAD_OUTPUT else "the solve diverged"
        raise ConvergenceError(
            f"In the reduced model at {where}, {what}. Check that the forms are defined there, "
            f"and train with snapshots near this point or with a larger basis_size.{note}"
        )

    def _beyond(self, row: Array) -> str:
        # No values of the query, so that Python shows the warning once and not in every loop turn.
        lower, upper = self._data.bounds
        for label, value, low, high in zip(
            self._parameters.all_labels, row, lower, upper, strict=False
        ):
            if not low <= value <= high:
                return f"Parameter '{label}' is outside the training range [{low:g}, {high:g}]"
        return "The time is outside the training range"

    def _estimate(self, states: Array) -> Array:
        """For each query and time, the distance from the companion, with their shared error."""
        data, inputs = self._data, self._layout[Block.INPUTS]
        layout = layout_of(data, data.companion)
        larger = blank_states(layout, states[:, 0, inputs][:, :-1], states.shape[1])
        failed = self._companion.many(larger) > Status.OUTSIDE
        larger[failed] = 0.0
        better = larger[..., layout[Block.SOLUTION]]
        change = better.copy()
        change[..., : self._layout.functions] -= states[..., self._layout[Block.SOLUTION]]
        distance, size = (np.abs(np.sum(z @ data.gram * z, axis=-1)) for z in (change, better))
        steps = np.minimum(np.arange(states.shape[1]), len(data.error_floor) - 1)
        squares = distance / np.maximum(size, np.finfo(float).tiny + 1e-24 * distance)
        estimates = np.sqrt(data.error_factor**2 * squares + data.error_floor[steps] ** 2)
        estimates[failed] = np.inf
        return estimates

    def _differentiate(self, states: Array) -> Array:
        """The derivatives by time step, output and parameter, each from one complex query."""
        if not self._data.hyper_reduced:
            raise LotregError("Gradients need a model with hyper_reduction=True.")
        if self._data.moving_jumps:
            warn(
                "The forms hold a conditional or sign. If its value jumps, gradients miss the "
                "motion of the jump and are wrong. Write a step with tanh, and a kink with abs, "
                "min_value or max_value."
            )
        row = states[0, self._layout[Block.INPUTS]][:-1]
        steps = _IMAGINARY_STEP * np.where(row == 0.0, 1.0, np.abs(row))
        shifted = blank_states(self._layout, row + 1j * np.diag(steps), len(states))
        codes = self._solver.many(shifted)
        slopes = np.moveaxis(shifted[..., self._layout[Block.OUTPUTS]].imag, 0, -1) / steps
        if (codes > Status.OUTSIDE).any() or not np.isfinite(slopes).all():
            raise LotregError(f"The outputs have no derivative at {self._describe(states[0], 0)}.")
        return slopes


def _writer(part: slice) -> Any:
    return struct.Struct(f"{part.stop - part.start}d").pack_into
