"""A model laid out in two flat arrays, so that calling a kernel costs almost nothing.

Numba inspects every array argument on every call, which for dozens of arrays takes longer than a
query. Here each matrix has a slot, and `integers[3 * slot :]` holds its start, rows and columns.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dolfinx_lotreg._jit import kernel
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.cells import Cells, bin_cells
from dolfinx_lotreg.online.kernels.primitives import matrix
from dolfinx_lotreg.online.records import ModelData, System, Term
from dolfinx_lotreg.online.state import Block, Layout


class Store(NamedTuple):
    """All integer matrices of a model, behind their directory, and all its real ones."""

    integers: Array
    reals: Array


class Slot(IntEnum):
    """The matrices of a model."""

    SIZES = 0  # one row, indexed by `Size`
    STARTS = 1  # one row: `Layout.starts`
    SCALARS = 2  # one row: dt, θ, the largest norm
    BOUNDS = 3
    REGRESSION = 4  # three slots
    SENTINELS = 7  # two slots
    GUESSES = 9  # three slots: features, nodes, solutions
    TERMS = 12  # a row for each term, indexed by `Column`
    PATCH = 13  # the seven arrays of `Cells`, then values and their powers
    END = 22  # the slots of the terms follow


class Size(IntEnum):
    """The entries of `Slot.SIZES`."""

    DIMENSION = 0
    LIFTS = 1
    TRANSIENT = 2
    STANDING = 3  # the number of standing components
    WORK = 4  # the scratch space that the largest term needs


class Column(IntEnum):
    """The entries of a row of `Slot.TERMS`."""

    ROLE = 0
    INDEX = 1
    SHAPE = 2
    ON_RATE = 3
    NONLINEAR = 4
    REGISTERS = 5
    SLOT = 6  # its first slot; `Part` counts from there


class Part(IntEnum):
    """The matrices of a term."""

    CODE = 0
    CONSTANTS = 1
    FIELDS = 2
    SLOPES = 3  # rows: field, first table row, register, 1 for a rate
    TABLES = 4
    POSITIONS = 5
    FIRST = 6
    SECOND = 7


@kernel
def real_matrix(store: Store, slot: int) -> Array:
    """A view of the real matrix in a slot."""
    at = store.integers
    return matrix(store.reals, at[3 * slot], at[3 * slot + 1], at[3 * slot + 2])


@kernel
def integer_matrix(store: Store, slot: int) -> Array:
    """A view of the integer matrix in a slot."""
    at = store.integers
    return matrix(at, at[3 * slot], at[3 * slot + 1], at[3 * slot + 2])


@kernel
def patch_cells(store: Store) -> Cells:
    """The cells of the standing coefficients."""
    slot = Slot.PATCH.value
    return Cells(
        real_matrix(store, slot),
        integer_matrix(store, slot + 1),
        real_matrix(store, slot + 2),
        real_matrix(store, slot + 3),
        integer_matrix(store, slot + 4),
        integer_matrix(store, slot + 5),
        integer_matrix(store, slot + 6),
    )


def work_size(store: Store) -> int:
    """The scratch space that evaluating the map or any term needs."""
    return int(store.integers[store.integers[3 * Slot.SIZES] + Size.WORK])


def layout_of(data: ModelData, system: System) -> Layout:
    """The state vector of one of a model's systems."""
    return Layout(
        parameters=data.bounds.shape[1] - 1,
        modes=data.registration.regression.coefficients.shape[1],
        lifts=data.lifts,
        basis=system.basis_size,
        outputs=len(data.output_names),
    )


def pack(data: ModelData, system: System) -> Store:
    """Lay out one of a model's systems."""
    layout, patch, stepping = layout_of(data, system), data.patch, data.stepping
    standing, patch_matrices = 0, [np.zeros((0, 0))] * (Slot.END - Slot.PATCH)
    if patch is not None:
        standing = patch.values.shape[1] // len(patch.value_powers)
        cells = bin_cells(
            patch.geometry, patch.geometry_powers, patch.boxes, data.dimension, patch.simplex
        )
        patch_matrices = [*cells, patch.values, patch.value_powers]

    rows: list[list[int]] = []
    parts: list[Array] = []
    for term in system.terms:
        nonlinear, registers = len(term.program.slopes) > 0, term.program.registers
        slot = Slot.END + len(parts)
        rows.append([term.role, term.index, term.shape, term.on_rate, nonlinear, registers, slot])
        parts += _term_matrices(term, layout)

    registration, regression = data.registration, data.registration.regression
    work = max(
        2 * len(regression.coefficients),
        data.guess_locator.nodes.shape[1],
        registration.sentinels.shape[1],
        registration.far_sentinels.shape[1],
        *(_work(term, standing, data.dimension, layout) for term in system.terms),
    )
    dt, theta = (stepping.dt, stepping.theta) if stepping else (0.0, 1.0)
    return _flatten(
        [
            np.array([[data.dimension, data.lifts, stepping is not None, standing, work]]),
            np.array([layout.starts]),
            np.array([[dt, theta, data.largest_norm]]),
            data.bounds,
            *(regression.features, regression.nodes, regression.coefficients),
            *(registration.sentinels, registration.far_sentinels),
            *(data.guess_locator.features, data.guess_locator.nodes, system.guesses),
            np.array(rows, dtype=np.int64).reshape(-1, len(Column)),
            *patch_matrices,
            *parts,
        ]
    )


def _term_matrices(term: Term, layout: Layout) -> list[Array]:
    program = term.program
    field, table, register = program.slopes.T
    on_rate = program.blocks[table] == Block.SOLUTION_RATE
    return [
        program.link(layout),
        program.constants[None],
        program.fields[None],
        np.column_stack([field, program.table_rows(layout)[table], register, on_rate]),
        term.tables,
        term.positions,
        term.first,
        term.second,
    ]


def _work(term: Term, standing: int, dimension: int, layout: Layout) -> int:
    """An upper bound of the scratch space that `assembly` takes for a term."""
    per_point = term.program.registers + standing + dimension
    results = term.first.shape[1] + term.second.shape[1]
    return per_point * term.tables.shape[1] + len(term.first) + results + layout.functions


def _flatten(matrices: list[Array]) -> Store:
    directory = np.zeros((len(matrices), 3), dtype=np.int64)
    ends = {True: directory.size, False: 0}
    for entry, array in zip(directory, matrices, strict=True):
        whole = array.dtype.kind != "f"
        entry[:] = ends[whole], *array.shape
        ends[whole] += -(-array.size // 8) * 8  # keeps each matrix on a cache line
    reals = np.zeros(ends[False] + 8)
    reals = reals[(-reals.ctypes.data % 64) // 8 :]
    integers = np.zeros(ends[True], dtype=np.int64)
    integers[: directory.size] = directory.ravel()
    for (start, _, _), array in zip(directory, matrices, strict=True):
        flat = reals if array.dtype.kind == "f" else integers
        flat[start : start + array.size] = array.ravel()
    return Store(integers, reals)
