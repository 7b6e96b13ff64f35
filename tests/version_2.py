"""The problems behind the files of format version 2 in ``data/version_2``. Never change either.

Between them they use each part of the format: charts, transfers, several states, a background, a
shape, probes, extremes, a mixed space, the mesh, and a model without an equation.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh

import dolfinx_lotreg as lot

FOLDER = Path(__file__).parent / "data" / "version_2"


def stepped():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 30)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, last, older, k = (fem.Function(V) for _ in range(4))
    k.interpolate(lambda x: 0.005 * (1 + x[0]))
    start, speed, t = (fem.Constant(domain, each) for each in (0.3, 1.0, 0.0))
    v, (x,) = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    rate, initial = (3 * u - 4 * last + older) / 0.04, 10 + ufl.exp(-((x - start) ** 2) / 0.01)
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return lot.SteppedProblem(
        ((rate + 0.1 * speed * u * u.dx(0)) * v + k * u.dx(0) * v.dx(0)) * ufl.dx,
        u,
        updates={last: u, older: last},
        initial={last: initial, older: initial},
        dt=0.02,
        t_end=0.2,
        time=t,
        bcs=[lot.dirichletbc(10 + 0.1 * t, left, V)],
        parameters={"start": start, "speed": speed},
        outputs={"mass": u * ufl.dx, "peak": lot.maximum(u), "slope": lot.probe(u.dx(0), 0.43)},
    )


def shaped():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    fields = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(domain, mixed_element(fields))
    w, x = fem.Function(W), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    floor, push = fem.Constant(domain, 0.3), fem.Constant(domain, 1.0)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    walls = fem.locate_dofs_topological(W.sub(0), 1, facets)
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u) - push * v[0]
    return lot.Problem(
        F * ufl.dx,
        w,
        bcs=[lot.dirichletbc((0.0, 0.0), walls, W.sub(0))],
        shape=ufl.as_vector([x[0], x[1] + floor * x[0] * (1 - x[1])]),
        parameters={"floor": floor, "push": push},
        outputs={"least": lot.minimum(p), "speed": lot.probe(u[0], (0.43, 0.6))},
    )


def data():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 30), ("DG", 1))
    x, times = V.tabulate_dof_coordinates()[:, 0], [0.0, 0.05, 0.15, 0.2]
    points = np.random.default_rng(0).uniform((0.25, 0.8), (0.35, 1.2), (12, 2))
    pulses = [[np.exp(-60 * (x - a - b * t) ** 2) for t in times] for a, b in points]
    named = {"start": points[:, 0], "speed": points[:, 1]}
    return lot.Snapshots.from_data(V, named, pulses, times=times)


PROBLEMS = {"stepped": stepped, "shaped": shaped, "data": lambda: data().problem}


def answers(model):
    """All that is stored of a model's last answer at one point."""
    answer = model.solve([0.3, 1.1])
    last, position = (answer[-1], [0.51]) if isinstance(answer, list) else (answer, [(0.51, 0.7)])
    field = model.evaluate(last, position).ravel().tolist()
    return last.outputs | {"chart": last.chart, "estimate": last.error_estimate, "field": field}
