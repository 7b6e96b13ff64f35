"""Entropic barycenters against closed forms and POT."""

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from transport_cases import gaussian, l1, moments, nodes, random_density, unit_grid

from dolfinx_lotreg.transport import barycenter

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize(
    ("shape", "epsilon"),
    [((201,), 1e-2), ((1001,), 1e-6), ((129, 97), 1e-2), ((65, 65), 3e-4), ((25, 23, 27), 5e-3)],
)
def test_gaussians_of_equal_variance(shape, epsilon, debias):
    grid, variance, weights = unit_grid(*shape), 3e-3, np.array([1, 2, 5])
    means = np.random.default_rng(0).uniform(0.35, 0.65, (3, len(shape)))
    densities = [gaussian(grid, mean, variance) for mean in means]
    result = barycenter(densities, grid, epsilon, weights=weights, debias=debias)
    exact = gaussian(grid, weights @ means / 8, variance + (0 if debias else epsilon))
    assert result.converged
    assert result.density.sum() == pytest.approx(1)
    assert l1(result.density, exact) < 5e-3


def test_standard_deviations_average_when_epsilon_is_small():
    grid = unit_grid(801)
    result = barycenter([gaussian(grid, 0.3, 0.02**2), gaussian(grid, 0.6, 0.06**2)], grid, 1e-5)
    assert l1(result.density, gaussian(grid, 0.45, 0.04**2)) < 5e-3


@pytest.mark.parametrize(("tolerance", "error"), [(1e-3, 2e-2), (1e-4, 5e-3)])
def test_densities_much_narrower_than_the_kernel(tolerance, error):
    grid = unit_grid(65, 65)
    densities = [gaussian(grid, mean, 3e-4) for mean in [(0.3, 0.4), (0.7, 0.7)]]
    result = barycenter(densities, grid, 1e-2, tolerance=tolerance)
    assert l1(result.density, gaussian(grid, (0.5, 0.55), 3e-4)) < error


@pytest.mark.parametrize("epsilon", [1e-2, 1e-3])
def test_boundary_layers_stay_at_the_wall(epsilon):
    grid = unit_grid(65, 65)
    layers = [np.exp(-rate * nodes(grid)[..., 0]) for rate in np.linspace(20, 100, 9)]
    mean, _ = moments(barycenter(layers, grid, epsilon).density, grid)
    exact = np.mean([moments(layer / layer.sum(), grid)[0] for layer in layers], axis=0)
    assert_allclose(mean, exact, atol=2e-3)


@pytest.mark.parametrize("debias", [False, True])
def test_matches_pot(debias):
    grid, weights = unit_grid(28, 24), np.array([0.3, 0.7])
    pairs = [((0.3, 0.4), (0.01, 0.03)), ((0.6, 0.5), (0.04, 0.01))]
    densities = np.array([gaussian(grid, mean, variances) for mean, variances in pairs])
    rival = ot.bregman.convolutional_barycenter2d
    if debias:
        rival = ot.bregman.convolutional_barycenter2d_debiased
    expected = rival(
        densities, 2 * 2e-3, weights, numItermax=3000, stopThr=1e-11, stabThr=0, warn=False
    )
    result = barycenter(densities, grid, 2e-3, weights=weights, debias=debias, tolerance=1e-7)
    assert l1(result.density, expected) < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_order_reflection_and_weightless_densities_do_not_matter(seed):
    grid, rng = unit_grid(33, 28), np.random.default_rng(seed)
    densities, weights = np.array([random_density(grid, rng) for _ in range(4)]), rng.random(4)
    weights[0] = 0
    result = barycenter(densities, grid, 5e-3, weights=weights)
    other = barycenter(densities[:0:-1, ::-1], grid, 5e-3, weights=7 * weights[:0:-1])
    assert l1(result.density, other.density[::-1]) < 1e-7
    centres = [moments(density, grid)[0] for density in densities]
    assert_allclose(moments(result.density, grid)[0], weights @ centres / weights.sum(), atol=2e-3)
