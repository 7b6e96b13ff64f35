"""The kernels as plain Python. After an install they answer at once, where compiling takes long."""

import ctypes
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels import primitives


def _matrix(array: Array, start: int, rows: int, columns: int) -> Array:
    memory = ctypes.c_char * int(rows * columns * array.itemsize)
    address = array.ctypes.data + int(start) * array.itemsize
    return np.ndarray((rows, columns), array.dtype, memory.from_address(address))


def _single_matrix(array: Array, start: int, rows: int, columns: int) -> Array:
    return _matrix(array[start:].view(np.float32), 0, rows, columns)


def _combine_leading(weights: Array, table: Array, _columns: int, out: Array) -> None:
    _combine(weights, table, 0, out)


def _combine(weights: Array, table: Array, row: int, out: Array) -> None:
    out[:] = weights @ _matrix(table, row * len(out), len(weights), len(out))


_PLAIN = {
    id(primitives.matrix): _matrix,
    id(primitives.single_matrix): _single_matrix,
    id(primitives.combine_leading): _combine_leading,
    id(primitives.combine): _combine,
    id(primitives.exponentials): np.exp,
    id(primitives.is_real): np.isrealobj,
}


@cache
def uncompiled(kernel: Any) -> Callable[..., Any]:
    """A kernel's source as a function, in which all kernels that it calls are likewise."""
    source = kernel.py_func
    names = dict(source.__globals__)
    for name in set(source.__code__.co_names) & set(names):
        if id(names[name]) in _PLAIN:
            names[name] = _PLAIN[id(names[name])]
        elif hasattr(names[name], "py_func") and names[name] is not kernel:
            names[name] = uncompiled(names[name])
    return FunctionType(source.__code__, names)
