"""Shapes that vary, against plain DOLFINx on a mesh that was really moved."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc
from ufl import dot, ds, dx, grad

import dolfinx_lotreg as lot
from cases import Line, integral
from dolfinx_lotreg.problems.problem import parts
from meshes import unit_mesh

pytestmark = pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning")


def moved(x, y, length, floor, where):
    """The upper half stays high, and the lower half follows a floor with a bump."""
    return [length * x, where(y < 0.5, y + floor * (1 - 2 * y) * x * (1 - x), y)]


class Channel:
    """Data, walls and outputs that all depend on where the points lie."""

    def __init__(self, cell, order):
        self.mesh = domain = unit_mesh(cell, order)
        self.V = V = fem.functionspace(domain, ("P", 2))
        self.u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        self.length, self.floor = fem.Constant(domain, 1.0), fem.Constant(domain, 0.0)
        u, n, k = self.u, ufl.FacetNormal(domain), fem.Function(V)
        k.interpolate(lambda x: 1 + x[0] * x[1])
        self.F = (k * dot(grad(u), grad(v)) + (u**3 - ufl.sin(x[0])) * v) * dx(degree=4)
        self.F += (u - dot(x, n)) * v * ds(degree=4)
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
        self.dofs, self.flux = fem.locate_dofs_topological(V, 1, facets), dot(grad(u), n) * ds
        self.problem = lot.Problem(
            self.F,
            u,
            bcs=[lot.dirichletbc(x[0] - 3 * x[1], self.dofs, V)],
            parameters={"length": self.length, "floor": self.floor},
            outputs={"flux": self.flux, "sensor": lot.probe(u, (0.9, 0.4))},
            shape=ufl.as_vector(moved(*x, self.length, self.floor, ufl.conditional)),
        )

    def by_dolfinx(self, length, floor):
        nodes, wall = self.mesh.geometry.x, fem.Function(self.V)
        nodes[:, :2] = np.transpose(moved(*nodes.T[:2], length, floor, np.where))
        wall.interpolate(lambda x: x[0] - 3 * x[1])
        petsc.NonlinearProblem(
            self.F,
            self.u,
            bcs=[fem.dirichletbc(wall, self.dofs)],
            petsc_options={"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-13},
            petsc_options_prefix="moved_",
        ).solve()
        return self.u.x.array, [integral(self.flux), value_at(self.u, (0.9, 0.4, 0))]


def value_at(u, point):
    domain, points = u.function_space.mesh, np.array([point])
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
    return u.eval(points, geometry.compute_colliding_cells(domain, near, points).links(0)[:1])[0]


@pytest.mark.parametrize(("cell", "order"), [("triangle", 1), ("quadrilateral", 2)])
def test_solutions_and_outputs_are_those_on_the_moved_mesh(cell, order):
    channel, row = Channel(cell, order), np.array([1.7, 0.6])
    nodes = channel.mesh.geometry.x.copy()
    found = channel.problem.sample([(1.2, -0.3), row])[1].x.array
    outputs = parts(channel.problem).outputs(row, found)
    with pytest.raises(lot.FoldError, match=r"folds at length=1, floor=2\.5"):
        channel.problem.sample([(1, 0.1), (1, 2.5)])
    with pytest.raises(lot.LotregError, match=r"probe 'sensor' .* outside"):
        parts(channel.problem).outputs(np.array([0.8, 0]), found)
    np.testing.assert_array_equal(channel.mesh.geometry.x, nodes)
    exact, exact_outputs = channel.by_dolfinx(*row)
    np.testing.assert_allclose(found, exact, atol=1e-9)
    np.testing.assert_allclose(outputs, exact_outputs, rtol=1e-6)


def test_a_rod_of_any_length_cools_at_its_own_rate():
    line, dt = Line(20), 0.01
    problem = lot.TransientProblem(
        line.u_t * line.v * dx + line.diffusion,
        line.u,
        line.u_t,
        initial=ufl.cos(np.pi * line.x[0] / line.other),
        dt=dt,
        t_end=10 * dt,
        scheme="backward_euler",
        parameters={"length": line.other},
        shape=line.other * line.x,
    )
    found = [each[-1].x.array.max() for each in problem.sample([1.0, 2.0])]
    assert found == pytest.approx((1 + dt * (np.pi / np.array([1, 2])) ** 2) ** -10, rel=1e-4)


def test_bad_shapes_are_refused():
    line = Line()
    for message, shape in {
        r"of shape \(1,\)": line.center * line.x[0],
        "contains the solution": line.x * line.u,
        "not a Python function": lambda x: 2 * x,
    }.items():
        with pytest.raises(lot.LotregError, match=message):
            line.problem(shape=shape)
    for center, shape in ((-1, line.center * line.x), (-2, ufl.sqrt(line.center) * line.x)):
        with pytest.raises(lot.FoldError, match=f"center={center}"):
            line.problem(shape=shape).solve([center])
