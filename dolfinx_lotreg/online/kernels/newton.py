"""Solve the reduced equations of one steady problem or one time step."""

import numpy as np

from dolfinx_lotreg._jit import inner
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.assembly import add_linear, add_nonlinear
from dolfinx_lotreg.online.kernels.dense import (
    definite_space,
    factorise,
    norm,
    solve_definite,
    substitute,
)
from dolfinx_lotreg.online.kernels.packing import Common, Packed, Slot, block, common, entry
from dolfinx_lotreg.online.kernels.primitives import copy, is_real, matrix, view
from dolfinx_lotreg.online.records import Shape
from dolfinx_lotreg.online.state import Block

_ITERATIONS = 100
_ROUND_OFF = 1e-7  # a step this small need not lower the residual
_SLOW = 0.1  # if a step is longer than this share of the one before, the Jacobian is renewed


@inner
def dense_space(functions: int) -> int:
    """The scratch space that `solve_system` needs for its matrices and vectors."""
    return 3 * functions * functions + 4 * functions + definite_space(functions)


@inner
def _solve_linear(
    operator: Array,
    symmetric: bool,
    factors: Array,
    renew: bool,
    vectors: Array,
    lifts: int,
    solution: Array,
    rest: Array,
) -> bool:
    """One solve. Of a symmetric operator a triangle is read; another may keep its old factors."""
    size, load, pivots = len(solution), vectors[0], vectors[3]
    for i in range(lifts, size):
        total = -load[i]
        for j in range(lifts):
            total -= operator[i, j] * solution[j]
        solution[i] = total
    if not (symmetric and solve_definite(operator, solution, lifts, rest)):
        if renew:
            for i in range(size):
                for j in range(size):
                    factors[i, j] = operator[j, i] if symmetric and j > i else operator[i, j]
            factorise(factors, pivots, lifts)
        substitute(factors, pivots, solution, lifts)
    return norm(solution, lifts) < np.inf


@inner
def solve_system(
    chart: Packed,
    role: int,
    state: Array,
    tolerance: float,
    factorised: bool,
    dense: Array,
    work: Array,
) -> bool:
    """Find the state's solution by damped Newton, and say whether that succeeded.

    On entry it holds the weights of the lifts, which stay, and a guess of the others. A Jacobian
    serves as long as it converges fast, and with `factorised` that of the last call does too.
    """
    lifts, size = entry(chart, Slot.SIZES.value, 0), entry(chart, Slot.SIZES.value, 1)
    operator, jacobian = matrix(dense, 0, size, size), matrix(dense, size * size, size, size)
    vectors = matrix(dense, 3 * size * size, 4, size)
    load, residual, step, pivots = vectors[0], vectors[1], vectors[2], vectors[3]
    for i in range(size * size):
        dense[i] = 0.0
    for i in range(size):
        load[i] = 0.0
    solution = block(chart, state, Block.SOLUTION.value)[:size]

    shape = add_linear(chart, role, state, work, load, operator)
    renew, fresh = not factorised or not is_real(state), False
    if shape != Shape.VALUES:
        if common(chart, Common.STATES.value):  # from step to step the operator often stays
            known = view(dense, 2 * size * size, 3 * size * size)
            for i in range(size * size):
                renew |= known[i] != dense[i]
                known[i] = dense[i]
        symmetric = shape == Shape.SYMMETRIC
        rest = view(dense, 3 * size * size + vectors.size, len(dense))
        return _solve_linear(operator, symmetric, jacobian, renew, vectors, lifts, solution, rest)

    least, length, damping = np.inf, np.inf, 1.0
    for _ in range(_ITERATIONS):
        for i in range(size):
            total, row = load[i], operator[i]
            for j in range(size):
                total += row[j] * solution[j]
            residual[i] = total
        if renew:
            copy(view(dense, 0, size * size), view(dense, size * size, 2 * size * size))
        add_nonlinear(chart, state, work, residual, jacobian, renew)

        misfit = norm(residual, lifts)
        if not (misfit < least or length <= _ROUND_OFF * norm(solution, 0)):
            damping *= 0.5 if fresh else 1.0  # the step of an old Jacobian is taken back whole
            if least == np.inf or damping < 1e-6:
                return False
            for i in range(lifts, size):
                solution[i] += damping * step[i]
            least, length, renew = (least if fresh else np.inf), np.inf, True
            continue

        if renew:
            factorise(jacobian, pivots, lifts)
        if misfit == 0.0:
            return True
        substitute(jacobian, pivots, residual, lifts)
        for i in range(lifts, size):
            step[i] = residual[i]
            solution[i] -= step[i]
        stalled, last = misfit >= least, length
        least, length, damping, fresh = misfit, norm(step, lifts), 1.0, renew
        if not length < np.inf:
            return False
        rate = min(length / last, 1.0) if last < np.inf else 1.0
        if stalled or length * rate <= tolerance * norm(solution, 0):
            return True
        renew = not is_real(state) or (last < np.inf and rate > _SLOW)
    return False
