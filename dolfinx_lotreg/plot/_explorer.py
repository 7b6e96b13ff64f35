"""A window whose sliders query the model."""

import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import ConvergenceError, FoldError, LotregError, LotregWarning
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.plot._canvas import canvas
from dolfinx_lotreg.plot._output import on_root
from dolfinx_lotreg.plot._picture import Panel, Picture
from dolfinx_lotreg.plot._view import SEPARATOR, View

_TITLE = "Reduced solution"
_ROW = 72  # pixels for a row of two sliders
_ALARM = "#c81e1e"


def explore(model: ReducedModel[Any]) -> None:
    """Open a window with a slider for each parameter, and for the time. Collective.

    The sliders span the training range, and the solution follows them as they move. Where the map
    folds or the solve diverges, the window says so and keeps the last solution.

    Args:
        model: The model.

    Raises:
        LotregError: There is no display.
    """
    view = View(model, "explore")
    zeros = view.sampler.fields(np.zeros(view.core.frames[0].functions.shape[1]))
    blank = Picture(_TITLE, "", view.sampler.lattice, [[Panel(*field) for field in zeros.items()]])
    if not view.tied:
        return on_root(view.comm, lambda: _run_window(view, blank, partial(_answer, view)))
    from dolfinx_lotreg._mpi import collectively

    # Rank 0 runs the window. The others join in each query, until they are sent None.
    comm = view.tied.comm
    while comm.rank > 0 and (inputs := comm.bcast(None)) is not None:
        _answer(view, inputs)
    with collectively(comm):
        if comm.rank == 0:
            try:
                _run_window(view, blank, lambda inputs: _answer(view, comm.bcast(inputs)))
            finally:
                comm.bcast(None)


def _answer(view: View, inputs: Array) -> Picture | str:
    """The picture for these parameters and this time, or why there is none. Collective."""
    time = view.times[np.argmin(np.abs(view.times - inputs[-1]))] if view.atlas.stepping else None
    start = perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=LotregWarning):
            solution = view.solved(inputs[:-1], time)
    except FoldError:
        return "The map folds here, so the model has no answer"
    except ConvergenceError:
        return "The reduced solve diverges here"
    except LotregError as error:  # raising it would leave the window without the other ranks
        return str(error)
    duration = f"{1e3 * (perf_counter() - start):.2f} ms"
    outputs = [f"{name} = {value:.4g}" for name, value in solution.outputs.items()]
    facts = [view.caption(solution).partition(SEPARATOR)[2], *outputs, duration]
    return Picture(_TITLE, SEPARATOR.join(facts), view.sampler.lattice, [view.reduced(solution)])


def _run_window(view: View, blank: Picture, ask: Callable[[Array], Picture | str]) -> None:
    labels, ends, varying = view.axes()
    inputs, rows = ends.mean(axis=0), max(1, -(-len(varying) // 2))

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
        for place, index in enumerate(varying):
            row, column = divmod(place, 2)
            centre = 0.25 + 0.5 * column, 1 - (row + 0.62) / rows
            scene.slider(labels[index], centre, tuple(ends[:, index]), partial(move, index))
        scene.plotter.show()
