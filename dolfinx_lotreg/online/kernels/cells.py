"""Find points in a set of cells and evaluate polynomials there.

Geometry and values are polynomials in a cell's local coordinates r = 2 X - 1, with X the
reference coordinates. They are stored by monomial, so the kernels know nothing of elements, and
any Lagrange degree on simplices and tensor-product cells is evaluated exactly. Coordinates are
padded to three. The first monomial is always the constant.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_lotreg._jit import kernel, leaf
from dolfinx_lotreg._types import Array

#: How far outside its cell, in local coordinates, a point may lie and still belong to it.
HAIR = 1e-3


class Cells(NamedTuple):
    """Cells, and a uniform grid of bins that lists those near each point. All arrays are 2D."""

    geometry: Array  # per cell and monomial, the three coefficients of the position
    powers: Array  # the three exponents of each monomial
    boxes: Array  # per cell, the lower and the upper corner of a box around it
    frame: Array  # rows: the lower corner of the bins, and bins per unit length
    shape: Array  # one row: bins along each axis, the dimension, and 1 for simplices
    starts: Array  # one row: where each bin's cells start in `members`
    members: Array  # one row


def bin_cells(geometry: Array, powers: Array, boxes: Array, dim: int, simplex: bool) -> Cells:
    """Sort cells into about as many bins."""
    frame, counts = np.zeros((2, 3)), np.ones(3, dtype=np.int64)
    if len(boxes):
        frame[0] = boxes[:, :3].min(axis=0)
        sides = (boxes[:, 3:].max(axis=0) - frame[0])[:dim]
        counts[:dim] = np.ceil(sides * (len(boxes) / sides.prod()) ** (1 / dim))
        frame[1, :dim] = counts[:dim] / sides
    shape = np.array([[*counts, dim, simplex]], dtype=np.int64)
    starts, members = _fill_bins(boxes, frame, shape)
    return Cells(geometry, powers, boxes, frame, shape, starts[None], members[None])


@leaf
def _bin(frame: Array, shape: Array, axis: int, x: float) -> int:
    position = (x - frame[0, axis]) * frame[1, axis]
    return int(min(position, shape[0, axis] - 1.0)) if position > 0.0 else 0


@kernel
def _fill_bins(boxes: Array, frame: Array, shape: Array) -> tuple[Array, Array]:
    ends = np.zeros(shape[0, 0] * shape[0, 1] * shape[0, 2] + 1, dtype=np.int64)
    members = np.empty(0, dtype=np.int64)
    for counting in (True, False):
        for cell in range(len(boxes)):
            box = boxes[cell]
            for i in range(_bin(frame, shape, 0, box[0]), _bin(frame, shape, 0, box[3]) + 1):
                for j in range(_bin(frame, shape, 1, box[1]), _bin(frame, shape, 1, box[4]) + 1):
                    low, high = _bin(frame, shape, 2, box[2]), _bin(frame, shape, 2, box[5])
                    for k in range(low, high + 1):
                        index = (i * shape[0, 1] + j) * shape[0, 2] + k
                        if counting:
                            ends[index] += 1
                        else:  # filled from the back, so that each end becomes a start
                            ends[index] -= 1
                            members[ends[index]] = cell
        if counting:
            for index in range(1, len(ends)):
                ends[index] += ends[index - 1]
            members = np.empty(ends[-1], dtype=np.int64)
    return ends, members


@leaf
def _power(r: Any, exponent: int) -> tuple[Any, Any]:
    """A power and its derivative."""
    value, slope = r * 0.0 + 1.0, r * 0.0
    for _ in range(exponent):
        value, slope = value * r, slope * r + value
    return value, slope


@leaf
def newton_step(cells: Cells, cell: int, r: Any, x: Any) -> tuple[Any, Any, Any]:
    """Improve the real local coordinates `r` of the point `x`."""
    g, powers, dim = cells.geometry[cell], cells.powers, cells.shape[0, 3]
    e0, e1, e2 = x[0] - g[0], x[1] - g[1], x[2] - g[2]
    j00 = j01 = j02 = j10 = j12 = j20 = j21 = 0.0
    j11, j22 = (1.0 if dim < 2 else 0.0), (1.0 if dim < 3 else 0.0)
    for m in range(1, len(powers)):
        a, da = _power(r[0], powers[m, 0])
        b, db = _power(r[1], powers[m, 1])
        c, dc = _power(r[2], powers[m, 2])
        value, s0, s1, s2 = a * b * c, da * b * c, a * db * c, a * b * dc
        g0, g1, g2 = g[3 * m], g[3 * m + 1], g[3 * m + 2]
        e0, e1, e2 = e0 - g0 * value, e1 - g1 * value, e2 - g2 * value
        j00, j01, j02 = j00 + g0 * s0, j01 + g0 * s1, j02 + g0 * s2
        j10, j11, j12 = j10 + g1 * s0, j11 + g1 * s1, j12 + g1 * s2
        j20, j21, j22 = j20 + g2 * s0, j21 + g2 * s1, j22 + g2 * s2
    c0, c1, c2 = j11 * j22 - j12 * j21, j12 * j20 - j10 * j22, j10 * j21 - j11 * j20
    scale = 1.0 / (j00 * c0 + j01 * c1 + j02 * c2)
    return (
        r[0] + scale * (c0 * e0 + (j02 * j21 - j01 * j22) * e1 + (j01 * j12 - j02 * j11) * e2),
        r[1] + scale * (c1 * e0 + (j00 * j22 - j02 * j20) * e1 + (j02 * j10 - j00 * j12) * e2),
        r[2] + scale * (c2 * e0 + (j01 * j20 - j00 * j21) * e1 + (j00 * j11 - j01 * j10) * e2),
    )


@leaf
def _outside(cells: Cells, r: Any) -> float:
    """How far local coordinates lie outside the cell; not positive inside."""
    if cells.shape[0, 4]:
        return max(-1.0 - min(r[0], r[1], r[2]), r[0] + r[1] + r[2] + cells.shape[0, 3] - 2.0)
    return max(abs(r[0]), abs(r[1]), abs(r[2])) - 1.0


@leaf
def _invert(cells: Cells, cell: int, x: Any) -> tuple[Any, float]:
    """The local coordinates of `x` in one cell, and how far outside they are."""
    dim = cells.shape[0, 3]
    centre = (1.0 - dim) / (1.0 + dim) if cells.shape[0, 4] else 0.0
    r = (centre, centre if dim > 1 else 0.0, centre if dim > 2 else 0.0)
    for _ in range(20):
        new = newton_step(cells, cell, r, x)
        step = abs(new[0] - r[0]) + abs(new[1] - r[1]) + abs(new[2] - r[2])
        r = new
        if step < 1e-7 or (len(cells.powers) == dim + 1 and step < np.inf):  # converged, or affine
            return r, _outside(cells, r)
        if step < 0.05 and _outside(cells, r) > 2.0 * step + HAIR:
            break
    return r, np.inf


@leaf
def locate(cells: Cells, x: Any) -> tuple[int, Any, float]:
    """The cell of `x` (-1 if none), its local coordinates, and how far outside they are."""
    frame, shape = cells.frame, cells.shape
    index = _bin(frame, shape, 0, x[0]) * shape[0, 1] + _bin(frame, shape, 1, x[1])
    index = index * shape[0, 2] + _bin(frame, shape, 2, x[2])
    best, local, least = -1, (0.0, 0.0, 0.0), HAIR
    for i in range(cells.starts[0, index], cells.starts[0, index + 1]):
        cell = cells.members[0, i]
        box = cells.boxes[cell]
        if box[0] <= x[0] <= box[3] and box[1] <= x[1] <= box[4] and box[2] <= x[2] <= box[5]:
            r, outside = _invert(cells, cell, x)
            if outside < least:
                best, local, least = cell, r, outside
                if outside < 1e-11:
                    break
    return best, local, least


@leaf
def polynomial(coefficients: Array, powers: Array, component: int, r: Any) -> Any:
    """One component of a cell's polynomial, whose coefficients are ordered by component."""
    total, first = r[0] * 0.0, component * len(powers)
    for m in range(len(powers)):
        total += (
            coefficients[first + m]
            * _power(r[0], powers[m, 0])[0]
            * _power(r[1], powers[m, 1])[0]
            * _power(r[2], powers[m, 2])[0]
        )
    return total


