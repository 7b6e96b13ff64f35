"""Assemble the reduced equations and outputs from the hyper-reduced terms."""

import numpy as np

from dolfinx_lotreg._jit import inner, viewing
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.cells import locate, newton_step, polynomial
from dolfinx_lotreg.online.kernels.interpreter import run
from dolfinx_lotreg.online.kernels.packing import (
    Column,
    Common,
    Packed,
    Part,
    Slot,
    block,
    common,
    entry,
    integers,
    patch_cells,
    reals,
    singles,
)
from dolfinx_lotreg.online.kernels.primitives import combine, matrix, view
from dolfinx_lotreg.online.records import Role, Shape
from dolfinx_lotreg.online.state import Block


@viewing
def _look_up(chart: Packed, positions: Array, state: Array, work: Array) -> Array:
    """The coefficients at the moved sample points, first in `work`; NaN beyond the stored cells."""
    dim, points = common(chart, Common.DIMENSION.value), positions.shape[1]
    values, powers = reals(chart, Slot.PATCH.value + 7), integers(chart, Slot.PATCH.value + 8)
    out = matrix(work, 0, values.shape[1] // len(powers), points)
    moved, rows = matrix(work, out.size, dim, points), len(positions) // dim
    first = entry(chart, Slot.STARTS.value, Block.MAP.value)
    for axis in range(dim):
        combine(view(state, first, first + rows - 1), positions, axis * rows + 1, moved[axis])
        for p in range(points):
            moved[axis, p] += positions[axis * rows, p]
    cells = patch_cells(chart, Slot.PATCH.value)
    for p in range(points):
        zero = moved[0, p] * 0.0
        x = (moved[0, p], moved[1, p] if dim > 1 else zero, moved[2, p] if dim > 2 else zero)
        cell, local, _ = locate(cells, (x[0].real, x[1].real, x[2].real))
        if cell < 0:
            for component in range(len(out)):
                out[component, p] = np.nan
            continue
        r = newton_step(cells, cell, local, x)  # carries the imaginary part into the cell
        for component in range(len(out)):
            out[component, p] = polynomial(values[cell], powers, component, r)
    return out


@viewing
def sample(
    chart: Packed, term: Array, state: Array, work: Array, slopes: bool
) -> tuple[Array, Array]:
    """A term's fields at its sample points, and its registers, which come first in `work`."""
    slot = term[Column.SLOT.value]
    tables = reals(chart, slot + Part.TABLES.value)
    points = tables.shape[1]
    registers = matrix(work, 0, term[Column.REGISTERS.value], points)
    used = registers.size

    coefficients, positions = registers, reals(chart, slot + Part.POSITIONS.value)
    if len(positions):
        coefficients = _look_up(chart, positions, state, view(work, used, len(work)))
    code = integers(chart, slot + Part.CODE.value)
    code = matrix(code, 0, len(code) if slopes else term[Column.HEAD.value], 5)
    run(code, reals(chart, slot + Part.CONSTANTS.value)[0], tables, coefficients, state, registers)

    fields = integers(chart, slot + Part.FIELDS.value)[0]
    result = matrix(work, used, len(fields), points)
    for k in range(len(fields)):
        source, target = registers[fields[k]], result[k]
        for p in range(points):
            target[p] = source[p]
    return view(work, used, used + result.size), registers


@viewing
def evaluate(
    chart: Packed, term: Array, state: Array, work: Array, slopes: bool
) -> tuple[Array, Array, Array]:
    """A term's result, its registers, and the scratch space that is left."""
    result, registers = sample(chart, term, state, work, slopes)
    used = registers.size
    for k in range(2):
        factor = reals(chart, term[Column.SLOT.value] + Part.FIT.value + k)
        single = singles(chart, term[Column.SLOT.value] + Part.SINGLES.value + k)
        if len(factor):
            used += len(result)
            product = view(work, used, used + factor.shape[1])
            if len(single):
                combine(result, single, 0, product)
            else:
                combine(result, factor, 0, product)
            result = product
    return result, registers, view(work, used + len(result), len(work))


@inner
def add_values(chart: Packed, role: int, state: Array, work: Array) -> None:
    """Add the results of the terms of one role to the blocks of the state that they belong to."""
    terms = integers(chart, Slot.TERMS.value)
    for t in range(len(terms)):
        term = terms[t]
        if term[Column.ROLE.value] == role:
            result = evaluate(chart, term, state, work, role < 0)[0]
            target = block(chart, state, term[Column.RIGHT.value])[term[Column.INDEX.value] :]
            for i in range(len(result)):
                target[i] += result[i]


@inner
def _add_product(entries: Array, symmetric: bool, vector: Array, out: Array) -> None:
    """``out += matrix @ vector``"""
    columns = len(entries) // len(out)
    for i in range(len(out)):
        row, total = entries[i * (i + 1) // 2 if symmetric else i * columns :], out[i]
        for j in range(i + 1 if symmetric else columns):
            total += row[j] * vector[j]
        out[i] = total
        for j in range(i if symmetric else 0):
            out[j] += row[j] * vector[i]


@inner
def add_linear(
    chart: Packed, role: int, state: Array, work: Array, load: Array, operator: Array
) -> int:
    """Add the parts ``load + operator @ solution``, and return their `Shape`.

    Of a symmetric operator only the lower triangle is written. If there are nonlinear terms too,
    the operator is whole, and the result is `Shape.VALUES`.
    """
    terms, size = integers(chart, Slot.TERMS.value), len(load)
    linear, symmetric = True, True
    for t in range(len(terms)):
        if terms[t, Column.ROLE.value] == role:
            linear &= terms[t, Column.NONLINEAR.value] == 0
            if terms[t, Column.RIGHT.value] == Block.SOLUTION:
                symmetric &= terms[t, Column.SHAPE.value] != Shape.MATRIX
    for t in range(len(terms)):
        term = terms[t]
        if term[Column.ROLE.value] != role or term[Column.NONLINEAR.value]:
            continue
        result, shape = evaluate(chart, term, state, work, role < 0)[0], term[Column.SHAPE.value]
        packed = shape == Shape.SYMMETRIC
        if shape == Shape.VECTOR:
            for i in range(size):
                load[i] += result[i]
        elif term[Column.RIGHT.value] != Block.SOLUTION:
            _add_product(result, packed, block(chart, state, term[Column.RIGHT.value]), load)
        else:
            for i in range(size):
                row, target = result[i * (i + 1) // 2 if packed else i * size :], operator[i]
                for j in range(i + 1 if packed else size):
                    target[j] += row[j]
                for j in range(i if packed and not (linear and symmetric) else 0):
                    operator[j, i] += row[j]
    if not linear:
        return Shape.VALUES.value
    return Shape.SYMMETRIC.value if symmetric else Shape.MATRIX.value


@inner
def add_nonlinear(
    chart: Packed, state: Array, work: Array, residual: Array, jacobian: Array, derive: bool
) -> None:
    """Add the nonlinear terms, and if asked their derivatives with respect to the solution."""
    size, terms = len(residual), integers(chart, Slot.TERMS.value)
    for t in range(len(terms)):
        term = terms[t]
        if term[Column.ROLE.value] != Role.RESIDUAL or not term[Column.NONLINEAR.value]:
            continue
        result, registers, rest = evaluate(chart, term, state, work, derive)
        for i in range(size):
            residual[i] += result[i]
        slot, points = term[Column.SLOT.value], registers.shape[1]
        slopes = integers(chart, slot + Part.SLOPES.value)
        tables = reals(chart, slot + Part.TABLES.value)
        weights = reals(chart, slot + Part.FIT.value)
        change, column = work[registers.size : registers.size + len(weights)], rest[:size]
        for j in range(entry(chart, Slot.SIZES.value, 0), size if derive else 0):
            for p in range(len(change)):
                change[p] = 0.0
            for s in range(len(slopes)):
                slope, function = registers[slopes[s, 2]], tables[slopes[s, 1] + j]
                target = change[slopes[s, 0] * points :]
                for p in range(points):
                    target[p] += slope[p] * function[p]
            combine(change, weights, 0, column)
            for i in range(size):
                jacobian[i, j] += column[i]


@inner
def add_outputs(chart: Packed, state: Array, work: Array) -> None:
    """Write the integrals and the extremes among the outputs into the state."""
    outputs, terms = block(chart, state, Block.OUTPUTS.value), integers(chart, Slot.TERMS.value)
    for t in range(len(terms)):
        term = terms[t]
        role, shape = term[Column.ROLE.value], term[Column.SHAPE.value]
        if role != Role.OUTPUT and role < Role.MAXIMUM:
            continue
        result, _, rest = evaluate(chart, term, state, work, role < 0)
        total, sign = result[0], -1.0 if role == Role.MINIMUM else 1.0
        if shape == Shape.VALUES:
            for i in range(len(result)):
                if not sign * result[i].real <= sign * total.real:
                    total = result[i] if total == total else total
        else:
            if shape != Shape.VECTOR:
                product = view(rest, 0, term[Column.ROWS.value])
                for i in range(len(product)):
                    product[i] = 0.0
                right = block(chart, state, term[Column.RIGHT.value])
                _add_product(result, shape == Shape.SYMMETRIC, right, product)
                result = product
            left, total = block(chart, state, term[Column.LEFT.value]), total * 0.0
            for i in range(len(result)):
                total += left[i] * result[i]
        outputs[term[Column.INDEX.value]] += total
