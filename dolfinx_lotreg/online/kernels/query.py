"""A whole query in compiled code: map, fold check, solve or time steps, and outputs."""

from enum import IntEnum

import numpy as np

from dolfinx_lotreg._jit import kernel, leaf
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.assembly import block, set_lifts, set_outputs, size_of
from dolfinx_lotreg.online.kernels.newton import dense_space, norm, solve_system
from dolfinx_lotreg.online.kernels.packing import Size, Slot, Store, real_matrix
from dolfinx_lotreg.online.kernels.primitives import combine, matrix
from dolfinx_lotreg.online.records import Role
from dolfinx_lotreg.online.regression import predict, squared_distances
from dolfinx_lotreg.online.state import Block

#: A determinant below this at a sentinel counts as a fold: its neighbours may be lower still.
FOLD_MARGIN = 1e-3
#: A trajectory has blown up when it exceeds every training solution by this factor.
BLOW_UP = 1e4


class Status(IntEnum):
    """How a query ended. Kernels return it plus `len(Status)` times the time step."""

    SOLVED = 0
    OUTSIDE = 1  # solved, but outside the training range
    NOT_FINITE = 2
    FOLDED = 3
    DIVERGED = 4
    BAD_OUTPUT = 5


_STEP = len(Status)
UNANSWERED = -1


@leaf
def determinants(sentinels: Array, dim: int, weights: Array, work: Array) -> int:
    """Leave det(I + Σ w ∇ξ) at each sentinel at the start of `work`, and return their count."""
    count = sentinels.shape[1] // (dim * dim)
    combine(weights, sentinels, 0, work[: sentinels.shape[1]])
    g = matrix(work, 0, dim * dim, count)
    for p in range(count):
        a = 1.0 + g[0, p].real
        if dim == 1:
            value = a
        elif dim == 2:
            value = a * (1.0 + g[3, p].real) - g[1, p].real * g[2, p].real
        else:
            e, i = 1.0 + g[4, p].real, 1.0 + g[8, p].real
            b, c, d = g[1, p].real, g[2, p].real, g[3, p].real
            f, k, h = g[5, p].real, g[6, p].real, g[7, p].real
            value = a * (e * i - f * h) - b * (d * i - f * k) + c * (d * h - e * k)
        g[0, p] = value
    return count


@leaf
def _set_map(store: Store, state: Array, work: Array) -> int:
    """Write the mode weights for the state's inputs, and return a `Status` of them."""
    inputs = block(store, state, Block.INPUTS.value)
    bounds = real_matrix(store, Slot.BOUNDS.value)
    status = Status.SOLVED.value
    for i in range(len(inputs)):
        if not abs(inputs[i].real) < np.inf:
            return Status.NOT_FINITE.value
        if not bounds[0, i] <= inputs[i].real <= bounds[1, i]:
            status = Status.OUTSIDE.value
    weights = block(store, state, Block.MAP.value)
    if len(weights):
        slot = Slot.REGRESSION.value
        features, nodes = real_matrix(store, slot), real_matrix(store, slot + 1)
        predict(features, nodes, real_matrix(store, slot + 2), inputs, work, weights)
        sentinels = real_matrix(store, Slot.SENTINELS.value + status)
        dim = size_of(store, Size.DIMENSION.value)
        for p in range(determinants(sentinels, dim, weights, work)):
            if not work[p].real > FOLD_MARGIN:
                return Status.FOLDED.value
    return status


@leaf
def prepare(store: Store, states: Array, step: int, work: Array) -> int:
    """Write all that needs no solve into a row: inputs, map and lifts. Return a `Status`."""
    state = states[step]
    state[0] = 1.0
    inputs = block(store, state, Block.INPUTS.value)
    for i in range(1, len(inputs)):
        state[i] = states[0, i]
    inputs[len(inputs) - 1] = step * real_matrix(store, Slot.SCALARS.value)[0, 0]
    status = _set_map(store, state, work)
    if status <= Status.OUTSIDE:
        set_lifts(store, state, work)
        _guess(store, state, work, block(store, state, Block.SOLUTION.value))
    return status


