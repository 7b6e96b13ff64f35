"""Small problems and helpers for the tests."""

import os
import resource
import subprocess
import sys
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_lotreg as lot
import poisson as demo
from common import gaussian, zero_on_boundary

ROOT = Path(__file__).parents[1]


class Poisson:
    """The main demo's problem, coarse and with a wider source."""

    def __init__(self, domain=None, degree=3):
        self.problem, self.u, self.f = demo.poisson(domain or demo.square(16), degree, 4e-3)

    @cached_property
    def training(self):
        return self.problem.sample(demo.centers(40, seed=0))

    @cached_property
    def unseen(self):
        return self.problem.sample({"center": np.random.default_rng(1).uniform(0.2, 0.8, (12, 2))})

    @cached_property
    def model(self):
        return lot.reduce(self.training, basis_size=14)


class Line:
    """The symbols of a problem on the unit interval, whose forms compile and solve at once."""

    def __init__(self, cells=100, degree=2, comm=MPI.COMM_WORLD):
        self.mesh = mesh.create_unit_interval(comm, cells)
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.u_t = fem.Function(self.V), fem.Function(self.V)
        self.v, self.x = ufl.TestFunction(self.V), ufl.SpatialCoordinate(self.mesh)
        self.center, self.other = fem.Constant(self.mesh, 0.5), fem.Constant(self.mesh, 1.0)
        self.bcs = [zero_on_boundary(self.V)]
        self.diffusion = self.u.dx(0) * self.v.dx(0) * ufl.dx

    def source(self, center=None):
        center = self.center if center is None else center
        return gaussian(ufl.as_vector([self.x[0] - center]), 1e-3) * self.v * ufl.dx

    def end(self, at):
        return fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0], at))

    def problem(self, F=None, **arguments):
        """By default −u″ + 400 u = a Gaussian, whose peak moves with its centre."""
        if F is None:
            F = self.diffusion + 400 * self.u * self.v * ufl.dx - self.source()
        arguments = {"parameters": {"center": self.center}, "bcs": self.bcs} | arguments
        return lot.Problem(F, self.u, **arguments)


def uniform(count, lower, upper, seed=0):
    """Random points in a box."""
    return np.random.default_rng(seed).uniform(lower, upper, (count, np.size(lower)))


def integral(form):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def l2_distance(found, exact):
    """The relative distance of a function from a UFL expression."""
    dx = ufl.dx(domain=found.function_space.mesh, degree=10)
    return np.sqrt(
        integral(ufl.inner(found - exact, found - exact) * dx)
        / integral(ufl.inner(exact, exact) * dx)
    )


def resident_bytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize()


def command(*arguments, ranks=None):
    """The command and environment of a Python process, or of several under mpirun."""
    environment = dict(os.environ)
    environment["PYTHONPATH"] = os.pathsep.join(str(ROOT / each) for each in ("", "tests", "demos"))
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    launcher = (
        ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py"] if ranks else [sys.executable]
    )
    return [*launcher, *map(str, arguments)], environment


def run(*arguments, ranks=None, cwd=None, **variables):
    """Run Python, require success, and return what it printed. None unsets a variable."""
    line, environment = command(*arguments, ranks=ranks)
    environment = {k: str(v) for k, v in (environment | variables).items() if v is not None}
    done = subprocess.run(
        line, env=environment, cwd=cwd, capture_output=True, text=True, timeout=500
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Weakened:
    """The maps of a model, as far as a query may weaken them to escape a fold."""

    def __init__(self, model):
        self.model = model

    def displacement(self, point):
        d = self.model.displacement(point)
        d.x.array[:] *= 0.8
        return d
