"""Transport for densities that are shared out over processes. Nothing here warns."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dolfinx_lotreg.transport._barycenter import iterate
from dolfinx_lotreg.transport._grid import Array, Grid
from dolfinx_lotreg.transport._inputs import normalise, resolves
from dolfinx_lotreg.transport._kernel import GibbsKernel, logarithm
from dolfinx_lotreg.transport._scaling import solve, solve_symmetric

__all__ = ["embed", "normalise", "shared_barycenter"]


def shared_barycenter(
    densities: Array,
    weights: Array,
    grid: Grid,
    epsilon: float,
    *,
    debias: bool,
    total: Callable[[Array], Array],
) -> Array:
    """A smooth barycenter of the node masses that all processes hold."""
    return iterate(GibbsKernel(grid, epsilon), densities, weights, debias, total, 1e-3, 100)[0]


def embed(
    reference: Array, densities: Array, grid: Grid, epsilon: float, *, debias: bool
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The potentials and displacements from the reference to each density."""
    kernel = GibbsKernel(grid, epsilon)
    f, g, errors, _ = solve(kernel, reference, densities, 1e-9, 5000)
    displacements = kernel.mean_displacement(g + logarithm(densities))
    if debias:
        own, _ = solve_symmetric(kernel, reference, 1e-9, 200)
        f -= own
        displacements -= kernel.mean_displacement(own + logarithm(reference))
    return epsilon * f, displacements, (errors <= 1e-9) & resolves(grid, epsilon)