@leaf
def locate_all(cells: Cells, points: Array, found: Array, local: Array, outside: Array) -> None:
    """`locate` for each row of `points`. `outside` is infinite where no cell was found."""
    for i in range(len(points)):
        cell, r, distance = locate(cells, (points[i, 0], points[i, 1], points[i, 2]))
        found[i], outside[i] = cell, (distance if cell >= 0 else np.inf)
        local[i, 0], local[i, 1], local[i, 2] = r


@kernel
def evaluate_all(
    coefficients: Array, powers: Array, found: Array, local: Array, out: Array
) -> None:
    """Write all components at each located point to its row of `out`."""
    count = len(powers)
    table, monomials = np.ones((3, count + 1)), np.empty(count)
    degree = 0
    for m in range(count):
        degree = max(degree, powers[m, 0], powers[m, 1], powers[m, 2])
    for i in range(len(found)):
        if found[i] < 0:
            continue
        for axis in range(3):
            for k in range(degree):
                table[axis, k + 1] = table[axis, k] * local[i, axis]
        for m in range(count):
            monomials[m] = table[0, powers[m, 0]] * table[1, powers[m, 1]] * table[2, powers[m, 2]]
        for component in range(out.shape[1]):
            total = 0.0
            for m in range(count):
                total += coefficients[found[i], component * count + m] * monomials[m]
            out[i, component] = total
