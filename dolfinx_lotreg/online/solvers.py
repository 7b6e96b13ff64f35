"""What fills state vectors: the compiled kernels, on this rank's share of the cores."""

import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from dolfinx_lotreg._jit import is_compiled, is_loaded, specialised
from dolfinx_lotreg._threads import thread_count, thread_map
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.lanes import solve_in_lanes
from dolfinx_lotreg.online.kernels.packing import pack
from dolfinx_lotreg.online.kernels.query import UNANSWERED, choose_charts, solve_batch, solve_one
from dolfinx_lotreg.online.kernels.uncompiled import uncompiled
from dolfinx_lotreg.online.records import Atlas, Partition
from dolfinx_lotreg.online.state import Block

_QUERIES_FOR_LANES = 256  # smaller batches do not repay loading that kernel
_PATIENCE, _SHORT = 1.0, 200  # uncompiled kernels get so many seconds, for at most so many steps
_STEPS_PER_THREAD = 64  # below this, starting a thread costs more than it saves


class Solver(Protocol):
    """Fills zeroed state vectors from the parameters in the first, and returns `Status` codes."""

    def one(self, states: Array, /) -> int:
        """One query: a row for each time."""

    def many(self, states: Array) -> Array:
        """A query for each leading index."""


def charts_of(partition: Partition, bounds: Array, inputs: Array) -> Array:
    """The chart of each row of parameters and time."""
    charts = np.zeros(len(inputs), dtype=np.int64)
    if len(partition.planes):
        inputs = np.ascontiguousarray(inputs, dtype=np.float64)
        tree = partition.features, partition.planes, partition.branches
        choose_charts(*tree, bounds, inputs, np.empty(inputs.shape[1]), charts)
    return charts


class CompiledSolver:
    """The hyper-reduced `Solver` of a model, or of its companion."""

    def __init__(self, atlas: Atlas, larger: bool) -> None:
        self._atlas, self._packed = atlas, pack(atlas, larger)
        self._patience = 0.0 if is_compiled(solve_one) else _PATIENCE
        self._is_affine = atlas.stepping is None and not any(
            chart.probes
            or chart.system.regression
            or any(Block.SOLUTION in term.program.blocks for term in chart.system.terms)
            for chart in atlas.charts
        )
        self.one: Callable[[Array], int] = self._first

    def _first(self, states: Array) -> int:
        """`one`, until the kernel is there and takes its place."""
        integers, reals = self._packed
        if self._patience > 0.0 and len(states) <= _SHORT and not is_loaded(solve_one):
            start = time.perf_counter()
            with np.errstate(all="ignore"):
                code = int(uncompiled(solve_one)(integers, reals, states))
            self._patience -= time.perf_counter() - start
            return code
        self.one = partial(specialised(solve_one, integers, reals, states), integers, reals)
        return self.one(states)

    def many(self, states: Array) -> Array:
        codes = np.full(len(states), UNANSWERED, dtype=np.int64)
        threads = min(thread_count(), len(states) * states.shape[1] // _STEPS_PER_THREAD)
        pieces = 4 * threads if threads > 1 else 1
        in_lanes = self._is_affine and len(states) >= _QUERIES_FOR_LANES and states.dtype == float

        def answer(piece: tuple[Array, Array]) -> None:
            if in_lanes:
                self._in_lanes(*piece)
            solve_batch(*self._packed, *piece)

        thread_map(
            answer, zip(np.array_split(states, pieces), np.array_split(codes, pieces), strict=True)
        )
        return codes

    def _in_lanes(self, states: Array, codes: Array) -> None:
        atlas = self._atlas
        inputs = states[:, 0, 1 : 1 + atlas.bounds.shape[1]]
        charts = charts_of(atlas.partition, atlas.bounds, inputs)
        for chart in np.unique(charts):
            solve_in_lanes(*self._packed, chart, np.flatnonzero(charts == chart), states, codes)
