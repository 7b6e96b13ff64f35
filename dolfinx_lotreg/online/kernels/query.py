"""A whole query in compiled code: chart, map, fold check, solve or time steps, and outputs."""

from enum import IntEnum

import numpy as np

from dolfinx_lotreg._jit import inner, kernel, leaf, viewing
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.assembly import add_outputs, add_values, evaluate
from dolfinx_lotreg.online.kernels.dense import norm
from dolfinx_lotreg.online.kernels.newton import dense_space, solve_system
from dolfinx_lotreg.online.kernels.packing import (
    Column,
    Common,
    Move,
    Packed,
    Shared,
    Slot,
    block,
    common,
    entry,
    integers,
    reals,
    unpacked,
)
from dolfinx_lotreg.online.kernels.primitives import combine, copy, matrix, view
from dolfinx_lotreg.online.kernels.probes import set_probes
from dolfinx_lotreg.online.records import Role
from dolfinx_lotreg.online.regression import feature, predict, squared_distances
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


_STEP, _RETREATS = len(Status), 6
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


@inner
def choose_chart(
    features: Array, planes: Array, branches: Array, bounds: Array, given: Array, inputs: Array
) -> int:
    """Walk down a `Partition` with the nearest parameters in range. `inputs` is scratch space."""
    fork = 0 if len(planes) else -1
    for i in range(len(given)):
        upper = bounds[1, i] if i + 1 < len(given) else np.inf
        inputs[i] = min(max(given[i].real, bounds[0, i]), upper)
    while fork >= 0:
        side = planes[fork, len(features)]
        for f in range(len(features)):
            if planes[fork, f] != 0.0:
                side += planes[fork, f] * feature(features, f, inputs).real
        fork = branches[fork, 1 if side > 0.0 else 0]
    return -1 - fork


@leaf
def choose_charts(
    features: Array,
    planes: Array,
    branches: Array,
    bounds: Array,
    inputs: Array,
    work: Array,
    out: Array,
) -> None:
    """`choose_chart` for each row of inputs."""
    for i in range(len(inputs)):
        out[i] = choose_chart(features, planes, branches, bounds, inputs[i], work)


@viewing
def chart_of(model: Packed, state: Array) -> Packed:
    """The chart that a state vector is in."""
    first = Packed(model.integers, model.reals, entry(model, Shared.CHARTS.value, 0))
    index = int(block(first, state, Block.CHART.value)[0].real)
    return Packed(model.integers, model.reals, entry(model, Shared.CHARTS.value, index))


@inner
def _predict(model: Packed, slot: int, inputs: Array, work: Array, out: Array) -> None:
    features, nodes, weights = reals(model, slot), reals(model, slot + 1), reals(model, slot + 2)
    predict(features, nodes, weights, entry(model, slot + 3, 0), inputs, work, out)


@inner
def _folds(chart: Packed, which: int, weights: Array, work: Array) -> bool:
    sentinels, sound = reals(chart, Slot.SENTINELS.value + which), True
    for p in range(determinants(sentinels, common(chart, Common.DIMENSION.value), weights, work)):
        sound &= work[p].real > FOLD_MARGIN
    return not sound


@inner
def _set_map(chart: Packed, state: Array, last: Array, status: int, work: Array) -> int:
    """Write the weights of the transport modes, and return the `Status` that results.

    A map that would fold stands still, if `last` holds the weights of a step before. Without
    those, one that only just folds serves if it is a little weaker.
    """
    weights, given = block(chart, state, Block.MAP.value), block(chart, state, Block.INPUTS.value)
    if not len(weights):
        return status
    inputs, horizon = view(work, 0, len(given)), reals(chart, Slot.SCALARS.value)[0, 0]
    copy(given, inputs)
    inputs[len(inputs) - 1] = min(inputs[len(inputs) - 1].real, horizon)
    _predict(chart, Slot.MAP.value, inputs, view(work, len(inputs), len(work)), weights)
    for _ in range(_RETREATS):
        if not _folds(chart, status, weights, work):
            return status
        for i in range(len(weights)):
            weights[i] = last[i] if len(last) else 0.96 * weights[i]
    return Status.FOLDED.value


