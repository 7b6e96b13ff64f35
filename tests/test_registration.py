"""Maps on any mesh: they keep the walls, do not fold, and do not depend on units."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_lotreg as lot
import gmsh_hole
import poisson as demo
from cases import Line, Poisson, integral, uniform
from common import gaussian, zero_on_boundary
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.registration.barrier import BarrierFit
from dolfinx_lotreg.registration.embedding import Embedding
from dolfinx_lotreg.registration.jacobians import Corners
from dolfinx_lotreg.registration.projection import project
from dolfinx_lotreg.registration.walls import Walls


def corner(geometry):
    return geometry.addRectangle(0.5, 0.5, 0, 0.5, 0.5)


@pytest.mark.parametrize(
    ("cut", "order", "upper"), [(gmsh_hole.hole, 2, (0.55, 0.85)), (corner, 1, (0.85, 0.35))]
)
def test_holes_and_corners(cut, order, upper):
    problem = Poisson(gmsh_hole.square_without(cut, 0.06, order)).problem
    model = lot.reduce(problem.sample(uniform(40, (0.15, 0.15), upper)), basis_size=10)
    errors = model.summary.held_out_errors
    assert errors["registered"] < errors["plain"] / 5
    assert lot.validate(model, problem.sample(uniform(5, (0.2, 0.2), upper, 1))).l2.mean() < 2e-2
    assert gmsh_hole.least_determinants(model, uniform(200, (0.15, 0.15), upper, 2)).min() > 0

    d = model.displacement(upper)
    x, shifts = d.function_space.tabulate_dof_coordinates()[:, :2], d.x.array.reshape(-1, 2)
    rim = (
        np.isclose(np.hypot(*(x - (0.8, 0.5)).T), 0.1)
        if order == 2
        else np.isclose(x, 0.5).all(axis=1)
    )
    assert rim.any()
    assert not shifts[rim].any()
    assert np.abs(shifts[x[:, 1] < 1e-9, 0]).max() > 0.01
    assert np.abs(shifts[x[:, 1] < 1e-9, 1]).max() < 1e-14
    area = integral(ufl.det(ufl.Identity(2) + ufl.grad(d)) * ufl.dx)
    assert area == pytest.approx(integral(1 * ufl.dx(d.function_space.mesh)), rel=1e-10)


def test_a_rough_density_is_repaired_and_the_summary_says_how(poisson):
    density = ufl.inner(ufl.grad(poisson.u), ufl.grad(poisson.u))
    options = lot.MapOptions(method="projection")
    model = lot.reduce(poisson.training, density=density, basis_size=10, options=options)
    assert "boundary projection gave det -" in str(model)
    assert "barrier fit" in model.summary.map_steps[-1]
    least = gmsh_hole.least_determinants(model, uniform(200, (0.15, 0.15), (0.85, 0.85))).min()
    assert least > 0.9 * model.summary.least_determinant > 0


@pytest.mark.filterwarnings("ignore:Parameter")
def test_a_query_whose_map_folds_is_an_error():
    problem = Poisson(demo.square(26), degree=1).problem  # more corners than sentinels
    snapshots = problem.sample(uniform(20, (0.3, 0.3), (0.7, 0.7)))
    model = lot.reduce(snapshots, basis_size=4, transport_modes=5)
    points = uniform(300, (-0.2, -0.2), (1.2, 1.2), 1)
    least = gmsh_hole.least_determinants(model, points)
    assert (least < 0).sum() > 20
    for point, determinant in zip(points, least, strict=True):
        if determinant <= 0:
            with pytest.raises(lot.FoldError, match=f"center=.{point[0]:g}"):
                model.solve(point)
        elif determinant > 2e-3:
            assert np.isfinite(model.solve(point).coefficients).all()


@pytest.mark.parametrize(("size", "origin", "angle"), [(1e-3, 5.0, 0), (1e3, -1e6, 0), (1, 0, 0.5)])
def test_units_position_and_orientation_do_not_matter(poisson, size, origin, angle):
    domain = demo.square(16)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def placed(x):
        return origin + size * x @ turn

    domain.geometry.x[:, :2] = placed(domain.geometry.x[:, :2])
    problem, _, _ = demo.poisson(domain, variance=4e-3 * size**2)
    training, unseen = (
        problem.sample(placed(each.points["center"])) for each in (poisson.training, poisson.unseen)
    )
    error = lot.validate(lot.reduce(training, basis_size=14), unseen).l2.mean()
    assert error == pytest.approx(
        lot.validate(poisson.model, poisson.unseen).l2.mean(), rel=0.1 if angle else 0.02
    )


@pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning")
def test_a_slender_bar_needs_no_settings():
    corners, cells = [[0, 0, 0], [100, 1, 1]], [100, 1, 1]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, place = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    source = ufl.exp(-((ufl.SpatialCoordinate(domain)[0] - place) ** 2) / 18)
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - source) * v) * ufl.dx
    problem = lot.Problem(F, u, parameters={"place": place})
    model = lot.reduce(problem.sample(np.linspace(30, 70, 15)), basis_size=4)
    assert lot.validate(model, problem.sample([41.0, 62.0])).l2.max() < 1e-2


def test_the_barriers_hessian_is_the_derivative_of_its_gradient():
    problem = Poisson(demo.square(3), degree=1).problem
    maps, random = problem._maps, np.random.default_rng(0)
    walls = Walls(problem, MappedForm(problem, moving=False, numbers=False))
    fit = BarrierFit(maps, walls, Corners(maps), random.uniform(size=maps.size // 2))
    d, direction = random.uniform(-0.05, 0.05, (2, maps.size))

    def gradient(at):
        fit._displacement.x.array[:] = at
        return maps.assemble(fit._gradient)

    slope = (gradient(d + 1e-5 * direction) - gradient(d - 1e-5 * direction)) / 2e-5
    fit._displacement.x.array[:] = d
    hessian = fem.assemble_matrix(fit._hessian).to_dense()
    fit.destroy()
    np.testing.assert_allclose(hessian @ direction, slope, atol=1e-8)


def test_the_projection_has_its_closed_form():
    """For ψ₀ = −y the displacement is 1 − cosh(κ (y − ½)) / cosh(κ / 2)."""

    class Ends:
        def constrain(self, displacement):
            return displacement

    grid, maps = lot.transport.Grid([(0, 1)], (11,)), Line(200).problem()._maps
    embedding = Embedding(grid, 1.0, 1e-2, np.arange(1), np.ones(11), -np.array(grid.axes), None)
    exact = 1 - np.cosh(10 * (maps.coordinates[:, 0] - 0.5)) / np.cosh(5)
    np.testing.assert_allclose(project(embedding, maps, Ends())[0], exact, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        lot.TransportOptions(reference="uniform", density_floor=0.5),
        lot.TransportOptions(reference=3, debias=False, grid_shape=(30, 41)),
        [lot.MapOptions(method="projection"), lot.HyperReductionOptions(method="eim")],
    ],
)
def test_other_settings_align_too(poisson, options):
    model = lot.reduce(poisson.training, epsilon=1e-2, basis_size=14, options=options)
    assert (
        lot.validate(model, poisson.unseen).l2.mean() < model.summary.held_out_errors["plain"] / 4
    )


def test_two_independent_sources_are_reported_with_the_figures_of_plain_pod(poisson):
    V = poisson.u.function_space
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a, b = fem.Constant(V.mesh, (0.5, 0.5)), fem.Constant(V.mesh, (0.5, 0.5))
    F = (
        ufl.dot(ufl.grad(u), ufl.grad(v)) - (gaussian(x - a, 4e-3) + gaussian(x - b, 4e-3)) * v
    ) * ufl.dx
    problem = lot.Problem(F, u, bcs=[zero_on_boundary(V)], parameters={"a": a, "b": b})
    with pytest.warns(lot.LotregWarning, match=r"does not align.*plain POD \d"):
        lot.reduce(problem.sample(uniform(50, [0.15] * 4, [0.85] * 4)), basis_size=14)


def test_when_nothing_moves_the_model_is_plain_pod():
    line = Line()
    F = line.diffusion + line.other * line.u * line.v * ufl.dx - line.source(0.3)
    problem = line.problem(F, parameters={"decay": line.other})
    with pytest.warns(lot.LotregWarning, match="plain POD"):
        model = lot.reduce(problem.sample(np.linspace(1, 5, 12)), basis_size=3)
    assert model.transport_modes == 0
    assert not model.displacement([2.2]).x.array.any()
    assert lot.validate(model, problem.sample([2.2])).l2.max() < 1e-5


def test_bad_densities_are_refused_with_their_snapshot(poisson):
    center = poisson.problem._constants["center"]
    first = np.argmax(poisson.training.points["center"][:, 0] > 0.7)
    for density in (ufl.sqrt(0.7 - center[0]) * poisson.u, (0.7 - center[0]) * poisson.u):
        with pytest.raises(lot.LotregError, match=rf"snapshot {first}\b"):
            lot.reduce(poisson.training, density=density)
    with pytest.raises(lot.LotregError, match="snapshot 0"):
        lot.reduce(poisson.training, density=ufl.max_value(poisson.u - 99, 0))
    with pytest.raises(lot.LotregError, match="scalar UFL expression"):
        lot.reduce(poisson.training, density=ufl.grad(poisson.u))


def test_an_epsilon_that_the_grid_cannot_resolve_warns():
    snapshots = Line().problem().sample(np.linspace(0.3, 0.7, 4))
    with pytest.warns(lot.LotregWarning, match="did not converge"):
        lot.reduce(snapshots, epsilon=1e-5, options=lot.TransportOptions(grid_shape=(20,)))
