"""What a map leaves in place, and how a model without its mesh sees a fold."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fitting import Fit, square
from numpy.testing import assert_allclose
from ufl import dot, dx, grad

import dolfinx_lotreg as lot
from cases import Line, Weakened, integral, uniform
from gmsh_hole import least_determinants


@pytest.fixture(scope="module")
def slanted():
    """A parallelogram with no wall along an axis, and a Dirichlet condition on half of one."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
    V = fem.functionspace(domain, ("P", 2))
    u, v, at = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.5)
    half = mesh.locate_entities_boundary(domain, 1, lambda x: (x[1] < 1e-9) & (x[0] < 0.51))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, half), V)
    sides = np.array([[0.9, 0.4], [-0.2, 1.0]])
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ sides
    r = ufl.SpatialCoordinate(domain) - ufl.as_matrix(sides.T.tolist()) * ufl.as_vector([at, 0.4])
    F = (0.01 * dot(grad(u), grad(v)) + (u - ufl.exp(-50 * dot(r, r))) * v) * dx
    problem = lot.Problem(F, u, bcs=[bc], parameters={"at": at})
    return lot.reduce(
        problem.sample(np.linspace(0.3, 0.7, 7)), basis_size=2, transport_modes=2, charts=1
    ), sides


def test_nodes_slide_along_slanted_walls_but_not_at_corners_or_where_a_condition_ends(slanted):
    model, sides = slanted
    d, inverse = model.displacement([0.68]), np.linalg.inv(sides)
    x = d.function_space.tabulate_dof_coordinates()[:, :2] @ inverse
    shifts = d.x.array.reshape(-1, 2) @ inverse
    walls = np.isclose(np.abs(x - 0.5), 0.5)
    assert np.abs(shifts[walls]).max() < 1e-14
    assert not shifts[walls.all(axis=1)].any()
    floor = np.isclose(x[:, 1], 0)
    assert not shifts[floor & np.isclose(x[:, 0], 0.5)].any()
    for stretch in (floor & (x[:, 0] < 0.49), floor & (x[:, 0] > 0.51), np.isclose(x[:, 1], 1)):
        assert np.abs(shifts[stretch, 0]).max() > 1e-3


@pytest.mark.parametrize("way", ["tags", "function", "conditional", "shape"])
def test_vertices_slide_along_an_interface_however_it_is_written(way):
    domain = square(21)
    V = fem.functionspace(domain, ("P", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    center, height, k, shape = fem.Constant(domain, (0.5, 0.5)), 15 / 21, 1.0, None
    F = (u - ufl.exp(-100 * dot(x - center, x - center))) * v * dx(degree=4)
    if way == "tags":
        cells = mesh.locate_entities(domain, 2, lambda x: x[1] > height - 1e-9)
        F += u * v * dx(1, subdomain_data=mesh.meshtags(domain, 2, cells, 1))
    elif way == "function":
        k = fem.Function(fem.functionspace(domain, ("DG", 0)))
        k.interpolate(lambda x: 1.0 + (x[1] > height))
    elif way == "conditional":
        k = ufl.conditional(x[1] > height, 2, 1)
    else:
        stretched = ufl.conditional(x[1] > height, height + center[0] * (x[1] - height), x[1])
        shape = ufl.as_vector([x[0], stretched])
    F += 0.01 * k * dot(grad(u), grad(v)) * dx
    problem = lot.Problem(F, u, parameters={"center": center}, shape=shape)
    fit = Fit(problem.sample(uniform(20, (0.3, 0.25), (0.7, 0.45))))
    assert_allclose(fit.carried([0.5, 0.3], [0.5, 0.3], [0.65, 0.42]), [0.65, 0.42], atol=0.01)
    along, across = np.abs(fit.shifts([0.65, 0.42])[np.isclose(fit.vertices[:, 1], height)]).T
    assert along.max() > 0.02
    assert across.max() < 1e-14


def test_the_sizes_of_cells_stand_still():
    """On this graded mesh, the sizes of the moved cells would be off by 2 to 8 percent."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10)
    domain.geometry.x[:, 0] **= 1.3
    V = fem.functionspace(domain, ("P", 2))
    u, v, at = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.5)
    r = ufl.SpatialCoordinate(domain) - ufl.as_vector([at, 0.5])
    bump = ufl.exp(-30 * dot(r, r))
    sizes = "CellDiameter", "CellVolume", "Circumradius", "MinCellEdgeLength"
    outputs = {name: getattr(ufl, name)(domain) * bump * dx for name in sizes}
    problem = lot.Problem((u - bump) * v * dx, u, parameters={"at": at}, outputs=outputs)
    model = lot.reduce(
        problem.sample(np.linspace(0.3, 0.7, 7)), basis_size=2, transport_modes=2, charts=1
    )
    at.value = 0.65
    exact = {name: integral(form) for name, form in outputs.items()}
    assert model.solve([0.65]).outputs == pytest.approx(exact, rel=5e-3)


@pytest.mark.filterwarnings("ignore:Parameter")
def test_a_loaded_model_sees_a_fold_alone_and_in_a_batch(tmp_path):
    line = Line(40)
    problem = line.problem()
    model = lot.reduce(
        problem.sample(np.linspace(0.3, 0.7, 9)), basis_size=3, transport_modes=1, charts=1
    )
    points = np.linspace(0.7, 1.5, 30)[:, None]
    folded = points[np.argmax(least_determinants(Weakened(model), points) < 0)]
    assert folded > 0.7
    model.save(tmp_path / "model")
    bare = lot.load(tmp_path / "model")
    with pytest.raises(lot.FoldError, match=f"center={folded[0]:g}"):
        bare.solve(folded)
    batch = uniform(400, 0.3, 0.7)
    batch[333] = folded
    with pytest.raises(lot.FoldError, match="point 333; 1 of the 400"):
        bare.solve_many(batch)
