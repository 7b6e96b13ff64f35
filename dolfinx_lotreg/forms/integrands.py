"""A problem's pulled-back forms, as coefficient fields in front of test and trial functions."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes as c
from ufl.core.expr import Expr

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.expressions.calculus import NONLINEAR, derivative, split
from dolfinx_lotreg.expressions.graph import UNKNOWNS, Graph, Jet
from dolfinx_lotreg.fem.discretisation import Discretisation
from dolfinx_lotreg.fem.evaluation import is_simplex
from dolfinx_lotreg.fem.quadrature import Region, Rule
from dolfinx_lotreg.fem.spaces import geometry_element, scalars_of
from dolfinx_lotreg.forms.coefficients import Coefficients
from dolfinx_lotreg.forms.pullback import PullBack
from dolfinx_lotreg.forms.symbols import lowered, measure_of
from dolfinx_lotreg.forms.translation import Translator, flat_index
from dolfinx_lotreg.forms.weak_form import Extreme, Probe, WeakForm
from dolfinx_lotreg.online.program import Op
from dolfinx_lotreg.online.records import Role, Shape


class Product(NamedTuple):
    """``scale * field * jets``, where the jets (none, one or two) become basis functions."""

    jets: tuple[Jet, ...]
    field: int
    scale: float


@dataclass(frozen=True)
class Integrand:
    """The products of one kind under one integral, such as all of ∇v · K ∇u.

    The solution and the states are of one kind, so they share the fields.

    Attributes:
        role: What it contributes to.
        index: Which output.
        region: Where it is integrated.
        rule: By which quadrature.
        fields: The distinct coefficient fields, as expressions of the graph.
        products: What they multiply.
        nonlinear: Whether the fields depend on the solution or the states.
    """

    role: Role
    index: int
    region: Region
    rule: Rule
    fields: tuple[int, ...]
    products: tuple[Product, ...]
    nonlinear: bool

    @property
    def shape(self) -> Shape:
        """What integrating it against a basis gives, for each solution or state that it holds."""
        if (count := len(self.products[0].jets)) < 2:
            return Shape(count)
        pairs = {
            (a[1:3], b[1:3], a.quantity, a.which, b.quantity, b.which, field, f"{scale:.13e}")
            for (a, b), field, scale in self.products
        }
        swapped = {(b, a, *rest) for a, b, *rest in pairs}
        return Shape.SYMMETRIC if pairs == swapped else Shape.MATRIX


class MappedForm:
    """Pulls one solve of a problem back, and splits it into `Integrand`s.

    The states are in the frame of the solution. With a shape, the geometry comes from the jets of
    the shape, which hold the map too, while coefficients are read where the map alone leads.

    Args:
        discretisation: The spaces.
        form: The weak form.
        moving: Whether there is a map; if not, its terms drop out.
        numbers: Whether to build the present values of constants and uniform functions in.
            Without them, the structure holds for any values.
        levels: A number for each component of the solution, and then of each state. Their jets
            then stand for the rise above it.

    Attributes:
        graph: Holds all expressions below.
        coefficients: The fixed data that they read.
        integrands: Those of F, and of the outputs that are integrals.
        boundary: The data of each Dirichlet piece.
        initial: The value at t = 0, by state and component.
        updates: For each state in turn, the factors of the solution and of all states.
        shape: By axis, the displacement from a reference point through the map and the shape.
        extremes: The index of such an output, whether it is the greatest, and its expression.
        probes: The index of such an output, its position, and its expression. That holds only
            inputs, and the solution and states with their gradients in physical space.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        form: WeakForm,
        *,
        moving: bool,
        numbers: bool,
        levels: Array | None = None,
    ) -> None:
        self._space, self._form, self._levels = discretisation.space, form, levels
        self._moving, self._numbers = moving, numbers
        mesh, step = discretisation.mesh, form.step
        self.graph = Graph()
        self.coefficients = Coefficients(mesh, [form.unknown, *step.states])
        self._translate = Translator(self.graph, self._terminal)
        self._affine = is_simplex(mesh.basix_cell()) and geometry_element(mesh).degree == 1
        self._constants: dict[tuple, int] = {}

        x, maps = ufl.SpatialCoordinate(mesh), discretisation.maps.dolfinx
        displacement = total = ufl.Coefficient(maps)
        self._quantities = {displacement: ("map", 0), form.unknown: ("solution", 0)}
        self._quantities |= {state: ("state", i) for i, state in enumerate(step.states)}
        unshaped = None
        if form.shape is not None:
            total = ufl.Coefficient(discretisation.shapes.dolfinx)
            self._quantities[total], unshaped = ("shape", 0), x - total + displacement
        self._pull_back = PullBack(total)

        def carry[T: (ufl.Form, Expr)](source: T) -> T:
            return self.coefficients.carry(source, unshaped)

        # All data is carried first, as translating may look at its values.
        outputs = [
            carry(each if isinstance(each, ufl.Form) else each.expression)
            for each in form.outputs.values()
        ]
        residual = None if form.residual is None else carry(form.residual)
        data = [carry(form.dirichlet.expression(piece)) for piece in form.dirichlet.pieces]
        initial = [carry(each) for each in step.initial]
        shape = None if form.shape is None else self.coefficients.carry(form.shape)

        self.integrands = [] if residual is None else self._split(Role.RESIDUAL, 0, residual)
        self.boundary = [self._root(each) for each in data]
        self.initial = [[self._root(part) for part in scalars_of(each)] for each in initial]
        self.updates = [self._translate(factor) for row in step.updates for factor in row]
        moved = [] if shape is None else scalars_of(PullBack(displacement).expression(shape) - x)
        self.shape = [self._translate(lowered(each)) for each in moved]
        self.extremes: list[tuple[int, bool, int]] = []
        self.probes: list[tuple[int, tuple[float, ...], int]] = []
        for index, (output, carried) in enumerate(zip(form.outputs.values(), outputs, strict=True)):
            if isinstance(output, Extreme):
                self.extremes.append((index, output.greatest, self._root(carried)))
            elif isinstance(output, Probe):
                self.probes.append((index, output.position, self._probe(carried, output.position)))
            else:
                self.integrands += self._split(Role.OUTPUT, index, carried)
        for jet in self.graph.jets(self.boundary):
            if jet.quantity not in ("position", "map", "shape"):
                raise LotregError(f"Dirichlet data cannot depend on the {jet.quantity}.")

    @property
    def roots(self) -> list[int]:
        """All expressions that the online model evaluates."""
        return [
            *self.boundary,
            *self.updates,
            *self.shape,
            *(root for state in self.initial for root in state),
            *(root for *_, root in (*self.extremes, *self.probes)),
            *(field for each in self.integrands for field in each.fields),
        ]

    def has_moving_jumps(self, held: int) -> bool:
        """Whether the parameters can flip a `conditional` at a point of the reference domain.

        The map keeps the jumps of `held` conditionals in place.
        """
        graph, switches = self.graph, self._translate.switches
        if graph.inputs(switches) - {self._form.parameters.size}:  # the time is no parameter
            return True
        reads = [{jet.quantity for jet in graph.jets([each])} for each in switches]
        return (
            (self._moving and self._reads_data(switches))
            or any(each & {"shape", *UNKNOWNS} for each in reads)
            or sum("map" in each for each in reads) > held
        )

    def slopes(self) -> dict[tuple[Jet, Jet], int]:
        """The factor of each pair of a test function and an unknown in the derivative of F."""
        graph = self.graph
        slopes: dict[tuple[Jet, Jet], int] = defaultdict(lambda: graph.zero)
        for each in (each for each in self.integrands if each.role == Role.RESIDUAL):
            for (test, *trial), field, scale in each.products:
                term = graph.scale(each.fields[field], scale)
                term = graph.multiply(term, graph.jet(trial[0])) if trial else term
                for jet in (jet for jet in graph.jets([term]) if jet.quantity in UNKNOWNS):
                    slopes[test, jet] = graph.add(slopes[test, jet], derivative(graph, term, jet))
        return dict(slopes)

    @property
    def is_linear(self) -> bool:
        """Whether F is affine in the solution, for any states."""
        return not any(
            NONLINEAR in monomial
            for each in self.integrands
            if each.role == Role.RESIDUAL
            for field in each.fields
            for monomial in split(self.graph, field, 1, ("solution",))
        )

    def constant_value(self, index: int) -> float:
        """The present value of what stands, without `numbers`, as a coefficient below zero."""
        node, flat = list(self._constants)[-1 - index]
        return float(np.ravel(node.value)[flat])

    def _reads_data(self, roots: Iterable[int]) -> bool:
        return any(self.graph.node(each)[0] == Op.COEFFICIENT for each in self.graph.needed(roots))

    def _root(self, expression: Expr) -> int:
        return self._translate(lowered(self._pull_back.expression(expression)))

    def _probe(self, expression: Expr, position: tuple[float, ...]) -> int:
        def terminal(node: Expr, component: tuple[int, ...], axes: tuple[int, ...]) -> int:
            if isinstance(node, c.SpatialCoordinate):
                return self.graph.constant(position[component[0]])
            if self._numbers and node in self.coefficients.offsets:
                index = self.coefficients.offsets[node] + flat_index(node, component)
                return self.graph.constant(self.coefficients.evaluate(np.array(position))[index])
            return self._terminal(node, component, axes)

        return Translator(self.graph, terminal)(expression)

    def _terminal(self, node: Expr, component: tuple[int, ...], axes: tuple[int, ...]) -> int:
        graph, offsets, flat = self.graph, self._form.offsets, flat_index(node, component)
        if isinstance(node, c.Argument):
            return self._jet(Jet("test", flat, axes))
        if isinstance(node, c.Coefficient) and node in self._quantities:
            quantity, which = self._quantities[node]
            return self._jet(Jet(quantity, flat, axes, which))
        if isinstance(node, c.Coefficient):
            index = self.coefficients.offsets[node] + flat
            value = self.coefficients.uniform_value(index) if self._numbers else None
            return graph.coefficient(index) if value is None else graph.constant(value)
        if isinstance(node, c.Constant):
            if node in offsets:
                return graph.input(offsets[node] + flat)
            if self._numbers:
                return graph.constant(np.ravel(node.value)[flat])
            return graph.coefficient(
                -1 - self._constants.setdefault((node, flat), len(self._constants))
            )
        if isinstance(node, c.SpatialCoordinate | c.FacetNormal) and not axes:
            return graph.jet(Jet("normal" if isinstance(node, c.FacetNormal) else "position", flat))
        what = f"The gradient of {type(node).__name__}" if axes else type(node).__name__
        raise LotregError(f"{what} cannot be mapped; write the form without it.")

    def _jet(self, jet: Jet) -> int:
        is_motion = jet.quantity in ("map", "shape")
        degree = 1 if is_motion else self._space.components[jet.component].element.degree
        if (jet.quantity == "map" and not self._moving) or (
            self._affine and len(jet.axes) > degree
        ):
            return self.graph.zero
        if len(jet.axes) > 2:
            raise LotregError("Third derivatives cannot be mapped; split the equation in two.")
        if self._levels is not None and jet.quantity in UNKNOWNS and not jet.axes:
            level = self._levels[(jet.quantity == "state") + jet.which, jet.component]
            return self.graph.add(self.graph.jet(jet), self.graph.constant(level))
        return self.graph.jet(jet)

    def _split(self, role: Role, index: int, form: ufl.Form) -> list[Integrand]:
        graph, is_output = self.graph, role == Role.OUTPUT
        sums: dict[tuple[Region, Rule], int] = defaultdict(lambda: graph.zero)
        for integral in form.integrals():
            root = self._translate(lowered(self._pull_back.integrand(integral)))
            sums[measure_of(integral)] = graph.add(sums[measure_of(integral)], root)

        groups: dict[tuple, list[tuple[tuple[Jet, ...], int]]] = defaultdict(list)
        for measure, root in sums.items():
            for monomial, factor in split(graph, root, 2 if is_output else 1).items():
                jets = tuple(jet for jet in monomial if jet != NONLINEAR)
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
            if rule.name in ("vertex", "GLL") and self._reads_data(fields):  # which may jump there
                rule = rule._replace(inward=True)
            integrands.append(Integrand(role, index, region, rule, fields, products, nonlinear))
        return integrands

    def _kind(self, jet: Jet) -> tuple[bool, int, int]:
        """Jets of one kind have the same units, so their factors can be interpolated together."""
        return jet.quantity == "test", self._space.components[jet.component].field, len(jet.axes)
