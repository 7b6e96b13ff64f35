"""Sinkhorn's iteration in its plain form, for many targets at once and a large ε.

It needs no exponentials, so it is several times faster than `Solver` where the kernel fits well
into the range of a float64. The steps are overrelaxed (Thibault, Chizat, Dossal and Papadakis,
2021).
"""

import numpy as np

from dolfinx_lotreg.transport._grid import Array, Grid, sides
from dolfinx_lotreg.transport._kernel import along_axis

_RANGE = 330.0  # the kernel may fall to the exponential of minus this
_FLOOR = 1e-30  # under all masses
_PLAIN, _MILD, _MOST = 4, 16, 64  # iterations up to which steps have 1, 1.5 and 1.75 lengths
_PATIENCE = 8  # iterations after which the tolerance has doubled


def suits(grid: Grid, epsilon: float) -> bool:
    """Whether the scalings will fit a float64."""
    return sum(side * side for side in sides(grid)) <= 2 * _RANGE * epsilon


def scaled_maps(
    source: Array, targets: Array, grid: Grid, epsilon: float, tolerance: float
) -> tuple[Array, Array, Array]:
    """The potential and displacement from node masses to each of a stack, and which converged.

    The tolerance on the marginals widens as the iteration goes on. What converges slowly is a
    trickle of mass between distant features, of which a smooth map would show nothing.
    """
    offsets = [np.subtract.outer(x, x).T for x in grid.axes]
    kernels = [np.exp(-(each**2) / (2 * epsilon)) for each in offsets]

    def blur(values: Array, matrices: list[Array]) -> Array:
        for axis, matrix in enumerate(matrices, -len(matrices)):
            values = along_axis(matrix, values, axis)
        return values

    a, b = source + _FLOOR, targets + _FLOOR
    u, v = np.broadcast_to(a, b.shape), b
    scalings, converged, active = np.empty_like(b), np.zeros(len(b), dtype=bool), np.arange(len(b))
    for count in range(_MOST):
        exact = b / blur(u, kernels)
        v = _relaxed(v, exact, count)
        blurred = blur(v, kernels)
        if count % 2:
            misfits = np.abs(u * blurred - a).reshape(len(b), -1).sum(axis=1)
            going = ~(misfits <= tolerance * (1 + (count / _PATIENCE) ** 2))
            scalings[active], converged[active] = exact, ~going
            if not going.any():
                break
            b, u, v, blurred = (each[going] for each in (b, u, v, blurred))
            active = active[going]
        u = _relaxed(u, a / blurred, count)

    sums = blur(scalings, kernels)
    moments = [
        blur(scalings, [*kernels[:i], kernels[i] * offset, *kernels[i + 1 :]]) / sums
        for i, offset in enumerate(offsets)
    ]
    return -epsilon * np.log(sums), np.stack(moments, axis=-1), converged


def _relaxed(old: Array, new: Array, count: int) -> Array:
    """A longer step from one scaling to the next, within the reach of its linearisation."""
    if count < _PLAIN:
        return new
    root = np.sqrt(np.clip(new / old, 0.5, 2.0))
    return new * root if count < _MILD else new * root * np.sqrt(root)
