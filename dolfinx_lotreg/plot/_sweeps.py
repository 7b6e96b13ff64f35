"""Many solutions in a row: as a GIF, or as files for ParaView."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_lotreg._types import Array, Point, Points
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.model import ReducedModel, tied
from dolfinx_lotreg.online.solution import Solution
from dolfinx_lotreg.plot._canvas import canvas
from dolfinx_lotreg.plot._output import PathLike, checked, on_root, writing
from dolfinx_lotreg.plot._picture import Picture, extent, strongest
from dolfinx_lotreg.plot._view import SEPARATOR, View, last

if TYPE_CHECKING:
    from PIL.Image import Image

    from dolfinx_lotreg.plot._scene import Scene

_LOOP = 4000  # milliseconds, as far as the limits of a frame allow
_FRAME_LIMITS = (40, 500)
_MOST_STEPS = 250  # of a trajectory in a GIF


def animate(
    model: ReducedModel[Any], points: Point | Points, path: PathLike, *, compare: bool = False
) -> None:
    """Write a GIF of the reduced solution under the grid of its map. Collective.

    Args:
        model: The model.
        points: A frame for each, as for ``model.solve_many``. Of a problem in time, one point
            gives its trajectory, thinned to 250 steps, and several give the last time of each.
        path: A GIF file.
        compare: Whether to show the full solution and the error beside it, in place of the grid.
            That takes a full solve for each point.

    Raises:
        FoldError: The map or the shape folds at one of the points.
        LotregError: There is nothing to draw with, or no equation to compare with.
    """
    view, file = View(model, "animate"), checked(path, (".gif",))
    solutions, in_time = _sequence(view, points)
    count = min(len(solutions), _MOST_STEPS + 1) if in_time else len(solutions)
    chosen = np.linspace(0, len(solutions) - 1, count).round().astype(int).tolist()
    if compare:
        solve = tied(model, "compare=True").full.solve
        rows = [view.parameters.row(each.point) for each in solutions[: 1 if in_time else None]]
        full = solve(rows[0]) if in_time else [np.atleast_2d(solve(r))[-1].copy() for r in rows]

    def picture_of(index: int) -> Picture:
        solution, lattice = solutions[index], view.sampler.lattice
        caption = view.caption(solution)
        if not compare:
            return Picture("Reduced solution", caption, lattice, [view.reduced(solution)])
        panels, error = view.compared(solution, full[index])
        for row in panels:  # a volume is sliced alike in all three
            row[:] = [replace(panel, focus=strongest(row[1].values)) for panel in row]
        return Picture("Reduced and full solution", caption + SEPARATOR + error, lattice, panels)

    # All frames share their colour scales and their field of view.
    extents, boxes = [], []
    for picture in map(picture_of, chosen):
        extents.append([[extent(panel.values) for panel in row] for row in picture.rows])
        boxes.append(picture.box())
    limits = np.stack([np.min(extents, axis=(0, 3)), np.max(extents, axis=(0, 3))], axis=-1)
    if compare:
        limits[:, 0] = limits[:, 1]
    scenes: list[Scene] = []
    frames: list[Image] = []

    def add_frame() -> None:
        rows = [
            [replace(panel, limits=tuple(ends)) for panel, ends in zip(*pair, strict=True)]
            for pair in zip(picture.rows, limits, strict=True)
        ]
        frame = replace(picture, rows=rows, corners=np.vstack(boxes))
        if scenes:
            scenes[0].draw(frame)
        else:
            scenes.append(stack.enter_context(canvas(frame, window=False)))
        frames.append(scenes[0].frame())

    def write() -> None:
        duration = int(np.clip(_LOOP / len(frames), *_FRAME_LIMITS))
        with writing(file):
            frames[0].save(file, save_all=True, append_images=frames[1:], duration=duration, loop=0)

    with ExitStack() as stack:
        for picture in map(picture_of, chosen):  # noqa: B007  (add_frame reads it)
            on_root(view.comm, add_frame)
    on_root(view.comm, write)


def export(model: ReducedModel[Any], points: Point | Points, path: PathLike) -> None:
    """Write reduced solutions and their displacements for ParaView. Collective.

    Each rank writes its own cells, beside `path`. The fields are on the physical mesh, which a
    shape moves. ParaView's "Warp By Vector" with ``displacement`` shows the learned map.

    Args:
        model: A model that has its problem.
        points: As for `animate`, with every step. ParaView's time is that of a trajectory, or
            else the point's index.
        path: A PVD file.

    Raises:
        FoldError: The map or the shape folds at one of the points.
        LotregError: The model was loaded without its problem, or the file cannot be written.
    """
    view, file = View(model, "export"), checked(path, (".pvd",))
    core = tied(model, "plot.export")
    from dolfinx_lotreg.plot._paraview import write_series

    write_series(file, core, *_sequence(view, points))


def _sequence(view: View, points: Point | Points) -> tuple[list[Solution], bool]:
    """The solutions at the points, and whether they are those along one trajectory."""

    def parse() -> Array:
        with suppress(LotregError):
            return view.parameters.row(points)[None]
        return view.parameters.rows(points)

    if not len(rows := view.agreed(parse)):
        raise LotregError("points is empty; give at least one.")
    if len(rows) == 1 and view.atlas.stepping:
        return view.model.solve(rows[0]), True
    return [last(each) for each in view.model.solve_many(rows)], False
