"""Entropic maps and divergences against closed forms, POT and their own invariants."""

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from transport_cases import (
    cost_matrix,
    dense_plan,
    gaussian,
    l1,
    nodes,
    random_density,
    unit_grid,
)

from dolfinx_lotreg.transport import c_transform, sinkhorn, sinkhorn_divergence

pytestmark = pytest.mark.filterwarnings("error")


def entropic_slope(a, b, epsilon):
    return (np.sqrt(a * b + epsilon**2 / 4) - epsilon / 2) / a


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize(
    ("shape", "epsilon"),
    [
        ((201,), 1e-2),
        ((1201,), 1e-6),
        ((193, 150), 1e-2),
        ((97, 129), 2e-4),
        ((29, 33, 31), 1e-2),
        ((37, 41, 39), 1e-3),
    ],
)
def test_map_between_gaussians(shape, epsilon, debias):
    grid, a, b = unit_grid(*shape), 2e-3, 4e-3
    source = gaussian(grid, 0.45, a)
    result = sinkhorn(source, gaussian(grid, 0.52, b), grid, epsilon, debias=debias)
    slope = entropic_slope(a, b, epsilon) - (entropic_slope(a, a, epsilon) if debias else 1)
    exact = 0.07 + slope * (nodes(grid) - 0.45)
    bulk = source > 1e-4 * source.max()
    assert result.converged
    assert result.displacement.shape == (*shape, len(shape))
    assert_allclose(result.displacement[bulk], exact[bulk], atol=3e-6)


@pytest.mark.parametrize("epsilon", [5e-2, 2e-3])
def test_plan_map_and_cost_match_pot(epsilon):
    grid, rng = unit_grid(13, 11), np.random.default_rng(0)
    a, b = (density / density.sum() for density in rng.random((2, 13, 11)) ** 2)
    costs, x = cost_matrix(grid), nodes(grid).reshape(-1, 2)
    plan = ot.sinkhorn(a.ravel(), b.ravel(), 2 * costs, 2 * epsilon, stopThr=1e-13, numItermax=9999)
    result = sinkhorn(a, b, grid, epsilon, tolerance=1e-11)
    assert l1(dense_plan(result, a, b, grid, epsilon), plan) < 1e-8
    assert_allclose(result.displacement.reshape(-1, 2), plan @ x / a.reshape(-1, 1) - x, atol=1e-8)
    entropy = np.sum(plan * np.log(plan / np.outer(a, b)))
    assert result.cost == pytest.approx(np.sum(plan * costs) + epsilon * entropy)


@pytest.mark.parametrize("seed", range(18))
def test_marginals_and_monotonicity_for_random_densities(seed):
    rng = np.random.default_rng(seed)
    grid = unit_grid(*[(150,), (21, 18), (7, 8, 6)][seed % 3])
    epsilon = max(grid.spacing) ** 2 * 10 ** rng.uniform(-1, 1.5)
    a, b = random_density(grid, rng), random_density(grid, rng)
    result = sinkhorn(a, b, grid, epsilon)
    plan = dense_plan(result, a, b, grid, epsilon)
    assert result.converged
    assert l1(plan.sum(axis=1), a.ravel()) + l1(plan.sum(axis=0), b.ravel()) < 3e-8
    image = nodes(grid) + result.displacement
    assert image.min() > -1e-9 and image.max() < 1 + 1e-9
    for axis in range(a.ndim):
        assert np.diff(image[..., axis], axis=axis).min() > -1e-9


