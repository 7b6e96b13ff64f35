"""Measure a model against full solutions."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_lotreg._mpi import Comm, total
from dolfinx_lotreg._progress import track
from dolfinx_lotreg._threads import limited_threads
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError, LotregWarning
from dolfinx_lotreg.fem.products import InnerProduct
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.problems.problem import Problem
from dolfinx_lotreg.problems.snapshots import Snapshots


@dataclass(frozen=True)
class Report:
    """The errors of a model. Each array has an entry for each point, and if transient, each time.

    Attributes:
        l2: The relative L² errors of the reconstructed solutions.
        h1: The relative errors in the H¹ norm, whose gradient term has the weight one.
        outputs: The relative errors of each output.
        estimates: The model's own estimates of `l2`.
        full_seconds: The time of a full solve, after a first one has compiled and factorised.
        reduced_seconds: That of ``model.solve``.
    """

    l2: Array
    h1: Array
    outputs: dict[str, Array]
    estimates: Array
    full_seconds: float
    reduced_seconds: float

    @property
    def speed_up(self) -> float:
        """How many times faster the model is."""
        return self.full_seconds / self.reduced_seconds

    def __str__(self) -> str:
        rows = {"L2": self.l2, "L2, estimated": self.estimates, "H1": self.h1}
        named = [*rows.items(), *self.outputs.items()]
        title = f"Relative error at {len(self.l2)} points"
        width = max(len(title), *(len(name) + 2 for name, _ in named))
        lines = [f"{title:<{width}}      mean     worst"]
        lines += [f"  {name:<{width - 2}}  {e.mean():8.2e}  {e.max():8.2e}" for name, e in named]
        lines.append(
            f"Speed-up {self.speed_up:,.1f}: {1e6 * self.reduced_seconds:,.1f} µs against "
            f"{1e3 * self.full_seconds:,.1f} ms for a full solve"
        )
        return "\n".join(lines)


def validate(model: ReducedModel, snapshots: Snapshots, *, progress: bool = True) -> Report:
    """Compare a model with snapshots, best at points that it was not trained on. Collective."""
    if not isinstance(model, ReducedModel) or not isinstance(snapshots, Snapshots):
        raise LotregError("validate takes a ReducedModel and then Snapshots.")
    snapshots._check_current()
    problem, inputs = snapshots.problem, snapshots._inputs
    if problem is not model._problem:
        model = model._on(problem)
    t_end = float(snapshots._times[-1]) if problem._stepping else None
    comm, shape = problem._space.comm, snapshots._values.shape[: 2 if problem._stepping else 1]

    with limited_threads():
        answers = model.solve_many(snapshots._rows, t_end=t_end)
        states = answers._states.reshape(len(inputs), -1)
        products = problem._mass, InnerProduct(problem._space, gradients=True)
        full_outputs = _FullOutputs(problem, list(answers.outputs))
        squares, exact = np.empty((2, 2, len(inputs))), []
        for i in track(range(len(inputs)), "Validation", comm, progress):
            values = snapshots._flat[i]
            pair = np.array([values - model._physical(states[i], model._layout), values])
            squares[..., i] = [product.norms(pair) ** 2 for product in products]
            exact.append(full_outputs(values, inputs[i]))

        row = snapshots._rows[0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LotregWarning)
            point = problem._parameters.named(row)
            reduced = _seconds(comm, lambda _: model.solve(point, t_end=t_end))
        solve = partial(problem._solve_row, t_end=t_end)
        full = _seconds(comm, lambda turn: solve(snapshots._rows[turn % len(snapshots)]))

    outputs = {
        name: _relative(np.abs(found - truth.reshape(shape)), np.abs(truth).reshape(shape))
        for (name, found), truth in zip(answers.outputs.items(), np.transpose(exact), strict=True)
    }
    l2, h1 = (_relative(*np.sqrt(each).reshape(2, *shape)) for each in np.cumsum(squares, axis=0))
    return Report(l2, h1, outputs, answers.error_estimate, full, reduced)


def _relative(errors: Array, sizes: Array) -> Array:
    """Where the true value is zero, the error is taken relative to the largest one."""
    return errors / np.where(sizes > 1e-12 * sizes.max(), sizes, sizes.max() or 1.0)


def _seconds(comm: Comm, call: Callable[[int], object]) -> float:
    """The mean time of a call after a first one, from a run of at least 0.05 s."""
    call(0)
    count = 1
    while True:
        start = time.perf_counter()
        for turn in range(count):
            call(turn + 1)
        elapsed = comm.allreduce(time.perf_counter() - start, op=MPI.MAX)
        if elapsed > 0.05:
            return elapsed / count
        count *= 3


class _FullOutputs:
    def __init__(self, problem: Problem, names: list[str]) -> None:
        if missing := set(names) - set(problem._outputs):
            raise LotregError(
                f"The snapshots' problem lacks the model's outputs {sorted(missing)}."
            )
        self._problem, self._solution = problem, fem.Function(problem._space.dolfinx)
        symbols = {problem._u: self._solution}
        self._forms = [fem.form(ufl.replace(problem._outputs[name], symbols)) for name in names]

    def __call__(self, values: Array, inputs: Array) -> Array:
        self._solution.x.array[:] = values
        with self._problem._at(inputs):
            local = np.array([fem.assemble_scalar(form) for form in self._forms], dtype=np.float64)
        return total(self._problem._space.comm, local)
