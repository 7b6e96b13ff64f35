"""A channel of varying length and floor, and DOLFINx's solution on its moved mesh."""

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc
from ufl import dot, ds, dx, grad

import dolfinx_lotreg as lot
from cases import integral


def moved(x, y, length, floor, where):
    """The upper half stays high, and the lower half follows a floor with a bump."""
    return [length * x, where(y < 0.5, y + floor * (1 - 2 * y) * x * (1 - x), y)]


class Channel:
    """Data, walls and outputs that all depend on where the points lie."""

    def __init__(self, domain):
        self.mesh = domain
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
