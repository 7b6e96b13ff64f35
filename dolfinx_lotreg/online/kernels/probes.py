"""Outputs at fixed physical points: find the moved cell that lies there, and evaluate in it."""

from typing import Any

import numpy as np

from dolfinx_lotreg._jit import inner, viewing
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.cells import HAIR, Cells, locate, newton_step, polynomial
from dolfinx_lotreg.online.kernels.interpreter import run
from dolfinx_lotreg.online.kernels.packing import (
    Gauge,
    Packed,
    Slot,
    block,
    integers,
    patch_cells,
    reals,
)
from dolfinx_lotreg.online.kernels.primitives import combine, matrix, view
from dolfinx_lotreg.online.state import Block

_WALK = 24  # steps from cell to cell, after which all cells are tried in turn
_STEP = 1e-4  # of a difference quotient within one cell, over the size of that cell


@viewing
def _moved(cells: Cells, cell: int, motions: Array, weights: Array, work: Array) -> Cells:
    """One cell, where the weights put it."""
    geometry = matrix(work, 0, 1, cells.geometry.shape[1])
    combine(weights, motions, cell * len(weights), geometry[0])
    for i in range(geometry.shape[1]):
        geometry[0, i] += cells.geometry[cell, i]
    return Cells(
        geometry, cells.powers, cells.boxes, cells.frame, cells.shape, cells.starts, cells.members
    )


@inner
def _local(moved: Cells, x: Any, zero: Any) -> tuple[Any, float]:
    """The local coordinates of a point, and how far outside the cell it is."""
    dim, simplex = moved.shape[0, 3], moved.shape[0, 4]
    r, outside = (zero, zero, zero), np.inf
    for _ in range(8):
        new = newton_step(moved, 0, r, x)
        a, b, c = new[0].real, new[1].real, new[2].real
        step, r = abs(a - r[0].real) + abs(b - r[1].real) + abs(c - r[2].real), new
        outside = max(abs(a), abs(b), abs(c)) - 1.0
        if simplex:
            outside = max(-1.0 - min(a, b, c), a + b + c + dim - 2.0)
        if not (step > 1e-10 and outside < 2.0):
            break
    return r, outside


@inner
def _find(chart: Packed, slot: int, weights: Array, x: Any, zero: Any, work: Array) -> int:
    """The cell at the point, or -1. The walk starts from that of the nearest known weights."""
    cells, motions = (
        patch_cells(chart, slot + Gauge.PATCH.value),
        reals(chart, slot + Gauge.MOTIONS.value),
    )
    anchors, nearest, least = reals(chart, slot + Gauge.ANCHORS.value), 0, np.inf
    for i in range(anchors.shape[1]):
        distance = 0.0
        for j in range(len(weights)):
            distance += (anchors[j, i] - weights[j].real) ** 2
        if distance < least:
            nearest, least = i, distance
    cell, best, least = integers(chart, slot + Gauge.ANCHOR_CELLS.value)[0, nearest], -1, 30 * HAIR
    for turn in range(_WALK + len(cells.boxes)):
        cell = cell if turn < _WALK else turn - _WALK
        r, outside = _local(_moved(cells, cell, motions, weights, work), x, zero)
        if outside < least:
            best, least = cell, outside
        if outside < 1e-9:
            break
        if turn < _WALK:  # go on to the cell that holds those coordinates before it is moved
            y, still = (0.0, 0.0, 0.0), cells.geometry[cell]
            for m in range(len(cells.powers)):
                a, b, c = cells.powers[m, 0], cells.powers[m, 1], cells.powers[m, 2]
                w = r[0].real ** a * r[1].real ** b * r[2].real ** c if a + b + c < 2 else 0.0
                y = (
                    y[0] + w * still[3 * m],
                    y[1] + w * still[3 * m + 1],
                    y[2] + w * still[3 * m + 2],
                )
            beside = locate(cells, y)[0]
            cell = beside if beside >= 0 else cell
    return best


@inner
def set_probes(chart: Packed, state: Array, work: Array) -> None:
    """Write the probes among the outputs into the state; NaN if no stored cell lies at one."""
    outputs, slots = block(chart, state, Block.OUTPUTS.value), integers(chart, Slot.PROBES.value)[0]
    weights, zero = block(chart, state, Block.SHAPE.value), state[0] * 0.0
    if not len(weights):
        weights = block(chart, state, Block.MAP.value)
    for k in range(len(slots)):
        slot = slots[k]
        sizes = integers(chart, slot + Gauge.SIZES.value)[0]
        at = reals(chart, slot + Gauge.POSITION.value)[0]
        cell = _find(chart, slot, weights, (at[0], at[1], at[2]), zero, work)
        if cell < 0:
            outputs[sizes[0]] = np.nan
            continue
        cells = patch_cells(chart, slot + Gauge.PATCH.value)
        moved = _moved(cells, cell, reals(chart, slot + Gauge.MOTIONS.value), weights, work)
        values = reals(chart, slot + Gauge.PATCH.value + 7)
        powers = integers(chart, slot + Gauge.PATCH.value + 8)
        reads = integers(chart, slot + Gauge.READS.value)
        read = matrix(work, moved.geometry.size, len(reads), 1)
        registers = matrix(work, moved.geometry.size + len(reads), sizes[2], 1)
        used = moved.geometry.size + len(reads) + sizes[2]
        for i in range(len(reads)):
            function, axis = block(chart, state, reads[i, 0]), reads[i, 2]
            summed = view(work, used, used + values.shape[1] // sizes[3])
            combine(function, values, cell * sizes[3], summed)
            h = 0.0 if axis < 0 else _STEP * (cells.boxes[cell, 3 + axis] - cells.boxes[cell, axis])
            read[i, 0] = 0.0
            for side in range(1 if axis < 0 else 2):
                s = h * (1 - 2 * side)
                x = at[0] + s * (axis == 0), at[1] + s * (axis == 1), at[2] + s * (axis == 2)
                value = polynomial(summed, powers, reads[i, 1], _local(moved, x, zero)[0])
                read[i, 0] += value * (1.0 if axis < 0 else 0.5 / s)
        code = integers(chart, slot + Gauge.CODE.value)
        run(code, reals(chart, slot + Gauge.CONSTANTS.value)[0], values, read, state, registers)
        outputs[sizes[0]] = registers[sizes[1], 0]
