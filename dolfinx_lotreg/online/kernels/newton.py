"""Solve the reduced equations of one steady problem or one time step."""

import numpy as np

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.assembly import add_linear, add_nonlinear, block, size_of
from dolfinx_lotreg.online.kernels.packing import Size, Store
from dolfinx_lotreg.online.kernels.primitives import matrix
from dolfinx_lotreg.online.program import divide
from dolfinx_lotreg.online.state import Block

_ITERATIONS = 100
_TOLERANCE = 1e-9  # of the last step, which leaves an error of about its square
_ROUND_OFF = 1e-7  # a step this small need not lower the residual


@leaf
def dense_space(functions: int) -> int:
    """The scratch space that `solve_system` needs for its matrices and vectors."""
    return 3 * functions * functions + 3 * functions


@leaf
def norm(vector: Array, first: int) -> float:
    """The Euclidean norm of the real parts, from entry `first` on."""
    total = 0.0
    for i in range(first, len(vector)):
        total += vector[i].real * vector[i].real
    return np.sqrt(total)


@leaf
def eliminate(a: Array, b: Array, first: int) -> None:
    """Overwrite ``b[first:]`` with the solution of the trailing block of `a`, with pivoting."""
    size = len(b)
    for k in range(first, size):
        pivot = k
        for i in range(k + 1, size):
            if abs(a[i, k].real) > abs(a[pivot, k].real):
                pivot = i
        if pivot != k:
            b[k], b[pivot] = b[pivot], b[k]
            for j in range(k, size):
                a[k, j], a[pivot, j] = a[pivot, j], a[k, j]
        a[k, k] = divide(1.0, a[k, k])
        top = a[k, k + 1 :]
        for i in range(k + 1, size):
            factor, row = a[i, k] * a[k, k], a[i, k + 1 :]
            b[i] -= factor * b[k]
            for j in range(len(row)):
                row[j] -= factor * top[j]
    for k in range(size - 1, first - 1, -1):
        total = b[k]
        for j in range(k + 1, size):
            total -= a[k, j] * b[j]
        b[k] = total * a[k, k]


@leaf
def solve_system(
    store: Store,
    role: int,
    state: Array,
    old: Array,
    new: Array,
    theta: float,
    rate: float,
    dense: Array,
    work: Array,
) -> bool:
    """Find `new` by damped Newton, and say whether that succeeded.

    The equations hold for the solution ``θ new + (1 - θ) old`` and its rate ``rate (new - old)``.
    On entry `new` holds the weights of the lifts, which stay, and a guess of the others.
    """
    size, lifts = len(new), size_of(store, Size.LIFTS.value)
    area = size * size
    for i in range(dense_space(size)):
        dense[i] = 0.0
    stiffness, mass = matrix(dense, 0, size, size), matrix(dense, area, size, size)
    jacobian, vectors = matrix(dense, 2 * area, size, size), matrix(dense, 3 * area, 3, size)
    load, residual, step = vectors[0], vectors[1], vectors[2]
    solution = block(store, state, Block.SOLUTION.value)
    change = block(store, state, Block.SOLUTION_RATE.value)

    linear = add_linear(store, role, state, work, load, stiffness, mass)
    least, length, damping = np.inf, np.inf, 1.0
    for _ in range(_ITERATIONS):
        for i in range(size):
            solution[i] = theta * new[i] + (1.0 - theta) * old[i]
            change[i] = rate * (new[i] - old[i])
        for i in range(size):
            total = load[i]
            for j in range(size):
                total += stiffness[i, j] * solution[j] + mass[i, j] * change[j]
                jacobian[i, j] = theta * stiffness[i, j] + rate * mass[i, j]
            residual[i] = total
        if not linear:
            add_nonlinear(store, state, work, theta, rate, residual, jacobian)

        misfit = norm(residual, lifts)
        if not (misfit < least or length <= _ROUND_OFF * norm(new, 0)):
            damping *= 0.5
            if least == np.inf or damping < 1e-6:
                return False
            for i in range(lifts, size):
                new[i] += damping * step[i]
            continue
        if misfit == 0.0 and not linear:
            return True

        eliminate(jacobian, residual, lifts)
        for i in range(lifts, size):
            step[i] = residual[i]
            new[i] -= step[i]
        stalled = misfit >= least
        least, length, damping = misfit, norm(step, lifts), 1.0
        if not length < np.inf:
            return False
        if linear or stalled or length <= _TOLERANCE * norm(new, 0):
            return True
    return False
