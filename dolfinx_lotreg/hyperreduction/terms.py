"""Step 8: turn each integral of the mapped forms into online terms."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._mpi import gathered, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.expressions.compiler import block_of
from dolfinx_lotreg.expressions.graph import Jet
from dolfinx_lotreg.fem.quadrature import Points, PointSet, Region, Rule
from dolfinx_lotreg.forms.integrands import Integrand, Product
from dolfinx_lotreg.hyperreduction.fields import Expansion, Fields, Samples, View, chunks
from dolfinx_lotreg.hyperreduction.interpolant import Interpolant, check_finite
from dolfinx_lotreg.online.records import Role, Shape, Term
from dolfinx_lotreg.online.state import Block
from dolfinx_lotreg.options import HyperReductionOptions

_NUMBERS_AT_ONCE = 2**19  # in a table of products of basis functions


@dataclass(frozen=True)
class Reduced:
    """One hyper-reduced part of a problem.

    Attributes:
        name: For the summary.
        terms: Gives its terms in any system of the chart.
        size: The number of modes in the model.
        error: What they leave of the fields, as a relative root mean square.
        spectrum: The eigenvalues of the fields.
    """

    name: str
    terms: Callable[[View], list[Term]]
    size: int = 0
    error: float = 0.0
    spectrum: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, name: str, terms: Callable[[View], list[Term]], modes: Interpolant) -> "Reduced":
        """With the figures of an interpolant."""
        size, skeleton = modes.sizes[0], modes.skeleton
        return cls(name, terms, size, skeleton.error(size), skeleton.eigenvalues)


def describe(integrand: Integrand, output_names: list[str]) -> str:
    """Such as ``F: ∇v ∇u dx(2)``."""
    jets, region = integrand.products[0].jets, integrand.region
    factors = ["∇" * len(jet.axes) + ("v" if jet.quantity == "test" else "u") for jet in jets]
    measure = ("ds" if region.facets else "dx") + ("" if region.tag is None else f"({region.tag})")
    owner = "F" if integrand.role == Role.RESIDUAL else output_names[integrand.index]
    return " ".join([f"{owner}:", *["f(u)"] * integrand.nonlinear, *factors, measure])


def hyper_reduce(
    name: str,
    integrand: Integrand,
    expansion: Expansion,
    states: Array,
    tolerances: tuple[float, float],
    options: HyperReductionOptions,
) -> Reduced:
    """Interpolate an integrand's fields, and integrate their modes against the chart's functions.

    Args:
        name: For messages.
        integrand: The integrand.
        expansion: The chart.
        states: The training states.
        tolerances: For the model and its companion.
        options: The user's.
    """
    mesh, greedy = expansion.discretisation.mesh, options.method == "eim"
    whole = PointSet.quadrature(mesh, integrand.region, integrand.rule)
    fields, count = Fields(expansion, integrand.fields), len(integrand.fields)
    if mesh.comm.allreduce(whole.size) == 0:
        return Reduced(name, lambda _: [])
    if fields.uniform:  # each field is its own mode
        samples = [uniform_samples(fields)] * 2
        result = Reduced(name, lambda _: [], count, 0.0, np.full(count, 1 / count))

        def modes(points: Points) -> Array:
            return np.eye(count)[..., None] * np.ones(len(points.indices))

    else:
        emphasis = evenly if greedy else _emphasis(integrand, expansion, whole, states)
        interpolant = Interpolant(
            name, fields, whole, states, emphasis, tolerances, options.max_terms, greedy
        )
        samples, modes, count = interpolant.samples, interpolant.modes, interpolant.sizes[1]
        result = Reduced.of(name, lambda _: [], interpolant)
        if not samples:
            return result

    parts, patterns = _parts(integrand)
    tensors = _integrate(patterns, expansion, whole, modes, count)
    check_finite(name, *tensors)

    def terms(view: View) -> list[Term]:
        return [
            _term(patterns[index], blocks, factor * tensors[index], samples[view.larger], view)
            for blocks, factor, index in parts
        ]

    return replace(result, terms=terms)


def uniform_samples(fields: Fields) -> Samples:
    """Of fields that are the same everywhere, so that any one point tells all."""
    mesh = fields.expansion.discretisation.mesh
    whole = PointSet.quadrature(mesh, Region(False), Rule("default", 0))
    first = np.argmax(gathered(mesh.comm, np.array([whole.size])) > 0)
    return Samples(
        fields, whole, np.arange(int(first == mesh.comm.rank)), np.eye(len(fields.roots))
    )


def evenly(points: Points) -> Array:
    """The emphasis that treats all points alike."""
    return np.ones(len(points.indices))


def _bare(jet: Jet) -> Jet:
    """Test functions, the solution and the states are all made of the chart's functions."""
    return Jet("solution", jet.component, jet.axes)


def _parts(
    integrand: Integrand,
) -> tuple[list[tuple[tuple[int, ...], float, int]], list[Integrand]]:
    """The products by the blocks that they multiply, each as a factor times one of few patterns."""
    groups: dict[tuple[int, ...], list[Product]] = defaultdict(list)
    for product in integrand.products:
        bare = product._replace(jets=tuple(map(_bare, product.jets)))
        groups[tuple(map(block_of, product.jets))].append(bare)
    parts, patterns, known = [], [], []
    for blocks, products in groups.items():
        factor = min(products).scale
        scaled = tuple(sorted(each._replace(scale=each.scale / factor) for each in products))
        if (key := [(*each[:2], f"{each.scale:.13e}") for each in scaled]) not in known:
            known.append(key)
            patterns.append(replace(integrand, products=scaled))
        parts.append((blocks, factor, known.index(key)))
    return parts, patterns


