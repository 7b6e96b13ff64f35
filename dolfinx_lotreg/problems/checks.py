"""What can be mapped. Everything else is refused here by name, before any long computation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.expressions.graph import Graph
from dolfinx_lotreg.fem.spaces import Space

if TYPE_CHECKING:
    from dolfinx_lotreg.forms.integrands import Integrand

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_MEASURES = {"interior_facet": "interior facets (dS)", "vertex": "vertices (dP)"}


def check_installation() -> None:
    """Refuse a DOLFINx that is too old, complex or without PETSc."""
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise LotregError(f"DOLFINx {dolfinx.__version__} is too old; install 0.11 or newer.")
    if np.dtype(dolfinx.default_scalar_type) != np.float64:
        raise LotregError(
            f"PETSc was built with {np.dtype(dolfinx.default_scalar_type)} scalars; complex and "
            "single-precision builds are not supported. Use a real, double-precision build."
        )
    if not dolfinx.has_petsc4py:
        raise LotregError("This DOLFINx has no PETSc; install one that was built with petsc4py.")


def check_unknown(u: Any) -> None:
    """Refuse meshes and elements that the pull-back does not cover."""
    if not isinstance(u, fem.Function):
        hint = "Systems need a mixed element."
        if not isinstance(u, list | tuple):
            hint = "Write Problem(F, u, ...) or Problem(a == L, u, ...) with u = fem.Function(V)."
        raise LotregError(f"u must be one fem.Function, not {type(u).__name__}. {hint}")
    mesh = u.function_space.mesh
    if u.x.array.dtype != np.float64 or mesh.geometry.x.dtype != np.float64:
        raise LotregError("u and its mesh must be float64; complex and float32 are not supported.")
    if len(u.function_space.component()):
        raise LotregError("u is a part of another Function; pass the whole one, or collapse it.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise LotregError(
            f"The mesh is a manifold: {mesh.topology.dim}D cells in {mesh.geometry.dim}D space. "
            f"That cannot be mapped. If it is flat, create it with gdim={mesh.topology.dim}."
        )
    if mesh.topology.cell_name() not in _CELLS:
        raise LotregError(f"{mesh.topology.cell_name()} cells are not supported; use {_CELLS}.")
    _check_element(u.ufl_element())


def _check_element(element: Any) -> None:
    if element.is_mixed:
        for part in element.sub_elements:
            _check_element(part)
        return
    space = element.sobolev_space.name
    if space in ("HDiv", "HCurl"):
        kind = f"H({space[1:].lower()}) element {element.family_name}"
    elif element.is_symmetric:
        kind = "symmetric tensor element"
    elif element.is_quadrature or element.is_real:
        kind = "quadrature or real element"
    elif element.discontinuous:
        kind = "discontinuous element"
    elif element.element_family != basix.ElementFamily.P or element.is_custom_element:
        kind = f"{element.family_name} element"
    elif not element.basix_element.interpolation_is_identity:
        kind = f"Lagrange variant {element.lagrange_variant.name}"
    else:
        return
    raise LotregError(f"The {kind} of u cannot be mapped; use continuous Lagrange elements.")


def check_form(form: Any, name: str, rank: int, space: fem.FunctionSpace) -> None:
    """Refuse a form of the wrong rank, on another mesh, or with integrals that cannot be mapped."""
    if isinstance(form, fem.Form):
        raise LotregError(f"{name} is compiled; pass the UFL form itself, without fem.form.")
    if not isinstance(form, ufl.Form) or form.empty():
        raise LotregError(
            f"{name} must be a UFL form, an integrand times dx or ds, not {type(form).__name__}."
        )
    arguments = form.arguments()
    if len(arguments) != rank:
        wanted = (
            "a residual in u with one test function, or a == L" if rank else "a functional of u"
        )
        raise LotregError(f"{name} has {len(arguments)} test or trial functions; give {wanted}.")
    if rank and arguments[0].ufl_function_space() != space:
        raise LotregError(f"The test function of {name} must come from the space of u.")
    if set(ufl.domain.extract_domains(form)) != {space.mesh.ufl_domain()}:
        raise LotregError(f"{name} involves another mesh than that of u, which is not supported.")
    for integral in form.integrals():
        kind = integral.integral_type()
        if kind not in ("cell", "exterior_facet"):
            raise LotregError(
                f"{name} has an integral over {_MEASURES.get(kind, kind)}, which cannot be "
                "mapped; only dx and ds can."
            )
        rule = integral.metadata().get("quadrature_rule", "default")
        if rule not in ("default", "GLL", "Gauss-Jacobi", "Xiao-Gimbutas", "vertex"):
            raise LotregError(f"The quadrature rule '{rule}' of {name} is not supported.")
        if integral.subdomain_id() != "everywhere" and subdomain_data(form, kind) is None:
            raise LotregError(
                f"{name} integrates over the tag {integral.subdomain_id()}, but its measure has "
                "no subdomain_data."
            )


def subdomain_data(form: ufl.Form, kind: str) -> Any:
    """The tags that a form's integrals of one kind refer to, or None."""
    found = (each.subdomain_data() for each in form.integrals() if each.integral_type() == kind)
    return next((data for data in found if data is not None), None)


