"""Large batches of steady, linear queries, with one query in each lane of the vector registers.

A single query is too small to keep the processor busy, and reads every stored integral once. Here
`_LANES` queries share each read, and their systems are eliminated side by side. That rules out
pivoting, so a query whose elimination is not plainly stable is left to `query.solve_batch`, as is
one that fails in any other way.
"""

import numpy as np

from dolfinx_lotreg._jit import inner, kernel
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.assembly import sample
from dolfinx_lotreg.online.kernels.packing import (
    Column,
    Common,
    Packed,
    Part,
    Shared,
    Slot,
    block,
    common,
    entry,
    integers,
    reals,
    unpacked,
)
from dolfinx_lotreg.online.kernels.primitives import combine
from dolfinx_lotreg.online.kernels.query import Status, prepare
from dolfinx_lotreg.online.records import Role, Shape
from dolfinx_lotreg.online.state import Block

_LANES = 32
_LARGEST_MULTIPLIER = 100.0  # partial pivoting would keep it below one


@kernel
def solve_in_lanes(
    whole: Array, real: Array, index: int, queries: Array, states: Array, codes: Array
) -> None:
    """Fill the states and codes of those of one chart's queries that succeed."""
    model = unpacked(whole, real)
    chart = Packed(model.integers, model.reals, entry(model, Shared.CHARTS.value, index))
    terms, work = integers(chart, Slot.TERMS.value), np.empty(common(model, Common.WORK.value))
    lifts, size = entry(chart, Slot.SIZES.value, 0), entry(chart, Slot.SIZES.value, 1)
    # For each term and factor: its transpose, and room for the product in all lanes.
    factors = [
        reals(chart, term[Column.SLOT.value] + part).T.copy()
        for term in terms
        for part in (Part.FIT.value, Part.INTEGRALS.value)
    ]
    products = [np.zeros((len(factor), _LANES)) for factor in factors]
    samples = [np.zeros((factor.shape[1], _LANES)) for factor in factors[::2]]
    system, solution = np.empty((size, size + 1, _LANES)), np.zeros((size, _LANES))
    outputs = np.empty((len(block(chart, states[0, 0], Block.OUTPUTS.value)), _LANES))
    status, growth = np.empty(_LANES, dtype=np.int64), np.empty(_LANES)

    for first in range(0, len(queries), _LANES):
        some = queries[first : first + _LANES]
        for lane in range(len(some)):
            status[lane] = prepare(model, states[some[lane]], 0 * lane, work)
            known = block(chart, states[some[lane], 0], Block.SOLUTION.value)
            for i in range(lifts):
                solution[i, lane] = known[i]
        system.fill(0.0)
        outputs.fill(0.0)
        for role in (Role.RESIDUAL.value, Role.OUTPUT.value):
            for t in range(len(terms)):
                if terms[t, Column.ROLE.value] != role:
                    continue
                _sample_all(chart, terms[t], states, some, work, samples[t])
                result = samples[t]
                for k in (2 * t, 2 * t + 1):
                    if len(factors[k]):
                        _multiply(factors[k], result, products[k])
                        result = products[k]
                if role == Role.RESIDUAL:
                    _add_to_system(terms[t, Column.SHAPE.value], result, system)
                else:
                    total = outputs[terms[t, Column.INDEX.value]]
                    _add_to_output(terms[t, Column.SHAPE.value], result, solution, total)
            if role == Role.RESIDUAL:
                _eliminate(system, lifts, solution, growth)
        for lane in range(len(some)):
            stable = status[lane] <= Status.OUTSIDE and growth[lane] < _LARGEST_MULTIPLIER
            if stable and _hand_over(chart, solution, outputs, lane, states[some[lane], 0]):
                codes[some[lane]] = status[lane]
            else:
                states[some[lane], 0, entry(chart, Slot.STARTS.value, Block.OUTPUTS.value) :] = 0.0


@inner
def _sample_all(
    chart: Packed, term: Array, states: Array, some: Array, work: Array, out: Array
) -> None:
    for lane in range(len(some)):
        values = sample(chart, term, states[some[lane], 0], work, lane < 0)[0]
        for i in range(len(values)):
            out[i, lane] = values[i]


@inner
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(len(left)):
        combine(left[i], right, 0, out[i])


@inner
def _add(source: Array, target: Array) -> None:
    for lane in range(len(target)):
        target[lane] += source[lane]


@inner
def _add_to_system(shape: int, result: Array, system: Array) -> None:
    """The last column of the system is the load."""
    size, at = len(system), 0
    for i in range(size):
        if shape == Shape.VECTOR:
            _add(result[i], system[i, size])
            continue
        for j in range(i + 1 if shape == Shape.SYMMETRIC else size):
            _add(result[at], system[i, j])
            if shape == Shape.SYMMETRIC and j < i:
                _add(result[at], system[j, i])
            at += 1


@inner
def _add_to_output(shape: int, result: Array, solution: Array, total: Array) -> None:
    if shape == Shape.VALUES:
        _add(result[0], total)
        return
    for i in range(len(solution)):
        if shape == Shape.VECTOR:
            for lane in range(len(total)):
                total[lane] += result[i, lane] * solution[i, lane]
            continue
        for j in range(i + 1):
            entry, twice = result[i * (i + 1) // 2 + j], 2.0 if j < i else 1.0
            for lane in range(len(total)):
                total[lane] += twice * entry[lane] * solution[i, lane] * solution[j, lane]


@inner
def _subtract_product(x: Array, y: Array, target: Array) -> None:
    for lane in range(len(target)):
        target[lane] -= x[lane] * y[lane]


@inner
def _eliminate(system: Array, lifts: int, solution: Array, growth: Array) -> None:
    """Solve for all but the lifts' weights. `growth` gets the largest multiplier."""
    size, lanes = solution.shape
    for lane in range(lanes):
        growth[lane] = 0.0
    for i in range(lifts, size):
        row = system[i]
        for j in range(lifts):
            for lane in range(lanes):
                row[size, lane] += row[j, lane] * solution[j, lane]
        for k in range(lifts, i):
            above, factor = system[k], row[k]
            for lane in range(lanes):
                factor[lane] *= above[k, lane]
                growth[lane] = max(growth[lane], abs(factor[lane]))
            for j in range(k + 1, size + 1):
                _subtract_product(factor, above[j], row[j])
        for lane in range(lanes):
            row[i, lane] = 1.0 / row[i, lane]
    for i in range(size - 1, lifts - 1, -1):
        row, value = system[i], solution[i]
        for lane in range(lanes):
            value[lane] = -row[size, lane]
        for j in range(i + 1, size):
            _subtract_product(row[j], solution[j], value)
        for lane in range(lanes):
            value[lane] *= row[i, lane]


@inner
def _hand_over(chart: Packed, solution: Array, outputs: Array, lane: int, state: Array) -> bool:
    """Copy a lane into its state, if all of it is finite."""
    for results in (solution, outputs):
        for i in range(len(results)):
            if not abs(results[i, lane]) < np.inf:
                return False
    for which, results in ((Block.SOLUTION.value, solution), (Block.OUTPUTS.value, outputs)):
        target = block(chart, state, which)
        for i in range(len(results)):
            target[i] = results[i, lane]
    return True
