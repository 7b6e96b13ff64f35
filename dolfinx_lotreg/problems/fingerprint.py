"""A few numbers that tell meshes, spaces and data apart, alike on any number of ranks."""

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfinx_lotreg._mpi import scramble, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.spaces import Space, bounding_box, cell_keys, owned_cells
from dolfinx_lotreg.online.records import FormsRecord, SpaceRecord

if TYPE_CHECKING:
    from dolfinx_lotreg.problems.problem import Problem


def _digest(mesh: Any, by_cell: Array) -> list[float]:
    """A pseudo-random projection of values on the owned cells, and the scale of its terms."""
    width = int(np.prod(by_cell.shape[1:]))
    values = by_cell.reshape(len(by_cell), width).astype(np.float64)
    weighted = (values @ (scramble(np.arange(width)) + 0.5)) * (scramble(cell_keys(mesh)) - 0.5)
    projection, squares = total(mesh.comm, np.array([weighted.sum(), weighted @ weighted]))
    return [float(projection), float(np.sqrt(squares))]


def same(first: Array, second: Array) -> bool:
    """Whether two lists of digests agree up to round-off."""
    if first.shape != second.shape:
        return False
    return not (np.abs(first - second) > 1e-9 * np.abs(first[:, 1:])).any()


def _function_digest(function: fem.Function) -> list[float]:
    space = function.function_space
    dofs, block = space.dofmap.list[owned_cells(space.mesh)], space.dofmap.bs
    values = function.x.array[dofs[..., None] * block + np.arange(block)]
    if space.element.needs_dof_transformations:  # their signs depend on the partition
        values = np.square(values).sum(axis=1)
    return _digest(space.mesh, values)


def _mesh_digests(mesh: Any) -> list[list[float]]:
    lower, upper = bounding_box(mesh)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][owned_cells(mesh)], : len(lower)]
    scale = float(np.abs([lower, upper]).max())
    return [_digest(mesh, nodes - lower), *([float(corner), scale] for corner in lower)]


def describe_element(element: Any) -> str:
    """Such as ``(P2[2], P1)``."""
    if element.is_mixed:
        return f"({', '.join(map(describe_element, element.sub_elements))})"
    shape = list(element.reference_value_shape) or ""
    variant = element.lagrange_variant.name if element.degree > 2 else "gll_warped"
    return f"P{element.degree}{shape}" + ("" if variant == "gll_warped" else f" {variant}")


def space_record(space: Space) -> SpaceRecord:
    """What identifies a space and its mesh."""
    mesh = space.mesh
    return SpaceRecord(
        cell=mesh.topology.cell_name(),
        cells=int(mesh.topology.index_map(mesh.topology.dim).size_global),
        element=describe_element(space.dolfinx.ufl_element()),
        digests=np.array(_mesh_digests(mesh)),
    )


def fixed_data(problem: "Problem") -> Array:
    """Digests of all that a solution depends on besides the forms and the point."""
    space, dirichlet = problem._space, problem._dirichlet
    digests = _mesh_digests(space.mesh)
    sources = [problem._residual, problem._initial]
    for piece in dirichlet.pieces:
        sources.append(dirichlet.symbol(piece))
        digests.append(_function_digest(space.function(piece.fixed)))
        if sources[-1] is None:
            digests.append(
                _function_digest(space.function(dirichlet.fixed_values(piece.condition)))
            )
    for source in (each for each in sources if each is not None):
        for constant in sorted(extract_type(source, ufl.Constant), key=lambda c: c.count()):
            if constant not in problem._offsets:
                digests += [[float(value), float(value)] for value in np.ravel(constant.value)]
        for function in ufl.algorithms.extract_coefficients(source):
            if function is not problem._u and function is not problem._u_t:
                digests.append(_function_digest(function))
    return np.array(digests)


def forms_record(problem: "Problem", row: Array) -> FormsRecord:
    """What identifies a problem's forms, taken at a point where they are defined."""
    probe = np.append(row, problem._stepping.dt if problem._stepping else 0.0)
    return FormsRecord(probe, _form_digests(problem, probe))


def has_forms(problem: "Problem", record: FormsRecord) -> bool:
    """Whether a problem with the same parameters and space has the recorded forms."""
    return same(record.digests, _form_digests(problem, record.probe))


def _form_digests(problem: "Problem", inputs: Array) -> Array:
    """Digests of the residual, initial value and boundary data at some inputs and a made-up u.

    UFL's signature would do the same, but it changes with the version of UFL and misses the tags.
    """
    space = problem._space
    lower, upper = bounding_box(space.mesh)
    where = (space.coordinates[:, : len(lower)] - lower) / (upper - lower)
    wave = np.sin(where @ np.array([1.3, 0.7, 0.4])[: len(lower)] + space.component_of)
    probe = space.function(0.6 + 0.3 * wave)
    states = {each: probe for each in (problem._u, problem._u_t) if each is not None}
    forms = [ufl.replace(problem._residual, states)]
    if problem._initial is not None:
        forms.append(ufl.inner(probe - problem._initial, problem._test) * ufl.dx)
    vectors = [probe.x.array.copy()]  # not zeros, so that a condition of zero shows
    with problem._at(inputs):
        problem._dirichlet.impose(vectors[0])
        vectors += [space.assemble(fem.form(form)) for form in forms]
    return np.array([_function_digest(space.function(np.nan_to_num(each))) for each in vectors])
