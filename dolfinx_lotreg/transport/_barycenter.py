"""Entropic barycenters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_lotreg.transport._grid import Array, Grid
from dolfinx_lotreg.transport._inputs import convex_weights, normalise_all, positive, verdict
from dolfinx_lotreg.transport._kernel import GibbsKernel, logarithm


@dataclass(frozen=True)
class Barycenter:
    """A barycenter, as node masses that sum to 1."""

    density: Array
    converged: bool


def barycenter(
    densities: Iterable[ArrayLike],
    grid: Grid,
    epsilon: float,
    *,
    weights: ArrayLike | None = None,
    debias: bool = True,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
) -> Barycenter:
    """The weighted entropic barycenter of densities on a grid."""
    masses = normalise_all(densities, grid)
    shares = convex_weights(weights, len(masses))
    kernel = GibbsKernel(grid, positive(epsilon, "epsilon"))
    density, error = iterate(kernel, masses, shares, debias, lambda x: x, tolerance, max_iterations)
    return Barycenter(density, verdict("The barycenter", grid, epsilon, error, tolerance))


def iterate(
    kernel: GibbsKernel,
    masses: Array,
    weights: Array,
    debias: bool,
    total: Callable[[Array], Array],
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, float]:
    """Iterated Bregman projections."""
    logs = logarithm(masses)
    offsets = np.zeros_like(masses)
    scaling = np.zeros((1, *kernel.grid.shape))
    density = np.zeros(kernel.grid.shape)
    for _ in range(max_iterations):
        arrivals = kernel(logs - kernel(scaling + offsets))
        mean = total(np.tensordot(weights, arrivals, 1))
        offsets += 1.3 * (mean - arrivals - offsets)
        if debias:
            goal = 0.5 * (mean + kernel(scaling))
            ahead = scaling
            for k in range(25):
                scaling, last = ahead + goal - kernel(ahead), scaling
                ahead = scaling + k / (k + 3) * (scaling - last)
        exponent = scaling[0] + mean
        density, previous = np.exp(exponent - exponent.max()), density
        density /= density.sum()
        error = float(np.abs(density - previous).sum())
        if error <= tolerance:
            break
    return density, error
