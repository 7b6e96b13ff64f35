"""Integrate the modes of some fields against a chart's functions, on the whole mesh."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.expressions.compiler import block_of
from dolfinx_lotreg.expressions.graph import Jet
from dolfinx_lotreg.fem.quadrature import Points, PointSet
from dolfinx_lotreg.forms.integrands import Integrand, Product
from dolfinx_lotreg.hyperreduction.fields import Expansion, chunks
from dolfinx_lotreg.online.records import Role, Shape

_NUMBERS_AT_ONCE = 2**18  # in a table of products of basis functions


class Piece(NamedTuple):
    """The part of an integral that multiplies some blocks of the state; a row for each mode."""

    role: Role
    output: int
    blocks: tuple[int, ...]
    shape: Shape
    tensor: Array


def bare(jet: Jet) -> Jet:
    """Test functions, the solution and the states are all made of the chart's functions."""
    return Jet("solution", jet.component, jet.axes)


def integrals(
    group: list[Integrand],
    expansion: Expansion,
    modes: Callable[[Points], Array],
    count: int,
    precision: type = np.float64,
) -> list[list[Piece]]:
    """The pieces of each integrand. Those that are multiples of each other are integrated once.

    Args:
        group: Integrands of one region, with the same fields.
        expansion: The chart.
        modes: Gives them by mode, field and point.
        count: How many there are.
        precision: That of the products of two functions. Sums over many points are in double.
    """
    parts, patterns, known = [], [], []
    for integrand in group:
        scales: dict[tuple, dict[tuple, float]] = defaultdict(lambda: defaultdict(float))
        for jets, index, scale in integrand.products:
            scales[tuple(map(block_of, jets))][tuple(map(bare, jets)), index] += scale
        parts.append(own := list[tuple]())
        for blocks, products in scales.items():
            factor = products[min(products)] or 1.0
            scaled = tuple(Product(a, b, products[a, b] / factor) for a, b in sorted(products))
            if (
                key := [integrand.rule, *((*p[:2], f"{p.scale:.13e}") for p in scaled)]
            ) not in known:
                known.append(key)
                patterns.append(replace(integrand, products=scaled))
            own.append((blocks, factor, known.index(key)))
    tensors = _integrate(patterns, expansion, modes, count, precision)
    return [
        [
            Piece(each.role, each.index, blocks, patterns[i].shape, factor * tensors[i])
            for blocks, factor, i in own
        ]
        for each, own in zip(group, parts, strict=True)
    ]


def _integrate(
    patterns: list[Integrand],
    expansion: Expansion,
    modes: Callable[[Points], Array],
    count: int,
    precision: type,
) -> list[Array]:
    width, mesh = expansion.layout.width, expansion.discretisation.mesh
    shapes = [each.shape for each in patterns]
    tensors = [np.zeros((count, shape.length(width, width))) for shape in shapes]
    for rule in dict.fromkeys(each.rule for each in patterns):
        work = [
            each for each in zip(patterns, shapes, tensors, strict=True) if each[0].rule == rule
        ]
        jets = sorted(
            {jet for each, *_ in work for product in each.products for jet in product.jets}
        )
        for points in chunks(PointSet.quadrature(mesh, patterns[0].region, rule)):
            values, ones = modes(points) * points.weights, np.ones((len(points.indices), 1))
            tables = {jet: expansion.table(points, jet) for jet in jets}
            for pattern, shape, tensor in work:
                for index in sorted({product.field for product in pattern.products}):
                    products = [
                        (product.scale, *(*map(tables.get, product.jets), ones, ones)[:2])
                        for product in pattern.products
                        if product.field == index
                    ]
                    _add_integrals(values[:, index], products, shape, precision, tensor)
    return [total(mesh.comm, tensor) for tensor in tensors]


def _add_integrals(
    modes: Array, products: list[tuple], shape: Shape, precision: type, tensor: Array
) -> None:
    """Add the sums over the points of each mode times some scaled outer products."""
    used, symmetric = np.flatnonzero(modes.any(axis=1)), shape == Shape.SYMMETRIC
    if shape < Shape.MATRIX:
        tensor += modes @ sum(scale * left for scale, left, _ in products)
    elif len(used) * len(products) <= 6:  # so few do not repay a table of all products
        for q in used:
            matrix = np.sum([scale * (a.T * modes[q]) @ b for scale, a, b in products], axis=0)
            tensor[q] += matrix[np.tril_indices(len(matrix))] if symmetric else matrix.ravel()
    else:
        size, modes = _normalised(modes, precision)
        scaled = [
            (scale, _normalised(a, precision), _normalised(b, precision))
            for scale, a, b in products
        ]
        factors = np.array([scale * a[0] * b[0] for scale, a, b in scaled])
        largest, step = np.abs(factors).max() or 1.0, max(64, _NUMBERS_AT_ONCE // tensor.shape[1])
        for start in range(0, modes.shape[1], step):
            part = slice(start, start + step)
            table: Array = np.zeros((modes[:, part].shape[1], tensor.shape[1]), dtype=precision)
            for factor, (_, (_, a), (_, b)) in zip(factors, scaled, strict=True):
                _add_products(precision(factor / largest), a[part], b[part], symmetric, table)
            tensor += np.multiply(size * largest, modes[:, part] @ table, dtype=np.float64)


def _normalised(values: Array, precision: type) -> tuple[float, Array]:
    """The largest size of some values, and the values over it. None is so small that it slows."""
    size = max(values.max(), -values.min()) or 1.0
    values = values / size
    return size, (values * (np.abs(values) > 1e-12 * (precision is np.float32))).astype(precision)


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
