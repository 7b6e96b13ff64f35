"""Densities, and plain dense versions of the transport operations to test against."""

import numpy as np
from scipy.special import logsumexp

from dolfinx_lotreg.transport import Grid


def unit_grid(*shape):
    return Grid([(0, 1)] * len(shape), shape)


def nodes(grid):
    """Coordinates of shape ``grid.shape + (d,)``."""
    return np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1)


def gaussian(grid, mean, variance):
    values = np.exp(-np.sum((nodes(grid) - mean) ** 2 / (2 * np.asarray(variance)), axis=-1))
    return values / values.sum()


def moments(masses, grid):
    """The mean and the variance along each axis."""
    x, weights = nodes(grid).reshape(masses.size, -1), masses.ravel()
    return weights @ x, weights @ (x - weights @ x) ** 2


def random_density(grid, rng):
    """A few bumps on the unit box, cut off to exact zeros."""
    bumps = sum(
        rng.uniform(0.2, 1) * gaussian(grid, rng.random(len(grid.shape)), rng.uniform(1e-3, 2e-2))
        for _ in range(rng.integers(1, 4))
    )
    values = np.maximum(bumps - 0.01 * bumps.max(), 0)
    return values / values.sum()


def cost_matrix(grid):
    x = nodes(grid).reshape(-1, len(grid.shape))
    return 0.5 * np.sum((x[:, np.newaxis] - x) ** 2, axis=-1)


def dense_log_kernel(logs, grid, epsilon):
    return logsumexp(logs.ravel() - cost_matrix(grid) / epsilon, axis=1).reshape(grid.shape)


def dense_plan(result, source, target, grid, epsilon):
    """The plan that the plain potentials of `result` stand for."""
    potentials = np.add.outer(result.source_potential.ravel(), result.target_potential.ravel())
    with np.errstate(divide="ignore"):
        return np.exp((potentials - cost_matrix(grid)) / epsilon + np.log(np.outer(source, target)))


def l1(first, second):
    return np.abs(first - second).sum()
