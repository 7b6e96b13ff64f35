"""Each tuned kernel against a plain version."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from transport_cases import cost_matrix, dense_log_kernel, gaussian, nodes, unit_grid

from dolfinx_lotreg.transport import Grid
from dolfinx_lotreg.transport._kernel import GibbsKernel
from dolfinx_lotreg.transport._levels import levels, prolong, restrict
from dolfinx_lotreg.transport._log_sum_exp import convolve_lines, tilt_table
from dolfinx_lotreg.transport._push_forward import push_forward
from dolfinx_lotreg.transport._quasi_newton import _MEMORY, _RELAXATION, History

GRIDS = [
    unit_grid(500),
    unit_grid(2),
    Grid([(0, 1), (2, 2.3)], (150, 7)),
    unit_grid(23, 31),
    unit_grid(9, 7, 8),
]


# The values of ε reach the low-rank, dense, axis-by-axis and log-sum-exp paths, and their borders.
@pytest.mark.parametrize("epsilon", [10, 1e-2, 1.2e-3, 7.9e-4, 7.2e-4, 1e-4, 1e-6])
@pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: str(grid.shape))
def test_kernel_is_accurate_on_every_node(grid, epsilon):
    rng = np.random.default_rng(0)
    rough = 300 * rng.standard_normal(grid.shape)
    holes = np.where(rng.random(grid.shape) < 0.8, -np.inf, rng.standard_normal(grid.shape))
    corner = np.full(grid.shape, -np.inf)
    holes.flat[-1] = corner.flat[0] = 0
    steep = 0.4 * nodes(grid).sum(axis=-1) / epsilon
    stack = np.array([rough, holes, corner, steep])
    for result, logs in zip(GibbsKernel(grid, epsilon)(stack), stack, strict=True):
        assert_allclose(result, dense_log_kernel(logs, grid, epsilon), rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_lines_match_log_sum_exp(seed):
    rng = np.random.default_rng(seed)
    n, decay = rng.integers(2, 200), 10 ** rng.uniform(-3, 1)
    lines = np.cumsum(10 ** rng.uniform(-1, 3, (6, 1)) * rng.standard_normal((6, n)), axis=1)
    lines[rng.random(lines.shape) < rng.random()] = -np.inf
    lines[0], lines[1] = -np.inf, decay * np.arange(n) ** 2  # no mass; all terms tie at j = 0
    squares = np.subtract.outer(np.arange(n), np.arange(n)) ** 2
    plain = logsumexp(lines[:, np.newaxis] - decay * squares, axis=2)
    assert_allclose(convolve_lines(lines, decay, tilt_table(n, decay)), plain, 1e-12, 1e-9)


@pytest.mark.parametrize("epsilon", [1e-1, 1e-4])
@pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: str(grid.shape))
def test_mean_displacement(grid, epsilon):
    logs = 20 * np.random.default_rng(1).standard_normal(grid.shape)
    x = nodes(grid).reshape(logs.size, -1)
    plain = softmax(logs.ravel() - cost_matrix(grid) / epsilon, axis=1) @ x - x
    result = GibbsKernel(grid, epsilon).mean_displacement(logs)
    assert_allclose(result.reshape(x.shape), plain, atol=1e-10)


def test_quasi_newton_direction_matches_the_dense_update():
    rng = np.random.default_rng(2)
    masses, curvature = rng.random(30), rng.uniform(0.1, 1, 30)
    moves = rng.standard_normal((_MEMORY + 3, 30))
    history, inverse = History(masses), _RELAXATION * np.eye(30)
    for move in moves:
        history.record(move, curvature * move)
    for move in moves[-_MEMORY:]:
        change = curvature * move
        scale = 1 / np.sum(masses * move * change)
        left = np.eye(30) - scale * np.outer(move, masses * change)
        right = np.eye(30) - scale * np.outer(change, masses * move)
        inverse = left @ inverse @ right + scale * np.outer(move, masses * move)
    gradient = rng.standard_normal(30)
    assert_allclose(history.direction(gradient), inverse @ gradient, atol=1e-12)
    history.record(moves[0], -moves[0])
    assert_allclose(history.direction(gradient), gradient)


def test_levels_anneal_from_coarse_to_fine():
    grid = unit_grid(200, 150)
    kernels = levels(grid, 1e-4)
    epsilons, counts = [k.epsilon for k in kernels], [k.grid.shape[0] for k in kernels]
    assert (kernels[-1].grid, epsilons[-1]) == (grid, 1e-4)
    assert epsilons == sorted(epsilons, reverse=True) and epsilons[0] > 3e-3
    assert counts == sorted(counts) and counts[0] < 30


def test_transfers_between_levels_are_exact_for_cubics():
    def cubic(*shape):
        x, y, z = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
        return x**3 * y - y**2 + z

    assert_allclose(prolong(cubic(16, 20, 2), (50, 33, 2)), cubic(50, 33, 2), atol=1e-13)
    masses = gaussian(unit_grid(50, 33, 2), 0.4, 0.1)
    coarse = restrict(masses, (16, 20, 2))
    assert np.vdot(coarse, cubic(16, 20, 2)) == pytest.approx(np.vdot(masses, cubic(50, 33, 2)))


@pytest.mark.parametrize("shape", [(40,), (12, 9), (6, 7, 5)])
def test_push_forward_by_an_affine_map_matches_overlap_matrices(shape):
    rng = np.random.default_rng(3)
    grid, masses = unit_grid(*shape), rng.random(shape)
    slopes = rng.uniform(0.3, 0.8, len(shape))
    plain = masses
    for x, h, slope in zip(grid.axes, grid.spacing, slopes, strict=True):
        image, cells = 0.1 + slope * x, x[:, np.newaxis]
        overlap = np.minimum(image + slope * h / 2, cells + h / 2)
        overlap -= np.maximum(image - slope * h / 2, cells - h / 2)
        plain = np.tensordot(plain, np.maximum(overlap, 0) / (slope * h), axes=(0, 1))
    assert_allclose(push_forward(masses, 0.1 + (slopes - 1) * nodes(grid), grid), plain, atol=1e-13)


def test_push_forward_keeps_mass_that_the_map_throws_out():
    rng, grid = np.random.default_rng(4), unit_grid(10, 12)
    masses = rng.random(grid.shape)
    image = push_forward(masses, 3 * rng.standard_normal((10, 12, 2)), grid)
    assert image.min() >= 0
    assert image.sum() == pytest.approx(masses.sum())