def _term(
    pattern: Integrand, blocks: tuple[int, ...], tensor: Array, samples: Samples, view: View
) -> Term:
    """Cut the integrals against all functions down to those of one system."""
    shape, layout, count = pattern.shape, view.layout, len(view.turn)
    left, right = (*blocks, Block.SOLUTION, Block.SOLUTION)[:2]
    rows = layout.functions if pattern.role == Role.RESIDUAL else layout.width
    columns = rows if right == Block.SOLUTION else layout.width
    if shape == Shape.VECTOR:
        tensor = tensor @ view.turn[:rows].T
    elif shape != Shape.VALUES:
        if shape == Shape.SYMMETRIC:
            i, j = np.indices((2 * (count,)))
            tensor = tensor[:, np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)]
        tensor = view.turn[:rows] @ tensor.reshape(-1, count, count) @ view.turn[:columns].T
        shape = shape if rows == columns else Shape.MATRIX
        tensor = tensor[:, *np.tril_indices(rows)] if shape == Shape.SYMMETRIC else tensor
    place = {"shape": shape, "rows": rows, "left": left, "right": right, "index": pattern.index}
    return samples.term(view, pattern.role, tensor.reshape(len(tensor), -1), **place)


def _emphasis(
    integrand: Integrand, expansion: Expansion, whole: PointSet, states: Array
) -> Callable[[Points], Array]:
    """An error in a field matters where the functions that it multiplies are large."""
    columns = zip(*(each.jets for each in integrand.products), strict=True)
    slots = [sorted(set(map(_bare, jets))) for jets in columns]
    # Between all functions alike and by their energy; a few random sums of them tell their size.
    shares = np.mean(states[:, expansion.layout[Block.SOLUTION]] ** 2, axis=0) ** 0.125
    sketch = shares[:, None] * np.random.default_rng(0).standard_normal((len(shares), 8))
    sketched = replace(expansion, functions=expansion.functions @ sketch)

    def size(points: Points) -> Array:
        squares = {
            jet: np.sum(sketched.table(points, jet) ** 2, axis=1) for jet in set().union(*slots)
        }
        result = np.ones(len(points.indices))
        for jets in slots:
            result *= sum(squares[jet] for jet in jets)
        return result ** (1 / max(len(slots), 1))

    some = Points(whole, whole.thinned(2048))
    mean, volume = total(whole.mesh.comm, np.array([some.weights @ size(some), some.weights.sum()]))
    return lambda points: size(points) / (mean / volume or 1.0) + 0.01


def _integrate(
    patterns: list[Integrand],
    expansion: Expansion,
    whole: PointSet,
    modes: Callable[[Points], Array],
    count: int,
) -> list[Array]:
    """For each pattern and mode, the integral with the functions in the place of the jets."""
    width, shapes = expansion.layout.width, [each.shape for each in patterns]
    tensors = [np.zeros((count, shape.length(width, width))) for shape in shapes]
    jets = sorted({jet for each in patterns for product in each.products for jet in product.jets})
    for points in chunks(whole):
        values, ones = modes(points) * points.weights, np.ones((len(points.indices), 1))
        tables = {jet: expansion.table(points, jet) for jet in jets}
        for pattern, shape, tensor in zip(patterns, shapes, tensors, strict=True):
            for index in sorted({product.field for product in pattern.products}):
                products = [
                    (product.scale, *(*map(tables.get, product.jets), ones, ones)[:2])
                    for product in pattern.products
                    if product.field == index
                ]
                _add_integrals(values[:, index], products, shape, tensor)
    return [total(whole.mesh.comm, tensor) for tensor in tensors]


def _add_integrals(modes: Array, products: list[tuple], shape: Shape, tensor: Array) -> None:
    """Add the sums over the points of each mode times some scaled outer products."""
    used = np.flatnonzero(modes.any(axis=1))
    if shape < Shape.MATRIX:
        tensor += modes @ sum(scale * left for scale, left, _ in products)
    elif len(used) * len(products) <= 6:  # so few do not repay a table of all products
        for q in used:
            matrix = sum(scale * (a.T * modes[q]) @ b for scale, a, b in products)
            tensor[q] += (
                matrix[np.tril_indices(len(matrix))] if shape == Shape.SYMMETRIC else matrix.ravel()
            )
    else:
        step = max(64, _NUMBERS_AT_ONCE // tensor.shape[1])
        for start in range(0, modes.shape[1], step):
            part = slice(start, start + step)
            factors = np.zeros((modes[:, part].shape[1], tensor.shape[1]))
            for scale, left, right in products:
                _add_products(scale, left[part], right[part], shape == Shape.SYMMETRIC, factors)
            tensor += modes[:, part] @ factors


@leaf
def _add_products(scale: float, left: Array, right: Array, symmetric: bool, out: Array) -> None:
    """At each point add the scaled outer product, or its lower triangle, row after row."""
    for p in range(len(left)):
        at, row = 0, right[p]
        for i in range(left.shape[1]):
            factor, target = scale * left[p, i], out[p, at:]
            count = i + 1 if symmetric else len(row)
            for j in range(count):
                target[j] += factor * row[j]
            at += count
