"""The pull-back, against the same form assembled on a mesh that was really moved."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

import dolfinx_lotreg as lot
from dolfinx_lotreg.fem.quadrature import Points, PointSet
from dolfinx_lotreg.forms.assembled import MappedForms
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.forms.pullback import with_fixed_quadrature
from dolfinx_lotreg.hyperreduction.fields import Expansion, Fields
from dolfinx_lotreg.online.records import Role
from dolfinx_lotreg.online.state import Block, Layout

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit_mesh(cell):
    if cell == "interval":
        return mesh.create_unit_interval(MPI.COMM_WORLD, 5)
    kind = mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, 3, 4, kind)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, kind)
    x = domain.geometry.x  # no cell stays affine, or like another
    x[:, 0] += 0.2 * x[:, 0] * (1 - x[:, 0]) * x[:, 1]
    return domain


def shift(x):
    """A displacement that slides along the walls of the unit box."""
    return (
        0.3 * x * (1 - x) * np.cos(1 + 2 * x.sum(axis=-1, keepdims=True) + np.arange(x.shape[-1]))
    )


def ramp(x):
    return 1.5 + 0.5 * x[0] - 0.3 * x[1]


class Forms:
    """Builds random forms from the operators that the package supports."""

    def __init__(self, cell, seed):
        self.random, self.mesh = np.random.default_rng(seed), unit_mesh(cell)
        dim = self.mesh.geometry.dim
        scalar, vector = element("P", cell, 2), element("P", cell, 1, shape=(dim,))
        space = fem.functionspace(
            self.mesh, mixed_element([scalar, vector]) if seed % 2 else scalar
        )
        self.w, test = fem.Function(space), ufl.TestFunction(space)
        self.w.x.array[:] = self.random.uniform(0.2, 0.8, len(self.w.x.array))
        self.x, self.n = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.u, self.b = ufl.split(self.w) if seed % 2 else (self.w, self.x)
        self.v, self.q = ufl.split(test) if seed % 2 else (test, test * self.x)
        self.k = fem.Function(fem.functionspace(self.mesh, ("P", 1)))
        self.k.interpolate(ramp)
        self.mu, self.c = fem.Constant(self.mesh, 0.7), fem.Constant(self.mesh, np.full(dim, 0.3))

    def pick(self, *makers):
        return makers[self.random.integers(len(makers))]()

    def vector(self):
        return self.pick(
            lambda: grad(self.u),
            lambda: self.b + self.c,
            lambda: ufl.sym(grad(self.b)) * self.x,
            lambda: grad(self.k * self.x[0]),
        )

    def scalar(self, depth):
        if depth == 0:
            return self.pick(
                *(lambda each=each: each for each in (self.u, self.k, self.mu, self.x[0])),
                lambda: dot(self.vector(), self.vector()) / 20,
                lambda: div(self.b) / 5,
            )
        a, b = self.scalar(depth - 1), self.scalar(depth - 1)
        small = ufl.tanh(a) / 2
        functions = ufl.exp, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.erf, abs, ufl.sign
        return self.pick(
            lambda: a + b,
            lambda: a * b,
            lambda: a / (2 + b**2),
            lambda: functions[self.random.integers(len(functions))](small) * b,
            lambda: ufl.asin(small) + ufl.acos(small / 2) * ufl.atan(b),
            lambda: ufl.sqrt(1 + a**2) + ufl.ln(2 + b**2) + (1 + a**2) ** small,
            lambda: ufl.conditional(ufl.Or(a > 0.53, ufl.Not(ufl.le(b, 0.41))), a, 2 * b),
            lambda: ufl.max_value(a, b) - 2 * ufl.min_value(a, 0.4) + ufl.atan2(a - 0.47, b - 0.59),
        )

    def residual(self):
        dim, v = self.mesh.geometry.dim, self.v
        cells = mesh.locate_entities(self.mesh, dim, lambda x: x[0] < 0.7)
        facets = mesh.locate_entities_boundary(self.mesh, dim - 1, lambda x: x[0] > 0.99)
        dx, ds = (
            ufl.Measure(kind, self.mesh, subdomain_data=mesh.meshtags(self.mesh, d, found, 1))(
                degree=3
            )
            for kind, d, found in (("dx", dim, cells), ("ds", dim - 1, facets))
        )
        return (
            (self.u * v + inner(self.b, self.q) + self.scalar(2) * v) * dx
            + self.scalar(1) * dot(self.vector(), grad(v)) * dx(1, degree=2)
            + self.scalar(1) * (inner(grad(self.b), grad(self.q)) + div(grad(self.u)) * v) * dx
            + self.scalar(1) * dot(self.vector(), self.n) * v * ds
            + self.scalar(1) * dot(grad(v), self.n) * ds(1, degree=2)
        )

    def on_moved_mesh(self, form):
        x = self.mesh.geometry.x[:, : self.mesh.geometry.dim]
        x += shift(x)
        self.k.interpolate(ramp)  # it stands still while the mesh moves
        return fem.assemble_vector(fem.form(form)).array


def displacement(problem):
    dim = problem._space.mesh.geometry.dim
    return shift(problem._maps.coordinates[::dim, :dim]).ravel()


def from_expression_graph(problem, test):
    """The residual, tested with one function, through the graph and the interpreter."""
    mapped, layout = MappedForm(problem, moving=True, numbers=True), Layout(1, 1, 0, 2)
    functions = np.column_stack([problem._u.x.array, test])
    expansion = Expansion(problem, mapped, layout, displacement(problem)[:, None], functions)
    state = np.zeros((1, layout.size))
    state[0, :2], state[0, layout[Block.MAP]], state[0, layout[Block.SOLUTION]] = (
        (1, 0.7),
        1,
        (1, 0),
    )
    total = 0.0
    for integrand in mapped.integrands:
        whole = PointSet.quadrature(problem._space.mesh, integrand.region, integrand.rule)
        points = Points(whole, np.arange(whole.size))
        (fields,) = Fields(expansion, integrand.fields).evaluate(points, state)
        for jets, field, scale in integrand.products:
            factors = [expansion.table(points, jet)[:, int(jet.quantity == "test")] for jet in jets]
            total += scale * points.weights @ (fields[field] * np.prod(factors, axis=0))
    return total


@pytest.mark.parametrize(
    ("cell", "seed"),
    [
        *((cell, 3 * i + j) for i, cell in enumerate(CELLS[:3]) for j in range(3)),
        (CELLS[3], 9),
        (CELLS[4], 10),
    ],
)
def test_random_forms_agree_with_a_moved_mesh(cell, seed):
    forms = Forms(cell, seed)
    F = forms.residual()
    problem = lot.Problem(F + forms.mu * forms.v * ufl.dx, forms.w, parameters={"mu": forms.mu})
    test = forms.random.normal(size=len(forms.w.x.array))
    found = from_expression_graph(problem, test)
    exact = forms.on_moved_mesh(with_fixed_quadrature(problem._residual))
    assert found == pytest.approx(exact @ test, abs=1e-11 * np.abs(exact).sum())


@pytest.mark.parametrize(("cell", "seed"), [("interval", 1), ("triangle", 3), ("quadrilateral", 6)])
def test_mapped_ufl_forms_agree_with_a_moved_mesh(cell, seed):
    forms = Forms(cell, seed)
    problem = lot.Problem(
        forms.residual() + forms.mu * forms.v * ufl.dx, forms.w, parameters={"mu": forms.mu}
    )
    mapped = MappedForms(problem)
    mapped.move(displacement(problem))
    mapped.functions[Block.SOLUTION].x.array[:] = forms.w.x.array
    found = fem.assemble_vector(fem.form(mapped.forms[Role.RESIDUAL, 0])).array
    exact = forms.on_moved_mesh(with_fixed_quadrature(problem._residual))
    np.testing.assert_allclose(found, exact, atol=1e-11 * np.abs(exact).max())


def test_mesh_velocity_uses_the_inverse_and_not_its_transpose():
    """A function at rest in physical space has no rate, under a map that is no gradient."""
    domain = unit_mesh("triangle")
    V = fem.functionspace(domain, ("P", 1))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    problem = lot.TransientProblem(
        u_t * v * ufl.dx, u, u_t, initial=0, dt=1, t_end=1, parameters={}
    )
    mapped, y, slope = (
        MappedForms(problem),
        V.tabulate_dof_coordinates()[:, :2],
        np.array([2.0, -1.0]),
    )
    mapped.move(displacement(problem))
    mapped.functions[Block.MAP_RATE].x.array[:] = displacement(problem)
    mapped.functions[Block.SOLUTION].x.array[:] = (y + shift(y)) @ slope
    mapped.functions[Block.SOLUTION_RATE].x.array[:] = shift(y) @ slope
    assert np.abs(fem.assemble_vector(fem.form(mapped.forms[Role.RESIDUAL, 0])).array).max() < 1e-15
