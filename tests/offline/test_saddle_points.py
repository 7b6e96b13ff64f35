"""Flow and mixed elasticity: each field converges, close to what a projection of it reaches."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner

import dolfinx_lotreg as lot


def forced(kind):
    """A force that moves through a box, whose right side is open or whose pressure is pinned."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10)
    fields = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(domain, mixed_element(fields))
    w, center = fem.Function(W), fem.Constant(domain, 0.5)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    r = ufl.SpatialCoordinate(domain) - ufl.as_vector([center, 0.45])
    F = inner(grad(u), grad(v)) - p * div(v) - q * div(u) - ufl.exp(-40 * dot(r, r)) * v[1]
    F += {"stokes": 0, "navier_stokes": 5e3 * dot(grad(u) * u, v), "elastic": -1e-6 * p * q}[kind]

    def fix(part, value, where):
        dofs = fem.locate_dofs_geometrical((part, part.collapse()[0]), where)
        return lot.dirichletbc(value, dofs, part)

    closed = kind == "navier_stokes"
    walls = [fix(W.sub(0), (0, 0), lambda x: x[0] * (1 - closed * x[0]) * x[1] * (1 - x[1]) < 1e-9)]
    walls += [fix(W.sub(1), 0, lambda x: x[0] + x[1] < 1e-9)] * closed
    return lot.Problem(F * dx(degree=4), w, bcs=walls, parameters={"center": center})


def by_field(functions):
    """For the velocity and the pressure: rows whose Euclidean products are those of L²."""
    W = functions[0].function_space
    mass = fem.assemble_matrix(fem.form(inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * dx))
    rows, mass = np.array([each.x.array for each in functions]), mass.to_dense()
    entries = [np.ravel(W.sub(field).collapse()[1]) for field in (0, 1)]
    return [rows[:, at] @ np.linalg.cholesky(mass[np.ix_(at, at)]) for at in entries]


@pytest.mark.parametrize("kind", ["stokes", "navier_stokes", "elastic"])
def test_both_fields_stay_within_three_times_their_projection_errors(kind):
    problem, centers = forced(kind), [0.37, 0.52, 0.61]
    snapshots = problem.sample(np.linspace(0.3, 0.7, 20))
    training, exact = by_field(list(snapshots)), by_field(list(problem.sample(centers)))

    def errors(**settings):
        model = lot.reduce(snapshots, charts=1, **settings)
        found = by_field(model.reconstruct(model.solve_many(centers)))
        return np.linalg.norm(found[0] - exact[0]), np.linalg.norm(found[1] - exact[1])

    for modes in (3, 6):  # of the velocity, of the pressure, and of its supremizers
        reduced = errors(basis_size=3 * modes, transport_modes=0)
        for error, known, truth in zip(reduced, training, exact, strict=True):
            basis = np.linalg.svd(known, full_matrices=False)[2][:modes]
            assert error < 3 * np.linalg.norm(truth - truth @ basis.T @ basis)
    if kind == "stokes":
        velocity = ufl.split(snapshots.u)[0]
        mapped = errors(basis_size=18, transport_modes=1, density=dot(velocity, velocity))
        assert all(mapped[i] < 3e-2 * np.linalg.norm(exact[i]) for i in (0, 1))
