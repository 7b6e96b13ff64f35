"""Many solutions in a row: as a GIF, or as files for ParaView."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL.Image import Quantize

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.online.solution import Solution
from dolfinx_lotreg.plot._canvas import canvas
from dolfinx_lotreg.plot._output import PathLike, checked, on_root, writing
from dolfinx_lotreg.plot._picture import Picture, extent
from dolfinx_lotreg.plot._queries import last, on_moved_mesh, place, problem_of, sampler_of, sizes

_LOOP = 4000  # milliseconds, as far as the limits of a frame allow
_FRAME_LIMITS = (40, 500)


def animate(model: ReducedModel, points: Any, path: PathLike) -> None:
    """Write a GIF of the reduced solution under the grid of its map. Collective.

    Args:
        model: A model that has its problem.
        points: A frame for each, as for ``model.solve_many``. Of a transient problem, one point
            gives its trajectory, and several give the last time of each.
        path: A GIF file.

    Raises:
        FoldError: The map folds at one of the points.
    """
    problem, file = problem_of(model, "animate"), checked(path, (".gif",))
    solutions, sampler = _sequence(model, points)[0], sampler_of(problem)
    extents = np.array(
        [[extent(panel.values) for panel in on_moved_mesh(model, sampler, s)] for s in solutions]
    )
    limits = [(each.min(), each.max()) for each in extents.swapaxes(0, 1)]
    scenes: list[Any] = []
    frames: list[Any] = []

    with ExitStack() as stack:

        def add_frame() -> None:
            if scenes:
                scenes[0].draw(picture)
            else:
                scenes.append(stack.enter_context(canvas(picture, window=False)))
            frames.append(scenes[0].image().quantize(method=Quantize.MAXCOVERAGE))

        for solution in solutions:
            panels = on_moved_mesh(model, sampler, solution)
            row = [replace(each, limits=ends) for each, ends in zip(panels, limits, strict=True)]
            subtitle = f"{place(model, solution.point, solution.time)}  ·  {sizes(model)}"
            picture = Picture("Reduced solution", subtitle, sampler.lattice, [row])
            on_root(sampler.comm, add_frame)
    on_root(sampler.comm, lambda: _write_gif(file, frames))


def export(model: ReducedModel, points: Any, path: PathLike) -> None:
    """Write reduced solutions and their displacements for ParaView. Collective.

    Each rank writes its own cells, beside `path`. The fields are on the physical mesh, and
    ParaView's "Warp By Vector" with ``displacement`` shows the deformed one.

    Args:
        model: A model that has its problem.
        points: As for `animate`. ParaView's time is that of a trajectory, else the point's index.
        path: A PVD file.

    Raises:
        FoldError: The map folds at one of the points.
    """
    problem, file = problem_of(model, "export"), checked(path, (".pvd",))
    from dolfinx_lotreg.plot._paraview import write_series

    write_series(file, model, problem, *_sequence(model, points))


def _sequence(model: ReducedModel, points: Any) -> tuple[list[Solution], list[float]]:
    """The solutions along one trajectory or at many points, and a time for each."""
    from dolfinx_lotreg._mpi import agreed

    rows = agreed(model._needs_problem("A sweep")._space.comm, lambda: _rows(model, points))
    if len(rows) == 1 and model._data.stepping:
        trajectory = model.solve(rows[0])
        return trajectory, [each.time for each in trajectory]
    return [last(each) for each in model.solve_many(rows)], list(range(len(rows)))


def _rows(model: ReducedModel, points: Any) -> Array:
    with suppress(LotregError):
        return model._parameters.row(points)[None]
    rows = model._parameters.rows(points)
    if not len(rows):
        raise LotregError("points is empty; give at least one.")
    return rows


def _write_gif(file: Path, frames: list[Any]) -> None:
    duration = int(np.clip(_LOOP / len(frames), *_FRAME_LIMITS))
    with writing(file):
        frames[0].save(file, save_all=True, append_images=frames[1:], duration=duration, loop=0)
