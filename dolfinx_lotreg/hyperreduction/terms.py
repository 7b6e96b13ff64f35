"""Step 8: turn each integral of the mapped forms into online terms."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dolfinx_lotreg._mpi import gathered, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.evaluation import is_affine
from dolfinx_lotreg.fem.quadrature import Points, PointSet, Region, Rule
from dolfinx_lotreg.forms.integrands import Integrand
from dolfinx_lotreg.hyperreduction.fields import Expansion, Fields, Samples, View
from dolfinx_lotreg.hyperreduction.integrals import Piece, bare, integrals
from dolfinx_lotreg.hyperreduction.interpolant import Interpolant, check_finite
from dolfinx_lotreg.online.records import Role, Shape, Term
from dolfinx_lotreg.online.state import Block
from dolfinx_lotreg.options import HyperReductionOptions

_SINGLE_PRECISION = 1e-11  # serves where the fields may lose more than this share of their energy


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


def hyper_reduce(
    expansion: Expansion,
    output_names: list[str],
    states: Array,
    tolerances: tuple[float, float],
    options: HyperReductionOptions,
) -> list[Reduced]:
    """Interpolate the fields of each integrand, and integrate their modes against the functions.

    Integrands with the same fields, such as a stiffness and its energy, share that work.

    Args:
        expansion: The chart.
        output_names: For the summary and for messages.
        states: The training states.
        tolerances: For the model and its companion.
        options: The user's.
    """
    mesh, greedy = expansion.discretisation.mesh, options.method == "eim"
    groups: dict[tuple, list[Integrand]] = defaultdict(list)
    exact = expansion.layout.modes > 0 or (not expansion.layout.shapes and is_affine(mesh))
    for each in expansion.mapped.integrands:
        key = each.region, each.fields, len(each.products[0].jets)
        groups[key].append(_with_fewest_points(each, expansion) if exact else each)
    pieces, uniform = [], list[tuple[int, Piece]]()
    for group in groups.values():
        first, names = group[0], [_describe(each, output_names) for each in group]
        whole, fields = (
            PointSet.quadrature(mesh, first.region, first.rule),
            Fields(expansion, first.fields),
        )
        if mesh.comm.allreduce(whole.size) == 0:
            continue
        if fields.uniform:  # each field is its own mode
            count = len(first.fields)
            for name, parts in zip(
                names, integrals(group, expansion, _unit_modes(count), count), strict=True
            ):
                check_finite(name, *(each.tensor for each in parts))
                pieces.append(Reduced(name, lambda _: [], count, 0.0, np.full(count, 1 / count)))
                uniform += [
                    (root, each._replace(tensor=row))
                    for each in parts
                    for root, row in zip(first.fields, each.tensor, strict=True)
                ]
            continue
        emphasis = evenly if greedy else _emphasis(first, expansion, whole, states)
        modes = Interpolant(
            names[0], fields, whole, states, emphasis, tolerances, options.max_terms, greedy
        )
        if modes.samples:
            precision = np.float32 if tolerances[1] > _SINGLE_PRECISION else np.float64
            for name, parts in zip(
                names,
                integrals(group, expansion, modes.modes, modes.sizes[1], precision),
                strict=True,
            ):
                check_finite(name, *(each.tensor for each in parts))
                pieces.append(Reduced.of(name, partial(_terms, parts, modes.samples), modes))
    return pieces + _joined(uniform, expansion)


def _with_fewest_points(integrand: Integrand, expansion: Expansion) -> Integrand:
    """FFCx gives an integral the rule of its hardest term. A plain product needs no more than this.

    That is exact on affine cells. Where a map bends them, resampling changes far more.
    """
    fields, components = (
        Fields(expansion, integrand.fields),
        expansion.discretisation.space.components,
    )
    plain = all(jet.quantity in ("map", "shape") and len(jet.axes) == 1 for jet in fields.jets)
    if not plain or fields.moved or integrand.rule.name != "default" or integrand.region.facets:
        return integrand
    degree = max(
        sum(components[jet.component].element.degree for jet in each.jets)
        for each in integrand.products
    )
    return replace(
        integrand, rule=integrand.rule._replace(degree=min(integrand.rule.degree, degree + 1))
    )


def _joined(uniform: list[tuple[int, Piece]], expansion: Expansion) -> list[Reduced]:
    """One term for all integrals of one kind whose fields are the same everywhere."""
    kinds: dict[tuple, dict[int, Array]] = defaultdict(dict)
    for root, piece in uniform:
        kinds[piece[:-1]][root] = kinds[piece[:-1]].get(root, 0.0) + piece.tensor
    joined = []
    for (role, index, blocks, shape), rows in kinds.items():
        piece = Piece(role, index, blocks, shape, np.array(list(rows.values())))
        samples = uniform_samples(Fields(expansion, list(rows)))
        joined.append(Reduced("", partial(_terms, [piece], [samples] * 2)))
    return joined


def _unit_modes(count: int) -> Callable[[Points], Array]:
    return lambda points: np.eye(count)[..., None] * np.ones(len(points.indices))


def _describe(integrand: Integrand, output_names: list[str]) -> str:
    """Such as ``F: ∇v ∇u dx(2)``."""
    jets, region = integrand.products[0].jets, integrand.region
    factors = ["∇" * len(jet.axes) + ("v" if jet.quantity == "test" else "u") for jet in jets]
    measure = ("ds" if region.facets else "dx") + ("" if region.tag is None else f"({region.tag})")
    owner = "F" if integrand.role == Role.RESIDUAL else output_names[integrand.index]
    return " ".join([f"{owner}:", *["f(u)"] * integrand.nonlinear, *factors, measure])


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


def _terms(pieces: list[Piece], samples: list[Samples], view: View) -> list[Term]:
    """Cut the integrals against all functions down to those of one system."""
    layout, count, terms = view.layout, len(view.turn), []
    for role, index, blocks, shape, tensor in pieces:
        left, right = (*blocks, Block.SOLUTION, Block.SOLUTION)[:2]
        rows = layout.functions if role == Role.RESIDUAL else layout.width
        columns = rows if right == Block.SOLUTION else layout.width
        if shape == Shape.VECTOR:
            tensor = tensor @ view.turn[:rows].T
        elif shape != Shape.VALUES:
            if shape == Shape.SYMMETRIC:
                lesser, greater = np.sort(np.indices((count, count)), axis=0)
                tensor = tensor[:, greater * (greater + 1) // 2 + lesser]
            tensor = view.turn[:rows] @ tensor.reshape(-1, count, count) @ view.turn[:columns].T
            shape = shape if rows == columns else Shape.MATRIX
            tensor = tensor[:, *np.tril_indices(rows)] if shape == Shape.SYMMETRIC else tensor
        place = {"shape": shape, "rows": rows, "left": left, "right": right, "index": index}
        terms.append(
            samples[view.larger].term(view, role, tensor.reshape(len(tensor), -1), **place)
        )
    return terms


def _emphasis(
    integrand: Integrand, expansion: Expansion, whole: PointSet, states: Array
) -> Callable[[Points], Array]:
    """An error in a field matters where the functions that it multiplies are large."""
    columns = zip(*(each.jets for each in integrand.products), strict=True)
    slots = [sorted(set(map(bare, jets))) for jets in columns]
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
