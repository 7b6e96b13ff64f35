"""Checks that turn a caller's arguments into clean arrays, and warnings about the outcome."""

import math
import numbers
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_lotreg.errors import LotregError, warn
from dolfinx_lotreg.transport._grid import Array, Grid

_UNDERSHOOT = 0.05  # the negative mass that is clipped, as a share of the positive mass


def real_array(values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    """A finite float64 copy of `values`, which must have the given shape."""
    try:
        array = np.asarray(values).astype(np.float64, order="C", casting="same_kind")
    except (TypeError, ValueError) as error:
        raise LotregError(f"Cannot use {name}: give an array of real numbers.") from error
    if array.shape != shape:
        raise LotregError(f"Cannot use {name}: its shape is {array.shape}; give shape {shape}.")
    if not np.isfinite(array).all():
        raise LotregError(f"Cannot use {name}: it holds NaN or infinity; give finite values.")
    return array


def grid_array(values: ArrayLike, grid: Grid, name: str) -> Array:
    """A finite float64 copy of `values`, which must hold one number for each node."""
    if not isinstance(grid, Grid):
        raise LotregError(f"grid is a {type(grid).__name__}; give a transport.Grid.")
    return real_array(values, grid.shape, name)


def normalise(density: ArrayLike, grid: Grid, name: str) -> Array:
    """Node masses that sum to 1, with undershoot clipped.

    Raises:
        LotregError: Naming `name`, if the density is not finite, zero or really negative.
    """
    masses = grid_array(density, grid, name)
    lowest, highest = masses.min(), masses.max()
    if lowest == highest == 0:
        raise LotregError(f"Cannot use {name}: it is zero on every node; give it some mass.")
    masses /= max(highest, -lowest)  # so that no sum overflows
    if lowest < 0:
        negative = -masses[masses < 0].sum()
        np.maximum(masses, 0, out=masses)
        if negative > _UNDERSHOOT * masses.sum():
            raise LotregError(
                f"Cannot use {name}: it is negative beyond undershoot (from {lowest:.3g} to "
                f"{highest:.3g}); use its square or its absolute value."
            )
    masses /= masses.sum()
    return masses


def normalise_all(densities: Iterable[ArrayLike], grid: Grid) -> Array:
    """A stack of node masses, from at least one density."""
    if not np.iterable(densities) or not (items := list(densities)):
        raise LotregError("densities holds no density; give a sequence of arrays on the grid.")
    return np.stack([normalise(item, grid, f"densities[{i}]") for i, item in enumerate(items)])


def convex_weights(weights: ArrayLike | None, count: int) -> Array:
    """`count` weights that sum to 1, equal by default."""
    shares = np.ones(count) if weights is None else real_array(weights, (count,), "weights")
    if shares.min() < 0 or shares.max() == 0:
        raise LotregError("weights is negative or all zero; give shares of 0 or more.")
    shares /= shares.max()
    return shares / shares.sum()


def positive(value: float, name: str) -> float:
    """`value` as a float, which must be finite and above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise LotregError(f"{name} is {value!r}; give a finite number above zero.")
    return float(value)


def check_limits(tolerance: float, max_iterations: int) -> None:
    """Refuse a stopping rule that makes no sense."""
    positive(tolerance, "tolerance")
    if not isinstance(max_iterations, numbers.Integral) or max_iterations < 1:
        raise LotregError(f"max_iterations is {max_iterations!r}; give a whole number above zero.")


def resolves(grid: Grid, epsilon: float) -> bool:
    """Whether ε is at least h²/10, give or take round-off. Below that, maps jump between nodes."""
    return epsilon >= 0.0999 * max(grid.spacing) ** 2


def verdict(what: str, grid: Grid, epsilon: float, error: float, tolerance: float) -> bool:
    """Whether a result converged. If it did not, a warning gives the cause."""
    if not resolves(grid, epsilon):
        warn(
            f"epsilon = {epsilon:.3g} is below what the grid resolves, h²/10 = "
            f"{max(grid.spacing) ** 2 / 10:.3g}. Raise epsilon or refine the grid."
        )
        return False
    if not error <= tolerance:
        warn(
            f"{what} reached the iteration limit with an error of {error:.2g}, above the "
            f"tolerance {tolerance:.2g}. Raise max_iterations, tolerance or epsilon."
        )
        return False
    return True