def residual_form(F: Any, u: fem.Function) -> ufl.Form:
    """F, or the residual of ``a == L``, checked."""
    if isinstance(F, ufl.equation.Equation):
        F = F.lhs if not isinstance(F.rhs, ufl.Form) else F.lhs - F.rhs
    if isinstance(F, ufl.Form) and len(F.arguments()) == 2:
        if F.arguments()[1].ufl_function_space() != u.function_space:
            raise LotregError("The trial function of F must come from the space of u.")
        F = ufl.replace(F, {F.arguments()[1]: u})
    check_form(F, "F", 1, u.function_space)
    return F


def output_forms(outputs: Any, u: fem.Function, u_t: Any) -> dict[str, ufl.Form]:
    """The outputs, checked."""
    outputs = _named({} if outputs is None else outputs, "outputs", "a form")
    for name, form in outputs.items():
        check_form(form, f"The output '{name}'", 0, u.function_space)
        if any(each is u_t for each in form.coefficients()):
            raise LotregError(f"The output '{name}' contains u_t, which outputs cannot.")
    return outputs


def parameter_constants(parameters: Any, time: Any) -> dict[str, fem.Constant]:
    """The parameters, checked."""
    parameters = _named(parameters, "parameters", "a fem.Constant")
    seen = {id(time): "the time"}
    for name, constant in parameters.items():
        if not isinstance(constant, fem.Constant):
            kind = "ufl.Constant" if isinstance(constant, ufl.Constant) else type(constant).__name__
            raise LotregError(f"Parameter '{name}' is a {kind}; it must be a fem.Constant.")
        if id(constant) in seen:
            raise LotregError(f"Parameter '{name}' is the same Constant as {seen[id(constant)]}.")
        seen[id(constant)] = f"'{name}'"
    return parameters


def _named(given: Any, argument: str, what: str) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise LotregError(f"{argument} must be a mapping from a name to {what}.")
    return dict(given)


def check_diagonal(graph: Graph, equations: list["Integrand"], space: Space) -> None:
    """Refuse saddle points: a Galerkin basis need not satisfy their inf-sup condition."""
    pairs = set()
    for equation in equations:
        for (test, *trial), field, _ in equation.products:
            pairs |= {
                (space.components[test.component].field, space.components[jet.component].field)
                for jet in (*trial, *graph.jets([equation.fields[field]]))
                if jet.quantity.startswith("solution")
            }
    if not pairs:
        raise LotregError("F does not depend on u. Write it in u, or give a == L.")
    for field in range(space.fields):
        if (field, field) not in pairs:
            raise LotregError(
                f"F is a saddle point problem: the equation of field {field} does not contain that "
                "field. Reduced bases are not stable for these; use a penalised or stabilised form."
            )