@pytest.mark.parametrize("epsilon", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("imbalance", [1e-2, 1e-4])
def test_a_little_mass_crosses_between_distant_bumps(epsilon, imbalance):
    """Plain Sinkhorn iterations stall here, with an error equal to the imbalance."""
    grid = unit_grid(49, 49)
    near, far = (0.2, 0.3), (0.8, 0.7)
    source = gaussian(grid, near, 2e-3) + gaussian(grid, far, 2e-3)
    target = (1 + imbalance) * gaussian(grid, near, 1e-3) + gaussian(grid, far, 1e-3)
    assert sinkhorn(source, target, grid, epsilon, max_iterations=1000).converged


@pytest.mark.parametrize("debias", [False, True])
def test_displacement_is_minus_the_gradient_even_without_mass(debias):
    grid = unit_grid(120, 100)
    source, target = (np.sum((nodes(grid) - c) ** 2, axis=-1) < 0.03 for c in (0.3, (0.7, 0.5)))
    result = sinkhorn(source, target, grid, 1e-2, debias=debias)
    gradient = np.stack(np.gradient(result.source_potential, *grid.spacing, edge_order=2), axis=-1)
    assert_allclose(result.displacement, -gradient, atol=2e-4)


def test_debiased_transport_of_a_density_to_itself_is_nothing():
    grid = unit_grid(30, 25)
    density = random_density(grid, np.random.default_rng(1))
    result = sinkhorn(density, density, grid, 5e-3, debias=True, tolerance=1e-11)
    for field in result.displacement, result.source_potential, result.target_potential:
        assert_allclose(field, 0, atol=1e-5)


@pytest.mark.parametrize("epsilon", [1e3, 1e-1, 1e-3, 2e-4])
def test_divergence_of_a_shift_is_half_its_square(epsilon):
    grid = unit_grid(41, 41)
    density = np.zeros(grid.shape)
    density[2:12, 5:20] = np.random.default_rng(2).random((10, 15))
    result = sinkhorn_divergence(density, np.roll(density, (12, 16), (0, 1)), grid, epsilon)
    assert result.converged
    assert result.value == pytest.approx(0.5 * (0.3**2 + 0.4**2))


@pytest.mark.parametrize("seed", range(5))
def test_divergence_is_symmetric_and_definite(seed):
    grid, rng = unit_grid(24, 20), np.random.default_rng(seed)
    a, b = random_density(grid, rng), random_density(grid, rng)
    value = sinkhorn_divergence(a, b, grid, 4e-3).value
    ab, aa, bb = (sinkhorn(*pair, grid, 4e-3).cost for pair in [(a, b), (a, a), (b, b)])
    assert value > 1e-4
    assert value == pytest.approx(ab - (aa + bb) / 2)
    assert value == pytest.approx(sinkhorn(b, a, grid, 4e-3, debias=True).cost)
    assert 0 <= sinkhorn_divergence(a, a, grid, 4e-3).value < 1e-12


def test_entropic_potentials_are_c_transforms_of_each_other():
    grid, rng = unit_grid(30, 25), np.random.default_rng(3)
    a, b = random_density(grid, rng), random_density(grid, rng)
    pair = sinkhorn(a, b, grid, 3e-3)
    result = c_transform(pair.target_potential, grid, 3e-3, density=b)
    assert_allclose(result.potential, pair.source_potential, atol=1e-12)
    assert_allclose(result.displacement, pair.displacement, atol=1e-12)


@pytest.mark.parametrize("shape", [(400,), (30, 30), (9, 9, 9)])
def test_sharpest_c_transform_is_close_to_the_minimum(shape):
    grid = unit_grid(*shape)
    epsilon, potential = grid.spacing[0] ** 2 / 10, 0.1 * np.random.default_rng(4).random(shape)
    result = c_transform(potential, grid, epsilon)
    excess = result.potential.ravel() - np.min(cost_matrix(grid) - potential.ravel(), axis=1)
    assert result.converged
    assert excess.min() >= 0 and excess.max() <= epsilon * np.log(potential.size) + 1e-14


@pytest.mark.parametrize(("softness", "error"), [(0.1, 0.3), (1, 1e-3)])
def test_c_transform_inverts_a_map(softness, error):
    grid = unit_grid(129, 129)
    h, centred = grid.spacing[0], nodes(grid) - 0.5
    result = c_transform(-0.25 * np.sum(centred**2, axis=-1), grid, softness * h**2)
    assert_allclose(result.displacement, centred / 1.5 - centred, atol=error * h)
