"""A window whose sliders query the model."""

import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import ConvergenceError, FoldError, LotregError, LotregWarning
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.plot._canvas import canvas
from dolfinx_lotreg.plot._picture import Panel, Picture
from dolfinx_lotreg.plot._queries import on_moved_mesh, problem_of, sampler_of, sizes, solved

if TYPE_CHECKING:
    from dolfinx_lotreg.plot._sampling import Sampler

_TITLE = "Reduced solution"
_ROW = 72  # pixels for a row of two sliders
_ALARM = "#c81e1e"


def explore(model: ReducedModel) -> None:
    """Open a window with a slider for each parameter, and for the time. Collective.

    The sliders span the training range, and the solution follows them as they move. Where the map
    folds or the solve diverges, the window says so and keeps the last solution.

    Args:
        model: A model that has its problem.
    """
    problem = problem_of(model, "explore")
    from dolfinx_lotreg._mpi import collectively

    sampler, comm = sampler_of(problem), problem._space.comm
    zeros = sampler.fields(np.zeros(problem._space.size))
    blank = Picture(_TITLE, "", sampler.lattice, [[Panel(*field) for field in zeros.items()]])

    def ask(inputs: Array) -> Picture | str:
        return _answer(model, sampler, comm.bcast(inputs))

    # Rank 0 runs the window. The others join in each query, until they are sent None.
    if comm.rank > 0:
        while (inputs := comm.bcast(None)) is not None:
            _answer(model, sampler, inputs)
    with collectively(comm):
        if comm.rank == 0:
            try:
                _run_window(model, problem._periods, blank, ask)
            finally:
                comm.bcast(None)


def _answer(model: ReducedModel, sampler: "Sampler", inputs: Array) -> Picture | str:
    """The picture for these parameters and this time, or why there is none. Collective."""
    stepping = model._data.stepping
    time = stepping.dt * round(inputs[-1] / stepping.dt) if stepping else None
    start = perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=LotregWarning):
            solution = solved(model, inputs[:-1], time)
    except FoldError:
        return "The map folds here, so the model has no answer"
    except ConvergenceError:
        return "The reduced solve diverges here"
    except LotregError as error:  # raising it would leave the window without the other ranks
        return str(error)
    outputs = [f"{name} = {value:.4g}" for name, value in solution.outputs.items()]
    when = [f"t = {time:g}"] if stepping else []
    facts = [*when, sizes(model), *outputs, f"{1e3 * (perf_counter() - start):.2f} ms"]
    panels = on_moved_mesh(model, sampler, solution)
    return Picture(_TITLE, "  ·  ".join(facts), sampler.lattice, [panels])


def _run_window(
    model: ReducedModel, periods: Array, blank: Picture, ask: Callable[[Array], Picture | str]
) -> None:
    # A periodic parameter whose training went all the way round has no bounds.
    periods = np.append(periods, 0.0)
    lower, upper = np.where(np.isinf(model._data.bounds), [[0], [1]] * periods, model._data.bounds)
    labels = [*model._parameters.all_labels, "time"]
    free = np.flatnonzero(upper - lower > 1e-9 * np.abs(upper)).tolist()
    inputs = (lower + upper) / 2
    rows = max(1, -(-len(free) // 2))

    def update() -> None:
        answer = ask(inputs)
        if isinstance(answer, Picture):
            scene.draw(answer)
        else:
            scene.caption(_TITLE, answer, _ALARM)

    def move(index: int, value: float) -> None:
        if value != inputs[index]:
            inputs[index] = value
            update()

    with canvas(blank, window=True, footer=rows * _ROW) as scene:
        update()
        for place, index in enumerate(free):
            row, column = divmod(place, 2)
            centre = 0.25 + 0.5 * column, 1 - (row + 0.62) / rows
            ends = lower[index], upper[index]
            scene.slider(labels[index], centre, ends, partial(move, index))
        scene.plotter.show()
