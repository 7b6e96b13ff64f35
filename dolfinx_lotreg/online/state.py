"""The state vector: everything that a query knows at one instant, in one row of numbers.

Every input of a mapped form (position, map, solution, and their derivatives) is a linear function
of one block of this row. That is what lets one small interpreter evaluate all of them.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import accumulate

import numpy as np

from dolfinx_lotreg._types import Array


class Block(IntEnum):
    """The blocks of the state vector, in their order."""

    ONE = 0
    INPUTS = 1  # the parameters, then the time
    MAP = 2  # the weights w of the transport modes
    MAP_RATE = 3
    SOLUTION = 4  # the weights of the boundary lifts, then those of the basis
    SOLUTION_RATE = 5
    OUTPUTS = 6


@dataclass(frozen=True)
class Layout:
    """The sizes of the blocks of a state vector."""

    parameters: int
    modes: int = 0
    lifts: int = 0
    basis: int = 0
    outputs: int = 0

    @property
    def functions(self) -> int:
        """How many functions make up a solution."""
        return self.lifts + self.basis

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """Where each block starts, and where the last one ends."""
        sizes = [1, self.parameters + 1, *[self.modes] * 2, *[self.functions] * 2, self.outputs]
        return (0, *accumulate(sizes))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.starts[-1]

    def __getitem__(self, block: int) -> slice:
        return slice(self.starts[block], self.starts[block + 1])

    def count(self, block: int) -> int:
        """The length of one block."""
        return self.starts[block + 1] - self.starts[block]


def blank_states(layout: Layout, rows: Array, times: int) -> Array:
    """What a solver takes: for each point and time a state, of which the first holds the point."""
    states = np.zeros((len(rows), times, layout.size), dtype=rows.dtype)
    states[:, 0, 1 : 1 + layout.parameters] = rows
    return states
