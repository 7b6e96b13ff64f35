"""Small dense systems. Each works on the trailing block of its matrix, from `first` on."""

import numpy as np

from dolfinx_lotreg._jit import inner
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.interpreter import divide
from dolfinx_lotreg.online.kernels.primitives import combine, view


@inner
def norm(vector: Array, first: int) -> float:
    """The Euclidean norm of the real parts."""
    total = 0.0
    for i in range(first, len(vector)):
        total += vector[i].real * vector[i].real
    return np.sqrt(total)


@inner
def factorise_definite(lower: Array, a: Array, pivots: Array, first: int, row: Array) -> bool:
    """Write to `a` what `factorise` makes of a symmetric matrix. Give up unless it is definite."""
    size = len(a)
    for k in range(first, size):
        own = a[k]
        for j in range(first):
            own[j] = 0.0
        for j in range(first, k):
            own[j] = a[j, k] * a[j, j]
        combine(view(own, first, k), a, first, row)
        for j in range(k, size):
            own[j] = lower[j, k] - row[j]
        if not own[k].real * lower[first, first].real > 0.0:
            return False
        pivots[k], own[k] = k, divide(1.0, own[k])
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
