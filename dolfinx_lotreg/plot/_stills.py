"""The still pictures of a model on its mesh."""

from numbers import Integral
from typing import Any

import numpy as np

from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.plot._canvas import present
from dolfinx_lotreg.plot._output import PathLike
from dolfinx_lotreg.plot._picture import Panel, Picture, Scale, extent, shown
from dolfinx_lotreg.plot._queries import last, place, problem_of, sampler_of, sizes, solved

_COLUMNS = 4


def transport_modes(model: ReducedModel, *, count: int = 4, path: PathLike | None = None) -> None:
    """Draw the first transport modes, the displacements that every map is a sum of. Collective.

    Args:
        model: A model that has its problem.
        count: How many to draw at most.
        path: A PNG or JPEG file. Without one, a window opens.
    """
    problem = problem_of(model, "transport_modes")
    modes, sampler = model._modes[: _counted(count)], sampler_of(problem)
    panels = [
        Panel(f"Mode {number}", sampler.displacement(mode), Scale.SIGNED)
        for number, mode in enumerate(modes, start=1)
    ]
    subtitle = f"{len(modes)} of m = {model.transport_modes}, in the reference domain"
    if not panels:
        subtitle = "There are none: the model is plain POD"
        panels = [Panel("Displacement", sampler.displacement(np.zeros(problem._maps.size)))]
    picture = Picture("Transport modes", subtitle, sampler.lattice, _wrapped(panels))
    present(sampler.comm, picture, path)


def basis(
    model: ReducedModel,
    point: Any = None,
    *,
    time: float | None = None,
    count: int = 4,
    path: PathLike | None = None,
) -> None:
    """Draw the first basis functions, each in the fields that it does not vanish in. Collective.

    Args:
        model: A model that has its problem.
        point: The point whose map moves them. Without one, they are in the reference domain.
        time: For a transient problem, the time of that map; by default the end of the training.
        count: How many to draw at most.
        path: A PNG or JPEG file. Without one, a window opens.
    """
    problem, shift, where = problem_of(model, "basis"), None, "in the reference domain"
    rows = model._functions[model._layout.lifts : model._layout.functions][: _counted(count)]
    sampler = sampler_of(problem)
    if point is not None:
        shift = sampler.displacement(model.displacement(point, time=time).x.array)
        where = f"mapped to {place(model, point, time)}"
    elif time is not None:
        raise LotregError("time needs a point: in the reference domain, the basis does not move.")
    panels = []
    for number, row in enumerate(rows, start=1):
        fields = sampler.fields(row)
        peak = max(np.abs(values).max(initial=0.0) for values in fields.values())
        for name, values in fields.items():
            if np.abs(values).max(initial=0.0) >= 1e-10 * peak:
                title = f"Function {number}" + (f", {name}" if len(fields) > 1 else "")
                panels.append(Panel(title, values, Scale.SIGNED, shift))
    if not panels:
        raise LotregError("The model has no basis functions: its boundary data decides all.")
    subtitle = f"{len(rows)} of n = {model.basis_size}, {where}"
    picture = Picture("Basis functions", subtitle, sampler.lattice, _wrapped(panels))
    present(sampler.comm, picture, path)


def deformed_grid(
    model: ReducedModel, point: Any, *, time: float | None = None, path: PathLike | None = None
) -> None:
    """Draw a regular grid as the map moves it, coloured by the map's determinant. Collective.

    A map that folds is drawn too; its determinant is negative there.

    Args:
        model: A model that has its problem.
        point: As for ``model.solve``.
        time: For a transient problem; by default the end of the training.
        path: A PNG or JPEG file. Without one, a window opens.
    """
    sampler = sampler_of(problem_of(model, "deformed_grid"))
    row = model.displacement(point, time=time).x.array
    shift, determinant = sampler.displacement(row), sampler.determinant(row)
    least, most = extent(determinant)
    title = f"Determinant, from {least:.3g} to {most:.3g}" + (": it folds" if least <= 0 else "")
    farthest = int(np.argmax(np.abs(shown(shift)))) if len(shift) else None
    panel = Panel(title, determinant, Scale.RATIO, shift, grid=True, focus=farthest)
    picture = Picture("Deformed grid", place(model, point, time), sampler.lattice, [[panel]])
    present(sampler.comm, picture, path)


def solution(
    model: ReducedModel, point: Any, *, time: float | None = None, path: PathLike | None = None
) -> None:
    """Draw the reduced solution beside its error, which takes one full solve. Collective.

    Args:
        model: A model that has its problem.
        point: As for ``model.solve``.
        time: For a transient problem; by default the end of the training.
        path: A PNG or JPEG file. Without one, a window opens.

    Raises:
        FoldError: The map folds at this point.
    """
    problem: Any = problem_of(model, "solution")
    row = problem._row(point)
    reduced = model.reconstruct(solved(model, row, time)).x.array
    full = last(problem.solve(row) if time is None else problem.solve(row, t_end=time)).x.array
    distance, size = problem._mass.norms(np.array([reduced - full, full]))

    sampler = sampler_of(problem)
    errors = sampler.fields(reduced - full)
    rows = [
        [
            Panel(f"Reduced {name}", values),
            Panel(f"Error of {name}", np.abs(shown(errors[name]))[:, None], Scale.ERROR),
        ]
        for name, values in sampler.fields(reduced).items()
    ]
    error = f"relative L² error {distance / size:.1e}" if size else f"L² error {distance:.1e}"
    subtitle = f"{place(model, row, time)}  ·  {sizes(model)}  ·  {error}"
    present(sampler.comm, Picture("Reduced solution", subtitle, sampler.lattice, rows), path)


def _counted(count: Any) -> int:
    if not isinstance(count, Integral) or count < 1:
        raise LotregError(f"count must be a whole number from 1 on, not {count!r}.")
    return int(count)


def _wrapped(panels: list[Panel]) -> list[list[Panel]]:
    """The fewest rows, filled as evenly as they can be."""
    rows = -(-len(panels) // _COLUMNS)
    columns = -(-len(panels) // rows)
    return [panels[start : start + columns] for start in range(0, len(panels), columns)]
