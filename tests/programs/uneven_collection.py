"""Python collects garbage at another moment on each rank, so no finaliser may communicate."""

import faulthandler
import gc
import weakref

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_lotreg as lot
from cases import Line

comm = MPI.COMM_WORLD


def abandoned(power):
    """A weak reference to a problem that has been used, and that only the collector can free."""
    line = Line()
    problem = line.problem(
        line.diffusion + 400 * (line.u + line.u**power) * line.v * ufl.dx - line.source()
    )
    lot.reduce(problem.sample(np.linspace(0.3, 0.7, 5)), basis_size=2, transport_modes=1, charts=1)
    line.u.cycle = problem
    return weakref.ref(problem)


gc.disable()
for power in (1, 3):
    problem = abandoned(power)
    faulthandler.dump_traceback_later(20, exit=True)  # a hang ends the run, and says where
    for rank in range(comm.size):
        if rank == comm.rank:
            assert problem() is not None
            gc.collect()
            assert problem() is None
        comm.barrier()
    faulthandler.cancel_dump_traceback_later()
