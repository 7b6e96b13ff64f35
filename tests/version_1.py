"""The problem behind the files of format version 1 in ``data/version_1``. Never change either.

It uses each part of the format: time, a nonlinear term, a Function, lifts and outputs.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_lotreg as lot

FOLDER = Path(__file__).parent / "data" / "version_1"
POINT = {"start": 0.37}


def problem_of_version_1():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 40)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, u_t, k, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k.interpolate(lambda x: 0.005 * (1 + x[0]))
    start, t, (x,) = (
        fem.Constant(domain, 0.4),
        fem.Constant(domain, 0.0),
        ufl.SpatialCoordinate(domain),
    )
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return lot.TransientProblem(
        ((u_t + (0.5 + 0.1 * u) * u.dx(0)) * v + k * u.dx(0) * v.dx(0)) * ufl.dx,
        u,
        u_t,
        initial=ufl.exp(-((x - start) ** 2) / 0.01),
        dt=0.02,
        t_end=0.2,
        time=t,
        bcs=[lot.dirichletbc(0.1 * t, left, V)],
        parameters={"start": start},
        outputs={"mass": u * ufl.dx, "square": u**2 * ufl.dx},
    )
