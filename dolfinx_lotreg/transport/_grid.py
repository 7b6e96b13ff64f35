"""The tensor grid on which densities, potentials and maps are sampled."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfinx_lotreg.errors import LotregError

type Array = NDArray[np.float64]


@dataclass(frozen=True, init=False)
class Grid:
    """A box with the nodes ``linspace(lo, hi, n)`` on each axis.

    An array on the grid has the grid's shape, and its index k runs along axis k, as in
    ``numpy.meshgrid(*grid.axes, indexing="ij")``.

    Attributes:
        bounds: One ``(lo, hi)`` for each of one to three axes.
        shape: The number of nodes on each axis, at least two.
    """

    bounds: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]

    def __init__(self, bounds: ArrayLike, shape: int | Sequence[int]) -> None:
        try:
            box = np.atleast_2d(np.asarray(bounds, dtype=float))
            counts = tuple(operator.index(count) for count in np.atleast_1d(shape))
        except (TypeError, ValueError) as error:
            raise LotregError(
                f"Give bounds as one (lo, hi) per axis and shape as whole numbers, "
                f"not bounds={bounds!r} and shape={shape!r}."
            ) from error
        if not 1 <= len(counts) <= 3 or min(counts) < 2:
            raise LotregError(f"shape is {counts}; give 1 to 3 axes of at least 2 nodes each.")
        if box.shape != (len(counts), 2):
            raise LotregError(
                f"bounds has shape {box.shape}; give one (lo, hi) for each axis of shape={counts}."
            )
        if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
            raise LotregError(f"bounds is {box.tolist()}; give finite lo < hi on each axis.")
        object.__setattr__(self, "bounds", tuple((lo, hi) for lo, hi in box.tolist()))
        object.__setattr__(self, "shape", counts)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates of the nodes along each axis."""
        return tuple(np.linspace(*ends, n) for ends, n in zip(self.bounds, self.shape, strict=True))

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance h between neighbouring nodes along each axis."""
        return tuple(side / (n - 1) for side, n in zip(sides(self), self.shape, strict=True))


def sides(grid: Grid) -> tuple[float, ...]:
    """The length of the box along each axis."""
    return tuple(hi - lo for lo, hi in grid.bounds)
