"""Small dense systems. Each works on the trailing block of its matrix, from `first` on."""

import numpy as np

from dolfinx_lotreg._jit import inner
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.interpreter import divide
from dolfinx_lotreg.online.kernels.primitives import STRIP, combine_leading, matrix, view


@inner
def norm(vector: Array, first: int) -> float:
    """The Euclidean norm of the real parts."""
    total = 0.0
    for i in range(first, len(vector)):
        total += vector[i].real * vector[i].real
    return np.sqrt(total)


@inner
def definite_space(size: int) -> int:
    """The scratch space of `solve_definite`."""
    return (size + 3) * (size // STRIP + 1) * STRIP


@inner
def solve_definite(lower: Array, b: Array, first: int, work: Array) -> bool:
    """Overwrite `b` with the solution of a symmetric system. Give up unless it is definite.

    The unknowns are eliminated from the last to the first, so each row is read left to right, and
    `b` goes along as the first column.
    """
    size = len(b) - first
    width = (size // STRIP + 1) * STRIP
    rows = matrix(work, 0, size + 3, width)
    inverses, factors, sums = rows[size], rows[size + 1], rows[size + 2]
    for i in range(rows.size):
        work[i] = 0.0
    for k in range(size):  # row k belongs to unknown size - 1 - k
        count, own, given = size - k, rows[k], view(lower[len(b) - 1 - k], first, len(b))
        for i in range(k):
            factors[i] = rows[i, count] * inverses[i]
        combine_leading(view(factors, 0, k), rows, count + 1, sums)
        own[0] = b[len(b) - 1 - k] - sums[0]
        for j in range(count):
            own[j + 1] = given[j] - sums[j + 1]
        if not own[count].real * rows[0, size].real > 0.0:
            return False
        inverses[k] = divide(1.0, own[count])
    x = view(b, first, len(b))
    for j in range(size):
        own = rows[size - 1 - j]
        total = own[0]
        for i in range(j):
            total -= own[i + 1] * x[i]
        x[j] = total * inverses[size - 1 - j]
    return True


@inner
def factorise(a: Array, pivots: Array, first: int) -> None:
    """Gaussian elimination with partial pivoting, in place. The diagonal holds reciprocals."""
    size = len(a)
    for k in range(first, size):
        pivot = k
        for i in range(k + 1, size):
            if abs(a[i, k].real) > abs(a[pivot, k].real):
                pivot = i
        pivots[k] = pivot
        for j in range(first, size if pivot != k else first):
            a[k, j], a[pivot, j] = a[pivot, j], a[k, j]
        a[k, k] = divide(1.0, a[k, k])
        top = a[k, k + 1 :]
        for i in range(k + 1, size):
            factor, row = a[i, k] * a[k, k], a[i, k + 1 :]
            a[i, k] = factor
            for j in range(len(row)):
                row[j] -= factor * top[j]


@inner
def substitute(a: Array, pivots: Array, b: Array, first: int) -> None:
    """Overwrite `b` with the solution, after `factorise`."""
    size = len(b)
    for k in range(first, size):
        pivot = int(pivots[k].real)
        b[k], b[pivot] = b[pivot], b[k]
    for k in range(first, size):
        total, row, known = b[k], view(a[k], first, k), view(b, first, k)
        for j in range(len(row)):
            total -= row[j] * known[j]
        b[k] = total
    for k in range(size - 1, first - 1, -1):
        total, row, known = b[k], a[k, k + 1 :], b[k + 1 :]
        for j in range(len(row)):
            total -= row[j] * known[j]
        b[k] = total * a[k, k]
