"""The still pictures of a model on its mesh."""

from contextlib import suppress
from typing import Any

import numpy as np

from dolfinx_lotreg._types import Array, Point
from dolfinx_lotreg.errors import ConvergenceError, FoldError, LotregError
from dolfinx_lotreg.model import ReducedModel, inputs_of
from dolfinx_lotreg.online.solvers import charts_of
from dolfinx_lotreg.options import check_count
from dolfinx_lotreg.plot._canvas import present
from dolfinx_lotreg.plot._output import PathLike
from dolfinx_lotreg.plot._picture import Panel, Picture, Scale, extent, strongest
from dolfinx_lotreg.plot._view import SEPARATOR, View

_COLUMNS = 4


def transport_modes(
    model: ReducedModel[Any],
    *,
    count: int = 4,
    chart: int | None = None,
    path: PathLike | None = None,
) -> None:
    """Draw the first transport modes, the displacements that every map is a sum of. Collective.

    Args:
        model: The model.
        count: How many to draw at most.
        chart: Whose they are; by default the first chart that has a map.
        path: A PNG or JPEG file. Without one, a window opens.

    Raises:
        LotregError: There is no such chart, or nothing to draw with.
    """
    view = View(model, "transport_modes")
    sampler, charts = view.sampler, view.atlas.charts
    chart = int(np.argmax([each.modes > 0 for each in charts])) if chart is None else chart
    check_count("count", count, 1)
    check_count("chart", chart, 0, len(charts) - 1)
    modes = view.core.frames[chart].modes
    panels = [
        Panel(f"Mode {number}", sampler.displacement(mode), Scale.SIGNED)
        for number, mode in enumerate(modes[:count], start=1)
    ]
    subtitle = f"{len(panels)} of m = {len(modes)}{view.of_chart(chart)}, in the reference domain"
    if not panels:
        subtitle = f"There are none: this is plain POD{view.of_chart(chart)}"
        panels = [Panel("Displacement", sampler.displacement(np.zeros(modes.shape[1])))]
    _present(view, "Transport modes", subtitle, _wrapped(panels), path)


def basis(
    model: ReducedModel[Any],
    point: Point | None = None,
    *,
    time: float | None = None,
    count: int = 4,
    chart: int = 0,
    path: PathLike | None = None,
) -> None:
    """Draw the first basis functions, each in the fields that it does not vanish in. Collective.

    Args:
        model: The model.
        point: The point whose chart they belong to, and whose map and shape move them. Without
            one, they are in the reference domain.
        time: For a problem in time, the time of that map; by default the end of the training.
        count: How many to draw at most.
        chart: Whose they are, if there is no point.
        path: A PNG or JPEG file. Without one, a window opens.

    Raises:
        LotregError: There is no such chart, or nothing to draw with.
    """
    view, shift, where = View(model, "basis"), None, "in the reference domain"
    check_count("count", count, 1)
    check_count("chart", chart, 0, model.charts - 1)
    if point is not None:
        chart, _, shift = _map_at(view, point, time)
        where = f"mapped to {view.place(point, time)}"
    elif time is not None:
        raise LotregError("time needs a point: in the reference domain, the basis does not move.")
    layout, panels = view.core.engine.layouts[chart], []
    rows = view.core.frames[chart].functions[layout.lifts : layout.functions][:count]
    for number, row in enumerate(rows, start=1):
        fields = view.sampler.fields(row)
        peak = max(np.abs(values).max(initial=0.0) for values in fields.values())
        for name, values in fields.items():
            if np.abs(values).max(initial=0.0) >= 1e-10 * peak:
                title = f"Function {number}" + (f", {name}" if len(fields) > 1 else "")
                panels.append(Panel(title, values, Scale.SIGNED, shift))
    if not panels:
        raise LotregError("The model has no basis functions: its boundary data decides all.")
    subtitle = f"{len(rows)} of n = {layout.basis}{view.of_chart(chart)}, {where}"
    _present(view, "Basis functions", subtitle, _wrapped(panels), path)


def deformed_grid(
    model: ReducedModel[Any],
    point: Point,
    *,
    time: float | None = None,
    path: PathLike | None = None,
) -> None:
    """Draw a regular grid as the map moves it, coloured by the map's determinant. Collective.

    A map that folds is drawn too; its determinant is negative there. A shape moves the grid on,
    but does not count towards the determinant.

    Args:
        model: The model.
        point: As for ``model.solve``.
        time: For a problem in time; by default the end of the training.
        path: A PNG or JPEG file. Without one, a window opens.

    Raises:
        LotregError: There is nothing to draw with.
    """
    view = View(model, "deformed_grid")
    chart, row, shift = _map_at(view, point, time)
    determinant = view.sampler.determinant(row)
    least, most = extent(determinant)
    title = f"Determinant, from {least:.3g} to {most:.3g}" + (": it folds" if least <= 0 else "")
    panel = Panel(title, determinant, Scale.RATIO, shift, grid=True, focus=strongest(shift))
    _present(view, "Deformed grid", view.place(point, time) + view.of_chart(chart), [[panel]], path)


def solution(
    model: ReducedModel[Any],
    point: Point,
    *,
    time: float | None = None,
    path: PathLike | None = None,
) -> None:
    """Draw the reduced solution. Collective.

    If the model has a problem with an equation, its error stands beside it, from one full solve.

    Args:
        model: The model.
        point: As for ``model.solve``.
        time: For a problem in time; by default the end of the training.
        path: A PNG or JPEG file. Without one, a window opens.

    Raises:
        FoldError: The map or the shape folds at this point.
        LotregError: There is nothing to draw with.
    """
    view = View(model, "solution")
    answer = view.solved(point, time)
    if view.tied and view.has_equation:
        full = np.atleast_2d(view.tied.full.solve(view.parameters.row(point), time))[-1]
        rows, error = view.compared(answer, full)
        rows = [row[::2] for row in rows]
    else:
        rows = [view.reduced(answer, grid=False)]
        error = f"estimated error {answer.error_estimate:.1e}"
    _present(view, "Reduced solution", view.caption(answer) + SEPARATOR + error, rows, path)


def _map_at(view: View, point: Point, time: float | None) -> tuple[int, Array, Array]:
    """The chart of a point, its map, and how far that and any shape move the lattice."""
    inputs, atlas = view.agreed(lambda: inputs_of(view.model, point, time))[None], view.atlas
    index = int(charts_of(atlas.partition, atlas.bounds, inputs)[0])
    row, shift = atlas.charts[index].weights(inputs)[0] @ view.core.frames[index].modes, None
    if atlas.charts[index].shapes:
        with suppress(FoldError, ConvergenceError):  # the map alone then shows what is wrong
            shift = view.moved(view.solved(point, time))
    return index, row, view.sampler.displacement(row) if shift is None else shift


def _present(
    view: View, title: str, subtitle: str, rows: list[list[Panel]], path: PathLike | None
) -> None:
    present(view.comm, Picture(title, subtitle, view.sampler.lattice, rows), path)


def _wrapped(panels: list[Panel]) -> list[list[Panel]]:
    """The fewest rows, filled as evenly as they can be."""
    rows = -(-len(panels) // _COLUMNS)
    columns = -(-len(panels) // rows)
    return [panels[start : start + columns] for start in range(0, len(panels), columns)]
