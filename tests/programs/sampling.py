"""Sample into a folder, slowly if asked to. Rank 0 prints how many solves ran, and a checksum."""

import sys
import time

from mpi4py import MPI

import ufl

from cases import Poisson, integral
from poisson import centers

problem, solves = Poisson().problem, []
solve = problem._solve_row


def counted(row):
    solves.append(time.sleep(float(sys.argv[2])))
    return solve(row)


problem._solve_row = counted
snapshots = problem.sample(centers(30, seed=0), folder=sys.argv[1])
x = ufl.SpatialCoordinate(problem._space.mesh)
checksum = sum(i * integral(u**2 * x[0] * ufl.dx) for i, u in enumerate(snapshots))
if MPI.COMM_WORLD.rank == 0:
    print(len(solves), checksum)
