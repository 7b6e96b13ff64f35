"""Pointwise expressions kept as data, and the interpreter that runs them on many points at once.

An instruction is the row ``(operation, target, a, b, c)``. A register holds one value per point,
so the cost of decoding is paid once per instruction and each loop vectorises. Registers may be
complex: a tiny imaginary part then carries a derivative (Squire and Trapp, SIAM Review 40, 1998).
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.primitives import combine, exponentials
from dolfinx_lotreg.online.state import Layout


class Op(IntEnum):
    """The operations. Saved models hold these numbers: add new ones at the end."""

    CONSTANT = 0  # constants[a]
    STATE = 1  # state[a]
    LINEAR = 2  # block a of the state, combined with the next table
    COEFFICIENT = 3  # row a of the values of the coefficients that stand still in physical space
    SCALE = 4  # register a times constants[b]
    SHIFT = 5  # register a plus constants[b]
    SELECT = 6  # register b where register a is not zero, else register c
    ADD = 7
    MULTIPLY = 8
    DIVIDE = 9
    POWER = 10
    LESS = 11
    EQUAL = 12
    SQRT = 13
    EXP = 14
    LOG = 15
    SIN = 16
    COS = 17
    TANH = 18
    ATAN = 19
    ERF = 20


def register_operands(op: int) -> int:
    """How many of an instruction's operands, from the first, are registers."""
    if op <= Op.COEFFICIENT:
        return 0
    if op == Op.SELECT:
        return 3
    return 2 if Op.ADD <= op <= Op.EQUAL else 1


@dataclass(frozen=True)
class Program:
    """Instructions that compute some fields, and perhaps their derivatives, at points.

    Attributes:
        code: One instruction a row.
        constants: The numbers that the instructions refer to.
        fields: The register that holds each field at the end.
        slopes: Rows ``(field, table, register)``: the derivative of a field with respect to the
            input of the ``table``-th `Op.LINEAR` instruction is left in ``register``.
    """

    code: Array
    constants: Array
    fields: Array
    slopes: Array

    @property
    def registers(self) -> int:
        """How many registers it needs."""
        return int(self.code[:, 1].max()) + 1

    @property
    def blocks(self) -> Array:
        """The block of the state that each table belongs to."""
        return self.code[self.code[:, 0] == Op.LINEAR, 2]

    @property
    def reads_coefficients(self) -> bool:
        """Whether it needs coefficients that stand still in physical space."""
        return bool(np.any(self.code[:, 0] == Op.COEFFICIENT))

    def table_rows(self, layout: Layout) -> Array:
        """Where each table starts when they are stacked, and where the last one ends."""
        return np.cumsum([0, *(layout.count(block) for block in self.blocks)])

    def link(self, layout: Layout) -> Array:
        """The code as `run` wants it: LINEAR reads (first state entry, count, first table row)."""
        code = self.code.astype(np.int64)
        linear = code[:, 0] == Op.LINEAR
        rows = self.table_rows(layout)
        code[linear, 2] = np.array(layout.starts)[self.blocks]
        code[linear, 3] = np.diff(rows)
        code[linear, 4] = rows[:-1]
        return code


@leaf
def _special(op: int, x: Any) -> Any:
    """The rarer functions, as value plus slope times the imaginary part."""
    r = x.real
    if op == Op.LOG:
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


@leaf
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
            out[p] = x[p] ** y[p] if x[p] != 0.0 else x[p].real ** y[p].real
    elif op == Op.LESS:
        for p in range(size):
            out[p] = 1.0 if x[p].real < y[p].real else 0.0
    else:
        for p in range(size):
            out[p] = 1.0 if x[p].real == y[p].real else 0.0


@leaf
def divide(x: Any, y: Any) -> Any:
    """``x / y`` to first order in the imaginary parts. Complex division by zero would raise."""
    inverse = 1.0 / y.real
    return x * inverse * (1.0 - (y - y.real) * inverse) if y.imag != 0.0 else x * inverse


@leaf
def run(
    code: Array, constants: Array, tables: Array, standing: Array, state: Array, registers: Array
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
                out[p] = standing[a, p]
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
        elif op == Op.SQRT:
            x = registers[a]
            for p in range(size):
                out[p] = np.sqrt(x[p])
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
    standing: Array,
    states: Array,
    registers: Array,
    out: Array,
    first: int,
) -> None:
    """Write the fields of state ``j`` to ``out[j, field]``, from column `first` on."""
    size = registers.shape[1]
    for j in range(len(states)):
        run(code, constants, tables, standing[j], states[j], registers)
        for k in range(len(fields)):
            source, target = registers[fields[k]], out[j, k, first : first + size]
            for p in range(size):
                target[p] = source[p]
