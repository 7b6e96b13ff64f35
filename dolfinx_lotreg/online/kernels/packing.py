"""A model laid out in two flat arrays, so that calling a kernel costs almost nothing.

Numba inspects every array argument on every call, which for dozens of arrays takes longer than a
query. Here each matrix has a slot, and `integers[3 * slot :]` holds its start, rows and columns.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dolfinx_lotreg._jit import inner, viewing
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.cells import Cells, bin_cells
from dolfinx_lotreg.online.kernels.primitives import matrix, single_matrix, view
from dolfinx_lotreg.online.records import Atlas, Chart, Patch, PointOutput, System, Term
from dolfinx_lotreg.online.regression import Regression
from dolfinx_lotreg.online.state import Layout

LARGE_TABLE = 8192  # entries


class Packed(NamedTuple):
    """All integer matrices behind their directory, all real ones, and the slot to count from."""

    integers: Array
    reals: Array
    base: int


class Shared(IntEnum):
    """The matrices that all charts share."""

    SIZES = 0  # one row, indexed by `Common`
    SCALARS = 1  # one row: dt, Newton's tolerance
    TIMES = 2  # one row, which is empty for steps of equal length
    BOUNDS = 3
    PARTITION = 4  # features, planes, branches
    CHARTS = 7  # one row: the first slot of each
    ROUTES = 8  # by present and wanted chart: the first slot of the transfer to take, or -1


class Common(IntEnum):
    """The entries of `Shared.SIZES`."""

    DIMENSION = 0
    STATES = 1
    CURRENT = 2
    FUNCTIONS = 3  # the most in any chart
    WORK = 4  # the scratch space that the largest term needs


class Slot(IntEnum):
    """The matrices of a chart. A regression has four slots, and a patch nine."""

    SIZES = 0  # one row: lifts, functions in a solve
    STARTS = 1  # one row: `Layout.starts`
    SCALARS = 2  # one row: the horizon, the largest norm
    MAP = 3
    SOLUTION = 7
    SENTINELS = 11  # of the map in the training range and outside it, and of the shape
    GUESSES = 14  # features, nodes, solutions
    TERMS = 17  # a row for each term, indexed by `Column`
    PROBES = 18  # one row: the first slot of each
    PATCH = 19
    END = 28


class Column(IntEnum):
    """The entries of a row of `Slot.TERMS`."""

    ROLE = 0
    SHAPE = 1
    ROWS = 2
    LEFT = 3
    RIGHT = 4
    INDEX = 5
    NONLINEAR = 6
    REGISTERS = 7
    HEAD = 8  # the instructions that the fields need; slopes need the rest
    SLOT = 9  # its first slot; `Part` counts from there


class Part(IntEnum):
    """The matrices of a term."""

    CODE = 0
    CONSTANTS = 1
    FIELDS = 2
    SLOPES = 3  # rows: field, first table row, register
    TABLES = 4
    POSITIONS = 5
    FIT = 6
    INTEGRALS = 7
    SINGLES = 8  # those two again in single precision, if they are large and that is exact


class Gauge(IntEnum):
    """The matrices of a probe."""

    CODE = 0
    CONSTANTS = 1
    SIZES = 2  # one row: the output, the register of the result, registers, functions
    POSITION = 3
    READS = 4
    MOTIONS = 5
    ANCHORS = 6
    ANCHOR_CELLS = 7
    PATCH = 8


class Move(IntEnum):
    """The matrices of a transfer."""

    TARGET = 0
    COORDINATES = 1
    MATRICES = 2
    REGRESSION = 3


@viewing
def unpacked(whole: Array, real: Array) -> Packed:
    """The model in two arrays. It does not own them, so nothing that is made from it does."""
    return Packed(view(whole, 0, len(whole)), view(real, 0, len(real)), len(whole) * 0)


@viewing
def reals(model: Packed, slot: int) -> Array:
    """A view of the real matrix in a slot."""
    at, row = model.integers, 3 * (model.base + slot)
    return matrix(model.reals, at[row], at[row + 1], at[row + 2])


@viewing
def singles(model: Packed, slot: int) -> Array:
    """A view of the single-precision matrix in a slot. It lies among the real ones."""
    at, row = model.integers, 3 * (model.base + slot)
    return single_matrix(model.reals, at[row], at[row + 1], at[row + 2])


@viewing
def integers(model: Packed, slot: int) -> Array:
    """A view of the integer matrix in a slot."""
    at, row = model.integers, 3 * (model.base + slot)
    return matrix(at, at[row], at[row + 1], at[row + 2])


@inner
def entry(model: Packed, slot: int, index: int) -> int:
    """One entry of the integer matrix in a slot."""
    return model.integers[model.integers[3 * (model.base + slot)] + index]


@inner
def common(model: Packed, which: int) -> int:
    """One entry of `Shared.SIZES`, from any base."""
    return model.integers[model.integers[0] + which]


@viewing
def block(chart: Packed, state: Array, which: int) -> Array:
    """A view of one block of a state vector."""
    starts = chart.integers[3 * (chart.base + Slot.STARTS.value)] + which
    return view(state, chart.integers[starts], chart.integers[starts + 1])


@viewing
def patch_cells(model: Packed, slot: int) -> Cells:
    """The cells of a patch. Its values and their powers are in the two slots that follow them."""
    return Cells(
        reals(model, slot),
        integers(model, slot + 1),
        reals(model, slot + 2),
        reals(model, slot + 3),
        integers(model, slot + 4),
        integers(model, slot + 5),
        integers(model, slot + 6),
    )


def pack(atlas: Atlas, larger: bool) -> tuple[Array, Array]:
    """The two arrays of a model, or of its companion."""
    layouts, count = atlas.layouts(larger), len(atlas.charts)
    matrices: list[Array] = [np.zeros((0, 0))] * (Shared.ROUTES + 1)
    bases, work = [], 0
    for chart, layout in zip(atlas.charts, layouts, strict=True):
        system = chart.companion if larger else chart.system
        bases.append(len(matrices))
        matrices += _chart(chart, system, layout, atlas.dimension)
        work = max(work, _work(chart, system, layout))

    direct = np.full((count, count), -1)
    for transfer in atlas.transfers:
        direct[transfer.source, transfer.target] = len(matrices)
        matrices += [np.array([[transfer.target]]), transfer.coordinates, transfer.matrices]
        matrices += _regression(transfer.regression)
        sizes = *transfer.coordinates.shape, *transfer.matrices.shape
        work = max(work, sum(sizes) + 3 * len(transfer.regression.coefficients))

    stepping, partition = atlas.stepping, atlas.partition
    most = max(layout.functions for layout in layouts)
    matrices[: Shared.ROUTES + 1] = [
        np.array([[atlas.dimension, atlas.states, atlas.current, most, work]]),
        np.array([[stepping.dt if stepping else 0.0, atlas.tolerance]]),
        np.array([stepping.listed if stepping else ()], dtype=np.float64),
        atlas.bounds,
        *(partition.features, partition.planes, partition.branches),
        np.array([bases]),
        _routes(direct),
    ]
    return _flatten(matrices)


def _routes(direct: Array) -> Array:
    """Where there is no direct transfer, the first of the shortest chain; without any, stay."""
    routes, linked = direct.copy(), (direct >= 0) & ~np.eye(len(direct), dtype=bool)
    known = linked | np.eye(len(direct), dtype=bool)
    while (new := ~known & (linked @ known)).any():
        for source, target in np.argwhere(new):
            routes[source, target] = direct[source, np.argmax(linked[source] & known[:, target])]
        known |= new
    return np.where(known, routes, direct.diagonal()[:, None])


def _chart(chart: Chart, system: System, layout: Layout, dimension: int) -> list[Array]:
    rows: list[list[int]] = []
    parts: list[Array] = []
    for term in system.terms:
        program = term.program
        head = np.flatnonzero(np.isin(program.code[:, 1], program.fields))[-1] + 1
        own = [term.role, term.shape, term.rows, term.left, term.right, term.index]
        rows.append([*own, len(program.slopes) > 0, program.registers, head, Slot.END + len(parts)])
        parts += _term(term, layout)
    probes = []
    for probe in chart.probes:
        probes.append(Slot.END + len(parts))
        parts += _probe(probe, chart.functions, dimension)
    registration, locator = chart.registration, chart.guess_locator
    return [
        np.array([[layout.lifts, layout.functions]]),
        np.array([layout.starts]),
        np.array([[chart.horizon, chart.largest_norm]]),
        *_regression(registration.regression),
        *_regression(system.regression or Regression.empty()),
        *(registration.sentinels, registration.far_sentinels, chart.shape_sentinels),
        *(locator.features, locator.nodes, system.guesses),
        np.array(rows, dtype=np.int64).reshape(-1, len(Column)),
        np.array([probes], dtype=np.int64),
        *_patch(chart.patch, dimension),
        *parts,
    ]


def _regression(regression: Regression) -> list[Array]:
    kind = np.array([[regression.kernel]])
    return [regression.features, regression.nodes, regression.coefficients, kind]


def _patch(patch: Patch | None, dimension: int) -> list[Array]:
    if patch is None:
        return [np.zeros((0, 0))] * (Slot.END - Slot.PATCH)
    cells = bin_cells(patch.geometry, patch.geometry_powers, patch.boxes, dimension, patch.simplex)
    return [*cells, patch.values, patch.value_powers]


def _term(term: Term, layout: Layout) -> list[Array]:
    program = term.program
    field, table, register = program.slopes.T
    return [
        program.link(layout, term.counts),
        program.constants[None],
        program.fields[None],
        np.column_stack([field, np.cumsum([0, *term.counts])[table], register]),
        *(term.tables, term.positions, term.fit, term.integrals),
        *(_single(term.fit), _single(term.integrals)),
    ]


def _single(table: Array) -> Array:
    """Half the bytes keep a large table in the processor's cache."""
    if table.size >= LARGE_TABLE:
        with np.errstate(over="ignore"):
            rounded = table.astype(np.float32, order="C")
        if np.array_equal(rounded, table):
            return rounded
    return np.zeros((0, 0), dtype=np.float32)


