"""Train a drifting pulse in three charts, compare it with a full solve, and save it."""

import sys

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_lotreg as lot
from cases import Line

line = Line(100)
problem = lot.TransientProblem(
    (line.u_t + line.other * line.u.dx(0)) * line.v * ufl.dx,
    line.u,
    line.u_t,
    initial=ufl.exp(-((line.x[0] - 0.25) ** 2) / 4e-3),
    dt=0.004,
    t_end=0.3,
    bcs=line.bcs,
    parameters={"speed": line.other},
    outputs={"peak": lot.maximum(line.u)},
)
snapshots = problem.sample(np.linspace(1, 1.2, 3))
model = lot.reduce(snapshots, density=line.u**2, basis_size=8, transport_modes=2, charts=3)
model.save(sys.argv[1])

loaded, unseen = lot.load(sys.argv[1], problem), problem.sample([1.13])
report = lot.validate(loaded, unseen)
assert max(report.l2.max(), report.outputs["peak"].max()) < 5e-3
x = np.linspace(0.4, 0.8, 5 + MPI.COMM_WORLD.rank)  # each rank asks for its own
found = loaded.evaluate(loaded.solve([1.13])[-1], x)[:, 0]
np.testing.assert_allclose(found, np.exp(-((x - 0.25 - 0.3 * 1.13) ** 2) / 4e-3), atol=1e-2)
