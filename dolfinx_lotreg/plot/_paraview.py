"""A series of reduced solutions in VTK's XML format, which needs neither ADIOS2 nor OpenGL."""

from pathlib import Path

import basix.ufl
from dolfinx import fem, io

from dolfinx_lotreg.online.solution import Solution, state_of
from dolfinx_lotreg.plot._output import on_root, writing
from dolfinx_lotreg.plot._sampling import field_names
from dolfinx_lotreg.trained.tied import TiedCore


def write_series(file: Path, core: TiedCore, solutions: list[Solution], in_time: bool) -> None:
    """Write each field and the displacement, all in the highest degree among them. Collective."""
    parts, record = core.full.discretisation, core.arrays.record
    mesh, (values, shift) = parts.mesh, (fem.Function(e.dolfinx) for e in (parts.space, parts.maps))
    degree = max(int(each.powers.max()) for each in (record.geometry, *record.fields))
    family = "DG" if any(each.element.discontinuous for each in parts.space.components) else "P"

    def like(source: fem.Function, name: str) -> fem.Function:
        variant, shape = basix.LagrangeVariant.equispaced, source.ufl_shape or None
        element = basix.ufl.element(family, mesh.basix_cell(), degree, variant, shape=shape)
        return fem.Function(fem.functionspace(mesh, element), name=name)

    def claim() -> None:
        with writing(file):  # DOLFINx says nothing when it cannot write
            file.write_bytes(b"")

    on_root(mesh.comm, claim)
    sources = [*_views(values), shift]
    targets = list(map(like, sources, [*field_names(core.arrays), "displacement"]))
    with io.VTKFile(mesh.comm, file, "w") as series:
        for index, solution in enumerate(solutions):
            state = state_of(solution, core.engine)
            values.x.array[:], shift.x.array[:] = core.physical(state), core.expand(state).modes
            for target, source in zip(targets, sources, strict=True):
                target.interpolate(source)
            with core.full.moved(core.engine.parameters.row(solution.point)):
                series.write_function(targets, solution.time if in_time else index)


def _views(function: fem.Function) -> list[fem.Function]:
    if not function.ufl_element().is_mixed:
        return [function]
    return [field for part in function.split() for field in _views(part)]
