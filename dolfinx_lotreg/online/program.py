"""Pointwise expressions as data. An instruction is the row ``(operation, target, a, b, c)``."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.state import Layout


class Op(IntEnum):
    """The operations. Saved models hold these numbers: add new ones at the end."""

    CONSTANT = 0  # constants[a]
    STATE = 1  # state[a]
    LINEAR = 2  # the state from block a on, combined with the next table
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

    def link(self, layout: Layout, counts: Sequence[int]) -> Array:
        """The code as the interpreter wants it, for stacked tables of so many rows each.

        LINEAR then reads (first entry of the state, count, first row of the tables).
        """
        code = self.code.astype(np.int64)
        linear = code[:, 0] == Op.LINEAR
        code[linear, 2] = np.array(layout.starts)[self.blocks]
        code[linear, 3] = counts
        code[linear, 4] = np.cumsum([0, *counts])[:-1]
        return code
