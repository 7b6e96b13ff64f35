"""What the pictures ask of a model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.online.solution import Solution
from dolfinx_lotreg.online.state import Block
from dolfinx_lotreg.online.stepping import step_count
from dolfinx_lotreg.plot._picture import Panel

if TYPE_CHECKING:
    from dolfinx_lotreg.plot._sampling import Sampler
    from dolfinx_lotreg.problems.problem import Problem


def check_model(model: Any, call: str) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, ReducedModel):
        raise LotregError(f"plot.{call} takes a ReducedModel, not a {type(model).__name__}.")


def problem_of(model: ReducedModel, call: str) -> "Problem":
    """The problem of a model, for a call that needs the mesh."""
    check_model(model, call)
    problem = model._needs_problem(f"plot.{call}")
    from dolfinx_lotreg._mpi import meet

    meet(problem._space.comm, f"plot.{call}")
    return problem


def sampler_of(problem: "Problem") -> "Sampler":
    """The lattice of a problem. Collective."""
    from dolfinx_lotreg.plot._sampling import Sampler

    return Sampler(problem)


def sizes(model: ReducedModel) -> str:
    """n and m."""
    return f"n = {model.basis_size}, m = {model.transport_modes}"


def place(model: ReducedModel, point: Any, time: float | None) -> str:
    """A point in words, with the time if the problem has one."""
    rounded = [float(f"{value:.4g}") for value in model._parameters.row(point)]
    where, stepping = model._parameters.describe(np.array(rounded)), model._data.stepping
    if stepping is None:
        return where
    return f"{where}, t={stepping.dt * stepping.steps if time is None else time:g}"


def solved(model: ReducedModel, row: Array, time: float | None) -> Solution:
    """The reduced solution at one time, by default the last of the training."""
    step_count(model._data.stepping, time, "time")
    return last(model.solve(row, t_end=time))


def last(answer: Any) -> Any:
    """The end of a trajectory, or the one answer of a steady problem."""
    return answer[-1] if isinstance(answer, list) else answer


def on_moved_mesh(model: ReducedModel, sampler: "Sampler", solution: Solution) -> list[Panel]:
    """The fields of a reduced solution under the grid of its map. Collective.

    The map moves the lattice, so it need not be inverted.
    """
    row = solution._block(Block.SOLUTION) @ model._functions[: model._layout.functions]
    shift = sampler.displacement(solution._block(Block.MAP) @ model._modes)
    return [
        Panel(name, values, shift=shift, grid=model.transport_modes > 0)
        for name, values in sampler.fields(row).items()
    ]
