"""A problem's pulled-back forms, as coefficient fields in front of test and trial functions."""

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl
from ufl import classes as c

from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.expressions.calculus import NONLINEAR, split
from dolfinx_lotreg.expressions.graph import BLOCKS, Graph, Jet
from dolfinx_lotreg.fem.evaluation import is_simplex
from dolfinx_lotreg.fem.quadrature import Region, Rule
from dolfinx_lotreg.fem.spaces import geometry_element
from dolfinx_lotreg.forms.coefficients import Coefficients
from dolfinx_lotreg.forms.pullback import PullBack, lowered, with_fixed_quadrature
from dolfinx_lotreg.forms.translation import Translator
from dolfinx_lotreg.online.program import Op
from dolfinx_lotreg.online.records import Role, Shape
from dolfinx_lotreg.problems.checks import subdomain_data

if TYPE_CHECKING:
    from dolfinx_lotreg.problems.problem import Problem


class Product(NamedTuple):
    """``scale * field * jets``, where the jets (none, one or two) become basis functions."""

    jets: tuple[Jet, ...]
    field: int
    scale: float


@dataclass(frozen=True)
class Integrand:
    """The products of one kind under one integral, such as all of ∇v · K ∇u.

    Attributes:
        role: What it contributes to.
        index: Which output.
        region: Where it is integrated.
        rule: By which quadrature.
        fields: The distinct coefficient fields, as expressions of the graph.
        products: What they multiply.
        nonlinear: Whether the fields depend on the solution.
    """

    role: Role
    index: int
    region: Region
    rule: Rule
    fields: tuple[int, ...]
    products: tuple[Product, ...]
    nonlinear: bool

    @property
    def on_rate(self) -> bool:
        """Whether the trial function is the solution's rate."""
        return any(jet.quantity == "solution_rate" for jet in self.products[0].jets)

    @property
    def shape(self) -> Shape:
        """What integrating it against a basis gives."""
        if (count := len(self.products[0].jets)) < 2:
            return Shape(count)
        pairs = {(a[1:], b[1:], field, f"{scale:.13e}") for (a, b), field, scale in self.products}
        swapped = {(b, a, *rest) for a, b, *rest in pairs}
        return Shape.SYMMETRIC if pairs == swapped else Shape.MATRIX


