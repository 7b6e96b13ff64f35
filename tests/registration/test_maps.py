"""A map follows its features, whose motion is known here, and does not fold."""

from itertools import product
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from fitting import Fit, bump, data, square
from numpy.testing import assert_allclose

import gmsh_hole
from cases import run, uniform
from dolfinx_lotreg.fem.spaces import displacement_space
from dolfinx_lotreg.online.records import Registration
from dolfinx_lotreg.registration.projection import project
from dolfinx_lotreg.registration.sentinels import is_sound
from dolfinx_lotreg.transport import Grid


@pytest.fixture(scope="module", params=["triangle", "quadrilateral"])
def anywhere(request):
    return Fit(data(square(32, request.param), bump, uniform(50, [0.15] * 2, [0.85] * 2)))


def test_one_map_carries_a_compact_bump_across_the_square(anywhere):
    middle = np.array([0.5, 0.5])
    corners = np.array(list(product([0.15, 0.85], repeat=2)))
    for point in corners:
        assert_allclose(anywhere.carried(middle, middle, point), point, atol=0.01)
    points = np.vstack([corners, uniform(200, [0.15] * 2, [0.85] * 2, seed=1)])
    assert anywhere.least_determinants(points).min() > 0


def test_the_least_determinant_is_that_of_dolfinx(anywhere):
    inputs = np.vstack([anywhere.table.inputs, anywhere.checked])
    exact = anywhere.least_determinants(inputs[:, :-1]).min()
    assert anywhere.map.least_determinant == pytest.approx(exact, abs=1e-4)


def test_the_sentinels_see_the_folds_on_all_sides(anywhere):
    watched = anywhere.registrar.watch(anywhere.map, anywhere.table.inputs, anywhere.checked)
    points = uniform(200, [-0.1] * 2, [1.1] * 2, seed=2)
    least = anywhere.least_determinants(points)
    sound = np.array([is_sound(watched, anywhere.weights(each), 2) for each in points])
    assert 50 < (least < 0).sum() < 150
    assert not sound[least < 0].any()
    assert sound[least > 0.003].all()


def test_no_map_at_all_is_sound():
    assert is_sound(Registration.empty(), np.zeros(0), 2)


def test_two_features_of_changing_strength_are_carried_apart():
    def pair(x, p):
        return bump(x, [0.27, p[0]]) - p[2] * bump(x, [0.73, p[1]])

    fit = Fit(data(square(32), pair, uniform(50, [0.3, 0.3, 0.5], [0.7, 0.7, 1.5])))
    points = [0.5, 0.5, 0.6], [0.33, 0.66, 1.4]
    assert_allclose(fit.carried([0.27, 0.5], *points), [0.27, 0.33], atol=0.01)
    assert_allclose(fit.carried([0.73, 0.5], *points), [0.73, 0.66], atol=0.01)


def test_a_layer_is_stretched_in_proportion_to_its_width():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 400)
    fit = Fit(data(domain, lambda x, mu: np.exp(-mu * x[:, 0]), np.geomspace(20, 200, 12)))
    inside = (fit.vertices > 0) & (fit.vertices < 0.03)
    wide, narrow = ((fit.vertices + fit.shifts(mu))[inside] for mu in (30.0, 150.0))
    assert_allclose(wide / narrow, 5, rtol=0.05)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_three_dimensions(cell):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 8, 8, 8, mesh.CellType[cell])
    points = uniform(25, [0.28] * 3, [0.72] * 3)
    fit = Fit(data(domain, lambda x, p: bump(x, p, 8e-3), points))
    assert_allclose(fit.carried(points[0], points[0], points[1]), points[1], atol=0.02)
    assert fit.least_determinants(uniform(50, [0.28] * 3, [0.72] * 3, seed=1)).min() > 0


