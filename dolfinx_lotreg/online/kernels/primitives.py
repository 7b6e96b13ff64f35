"""The three operations that a query spends its time in: views, weighted sums and exponentials.

A query works on arrays of a few dozen numbers, for which Numba's general loops are mostly set-up.
These say in LLVM's portable vector types what is meant. Complex arguments take the plain way.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numba.np.arrayobj import populate_array

from dolfinx_lotreg._jit import inner, leaf, viewing
from dolfinx_lotreg._types import Array

STRIP = 16
_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


def _matrix_of(array: Any, dtype: Any) -> Any:
    result = types.Array(dtype, 2, "C")

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(result)(context, builder)
        item = context.get_constant(types.intp, dtype.bitwidth // 8)
        populate_array(
            view,
            data=builder.bitcast(builder.gep(source.data, [arguments[1]]), view.data.type),
            shape=arguments[2:],
            strides=[builder.mul(arguments[3], item), item],
            itemsize=item,
            meminfo=None,
        )
        return view._getvalue()  # noqa: SLF001  (Numba's documented way)

    return result(array, types.intp, types.intp, types.intp), build


@intrinsic
def matrix(_context: Any, array: Any, start: Any, rows: Any, columns: Any) -> Any:
    """See contiguous memory, from entry `start` on, as a matrix. The view does not own it."""
    return _matrix_of(array, array.dtype)


@intrinsic
def single_matrix(_context: Any, array: Any, start: Any, rows: Any, columns: Any) -> Any:
    """`matrix`, where the memory holds numbers in single precision."""
    return _matrix_of(array, types.float32)


@intrinsic
def is_real(_context: Any, array: Any) -> Any:
    """Whether an array carries no derivatives. It is known when the caller is compiled."""
    answer = array.dtype == types.float64
    return types.boolean(array), lambda context, *_: context.get_constant(types.boolean, answer)


@viewing
def view(array: Array, start: int, stop: int) -> Array:
    """``array[start:stop]`` of contiguous memory, as a view that does not own it."""
    return matrix(array, start, 1, stop - start)[0]


@inner
def copy(source: Array, target: Array) -> None:
    """Write a vector to the start of another."""
    for i in range(len(source)):
        target[i] = source[i]


@intrinsic(prefer_literal=True)
def _strip(_context: Any, weights: Any, table: Any, out: Any, first: Any, width: Any) -> Any:
    """`combine` for a constant number of columns from `first` on, summed in registers."""
    vector = ir.VectorType(ir.DoubleType(), width.literal_value)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        factors, rows, result = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )

        def address(array: Any, index: Any) -> Any:
            kind = ir.VectorType(array.data.type.pointee, vector.count)
            return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())

        zeros, lanes = vector(None), ir.VectorType(ir.IntType(32), vector.count)
        total = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, factors.nitems) as loop:
            factor = builder.load(builder.gep(factors.data, [loop.index]))
            factor = builder.insert_element(zeros, factor, ir.IntType(32)(0))
            start = builder.add(builder.mul(loop.index, result.nitems), arguments[3])
            row = builder.load(address(rows, start), align=4)
            row = row if row.type == vector else builder.fpext(row, vector)
            term = builder.fmul(
                builder.shuffle_vector(factor, zeros, lanes(None)), row, flags=["contract"]
            )
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(builder.load(total), address(result, arguments[3]), align=8)

    return types.void(weights, table, out, types.intp, width), build


def _plain_combine(weights: Array, table: Array, out: Array) -> None:
    for p in range(len(out)):
        total = 0.0
        for j in range(len(weights)):
            total += weights[j] * table[j, p]
        out[p] = total


def _combine_in_strips(weights: Array, table: Array, out: Array) -> None:
    size, first = len(out), 0
    while size - first >= 32:
        _strip(weights, table, out, first, 32)
        first += 32
    while size - first > 8 and size >= 16:  # the last strip may overlap the one before
        _strip(weights, table, out, min(first, size - 16), 16)
        first += 16
    while size > first and size >= 8:
        _strip(weights, table, out, min(first, size - 8), 8)
        first += 8
    for column in range(first, size):
        _strip(weights, table, out, column, 1)


def _choose_combine(weights: Any, table: Any, out: Any) -> Any:
    return _combine_in_strips if _in_strips(weights, table, out) else _plain_combine


def _in_strips(*arrays: Any) -> bool:
    return all(isinstance(each.dtype, types.Float) and each.layout == "C" for each in arrays)


def combine_leading(weights: Array, table: Array, columns: int, out: Array) -> None:
    """``out = weights @ table`` in at least so many columns. The width is a multiple of `STRIP`."""
    _plain_combine(weights, table, out)


def _leading_in_strips(weights: Array, table: Array, columns: int, out: Array) -> None:
    first = 0
    while columns - first > STRIP:
        _strip(weights, table, out, first, 32)
        first += 32
    if columns > first:
        _strip(weights, table, out, first, 16)


def _choose_leading(weights: Any, table: Any, columns: Any, out: Any) -> Any:
    return _leading_in_strips if _in_strips(weights, table, out) else combine_leading


overload(_plain_combine, strict=False)(_choose_combine)
overload(combine_leading, strict=False)(_choose_leading)


@leaf
def combine(weights: Array, table: Array, row: int, out: Array) -> None:
    """``out = weights @ table[row : row + len(weights)]``"""
    _plain_combine(weights, matrix(table, row * len(out), len(weights), len(out)), out)


@intrinsic
def _power_of_two(_context: Any, exponent: Any) -> Any:
    """2 to a whole power from -1022 to 1023, made from its bits."""

    def build(_: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(64)
        bits = builder.shl(builder.add(builder.fptosi(arguments[0], whole), whole(1023)), whole(52))
        return builder.bitcast(bits, ir.DoubleType())

    return types.float64(types.float64), build


@leaf
def exponentials(x: Array, out: Array) -> None:
    """``out = exp(x)`` in a loop that vectorises. Results too small to matter become zero."""
    for p in range(len(out)):
        real = x[p].real
        bounded = 709.0 if real > 709.0 else (real if real > -600.0 else -600.0)
        turns = np.floor(bounded * (1 / math.log(2)) + 0.5)
        rest, value = bounded - turns * math.log(2), 0.0
        for coefficient in _SERIES:
            value = value * rest + coefficient
        value *= _power_of_two(turns)
        value = 0.0 if real < -600.0 else (value if real <= 709.0 else real * np.inf)
        out[p] = value * (1.0 + (x[p] - real)) if x[p].imag != 0.0 else value
