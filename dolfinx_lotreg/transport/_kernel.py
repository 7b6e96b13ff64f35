"""The Gibbs kernel K(x, y) = exp(−|x − y|² / 2ε), applied to logarithms, one axis at a time.

The kernel is a product over the axes (Solomon et al., "Convolutional Wasserstein distances",
2015), so on n^d nodes it costs d n^(d+1) operations at most.
"""

import math

import numpy as np

from dolfinx_lotreg._jit import kernel, leaf
from dolfinx_lotreg.transport._grid import Array, Grid, per_array, sides

# A float64 spans e^±708. Scalings peak at e^_HEADROOM, which leaves room below for a kernel that
# falls by e^-_AXIS_RANGE along one axis and by e^-_TOTAL_RANGE along all.
_HEADROOM = 650.0
_AXIS_RANGE = 700.0
_TOTAL_RANGE = 1280.0
_NEGLIGIBLE = 37.0  # a term this far below the largest exponent is lost in round-off
_LONGEST_MATRIX = 1024
_LONGEST_BLOCK = 32


def logarithm(masses: Array) -> Array:
    """The logarithm, with −∞ where there is no mass."""
    with np.errstate(divide="ignore"):
        return np.log(masses)


def along_axes(matrices: list[Array], stack: Array) -> Array:
    """Multiply each array of a stack by one matrix along each of its axes."""
    count, *shape = stack.shape
    for axis, matrix in enumerate(matrices[:-1]):
        stack = matrix @ stack.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
        shape[axis] = len(matrix)
    stack = stack.reshape(count, math.prod(shape[:-1]), shape[-1]) @ matrices[-1].T
    return stack.reshape(count, *shape[:-1], len(matrices[-1]))


class GibbsKernel:
    """The map from v to log(K exp v), for stacks of arrays on a grid.

    It uses matrix products where K fits the range of a float64, and log-sum-exp otherwise. Both
    are accurate to round-off on every node, however little mass reaches it.
    """

    def __init__(self, grid: Grid, epsilon: float) -> None:
        self.grid = grid
        self.epsilon = epsilon
        self._decays = [h * h / (2 * epsilon) for h in grid.spacing]
        ranges = [side * side / (2 * epsilon) for side in sides(grid)]
        self._range = sum(ranges)
        self._dense = (
            max(ranges) <= _AXIS_RANGE
            and self._range <= _TOTAL_RANGE
            and max(grid.shape) <= _LONGEST_MATRIX
        )
        table = _gaussian_matrix if self._dense else _block_table
        self._tables = [table(n, decay) for n, decay in zip(grid.shape, self._decays, strict=True)]

    def __call__(self, logs: Array) -> Array:
        """log Σ_y K(x, y) exp(logs(y)). Entries may be −∞, but not all those of one array."""
        return self._by_products(logs) if self._dense else self._by_log_sum_exp(logs)

    def mean_displacement(self, logs: Array) -> Array:
        """The mean of y − x under the weights K(x, y) exp(logs(y)): ε ∇ log(K exp(logs))."""
        total = self(logs)
        components = []
        for axis, (n, side) in enumerate(zip(self.grid.shape, sides(self.grid), strict=True)):
            # Positions are counted from 1 to 2, so that they have a logarithm.
            position = np.linspace(1, 2, n).reshape((n,) + (1,) * (logs.ndim - axis - 2))
            components.append(side * (np.exp(self(logs + np.log(position)) - total) - position))
        return np.stack(components, axis=-1)

    def _by_products(self, logs: Array) -> Array:
        shift = per_array(logs.max(axis=tuple(range(1, logs.ndim))) - _HEADROOM, logs)
        values = logs - shift
        # Raising what cannot matter anywhere keeps the products clear of slow subnormal numbers.
        np.maximum(values, _HEADROOM - self._range - 2 * _NEGLIGIBLE, out=values)
        values = along_axes(self._tables, np.exp(values, out=values))
        np.log(values, out=values)
        values += shift
        return values

    def _by_log_sum_exp(self, logs: Array) -> Array:
        for decay, table in zip(self._decays, self._tables, strict=True):
            lines = np.ascontiguousarray(np.moveaxis(logs, 1, -1))
            logs = _convolve_lines(lines.reshape(-1, lines.shape[-1]), decay, table)
            logs = logs.reshape(lines.shape)
        return logs


def _gaussian_matrix(n: int, decay: float) -> Array:
    index = np.arange(n)
    return np.exp(-decay * np.subtract.outer(index, index) ** 2)


def _block_table(n: int, decay: float) -> Array:
    """exp(2a k m) for the rows k of a block and the offsets m in (−n, n), all within range."""
    rows = int(min(_LONGEST_BLOCK, n, 1 + _HEADROOM / (2 * decay * n)))
    return np.exp(2 * decay * np.outer(np.arange(rows), np.arange(1 - n, n)))


@leaf
def _exponent(line: Array, decay: float, i: int, j: int) -> float:
    return line[i] - decay * (i - j) ** 2


@leaf
def _best_source(line: Array, decay: float, j: int, start: int) -> int:
    """The index from `start` on whose term is largest at the output j."""
    best, largest = start, _exponent(line, decay, start, j)
    for i in range(start + 1, len(line)):
        term = _exponent(line, decay, i, j)
        if term > largest:
            best, largest = i, term
    return best


@kernel
def _convolve_lines(lines: Array, decay: float, table: Array) -> Array:
    """out[j] = log Σ_i exp(line[i] − a (i − j)²) for each line, where a is `decay`.

    The outputs j + k of a block share their exponentials. With p the largest term at j,

        (i − j − k)² = (i − j)² − 2k (i − p) + k (k − 2 (p − j)),

    so each is the product of one vector of weights with a row of `table`. The terms that matter
    lie in a window, and both its ends move right as j grows.
    """
    n = lines.shape[1]
    out = np.full(lines.shape, -np.inf)
    weights = np.empty(n)
    for index in range(len(lines)):
        line = lines[index]
        first = peak = 0
        for j in range(0, n, len(table)):
            rows = min(len(table), n - j)
            peak = _best_source(line, decay, j, peak)
            top = _exponent(line, decay, peak, j)
            if top == -np.inf:
                break
            while first < peak and _exponent(line, decay, first, j) < top - _NEGLIGIBLE:
                first += 1
            end, last = j + rows - 1, n - 1
            end_peak = _best_source(line, decay, end, peak)
            floor = _exponent(line, decay, end_peak, end) - _NEGLIGIBLE
            while last > end_peak and _exponent(line, decay, last, end) < floor:
                last -= 1
            width = last + 1 - first
            for m in range(width):
                weights[m] = math.exp(_exponent(line, decay, first + m, j) - top)
            for k in range(rows):
                tilt = table[k, n - 1 + first - peak :]
                total = 0.0
                for m in range(width):
                    total += weights[m] * tilt[m]
                out[index, j + k] = top + math.log(total) - decay * k * (k - 2 * (peak - j))
    return out
