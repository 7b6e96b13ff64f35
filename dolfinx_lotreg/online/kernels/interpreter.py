"""Run a `Program` on many points at once.

A register holds one value per point, so the cost of decoding is paid once per instruction and each
loop vectorises. Registers may be complex: a tiny imaginary part then carries a derivative (Squire
and Trapp, SIAM Review 40, 1998).
"""

import math
from typing import Any

import numpy as np

from dolfinx_lotreg._jit import inner, leaf
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.primitives import combine, exponentials, is_real
from dolfinx_lotreg.online.program import Op


@inner
def _special(op: int, x: Any) -> Any:
    """The rarer functions, as value plus slope times the imaginary part."""
    r = x.real
    if op == Op.SQRT:
        value = np.sqrt(r)
        slope = 0.5 / value if r > 0.0 else 0.0
    elif op == Op.LOG:
        value, slope = np.log(r), 1.0 / r
    elif op == Op.SIN:
        value, slope = np.sin(r), np.cos(r)
    elif op == Op.COS:
        value, slope = np.cos(r), -np.sin(r)
    elif op == Op.TANH:
        value = np.tanh(r)
        slope = 1.0 - value * value
    elif op == Op.ATAN:
        value, slope = np.arctan(r), 1.0 / (1.0 + r * r)
    else:
        value, slope = math.erf(r), 2.0 / math.sqrt(math.pi) * np.exp(-r * r)
    return value + slope * (x - r) if x.imag != 0.0 else value


@inner
def _power(x: Any, y: Any) -> Any:
    """To first order in the imaginary parts: a complex power of a negative base has a phase."""
    value = x.real**y.real
    result = value
    if x.imag != 0.0 and (x.real != 0.0 or y.real >= 1.0):
        result += y.real * x.real ** (y.real - 1.0) * (x - x.real)
    if y.imag != 0.0 and x.real != 0.0:
        result += value * np.log(x.real) * (y - y.real)
    return result


@inner
def _arithmetic(op: int, x: Array, y: Array, out: Array) -> None:
    size = len(out)
    if op == Op.ADD:
        for p in range(size):
            out[p] = x[p] + y[p]
    elif op == Op.MULTIPLY:
        for p in range(size):
            out[p] = x[p] * y[p]
    elif op == Op.DIVIDE:
        for p in range(size):
            out[p] = divide(x[p], y[p])
    elif op == Op.POWER:
        for p in range(size):
            out[p] = _power(x[p], y[p])
    elif op == Op.LESS:
        for p in range(size):
            out[p] = 1.0 if x[p].real < y[p].real else 0.0
    else:
        for p in range(size):
            out[p] = 1.0 if x[p].real == y[p].real else 0.0


@inner
def divide(x: Any, y: Any) -> Any:
    """``x / y`` to first order in the imaginary parts. Complex division by zero would raise."""
    inverse = 1.0 / y.real
    return x * inverse * (1.0 - (y - y.real) * inverse) if y.imag != 0.0 else x * inverse


@leaf
def run(
    code: Array,
    constants: Array,
    tables: Array,
    coefficients: Array,
    state: Array,
    registers: Array,
) -> None:
    """Run linked code for one state. The other matrices have a column for each point."""
    size = registers.shape[1]
    for i in range(len(code)):
        op, a, b, c = code[i, 0], code[i, 2], code[i, 3], code[i, 4]
        out = registers[code[i, 1]]
        if op == Op.LINEAR:
            combine(state[a : a + b], tables, c, out)
        elif op == Op.CONSTANT or op == Op.STATE:
            value = constants[a] if op == Op.CONSTANT else state[a]
            for p in range(size):
                out[p] = value
        elif op == Op.COEFFICIENT:
            for p in range(size):
                out[p] = coefficients[a, p]
        elif op == Op.SCALE:
            x, factor = registers[a], constants[b]
            for p in range(size):
                out[p] = x[p] * factor
        elif op == Op.SHIFT:
            x, offset = registers[a], constants[b]
            for p in range(size):
                out[p] = x[p] + offset
        elif op == Op.SELECT:
            x, yes, no = registers[a], registers[b], registers[c]
            for p in range(size):
                out[p] = yes[p] if x[p].real != 0.0 else no[p]
        elif op <= Op.EQUAL:
            _arithmetic(op, registers[a], registers[b], out)
        elif op == Op.SQRT and is_real(state):
            x = registers[a]
            for p in range(size):
                out[p] = np.sqrt(x[p].real)
        elif op == Op.EXP:
            exponentials(registers[a], out)
        else:
            x = registers[a]
            for p in range(size):
                out[p] = _special(op, x[p])


@leaf
def run_many(
    code: Array,
    constants: Array,
    fields: Array,
    tables: Array,
    coefficients: Array,
    states: Array,
    registers: Array,
    out: Array,
    first: int,
) -> None:
    """Write the fields of state ``j`` to ``out[j, field]``, from column `first` on."""
    size = registers.shape[1]
    for j in range(len(states)):
        run(code, constants, tables, coefficients[j], states[j], registers)
        for k in range(len(fields)):
            source, target = registers[fields[k]], out[j, k, first : first + size]
            for p in range(size):
                target[p] = source[p]
