"""Sinkhorn's iteration on stacks of densities. Potentials are held in units of ε."""

from typing import NamedTuple

import numpy as np

from dolfinx_lotreg.transport._grid import Array, Grid, node_sum, per_array, sides
from dolfinx_lotreg.transport._kernel import GibbsKernel, logarithm

_ANNEALING_START = 5e-3  # ε over the squared diameter, above which a cold start is as quick
_ANNEALING_FACTOR = 3.0
_ANNEALING_TOLERANCE = 1e-3
_WINDOW = 4


class Duals(NamedTuple):
    """The potentials of a stack of problems in units of ε, and their marginal errors."""

    source: Array
    target: Array
    errors: Array
    iterations: int


def annealing(grid: Grid, epsilon: float) -> list[float]:
    """A falling geometric sequence that ends at `epsilon`."""
    start = _ANNEALING_START * sum(side * side for side in sides(grid))
    stages = [epsilon]
    while stages[-1] * _ANNEALING_FACTOR <= start:
        stages.append(stages[-1] * _ANNEALING_FACTOR)
    return stages[::-1]


def overshoot(step: Array, excess: Array | float) -> Array:
    """Lengthen a Sinkhorn step by the factor 1 + `excess`, less where it is large and upward."""
    return step * (1 + excess / (1 + 0.5 * np.maximum(step, 0)))


def solve(
    kernel: GibbsKernel, source: Array, targets: Array, tolerance: float, max_iterations: int
) -> Duals:
    """Transport one source to each of a stack of targets."""
    potentials = np.zeros_like(targets)
    iterations = 0
    for epsilon in annealing(kernel.grid, kernel.epsilon)[:-1]:
        stage = GibbsKernel(kernel.grid, epsilon)
        duals = _iterate(stage, source, targets, potentials, _ANNEALING_TOLERANCE, max_iterations)
        potentials = _ANNEALING_FACTOR * duals.source
        iterations += duals.iterations
    duals = _iterate(kernel, source, targets, potentials, tolerance, max_iterations)
    return duals._replace(iterations=iterations + duals.iterations)


def _iterate(
    kernel: GibbsKernel, source: Array, targets: Array, f: Array, tolerance: float, limit: int
) -> Duals:
    log_source, log_targets = logarithm(source), logarithm(targets)
    out_f, out_g, errors = np.empty_like(f), np.empty_like(f), np.empty(len(f))
    active = np.arange(len(f))
    excess, before = np.zeros(len(f)), np.full(len(f), np.inf)
    g = -kernel(f + log_source)
    for iteration in range(1, limit + 1):
        step = -kernel(g + log_targets) - f
        error = node_sum(source * np.abs(step))
        done = (error <= tolerance) | (iteration == limit)
        out_f[active[done]], out_g[active[done]] = f[done] + step[done], g[done]
        errors[active] = error
        if done.all():
            break
        if done.any():
            active, f, g, step, log_targets, excess, before, error = (
                a[~done] for a in (active, f, g, step, log_targets, excess, before, error)
            )
        if iteration % _WINDOW == 0:
            rate = np.clip((error / before) ** (1 / _WINDOW), 1e-3, 0.999)
            plain = np.minimum((rate + excess) ** 2 / ((1 + excess) ** 2 * rate), 1)
            better = np.minimum(2 / (1 + np.sqrt(1 - plain)) - 1, 0.5 + 0.5 * excess)
            excess = np.where(rate > excess**0.7, np.minimum(better, 0.97), excess)
            before = error
        f = f + overshoot(step, per_array(excess, f))
        g = g + overshoot(-kernel(f + log_source) - g, per_array(excess, f))
    return Duals(out_f, out_g, errors, iteration)


def solve_symmetric(
    kernel: GibbsKernel, density: Array, tolerance: float, max_iterations: int
) -> tuple[Array, float]:
    """The potential from a density to itself, as a stack of one, and its error."""
    logs = logarithm(density)[np.newaxis]
    potential = -0.5 * kernel(logs)
    for _ in range(max_iterations):
        step = -kernel(potential + logs) - potential
        potential += 0.6 * step
        error = float(np.max(np.abs(step) - 1e-14 * np.abs(potential)))
        if error <= tolerance:
            break
    return potential, error