class MappedForm:
    """Pulls a problem back, and splits it into `Integrand`s.

    Args:
        problem: The problem.
        moving: Whether there is a map; if not, its terms drop out.
        numbers: Whether to build the present values of constants and uniform functions in.
            Without them, the structure holds for any values.
    """

    def __init__(self, problem: "Problem", *, moving: bool, numbers: bool) -> None:
        self._problem, self._moving, self._numbers = problem, moving, numbers
        space, u, u_t = problem._space, problem._u, problem._u_t
        mesh = space.mesh
        self.graph = Graph()
        self.coefficients = Coefficients(mesh, [u, u_t] if u_t is not None else [u])

        forms = {(Role.RESIDUAL, 0): problem._residual}
        forms |= {(Role.OUTPUT, i): form for i, form in enumerate(problem._outputs.values())}
        if problem._initial is not None:
            forms[Role.INITIAL, 0] = ufl.inner(u - problem._initial, problem._test) * ufl.dx
        #: The forms by role and index, with carriers and fixed quadrature, but not yet mapped.
        self.forms = {
            key: self.coefficients.carry(with_fixed_quadrature(form)) for key, form in forms.items()
        }
        dirichlet = problem._dirichlet
        data = [self.coefficients.carry(dirichlet.expression(piece)) for piece in dirichlet.pieces]

        element = ufl.FunctionSpace(mesh.ufl_domain(), problem._maps.dolfinx.ufl_element())
        displacement, velocity = ufl.Coefficient(element), ufl.Coefficient(element)
        self._quantities = {displacement: "map", velocity: "map_rate", u: "solution"}
        if u_t is not None:
            self._quantities[u_t] = "solution_rate"
        self._pull_back = PullBack(displacement, None if u_t is None else (u_t, u, velocity))
        self._translate = Translator(self.graph, self._terminal)
        self._affine = is_simplex(mesh.basix_cell()) and geometry_element(mesh).degree == 1
        self._unknown_numbers: dict[tuple, int] = {}

        self.integrands = [
            integrand
            for (role, index), form in self.forms.items()
            for integrand in self._split(role, index, form, forms[role, index])
        ]
        #: The graph of the data of each Dirichlet piece.
        self.boundary = [self._translate(lowered(self._pull_back.expression(g))) for g in data]
        for jet in self.graph.jets(self.boundary):
            if jet.quantity not in ("position", "map"):
                raise LotregError(f"Dirichlet data cannot depend on the {jet.quantity}.")

    @property
    def roots(self) -> list[int]:
        """All expressions that the online model evaluates."""
        return [*self.boundary, *(field for each in self.integrands for field in each.fields)]

    @property
    def has_moving_jumps(self) -> bool:
        """Whether the parameters can flip a `conditional` at a point of the reference domain."""
        graph, switches = self.graph, self._translate.switches
        if graph.inputs(switches) - {self._problem._parameters.size}:  # the time is no parameter
            return True
        standing = any(graph.node(each)[0] == Op.COEFFICIENT for each in graph.needed(switches))
        return (standing and self._moving) or any(
            j.quantity in BLOCKS for j in graph.jets(switches)
        )

    def _terminal(self, node: Any, component: tuple[int, ...], axes: tuple[int, ...]) -> int:
        graph, problem = self.graph, self._problem
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if isinstance(node, c.Argument):
            return self._jet(Jet("test", flat, axes))
        if isinstance(node, c.Coefficient) and node in self._quantities:
            return self._jet(Jet(self._quantities[node], flat, axes))
        if isinstance(node, c.Coefficient):
            index = self.coefficients.offsets[node] + flat
            value = self.coefficients.uniform_value(index) if self._numbers else None
            return graph.coefficient(index) if value is None else graph.constant(value)
        if isinstance(node, c.Constant):
            if node in problem._offsets:
                return graph.input(problem._offsets[node] + flat)
            if self._numbers:
                return graph.constant(np.ravel(node.value)[flat])
            unknown = self._unknown_numbers.setdefault((node, flat), len(self._unknown_numbers))
            return graph.coefficient(-1 - unknown)
        if isinstance(node, c.SpatialCoordinate | c.FacetNormal) and not axes:
            return graph.jet(Jet("normal" if isinstance(node, c.FacetNormal) else "position", flat))
        what = f"The gradient of {type(node).__name__}" if axes else type(node).__name__
        raise LotregError(f"{what} cannot be mapped; write the form without it.")

    def _jet(self, jet: Jet) -> int:
        is_map = jet.quantity.startswith("map")
        degree = 1 if is_map else self._problem._space.components[jet.component].element.degree
        if (is_map and not self._moving) or (self._affine and len(jet.axes) > degree):
            return self.graph.zero
        if len(jet.axes) > 2:
            raise LotregError("Third derivatives cannot be mapped; split the equation in two.")
        return self.graph.jet(jet)

    def _split(self, role: Role, index: int, form: ufl.Form, original: ufl.Form) -> list[Integrand]:
        graph, is_output = self.graph, role == Role.OUTPUT
        sums: dict[tuple[Region, Rule], int] = defaultdict(lambda: graph.zero)
        for integral in self._pull_back.form(form).integrals():
            root = self._translate(lowered(integral.integrand()))
            metadata, kind = integral.metadata(), integral.integral_type()
            rule = Rule(metadata.get("quadrature_rule", "default"), metadata["quadrature_degree"])
            for region in _regions(integral, subdomain_data(original, kind)):
                sums[region, rule] = graph.add(sums[region, rule], root)

        groups: dict[tuple, list[tuple[tuple[Jet, ...], int]]] = defaultdict(list)
        for measure, root in sums.items():
            for monomial, factor in split(graph, root, 2 if is_output else 1).items():
                jets = tuple(jet for jet in monomial if jet != NONLINEAR)
                if sum(jet.quantity == "test" for jet in jets) != (not is_output):
                    raise LotregError("Each term of F must be linear in the test function.")
                kinds = [self._kind(jet) for jet in jets]
                key = (measure, NONLINEAR in monomial, *(sorted(kinds) if is_output else kinds))
                if is_output and len(jets) == 2 and jets[0] != jets[1]:  # half on either side
                    groups[key] += [(pair, graph.scale(factor, 0.5)) for pair in (jets, jets[::-1])]
                else:
                    groups[key].append((jets, factor))

        integrands = []
        for ((region, rule), nonlinear, *_), terms in groups.items():
            scales, bare = zip(*(graph.factor(factor) for _, factor in terms), strict=True)
            fields = tuple(sorted(set(bare)))
            products = tuple(
                Product(jets, fields.index(field), scale)
                for (jets, _), field, scale in zip(terms, bare, scales, strict=True)
            )
            integrands.append(Integrand(role, index, region, rule, fields, products, nonlinear))
        return integrands

    def _kind(self, jet: Jet) -> tuple[str, int, int]:
        """Jets of one kind have the same units, so their factors can be interpolated together."""
        return jet.quantity, self._problem._space.components[jet.component].field, len(jet.axes)


def _regions(integral: Any, tags: Any) -> list[Region]:
    facets, ids = integral.integral_type() == "exterior_facet", integral.subdomain_id()
    if isinstance(ids, str):
        return [Region(facets)]
    return [Region(facets, tags, int(tag)) for tag in np.atleast_1d(ids)]
