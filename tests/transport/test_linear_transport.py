"""Linear optimal transport, and the closed form in one dimension."""

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from transport_cases import gaussian, l1, moments, random_density, unit_grid

from dolfinx_lotreg.transport import (
    Grid,
    displacement_interpolation,
    lot_barycenter,
    lot_distance,
    monge_embedding,
    monge_map_1d,
    sinkhorn,
)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("debias", [False, True])
def test_embedding_holds_the_maps_of_sinkhorn(debias):
    grid, rng = unit_grid(100, 90), np.random.default_rng(0)  # large enough for threads
    reference, *densities = (random_density(grid, rng) for _ in range(4))
    embedding = monge_embedding(reference, iter(densities), grid, 1e-2, debias=debias)
    assert embedding.converged
    for index, density in enumerate(densities):
        single = sinkhorn(reference, density, grid, 1e-2, debias=debias)
        assert_allclose(embedding.potentials[index], single.source_potential, atol=1e-9)
        assert_allclose(embedding.displacements[index], single.displacement, atol=1e-9)


def test_shifts_and_scalings_embed_without_distortion():
    grid = unit_grid(81, 81)
    means, widths = np.array([(0.3, 0.4), (0.6, 0.55), (0.5, 0.7)]), np.array([0.04, 0.07, 0.05])
    densities = [gaussian(grid, mean, width**2) for mean, width in zip(means, widths, strict=True)]
    embedding = monge_embedding(gaussian(grid, 0.5, 0.05**2), densities, grid, 2e-4)

    points = np.column_stack([means, widths, widths])
    wasserstein = np.linalg.norm(points[:, np.newaxis] - points, axis=-1)
    assert_allclose(lot_distance(embedding).matrix, wasserstein, rtol=1e-3)

    weights = np.array([0.2, 0.5, 0.3])
    result = lot_barycenter(embedding, weights=weights)
    assert result.converged and lot_distance(embedding).converged
    assert l1(result.density, gaussian(grid, weights @ means, (weights @ widths) ** 2)) < 2e-2


@pytest.mark.parametrize("t", [0, 0.3, 1])
@pytest.mark.parametrize("shape", [(301,), (81, 71)])
def test_interpolation_between_gaussians(shape, t):
    grid = unit_grid(*shape)
    source, target = gaussian(grid, 0.3, 0.04**2), gaussian(grid, 0.6, 0.08**2)
    result = displacement_interpolation(source, target, grid, 2e-4, t)
    exact = gaussian(grid, 0.3 + 0.3 * t, (0.04 + 0.04 * t) ** 2)
    assert result.density.sum() == pytest.approx(1)
    assert l1(result.density, exact) < (0.08 if t else 1e-12)
    for ours, theirs in zip(moments(result.density, grid), moments(exact, grid), strict=True):
        assert_allclose(ours, theirs, rtol=0.03)


def test_interpolation_shifts_a_block_in_three_dimensions():
    grid, block = unit_grid(13, 13, 13), np.zeros((13, 13, 13))
    block[1:4, 2:6, 3:5] = 1 / 24
    result = displacement_interpolation(block, np.roll(block, 6, (0, 2)), grid, 5e-3, 0.5)
    assert l1(result.density, np.roll(block, 3, (0, 2))) < 1e-5


def test_closed_form_is_exact_for_linear_densities():
    grid = Grid([(2, 5)], (31,))
    s = (grid.axes[0] - 2) / 3
    forward, backward = monge_map_1d(s, np.ones(31), grid), monge_map_1d(np.ones(31), s, grid)
    assert forward.converged
    assert_allclose(forward.displacement[:, 0], 3 * (s**2 - s), atol=1e-14)
    assert_allclose(forward.potential, 9 * (s**2 / 2 - s**3 / 3), atol=2e-3)
    assert_allclose(backward.displacement[:, 0], 3 * (np.sqrt(s) - s), atol=1e-14)


def test_closed_form_is_accurate_in_both_far_tails():
    grid = unit_grid(4001)
    x = grid.axes[0]
    result = monge_map_1d(gaussian(grid, 0.5, 0.02**2), gaussian(grid, 0.52, 0.015**2), grid)
    inside = slice(40, -40)  # down to masses of 1e-130
    assert_allclose(result.displacement[inside, 0], (0.02 - 0.25 * (x - 0.5))[inside], atol=2e-5)


@pytest.mark.parametrize(("rate", "other"), [(10, 40), (300, 100), (100, 600)])
def test_closed_form_between_boundary_layers(rate, other):
    grid = unit_grid(8001)
    x = grid.axes[0]
    result = monge_map_1d(np.cosh(rate * (1 - x)), np.cosh(other * (1 - x)), grid)
    exact = 1 - np.arcsinh(np.sinh(rate * (1 - x)) / np.sinh(rate) * np.sinh(other)) / other
    assert_allclose(x + result.displacement[:, 0], exact, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_closed_form_matches_pot_on_compact_supports(seed):
    grid, rng = unit_grid(2001), np.random.default_rng(seed)
    a, b, x = random_density(grid, rng), random_density(grid, rng), grid.axes[0]
    displacement = monge_map_1d(a, b, grid).displacement[:, 0]
    assert np.diff(x + displacement).min() > -1e-15
    assert a @ displacement**2 == pytest.approx(ot.wasserstein_1d(x, x, a, b, p=2), rel=1e-2)