@pytest.mark.parametrize("dimension", [1, 2])
def test_units_and_position_do_not_matter(dimension):
    points, shifts = uniform(20, [0.3] * dimension, [0.7] * dimension), []
    for size, origin, height in [(1.0, 0.0, 1.0), (1e-8, 0.0, 1e12), (1e3, -1e7, 1e-12)]:
        domain = square(16) if dimension == 2 else mesh.create_unit_interval(MPI.COMM_WORLD, 100)
        domain.geometry.x[:, :dimension] = origin + size * domain.geometry.x[:, :dimension]

        def field(x, p, size=size, height=height):
            return height * bump(x, p, 4e-3 * size**2)

        fit = Fit(data(domain, field, origin + size * points))
        shifts.append(fit.shifts(origin + size * np.full(dimension, 0.65)) / size)
    assert np.abs(shifts[0]).max() > 0.1
    assert_allclose(shifts[1:], [shifts[0]] * 2, atol=1e-3)


def test_points_that_do_not_fill_their_box_are_not_held_to_its_corners():
    """The corners of the box around these points lie outside the domain."""
    domain, turn = square(), np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ turn
    fit = Fit(data(domain, bump, uniform(80, [0.2] * 2, [0.8] * 2) @ turn))
    first, second = np.array([[0.5, 0.5], [0.22, 0.78]]) @ turn
    assert_allclose(fit.carried(first, first, second), second, atol=0.01)
    assert fit.least_determinants(uniform(200, [0.2] * 2, [0.8] * 2, seed=1) @ turn).min() > 0


@pytest.fixture(scope="module")
def pierced():
    return gmsh_hole.square_without(lambda occ: occ.addDisk(0.5, 0.5, 0, 0.12, 0.12), 0.04, 2)


def orbit(angle):
    return 0.5 + 0.3 * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def test_a_feature_runs_along_a_curved_wall_that_stays_in_place(pierced):
    fit = Fit(data(pierced, lambda x, p: bump(x, orbit(p)), np.linspace(-0.6, 0.6, 25)))
    assert_allclose(fit.carried([0.8, 0.5], 0.0, 0.55), orbit(0.55), atol=0.01)
    rim = np.isclose(np.linalg.norm(fit.vertices - 0.5, axis=1), 0.12)
    assert rim.sum() > 10
    assert not fit.shifts(0.55)[rim].any()
    assert fit.least_determinants(np.linspace(-0.6, 0.6, 50)).min() > 0


def test_products_of_the_weights_bend_a_path_round_a_hole(pierced):
    angles, radii = uniform(40, [-1.1, 0.85], [1.1, 1.15]).T
    points = 0.5 + radii[:, None] * (orbit(angles) - 0.5)
    fit = Fit(data(pierced, bump, points))
    assert len(fit.map.modes) > 2
    assert_allclose(fit.carried(orbit(0.0), orbit(0.0), orbit(1.0)), orbit(1.0), atol=0.02)
    assert fit.least_determinants(points).min() > 0


def test_all_the_way_round_a_hole_there_is_no_map_or_a_small_sound_one(pierced):
    points = orbit(np.linspace(-3, 3, 25))
    snapshots = data(pierced, bump, points)
    fit = Fit(snapshots)
    assert fit.map is None
    assert "folding" in fit.registrar.reason
    insisted = Fit(snapshots, count=2)
    assert len(insisted.map.modes) == 2
    assert insisted.least_determinants(points).min() > 0


def test_the_projection_has_its_closed_form():
    """For ψ₀ = −y the displacement is 1 − cosh(κ (y − ½)) / cosh(κ / 2)."""
    grid = Grid([(0, 1)], (11,))
    maps = displacement_space(mesh.create_unit_interval(MPI.COMM_WORLD, 200))
    exact = 1 - np.cosh(10 * (maps.coordinates[:, 0] - 0.5)) / np.cosh(5)
    assert_allclose(project(-np.array(grid.axes), grid, 1e-2, maps)[0], exact, atol=1e-3)


def test_two_ranks_fit_the_map_of_one():
    assert run("map_on_ranks.py", ranks=2, cwd=Path(__file__).parent).count("agree") == 2
