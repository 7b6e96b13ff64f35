"""Check that a model from a file is consistent. The kernels trust every index and size in it."""

import math

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.archive import require
from dolfinx_lotreg.online.kernels.packing import layout_of
from dolfinx_lotreg.online.program import Op, Program, register_operands
from dolfinx_lotreg.online.records import Model, ModelData, Patch, Role, Shape, System, Term
from dolfinx_lotreg.online.regression import Regression
from dolfinx_lotreg.online.state import Block, Layout

_MOST_STEPS = 10**7
_MOST_WORK = 2**27  # numbers of scratch space for one term
_SHAPES = {
    Role.BOUNDARY: {Shape.VALUES},
    Role.RESIDUAL: {Shape.VECTOR, Shape.MATRIX, Shape.SYMMETRIC},
    Role.INITIAL: {Shape.VECTOR, Shape.MATRIX, Shape.SYMMETRIC},
    Role.OUTPUT: {Shape.VALUES, Shape.VECTOR, Shape.SYMMETRIC},
}


def _array(array: Array, kind: str, *shape: int | None) -> None:
    """Require a type, ``f`` or ``i``, and a shape in which None stands for any size."""
    fits = array.ndim == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    )
    require(
        fits and array.dtype.kind == kind, f"an array of shape {array.shape} does not fit the rest"
    )


def _indices(values: Array, count: int) -> None:
    require(np.all((values >= 0) & (values < count)), "an index is out of range")


def check_model(model: Model, matrices: list[Array]) -> None:
    """Raise `ValueError` unless all parts fit each other."""
    data = model.data
    require(1 <= data.dimension <= 3, "the dimension is impossible")
    require(
        all(size > 0 for shape in data.parameter_shapes for size in shape), "a size is negative"
    )
    require(len(set(data.parameter_names)) == len(data.parameter_shapes), "parameters do not match")
    inputs = sum(math.prod(shape) for shape in data.parameter_shapes) + 1
    _array(data.bounds, "f", 2, inputs)
    regression = data.registration.regression
    _check_regression(regression, inputs)
    _check_regression(data.guess_locator, inputs)
    _array(regression.coefficients, "f", regression.nodes.shape[1] + 1, None)

    layout = layout_of(data, data.companion)
    require(data.lifts >= 0 and 0 < data.system.basis_size <= layout.basis, "a size is impossible")
    _array(data.gram, "f", layout.functions, layout.functions)
    _array(data.error_floor, "f", max(1, data.error_floor.size))
    _array(model.space.digests, "f", data.dimension + 1, 2)
    _array(model.forms.probe, "f", inputs)
    _array(model.forms.digests, "f", None, 2)
    for table in (data.registration.sentinels, data.registration.far_sentinels):
        _array(table, "f", layout.modes, None)
    if data.stepping:
        steps, dt = data.stepping.steps, data.stepping.dt
        require(0 < steps <= _MOST_STEPS and 0 < dt < math.inf, "the time steps are impossible")
    standing = _check_patch(data.patch, data.dimension) if data.patch else 0
    for system in (data.system, data.companion):
        _check_system(data, system, standing)
    require(len(matrices) == 2, "the basis or the modes are missing")
    _array(matrices[0], "f", layout.functions, model.summary.unknowns)
    _array(matrices[1], "f", layout.modes, None)


def _check_regression(regression: Regression, inputs: int) -> None:
    _array(regression.features, "f", None, 5)
    _array(regression.nodes, "f", len(regression.features), None)
    _indices(regression.features[:, 0], inputs)


def _check_patch(patch: Patch, dimension: int) -> int:
    """Also return the number of standing components."""
    for powers in (patch.geometry_powers, patch.value_powers):
        _array(powers, "i", max(1, len(powers)), 3)
        _indices(powers, 64)
    _array(patch.boxes, "f", None, 6)
    _array(patch.geometry, "f", len(patch.boxes), 3 * len(patch.geometry_powers))
    _array(patch.values, "f", len(patch.boxes), None)
    sides = (patch.boxes[:, 3:] - patch.boxes[:, :3])[:, :dimension]
    require(len(sides) and np.all((sides > 0) & np.isfinite(sides)), "a cell has no extent")
    return patch.values.shape[1] // len(patch.value_powers)


def _check_system(data: ModelData, system: System, standing: int) -> None:
    layout = layout_of(data, system)
    _array(system.guesses, "f", data.guess_locator.nodes.shape[1], layout.functions)
    for term in system.terms:
        _check_program(term.program, layout, standing)
        _array(term.tables, "f", term.program.table_rows(layout)[-1], None)
        points, reads = term.tables.shape[1], term.program.reads_coefficients
        require((term.program.registers + standing) * points < _MOST_WORK, "a term is too large")
        _array(term.positions, "f", data.dimension * (layout.modes + 1) * reads, points)
        _check_result(term, layout)


def _check_program(program: Program, layout: Layout, standing: int) -> None:
    _array(program.code, "i", max(1, len(program.code)), 5)
    _array(program.constants, "f", None)
    _array(program.fields, "i", max(1, len(program.fields)))
    _array(program.slopes, "i", None, 3)
    _indices(program.code[:, 0], len(Op))
    _indices(program.code[:, 1], len(program.code))
    constants = len(program.constants)
    limits = {
        Op.CONSTANT: constants,
        Op.STATE: layout.size,
        Op.LINEAR: Block.OUTPUTS,
        Op.COEFFICIENT: standing,
        Op.SCALE: constants,
        Op.SHIFT: constants,
    }
    for op in Op:
        operands, count = program.code[program.code[:, 0] == op, 2:], register_operands(op)
        _indices(operands[:, :count], program.registers)
        if op in limits:
            _indices(operands[:, count], limits[op])
    _indices(program.fields, program.registers)
    field, table, register = program.slopes.T
    _indices(field, len(program.fields))
    _indices(table, len(program.blocks))
    _indices(register, program.registers)
    _indices(program.blocks[table] - Block.SOLUTION, 2)


def _check_result(term: Term, layout: Layout) -> None:
    role, shape, size = Role(term.role), Shape(term.shape), layout.functions
    require(shape in _SHAPES[role], "a term does not suit its role")
    _array(term.first, "f", len(term.program.fields) * term.tables.shape[1], None)
    _array(term.second, "f", term.first.shape[1] if len(term.second) else 0, None)
    length = (term.second if len(term.second) else term.first).shape[1]
    if role == Role.BOUNDARY:
        require(0 <= term.index <= layout.lifts - length, "a lift is out of range")
    else:
        require(length == shape.length(size), "a term does not fit the basis")
    if role == Role.OUTPUT:
        require(0 <= term.index < layout.outputs, "an output is out of range")
    if len(term.program.slopes):
        require(shape == Shape.VECTOR and not len(term.second), "a nonlinear term is malformed")
