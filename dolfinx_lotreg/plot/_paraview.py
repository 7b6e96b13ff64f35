"""A series of reduced solutions in VTK's XML format, which needs neither ADIOS2 nor OpenGL."""

from pathlib import Path

import basix.ufl
from dolfinx import fem, io

from dolfinx_lotreg.fem.spaces import geometry_element
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.online.solution import Solution
from dolfinx_lotreg.plot._output import on_root, writing
from dolfinx_lotreg.plot._sampling import field_names
from dolfinx_lotreg.problems.problem import Problem


def write_series(
    file: Path, model: ReducedModel, problem: Problem, solutions: list[Solution], times: list[float]
) -> None:
    """Write each field and the displacement, all in the highest degree among them. Collective."""
    space, mesh = problem._space, problem._space.mesh
    degree = max(geometry_element(mesh).degree, *(each.element.degree for each in space.components))

    def like(source: fem.Function, name: str) -> fem.Function:
        variant, shape = basix.LagrangeVariant.equispaced, source.ufl_shape or None
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, variant, shape=shape)
        return fem.Function(fem.functionspace(mesh, element), name=name)

    def claim() -> None:
        with writing(file):  # DOLFINx says nothing when it cannot write
            file.write_bytes(b"")

    on_root(mesh.comm, claim)
    names = [*field_names(problem._u.name, space.fields), "displacement"]
    targets: list[fem.Function] = []
    with io.VTKFile(mesh.comm, file, "w") as series:
        for solution, time in zip(solutions, times, strict=True):
            when = solution.time if problem._stepping else None
            sources = _fields(model.reconstruct(solution))
            sources.append(model.displacement(solution.point, time=when))
            targets = targets or list(map(like, sources, names))
            for target, source in zip(targets, sources, strict=True):
                target.interpolate(source)
            series.write_function(targets, time)


def _fields(function: fem.Function) -> list[fem.Function]:
    if not function.ufl_element().is_mixed:
        return [function]
    return [field for part in function.split() for field in _fields(part.collapse())]
