"""More time steps and `Function`s than MPI has communicators. The argument is their number."""

import sys

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_lotreg as lot
from cases import Line

steps, line = int(sys.argv[1]), Line(6, degree=1)
problem = lot.TransientProblem(
    (line.u_t + line.other * line.u) * line.v * ufl.dx,
    line.u,
    line.u_t,
    initial=1.0,
    dt=1 / steps,
    t_end=1.0,
    parameters={"k": line.other},
)


def check(functions, k):
    assert isinstance(functions, list)
    peaks = MPI.COMM_WORLD.allgather([each.x.array.max() for each in functions])
    np.testing.assert_allclose(
        np.max(peaks, axis=0), np.exp(-k * np.linspace(0, 1, steps + 1)), 1e-5
    )


trajectory = problem.solve([1.0])
check(trajectory, 1.0)
sampled = problem.sample([2.0], folder=sys.argv[2])
given = lot.Snapshots(problem, [1.0, 2.0], [trajectory, *sampled])
check(given[1], 2.0)
check(problem.sample([2.0], folder=sys.argv[2])[0], 2.0)
data = lot.Snapshots.from_data(line.V, {"k": np.arange(steps + 1)}, trajectory)
check(list(data), 1.0)

model = lot.reduce(given, basis_size=1, transport_modes=0)
check(model.reconstruct(model.solve([1.5])), 1.5)
assert lot.validate(model, sampled).l2.max() < 1e-8