@leaf
def _guess(store: Store, state: Array, work: Array, out: Array) -> None:
    """The solution at the nearest training point, if the model keeps them."""
    slot = Slot.GUESSES.value
    solutions = real_matrix(store, slot + 2)
    if len(solutions):
        inputs = block(store, state, Block.INPUTS.value)
        distances = work[: len(solutions)]
        squared_distances(real_matrix(store, slot), real_matrix(store, slot + 1), inputs, distances)
        nearest = 0
        for i in range(len(solutions)):
            if distances[i].real < distances[nearest].real:
                nearest = i
        for i in range(size_of(store, Size.LIFTS.value), len(out)):
            out[i] = solutions[nearest, i]


@leaf
def _first(store: Store, state: Array, inner: Array, dense: Array, work: Array) -> bool:
    """The steady solution, or the projection of the initial value."""
    new = block(store, state, Block.SOLUTION.value)
    for i in range(len(state)):
        inner[i] = state[i]
    role = Role.INITIAL.value if size_of(store, Size.TRANSIENT.value) else Role.RESIDUAL.value
    return solve_system(store, role, inner, new, new, 1.0, 0.0, dense, work)


@leaf
def _next(store: Store, last: Array, state: Array, inner: Array, dense: Array, work: Array) -> bool:
    """One step of the θ-method. Time, map and solution are all taken at the inner point."""
    scalars = real_matrix(store, Slot.SCALARS.value)
    dt, theta, largest = scalars[0, 0], scalars[0, 1], scalars[0, 2]
    for i in range(len(state)):
        inner[i] = last[i] + theta * (state[i] - last[i])
    before, after = block(store, last, Block.MAP.value), block(store, state, Block.MAP.value)
    velocity = block(store, inner, Block.MAP_RATE.value)
    for j in range(len(velocity)):
        velocity[j] = (after[j] - before[j]) * (1.0 / dt)
    old, new = block(store, last, Block.SOLUTION.value), block(store, state, Block.SOLUTION.value)
    for i in range(size_of(store, Size.LIFTS.value), len(new)):
        new[i] = old[i]
    solved = solve_system(store, Role.RESIDUAL.value, inner, old, new, theta, 1.0 / dt, dense, work)
    return solved and norm(new, 0) <= BLOW_UP * largest


@leaf
def _query(store: Store, states: Array, scratch: Array) -> int:
    """Fill the zeroed rows of `states`, one for each time, from the parameters in the first."""
    size = states.shape[1]
    end = size + dense_space(len(block(store, states[0], Block.SOLUTION.value)))
    inner, dense, work = scratch[:size], scratch[size:end], scratch[end:]
    worst = Status.SOLVED.value
    for k in range(len(states)):
        state, status = states[k], prepare(store, states, k, work)
        if status > Status.OUTSIDE:
            return status + _STEP * k
        worst = max(worst, status)
        if k:
            solved = _next(store, states[k - 1], state, inner, dense, work)
        else:
            solved = _first(store, state, inner, dense, work)
        if not solved:
            return Status.DIVERGED.value + _STEP * k
        set_outputs(store, state, work)
        for value in block(store, state, Block.OUTPUTS.value):
            if not abs(value.real) < np.inf:
                return Status.BAD_OUTPUT.value + _STEP * k
    return worst


@leaf
def _space(store: Store, state: Array) -> int:
    functions = len(block(store, state, Block.SOLUTION.value))
    return len(state) + dense_space(functions) + size_of(store, Size.WORK.value)


@kernel
def solve_one(integers: Array, reals: Array, states: Array) -> int:
    """Answer one query; see `_query` and `Status`."""
    store = Store(integers, reals)
    return _query(store, states, np.empty(_space(store, states[0]), dtype=states.dtype))


@kernel
def solve_batch(integers: Array, reals: Array, states: Array, codes: Array) -> None:
    """Answer a query for each leading index of `states` whose code is `UNANSWERED`."""
    for i in range(len(states)):
        if codes[i] == UNANSWERED:
            codes[i] = solve_one(integers, reals, states[i])
