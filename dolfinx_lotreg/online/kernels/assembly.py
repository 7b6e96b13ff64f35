"""Assemble the reduced equations and outputs from the hyper-reduced terms."""

import numpy as np

from dolfinx_lotreg._jit import kernel, leaf
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.cells import locate, newton_step, polynomial
from dolfinx_lotreg.online.kernels.packing import (
    Column,
    Part,
    Size,
    Slot,
    Store,
    integer_matrix,
    patch_cells,
    real_matrix,
)
from dolfinx_lotreg.online.kernels.primitives import combine, matrix, view
from dolfinx_lotreg.online.program import run
from dolfinx_lotreg.online.records import Role, Shape
from dolfinx_lotreg.online.state import Block


@kernel
def block(store: Store, state: Array, which: int) -> Array:
    """A view of one block of a state vector."""
    starts = store.integers[3 * Slot.STARTS.value] + which
    return view(state, store.integers[starts], store.integers[starts + 1])


@leaf
def size_of(store: Store, which: int) -> int:
    """One entry of `Slot.SIZES`."""
    return store.integers[store.integers[3 * Slot.SIZES.value] + which]


@leaf
def _look_up(store: Store, positions: Array, weights: Array, moved: Array, out: Array) -> None:
    """The standing coefficients at the moved sample points; NaN beyond the stored cells."""
    dim, modes = len(moved), len(weights)
    for axis in range(dim):
        combine(weights, positions, axis * (modes + 1) + 1, moved[axis])
        for p in range(moved.shape[1]):
            moved[axis, p] += positions[axis * (modes + 1), p]
    cells = patch_cells(store)
    values = real_matrix(store, Slot.PATCH.value + 7)
    powers = integer_matrix(store, Slot.PATCH.value + 8)
    for p in range(moved.shape[1]):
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


@kernel
def sample(store: Store, term: Array, state: Array, work: Array) -> tuple[Array, Array]:
    """A term's fields at its sample points, and its registers, which come first in `work`."""
    slot = term[Column.SLOT.value]
    tables = real_matrix(store, slot + Part.TABLES.value)
    points, count = tables.shape[1], term[Column.REGISTERS.value]
    registers = matrix(work, 0, count, points)
    used = count * points

    standing = registers
    positions = real_matrix(store, slot + Part.POSITIONS.value)
    if len(positions):
        standing = matrix(work, used, size_of(store, Size.STANDING.value), points)
        moved = matrix(work, used + standing.size, size_of(store, Size.DIMENSION.value), points)
        _look_up(store, positions, block(store, state, Block.MAP.value), moved, standing)

    constants = real_matrix(store, slot + Part.CONSTANTS.value)[0]
    code = integer_matrix(store, slot + Part.CODE.value)
    run(code, constants, tables, standing, state, registers)

    fields = integer_matrix(store, slot + Part.FIELDS.value)[0]
    result = view(work, used, used + len(fields) * points)
    for k in range(len(fields)):
        source, target = registers[fields[k]], result[k * points :]
        for p in range(points):
            target[p] = source[p]
    return result, registers


@kernel
def _evaluate(store: Store, term: Array, state: Array, work: Array) -> tuple[Array, Array, Array]:
    """A term's result, its registers, and the scratch space that is left."""
    result, registers = sample(store, term, state, work)
    slot, used = term[Column.SLOT.value], registers.size
    for part in (Part.FIRST.value, Part.SECOND.value):
        factor = real_matrix(store, slot + part)
        if len(factor):
            used += len(result)
            product = view(work, used, used + factor.shape[1])
            combine(result, factor, 0, product)
            result = product
    return result, registers, view(work, used + len(result), len(work))


@leaf
def _add_matrix(entries: Array, symmetric: bool, out: Array) -> None:
    size, at = len(out), 0
    for i in range(size):
        for j in range(i + 1 if symmetric else size):
            out[i, j] += entries[at]
            if symmetric and j < i:
                out[j, i] += entries[at]
            at += 1