def _probe(probe: PointOutput, functions: int, dimension: int) -> list[Array]:
    program = probe.program
    return [
        *(program.code, program.constants[None]),
        np.array([[probe.index, program.fields[0], program.registers, functions]]),
        *(probe.position[None], probe.reads, probe.motions),
        *(probe.anchors, probe.anchor_cells[None]),
        *_patch(probe.patch, dimension),
    ]


def _work(chart: Chart, system: System, layout: Layout) -> int:
    """An upper bound of the scratch space that the kernels take in a chart."""
    registration, patch = chart.registration, chart.patch
    sizes = [
        layout.parameters + 1 + 3 * len(registration.regression.coefficients),
        3 * len((system.regression or registration.regression).coefficients),
        chart.guess_locator.nodes.shape[1],
        registration.sentinels.shape[1],
        registration.far_sentinels.shape[1],
        chart.shape_sentinels.shape[1],
    ]
    looked_up = 3 + patch.values.shape[1] // len(patch.value_powers) if patch else 0
    for term in system.terms:
        per_point = term.program.registers + len(term.program.fields) + looked_up
        results = term.fit.shape[1] + term.integrals.shape[1] + layout.size
        sizes.append(per_point * term.tables.shape[1] + results)
    for probe in chart.probes:
        polynomials = probe.patch.geometry.shape[1] + probe.patch.values.shape[1]
        sizes.append(polynomials + len(probe.reads) + probe.program.registers)
    return max(sizes)


def _flatten(matrices: list[Array]) -> tuple[Array, Array]:
    directory = np.zeros((len(matrices), 3), dtype=np.int64)
    ends = {True: directory.size, False: 0}
    for row, array in zip(directory, matrices, strict=True):
        whole = array.dtype.kind != "f"
        row[:] = ends[whole], *array.shape
        ends[whole] += -(-array.size // 8) * 8  # keeps each matrix on a cache line
    real = np.zeros(ends[False] + 8)
    real = real[(-real.ctypes.data % 64) // 8 :]
    whole_numbers = np.zeros(ends[True], dtype=np.int64)
    whole_numbers[: directory.size] = directory.ravel()
    for (start, _, _), array in zip(directory, matrices, strict=True):
        flat = real if array.dtype.kind == "f" else whole_numbers
        target = flat[start:].view(np.float32) if array.dtype == np.float32 else flat[start:]
        target[: array.size] = array.ravel()
    return whole_numbers, real
