"""The pull-back of UFL forms through the map x = y + d(y).

With F = I + ∇d and J = det F, the rules are

    x → y + d,      ∇ₓ(·) → ∇(·) F⁻¹,      dx → J dy,
    n → J F⁻ᵀ n / |J F⁻ᵀ n|,               ds → |J F⁻ᵀ n| ds,
    ∂u/∂t → ∂u/∂t − ∇ₓu · ∂d/∂t.

Coefficients and test functions keep their symbols and now stand for their compositions with the
map. J keeps its sign, so a folded map is never hidden.
"""

from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import FacetNormal, Grad, SpatialCoordinate, Variable
from ufl.corealg.traversal import unique_post_traversal


def lowered(expression: Any) -> Any:
    """An expression or form in index notation, where only terminals are differentiated."""
    return remove_complex_nodes(apply_derivatives(apply_algebra_lowering(expression)))


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The lowered form, with the degree that UFL estimates written into each integral.

    The map would otherwise inflate the estimate, although it does not change the cells' smoothness.
    """
    integrals = []
    for integral in lowered(form).integrals():
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            mesh = integral.ufl_domain()
            extra = (mesh.ufl_coordinate_element().degree - 1) * mesh.topological_dimension
            metadata["quadrature_degree"] = (
                estimate_total_polynomial_degree(integral.integrand()) + extra
            )
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


class PullBack:
    """Maps forms and expressions to the reference domain.

    Args:
        displacement: d, a vector `Function`.
        rate: For transient problems: the symbol of ∂u/∂t, that of u, and a `Function` for ∂d/∂t.
    """

    def __init__(self, displacement: Any, rate: tuple[Any, Any, Any] | None = None) -> None:
        mesh = displacement.ufl_function_space().ufl_domain()
        jacobian = ufl.Identity(displacement.ufl_shape[0]) + ufl.grad(displacement)
        self._inverse, self._determinant = ufl.inv(jacobian), ufl.det(jacobian)
        conormal = ufl.dot(FacetNormal(mesh), self._inverse)
        self._stretch = ufl.sqrt(ufl.dot(conormal, conormal))
        self._mapped = {
            SpatialCoordinate(mesh): SpatialCoordinate(mesh) + displacement,
            FacetNormal(mesh): conormal / self._stretch,
        }
        if rate:
            u_t, u, velocity = rate
            self._mapped[u_t] = u_t - ufl.dot(self._gradient(u), velocity)

    def _gradient(self, mapped: Any) -> Any:
        return ufl.dot(ufl.grad(mapped), self._inverse)

    def expression(self, expression: Any) -> Any:
        """The composition of an expression with the map."""
        expression = lowered(ufl.as_ufl(expression))
        done: dict[Any, Any] = {}
        for node in unique_post_traversal(expression):
            operands = [done[operand] for operand in node.ufl_operands]
            if node._ufl_is_terminal_:
                done[node] = self._mapped.get(node, node)
            elif isinstance(node, Grad):
                done[node] = self._gradient(operands[0])
            elif isinstance(node, Variable):
                done[node] = operands[0]
            else:
                done[node] = node._ufl_expr_reconstruct_(*operands)
        return done[expression]

    def form(self, form: ufl.Form) -> ufl.Form:
        """The form on the reference mesh that equals `form` on the moved mesh."""
        integrals = []
        for integral in with_fixed_quadrature(form).integrals():
            weight = self._determinant
            if integral.integral_type() == "exterior_facet":
                weight = weight * self._stretch
            integrand = self.expression(integral.integrand()) * weight
            integrals.append(integral.reconstruct(integrand=integrand))
        return ufl.Form(integrals)
