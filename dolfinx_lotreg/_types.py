"""Type aliases shared by all parts."""

from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]
