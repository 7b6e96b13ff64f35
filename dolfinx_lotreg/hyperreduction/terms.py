"""Step 8: turn each integral of the mapped forms into an online term."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.expressions.graph import Jet
from dolfinx_lotreg.fem.quadrature import Points, PointSet
from dolfinx_lotreg.forms.integrands import Integrand
from dolfinx_lotreg.hyperreduction.fields import Expansion, Fields, chunks
from dolfinx_lotreg.hyperreduction.interpolant import Interpolant
from dolfinx_lotreg.online.records import Role, Shape, Term
from dolfinx_lotreg.online.state import Layout
from dolfinx_lotreg.options import HyperReductionOptions

_NUMBERS_AT_ONCE = 2**19  # in a table of products of basis functions


@dataclass(frozen=True)
class Reduced:
    """One hyper-reduced integral or Dirichlet piece.

    Attributes:
        name: For the summary.
        terms: For the model and for its companion; none if the fields vanish.
        size: The number of modes in the model.
        error: What they leave of the fields, as a relative root mean square.
        spectrum: The eigenvalues of the fields.
    """

    name: str
    terms: tuple[Term, ...]
    size: int
    error: float
    spectrum: Array


def describe(integrand: Integrand, output_names: list[str]) -> str:
    """Such as ``F: ∇v ∇u dx(2)``."""
    letters = {"test": "v", "solution": "u", "solution_rate": "u_t"}
    factors = ["∇" * len(jet.axes) + letters[jet.quantity] for jet in integrand.products[0].jets]
    region = integrand.region
    measure = ("ds" if region.facets else "dx") + ("" if region.tag is None else f"({region.tag})")
    owners = {Role.RESIDUAL: "F", Role.INITIAL: "initial"}
    owner = owners.get(integrand.role) or output_names[integrand.index]
    return " ".join([f"{owner}:", *["f(u)"] * integrand.nonlinear, *factors, measure])


def hyper_reduce(
    name: str,
    integrand: Integrand,
    expansion: Expansion,
    smaller: Layout,
    states: Array,
    solutions: Array,
    tolerances: tuple[float, float],
    options: HyperReductionOptions,
) -> Reduced:
    """Interpolate an integrand's fields, and integrate their modes against the basis.

    Args:
        name: For messages.
        integrand: The integrand.
        expansion: With the companion's basis.
        smaller: The layout of the model itself, whose basis is the first part of that.
        states: The training states.
        solutions: The weights of the functions in the snapshots.
        tolerances: For the model and its companion.
        options: The user's.
    """
    whole = PointSet.quadrature(expansion.problem._space.mesh, integrand.region, integrand.rule)
    if whole.mesh.comm.allreduce(whole.size) == 0:
        return Reduced(name, (), 0, 0.0, np.zeros(0))
    greedy = options.method == "eim"
    emphasis = evenly if greedy else _emphasis(integrand, expansion, whole, solutions)
    fields = Fields(expansion, integrand.fields)
    interpolant = Interpolant(
        name, fields, whole, states, emphasis, tolerances, options.max_terms, greedy
    )
    size, skeleton = interpolant.sizes[0], interpolant.skeleton
    if size == 0:
        return Reduced(name, (), 0, 0.0, np.zeros(0))
    tensor = interpolant.check(_integrate(integrand, expansion, whole, interpolant))
    terms = []
    for layout, count in zip((smaller, expansion.layout), interpolant.sizes, strict=True):
        part = tensor[
            :count, _entries(integrand.shape, layout.functions, expansion.layout.functions)
        ]
        slopes = integrand.nonlinear and integrand.role != Role.OUTPUT
        terms.append(
            replace(
                interpolant.term(count, layout, np.ascontiguousarray(part), slopes),
                role=int(integrand.role),
                index=integrand.index,
                shape=int(integrand.shape),
                on_rate=integrand.on_rate,
            )
        )
    return Reduced(name, tuple(terms), size, skeleton.error(size), skeleton.eigenvalues)


def evenly(points: Points) -> Array:
    """The emphasis that treats all points alike."""
    return np.ones(len(points.indices))


def _emphasis(
    integrand: Integrand, expansion: Expansion, whole: PointSet, solutions: Array
) -> Callable[[Points], Array]:
    """An error in a field matters where the functions that it multiplies are large."""
    slots = [
        sorted(set(jets)) for jets in zip(*(each.jets for each in integrand.products), strict=True)
    ]
    shares = (
        np.mean(solutions**2, axis=0) ** 0.25
    )  # between all functions alike and by their energy

    def size(points: Points) -> Array:
        result = np.ones(len(points.indices))
        for jets in slots:
            result *= sum(expansion.table(points, jet) ** 2 @ shares for jet in jets)
        return result ** (1 / max(len(slots), 1))

    some = Points(whole, whole.thinned(2048))
    mean, volume = total(whole.mesh.comm, np.array([some.weights @ size(some), some.weights.sum()]))
    return lambda points: size(points) / (mean / volume or 1.0) + 0.01


def _entries(shape: Shape, functions: int, available: int) -> Array:
    """Where the entries for the first functions lie in a result for all of them."""
    if shape == Shape.MATRIX:
        return (np.arange(functions)[:, None] * available + np.arange(functions)).ravel()
    return np.arange(shape.length(functions))


def _integrate(
    integrand: Integrand, expansion: Expansion, whole: PointSet, interpolant: Interpolant
) -> Array:
    """For each mode, the integral with the basis functions in the place of the jets."""
    count = expansion.layout.functions
    tensor = np.zeros((interpolant.sizes[1], integrand.shape.length(count)))
    by_field = defaultdict(list)
    for product in integrand.products:
        by_field[product.field].append(product)
    jets = {jet for product in integrand.products for jet in product.jets}
    step = max(64, _NUMBERS_AT_ONCE // tensor.shape[1])
    for points in chunks(whole):
        modes = interpolant.modes(points)
        tables: dict[Jet, Array] = {jet: expansion.table(points, jet) for jet in jets}
        for field, products in by_field.items():
            for start in range(0, len(points.indices), step):
                part = slice(start, start + step)
                weights = points.weights[part]
                factors = np.zeros((len(weights), tensor.shape[1]))
                for product in products:
                    ones = np.ones((len(weights), 1))
                    left, right, *_ = (*(tables[jet][part] for jet in product.jets), ones, ones)
                    symmetric = integrand.shape == Shape.SYMMETRIC
                    _add_products(product.scale * weights, left, right, symmetric, factors)
                tensor += modes[:, field, part] @ factors
    return total(whole.mesh.comm, tensor)


@leaf
def _add_products(weights: Array, left: Array, right: Array, symmetric: bool, out: Array) -> None:
    """At each point add the weighted outer product, or its lower triangle, row after row."""
    for p in range(len(weights)):
        at, row = 0, right[p]
        for i in range(left.shape[1]):
            factor, target = weights[p] * left[p, i], out[p, at:]
            count = i + 1 if symmetric else len(row)
            for j in range(count):
                target[j] += factor * row[j]
            at += count