@inner
def _move_states(model: Packed, route: int, last: Array, state: Array, work: Array) -> None:
    """Bring the states that the last step has left into the frame of this one."""
    source, chart = chart_of(model, last), chart_of(model, state)
    before, after = block(source, last, Block.MAP.value), block(chart, state, Block.MAP.value)
    still = source.base == chart.base
    if still:
        copy(before, block(chart, state, Block.LAST_MAP.value))
        for j in range(len(after)):
            still &= before[j] == after[j]
    moves = view(work, 0, 0)
    if route >= 0 and not still:
        coordinates = reals(model, route + Move.COORDINATES.value)
        matrices = reals(model, route + Move.MATRICES.value)
        moves = view(work, 0, matrices.shape[1])
        both = view(work, len(moves), len(moves) + len(coordinates))
        used = len(moves) + len(both) + coordinates.shape[1]
        inputs = view(work, len(moves) + len(both), used)
        shares = view(work, used, used + len(matrices))
        copy(before, both)
        copy(after, view(both, len(before), len(both)))
        combine(both, coordinates, 0, inputs)
        rest = view(work, used + len(shares), len(work))
        _predict(model, route + Move.REGRESSION.value, inputs, rest, shares)
        combine(shares, matrices, 0, moves)
    for s in range(common(model, Common.STATES.value)):
        old = block(source, last, Block.STATES.value + s)
        new = block(chart, state, Block.STATES.value + s)
        if len(moves):
            combine(old, matrix(moves, 0, len(old), len(new)), 0, new)
        else:
            copy(old, new)


@inner
def prepare(model: Packed, states: Array, step: int, work: Array) -> int:
    """Write all that needs no solve into a row, with a guess of the solution. Return a `Status`."""
    state, last = states[step], states[max(step - 1, 0)]
    bounds, times = reals(model, Shared.BOUNDS.value), reals(model, Shared.TIMES.value)[0]
    inputs = view(state, 1, 1 + bounds.shape[1])
    copy(view(last, 1, len(inputs)), inputs)
    time = times[step] if len(times) else step * reals(model, Shared.SCALARS.value)[0, 0]
    state[0], inputs[len(inputs) - 1] = 1.0, time
    status = Status.SOLVED.value
    for i in range(len(inputs)):
        if not abs(inputs[i].real) < np.inf:
            return Status.NOT_FINITE.value
        if not bounds[0, i] <= inputs[i].real <= bounds[1, i]:
            status = Status.OUTSIDE.value

    slot, source = Shared.PARTITION.value, chart_of(model, last)
    features, planes = reals(model, slot), reals(model, slot + 1)
    index = choose_chart(features, planes, integers(model, slot + 2), bounds, inputs, work)
    follows, route = step > 0 and common(model, Common.STATES.value) > 0, -1
    if follows:
        present = int(block(source, last, Block.CHART.value)[0].real)
        route = integers(model, Shared.ROUTES.value)[present, index]
        index = entry(model, route + Move.TARGET.value, 0) if route >= 0 else present
    block(source, state, Block.CHART.value)[0] = index

    chart = chart_of(model, state)
    before = block(source, last, Block.MAP.value)
    before = view(before, 0, len(before) if follows and source.base == chart.base else 0)
    status = _set_map(chart, state, before, status, work)
    if status > Status.OUTSIDE:
        return status
    shape = block(chart, state, Block.SHAPE.value)
    if len(shape):
        add_values(chart, Role.SHAPE.value, state, work)
        if _folds(chart, Status.OUTSIDE.value + 1, shape, work):
            return Status.FOLDED.value
    add_values(chart, Role.BOUNDARY.value, state, work)
    if follows:
        _move_states(model, route, last, state, work)
    else:
        add_values(chart, Role.INITIAL.value, state, work)
    _guess(chart, state, work)
    return status


@inner
def _guess(chart: Packed, state: Array, work: Array) -> None:
    """The last solution, or that of the nearest training point, or that of the regression."""
    inputs, out = block(chart, state, Block.INPUTS.value), block(chart, state, Block.SOLUTION.value)
    lifts, size = entry(chart, Slot.SIZES.value, 0), entry(chart, Slot.SIZES.value, 1)
    slot = Slot.GUESSES.value
    solutions = reals(chart, slot + 2)
    if common(chart, Common.STATES.value):
        known = block(chart, state, Block.STATES.value + common(chart, Common.CURRENT.value))
        copy(view(known, lifts, size), view(out, lifts, size))
    elif len(solutions):
        distances = view(work, 0, len(solutions))
        squared_distances(reals(chart, slot), reals(chart, slot + 1), inputs, distances)
        nearest = 0
        for i in range(len(solutions)):
            if distances[i].real < distances[nearest].real:
                nearest = i
        for i in range(lifts, size):
            out[i] = solutions[nearest, i]
    elif reals(chart, Slot.SOLUTION.value + 2).size:
        _predict(chart, Slot.SOLUTION.value, inputs, work, view(out, lifts, size))


