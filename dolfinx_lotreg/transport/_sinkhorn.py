"""Entropic transport between two densities."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_lotreg.transport._grid import Array, Grid
from dolfinx_lotreg.transport._inputs import check_limits, normalise, positive, verdict
from dolfinx_lotreg.transport._kernel import GibbsKernel, logarithm
from dolfinx_lotreg.transport._scaling import solve, solve_symmetric


@dataclass(frozen=True)
class Transport:
    """The potentials and the map between two densities."""

    source_potential: Array
    target_potential: Array
    displacement: Array
    converged: bool


def sinkhorn(
    source: ArrayLike,
    target: ArrayLike,
    grid: Grid,
    epsilon: float,
    *,
    debias: bool = False,
    tolerance: float = 1e-8,
    max_iterations: int = 10_000,
) -> Transport:
    """Solve the entropic transport problem with the cost ½|x − y|²."""
    a, b = normalise(source, grid, "source"), normalise(target, grid, "target")
    check_limits(tolerance, max_iterations)
    kernel = GibbsKernel(grid, positive(epsilon, "epsilon"))
    f, g, errors, _ = solve(kernel, a, b[np.newaxis], tolerance, max_iterations)
    displacement = kernel.mean_displacement(g + logarithm(b))
    error = errors[0]
    if debias:
        own_f, error_f = solve_symmetric(kernel, a, tolerance, max_iterations)
        own_g, error_g = solve_symmetric(kernel, b, tolerance, max_iterations)
        displacement -= kernel.mean_displacement(own_f + logarithm(a))
        f, g, error = f - own_f, g - own_g, max(error, error_f, error_g)
    converged = verdict("Sinkhorn's iteration", grid, epsilon, error, tolerance)
    return Transport(epsilon * f[0], epsilon * g[0], displacement[0], converged)
