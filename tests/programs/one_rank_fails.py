"""Faults on one rank, points on partition borders, threads and progress bars, on several ranks."""

import contextlib
import io
import os
import sys
import traceback
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import threadpoolctl
import torch
import ufl
from dolfinx import fem, mesh

import dolfinx_lotreg as lot
from cases import Line
from dolfinx_lotreg import _progress, _threads
from dolfinx_lotreg.reduction import gaussian_process
from meshes import evaluate

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
last = comm.rank == comm.size - 1
warnings.simplefilter("ignore", lot.LotregWarning)


def nodes_of_all_ranks_have_an_owner():
    """Every rank asks for every node, so for those on all borders, and a hair off them."""
    domain = mesh.create_unit_square(comm, 5, 4, ghost_mode=mesh.GhostMode.none)
    u = fem.Function(fem.functionspace(domain, ("P", 2)))
    u.interpolate(lambda x: 3 + x[0] * x[1])
    nodes = np.vstack(comm.allgather(u.function_space.tabulate_dof_coordinates()))
    for hair in (0, 1e-15, -1e-10, 2e-8):
        points = nodes + hair * np.array([1, -0.7, 0])
        np.testing.assert_allclose(evaluate(u, points), 3 + points[:, 0] * points[:, 1], rtol=1e-12)
    with pytest.raises(lot.LotregError, match="outside the mesh"):
        evaluate(u, np.array([[0.5 + last, 0.5, 0]]))


def training_shares_the_cores_and_only_rank_0_shows_progress(problem):
    """The pools are looked at from within the training, while PyTorch is at work."""
    seen, minimize, errors = [], gaussian_process.optimize.minimize, io.StringIO()

    def spy(*arguments, **options):
        pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        seen.append(max(*pools, torch.get_num_threads(), _threads.thread_count()))
        return minimize(*arguments, **options)

    gaussian_process.optimize.minimize, _progress._DELAY = spy, 0
    with contextlib.redirect_stderr(errors):
        snapshots = problem.sample(np.linspace(0.3, 0.7, 9))
        model = lot.reduce(snapshots, basis_size=3, epsilon=1e-2, transport_modes=1, charts=1)
    assert comm.allreduce(len(seen)) > 0
    assert comm.allreduce(max(seen, default=_threads.thread_count())) <= max(
        comm.size, os.cpu_count()
    )
    assert ("Sampling" in errors.getvalue()) == bool(errors.getvalue()) == (comm.rank == 0)
    os.environ["LOTREG_PROGRESS"] = "0"
    return snapshots, model


def faults_of_one_rank_reach_all(line, snapshots, model):
    problem, solution = snapshots.problem, model.solve([0.5])
    wall = line.x[0] > 0.97  # only one rank has cells here
    model.save(folder / "model")
    broken = line.problem(
        line.diffusion - ufl.conditional(wall, ufl.ln(-line.center), 0) * line.v * ufl.dx
    )

    def own_solver():
        if last:
            raise lot.LotregError("my solver failed")
        yield line.u

    for message, call in {
        "my solver failed": lambda: lot.Snapshots(problem, [0.3], own_solver()),
        "same length": lambda: lot.Snapshots(problem, [0.3, 0.4], [line.u] * (2 - last)),
        "not a NoneType": lambda: model.reconstruct(None if last else solution),
        "time = -1": lambda: model.displacement([0.5], time=-1 if last else None),
        "snapshot 0.*NaN": lambda: lot.reduce(
            snapshots, density=ufl.conditional(wall, ufl.ln(-line.center), line.u**2)
        ),
        "center=0.4 diverged": lambda: broken.solve([0.4]),
        "Unknown parameter": lambda: model.displacement({"centre" if last else "center": 0.5}),
        "No such file": lambda: lot.load(folder / ("missing" if last else "model"), problem),
        "different points": lambda: model.reconstruct(model.solve([0.5 + 0.1 * last])),
        "were given different": lambda: model.reconstruct(model.solve_many([0.5] * (1 + last))),
        "folder": lambda: problem.sample([0.4], folder=folder / "model" / "below"),
    }.items():
        with pytest.raises(lot.LotregError, match=message):
            call()
    assert comm.allreduce(model.reconstruct(solution).x.array.max(), op=MPI.MAX) > 0


try:
    nodes_of_all_ranks_have_an_owner()
    line = Line()
    trained = training_shares_the_cores_and_only_rank_0_shows_progress(line.problem())
    faults_of_one_rank_reach_all(line, *trained)
except BaseException:  # or the other ranks would wait for this one
    traceback.print_exc()
    comm.Abort(1)