@inner
def _solve(model: Packed, states: Array, step: int, dense: Array, work: Array) -> bool:
    """The solution of a prepared row. In a run of steps in one chart, Newton starts ahead."""
    state, tolerance = states[step], reals(model, Shared.SCALARS.value)[0, 1]
    chart, role = chart_of(model, state), Role.RESIDUAL.value
    if reals(chart, Slot.SOLUTION.value + 2).size:
        return True
    if step == 0 and common(model, Common.STATES.value):
        role, terms, projected = Role.PROJECTION.value, integers(chart, Slot.TERMS.value), False
        for t in range(len(terms)):
            projected |= terms[t, Column.ROLE.value] == role
        if not projected:
            return True
    ahead = step > 2
    for k in range(step - 2 if ahead else step, step):
        ahead &= chart_of(model, states[k]).base == chart.base
    if ahead:
        new = block(chart, state, Block.SOLUTION.value)
        old = block(chart, states[step - 1], Block.SOLUTION.value)
        older = block(chart, states[step - 2], Block.SOLUTION.value)
        for i in range(entry(chart, Slot.SIZES.value, 0), len(new)):
            new[i] = 2.0 * old[i] - older[i]
    while not solve_system(chart, role, state, tolerance, ahead, dense, work):
        if not ahead:
            return False
        ahead = False
        _guess(chart, state, work)
    return True


@inner
def update(model: Packed, state: Array, step: int, work: Array) -> int:
    """Give the states their next values, and return a `Status` of the solution."""
    chart, count = chart_of(model, state), common(model, Common.STATES.value)
    solution = block(chart, state, Block.SOLUTION.value)
    if count and step == 0:
        current = block(chart, state, Block.STATES.value + common(model, Common.CURRENT.value))
        given = norm(current, 0) != 0.0  # or else a projection has found it
        copy(current if given else solution, solution if given else current)
    elif count:
        terms = integers(chart, Slot.TERMS.value)
        factors, _, rest = evaluate(chart, terms[len(terms) - 1], state, work, count < 0)
        old = matrix(solution, 0, 1 + count, len(solution))
        new = matrix(rest, 0, count, len(solution))
        for s in range(count):
            combine(view(factors, s * len(old), (s + 1) * len(old)), old, 0, new[s])
        copy(view(new, 0, new.size), view(old, len(solution), old.size))
        if not len(block(chart, state, Block.MAP.value)):
            for s in range(count):  # what a solve cannot change would pile up in a rate
                for i in range(entry(chart, Slot.SIZES.value, 1), len(solution)):
                    old[1 + s, i] = 0.0
    limit = BLOW_UP * reals(chart, Slot.SCALARS.value)[0, 1] if count and step else np.inf
    return Status.SOLVED.value if norm(solution, 0) <= limit else Status.DIVERGED.value


@inner
def _query(model: Packed, states: Array, dense: Array, work: Array) -> int:
    """Fill the zeroed rows of `states`, one for each time, from the parameters in the first."""
    worst = Status.SOLVED.value
    for k in range(len(states)):
        state, status = states[k], prepare(model, states, k, work)
        if status > Status.OUTSIDE:
            return status + _STEP * k
        worst = max(worst, status)
        if not _solve(model, states, k, dense, work) or update(model, state, k, work):
            return Status.DIVERGED.value + _STEP * k
        chart = chart_of(model, state)
        add_outputs(chart, state, work)
        set_probes(chart, state, work)
        for value in block(chart, state, Block.OUTPUTS.value):
            if not abs(value.real) < np.inf:
                return Status.BAD_OUTPUT.value + _STEP * k
    return worst


@kernel
def solve_one(whole: Array, real: Array, states: Array) -> int:
    """Answer one query; see `_query` and `Status`."""
    model = unpacked(whole, real)
    end = dense_space(common(model, Common.FUNCTIONS.value))
    scratch = np.empty(end + common(model, Common.WORK.value), dtype=states.dtype)
    return _query(model, states, view(scratch, 0, end), scratch[end:])


@kernel
def solve_batch(whole: Array, real: Array, states: Array, codes: Array) -> None:
    """Answer a query for each leading index of `states` whose code is `UNANSWERED`."""
    for i in range(len(states)):
        if codes[i] == UNANSWERED:
            codes[i] = solve_one(whole, real, states[i])


@kernel
def half_step(whole: Array, real: Array, states: Array, step: int, solved: bool) -> int:
    """For a solver outside: all of a step that comes before its solve, or else after it."""
    model = unpacked(whole, real)
    work = np.empty(common(model, Common.WORK.value))
    return update(model, states[step], step, work) if solved else prepare(model, states, step, work)
