"""Named parameters, and the conversion of the user's points to flat rows of numbers."""

import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError


def _numbers(value: Any, what: str) -> Array:
    try:
        array = np.asarray(value)
        if array.dtype == object:  # such as a DataFrame column of tuples
            array = np.array(array.tolist())
        if array.dtype.kind in "biuf":
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise LotregError(f"{what} must be real numbers of a regular shape, not {value!r:.80}.")


class Parameters:
    """The names and shapes of a problem's parameters, in declaration order."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def labels(self, name: str) -> list[str]:
        """The name of each number in one parameter, such as ``center[0]``."""
        if not self.shapes[name]:
            return [name]
        return [f"{name}[{','.join(map(str, at))}]" for at in np.ndindex(self.shapes[name])]

    @property
    def all_labels(self) -> list[str]:
        """The name of each number in a row."""
        return [label for name in self.shapes for label in self.labels(name)]

    def row(self, point: Any) -> Array:
        """One point, given by name or as a flat sequence, as a checked row."""
        if hasattr(point, "keys"):
            values = self._by_name(point)
            for name, value in values.items():
                shape = self.shapes[name]
                if value.shape != shape and not value.size == math.prod(shape) == 1:
                    raise LotregError(
                        f"Parameter '{name}' must have shape {shape}, not {value.shape}."
                    )
            row = np.concatenate([value.ravel() for value in values.values()] or [np.zeros(0)])
        else:
            row = np.atleast_1d(_numbers(point, "A point"))
            if row.shape != (self.size,):
                raise LotregError(
                    f"A flat point needs the {self.size} numbers {', '.join(self.all_labels)}, "
                    f"but it has shape {row.shape}."
                )
        return self._finite(row[None])[0]

    def rows(self, points: Any) -> Array:
        """Points, given by name, as DataFrame columns or one after the other, as checked rows."""
        if hasattr(points, "keys"):
            return self._finite(self._columns(self._by_name(points)))
        if not isinstance(points, np.ndarray) and isinstance(points, Iterable):
            points = list(points)
            if any(hasattr(point, "keys") for point in points):
                return np.array([self.row(point) for point in points])
        rows = _numbers(points, "Points")
        if rows.ndim == 1 and (self.size == 1 or len(rows) == 0):
            rows = rows.reshape(len(rows), self.size)
        if rows.ndim != 2 or rows.shape[1] != self.size:
            raise LotregError(
                f"Points need shape (count, {self.size}) for {', '.join(self.all_labels)}, "
                f"not {rows.shape}."
            )
        return self._finite(np.ascontiguousarray(rows))

    def periods(self, periodic: Any) -> Array:
        """The period of each number in a row; zero where it has none."""
        if not isinstance(periodic, Mapping):
            raise LotregError("periodic must be a mapping from a parameter's name to its period.")
        periods = np.zeros(self.size)
        for name, period in periodic.items():
            if name in self.slices:
                where = self.slices[name]
            elif name in self.all_labels:
                where = slice(self.all_labels.index(name), self.all_labels.index(name) + 1)
            else:
                raise LotregError(f"periodic names '{name}', which is no parameter.")
            value = _numbers(period, f"The period of '{name}'")
            if value.ndim or not 0 < value < np.inf:
                raise LotregError(f"The period of '{name}' must be one positive number.")
            periods[where] = value
        return periods

    def named(self, rows: Array) -> dict[str, Any]:
        """The inverse of `row` and `rows`."""
        return {
            name: rows[..., part].reshape(rows.shape[:-1] + self.shapes[name]).copy()[()]
            for name, part in self.slices.items()
        }

    def describe(self, row: Array) -> str:
        """A point as it appears in messages."""
        parts = []
        for name, part in self.slices.items():
            numbers = ", ".join(f"{value:g}" for value in row[part])
            parts.append(f"{name}=({numbers})" if self.shapes[name] else f"{name}={numbers}")
        return ", ".join(parts) or "the only point"

    def _by_name(self, given: Any) -> dict[str, Array]:
        """Each parameter's values, under its name or spread over keys such as ``center[0]``."""
        keys = list(given.keys())
        known = [*self.shapes, *self.all_labels]
        for key in keys:
            if key not in known:
                close = difflib.get_close_matches(str(key), known, n=1)
                hint = f" Did you mean '{close[0]}'?" if close else ""
                raise LotregError(
                    f"Unknown parameter '{key}'; the parameters are {list(self.shapes)}.{hint}"
                )
        values = {}
        for name, shape in self.shapes.items():
            if name in keys:
                values[name] = _numbers(given[name], f"Parameter '{name}'")
            elif all(label in keys for label in self.labels(name)):
                entries = [_numbers(given[key], f"Parameter '{key}'") for key in self.labels(name)]
                longest = max(entries, key=np.ndim)
                entries = [each if each.ndim else np.full(longest.shape, each) for each in entries]
                parts = _numbers(entries, f"Parameter '{name}'")
                values[name] = np.moveaxis(parts, 0, -1).reshape(parts.shape[1:] + shape)
            else:
                raise LotregError(f"Parameter '{name}' is missing; give a value of shape {shape}.")
        return values

    def _columns(self, values: dict[str, Array]) -> Array:
        columns, given = [], {name: v for name, v in values.items() if v.shape != self.shapes[name]}
        if given:  # as in NumPy, a parameter's one value holds for all points
            count = max(len(value) if value.ndim else 1 for value in given.values())
            values = {
                name: given.get(name, np.broadcast_to(value, (count, *value.shape)))
                for name, value in values.items()
            }
        for name, value in values.items():
            shape = self.shapes[name]
            single = math.prod(shape) == 1 and value.ndim > 0 and value.size == len(value)
            if not single and (value.ndim == 0 or value.shape[1:] != shape):
                wanted = ", ".join(["count", *map(str, shape)])
                raise LotregError(
                    f"Parameter '{name}' needs a value for each point, in shape ({wanted}), "
                    f"not {value.shape}."
                )
            columns.append(value.reshape(len(value), math.prod(shape)))
        counts = {name: len(value) for name, value in values.items()}
        if len(set(counts.values())) > 1:
            raise LotregError(f"The parameters have different numbers of points: {counts}.")
        return np.hstack(columns) if columns else np.zeros((1, 0))

    def _finite(self, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            index, entry = np.argwhere(~np.isfinite(rows))[0]
            where = f" of point {index}" if len(rows) > 1 else ""
            raise LotregError(
                f"Parameter '{self.all_labels[entry]}'{where} is {rows[index, entry]}; "
                "it must be finite."
            )
        return rows
