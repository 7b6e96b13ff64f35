"""Type aliases shared by all parts."""

from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike, NDArray

type Array = NDArray[Any]
#: A mapping from parameter name to value, or the flat sequence of all values.
type Point = Mapping[str, ArrayLike] | ArrayLike
#: A mapping from parameter name to values along a leading axis, a DataFrame, or some `Point`s.
type Points = Mapping[str, ArrayLike] | Iterable[Point] | ArrayLike