@leaf
def set_lifts(store: Store, state: Array, work: Array) -> None:
    """Write the weights of the lifts, which carry the Dirichlet data, into the state."""
    solution = block(store, state, Block.SOLUTION.value)
    terms = integer_matrix(store, Slot.TERMS.value)
    for t in range(len(terms)):
        if terms[t, Column.ROLE.value] == Role.BOUNDARY:
            result = _evaluate(store, terms[t], state, work)[0]
            for i in range(len(result)):
                solution[terms[t, Column.INDEX.value] + i] = result[i]


@leaf
def add_linear(
    store: Store, role: int, state: Array, work: Array, load: Array, stiffness: Array, mass: Array
) -> bool:
    """Add the parts ``load + stiffness @ solution + mass @ rate``. Say whether that is all."""
    linear = True
    terms = integer_matrix(store, Slot.TERMS.value)
    for t in range(len(terms)):
        term = terms[t]
        if term[Column.ROLE.value] != role:
            continue
        if term[Column.NONLINEAR.value]:
            linear = False
            continue
        result, shape = _evaluate(store, term, state, work)[0], term[Column.SHAPE.value]
        if shape == Shape.VECTOR:
            for i in range(len(load)):
                load[i] += result[i]
        else:
            target = mass if term[Column.ON_RATE.value] else stiffness
            _add_matrix(result, shape == Shape.SYMMETRIC, target)
    return linear


@leaf
def add_nonlinear(
    store: Store,
    state: Array,
    work: Array,
    theta: float,
    rate: float,
    residual: Array,
    jacobian: Array,
) -> None:
    """Add the nonlinear terms, and θ ∂/∂solution + rate ∂/∂(solution's rate) of them."""
    size = len(residual)
    terms = integer_matrix(store, Slot.TERMS.value)
    for t in range(len(terms)):
        term = terms[t]
        if term[Column.ROLE.value] != Role.RESIDUAL or not term[Column.NONLINEAR.value]:
            continue
        result, registers, rest = _evaluate(store, term, state, work)
        for i in range(size):
            residual[i] += result[i]
        slot, points = term[Column.SLOT.value], registers.shape[1]
        slopes = integer_matrix(store, slot + Part.SLOPES.value)
        tables = real_matrix(store, slot + Part.TABLES.value)
        weights = real_matrix(store, slot + Part.FIRST.value)
        change, column = work[registers.size : registers.size + len(weights)], rest[:size]
        for j in range(size):
            for p in range(len(change)):
                change[p] = 0.0
            for s in range(len(slopes)):
                factor = rate if slopes[s, 3] else theta
                slope, function = registers[slopes[s, 2]], tables[slopes[s, 1] + j]
                target = change[slopes[s, 0] * points :]
                for p in range(points):
                    target[p] += factor * slope[p] * function[p]
            combine(change, weights, 0, column)
            for i in range(size):
                jacobian[i, j] += column[i]


@leaf
def set_outputs(store: Store, state: Array, work: Array) -> None:
    """Write the outputs into the state."""
    solution = block(store, state, Block.SOLUTION.value)
    outputs = block(store, state, Block.OUTPUTS.value)
    for i in range(len(outputs)):
        outputs[i] = 0.0
    terms = integer_matrix(store, Slot.TERMS.value)
    for t in range(len(terms)):
        if terms[t, Column.ROLE.value] != Role.OUTPUT:
            continue
        result, shape = _evaluate(store, terms[t], state, work)[0], terms[t, Column.SHAPE.value]
        total = result[0] * 0.0
        if shape == Shape.VALUES:
            total = result[0]
        elif shape == Shape.VECTOR:
            for i in range(len(solution)):
                total += result[i] * solution[i]
        else:
            for i in range(len(solution)):
                row = result[i * (i + 1) // 2 :]
                inner = 0.5 * row[i] * solution[i]
                for j in range(i):
                    inner += row[j] * solution[j]
                total += 2.0 * inner * solution[i]
        outputs[terms[t, Column.INDEX.value]] += total
