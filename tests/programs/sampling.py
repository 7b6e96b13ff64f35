"""Sample into a folder, slowly if asked to. Rank 0 prints how many solves ran, and a checksum."""

import sys
import time

from mpi4py import MPI

import ufl

from cases import Poisson, integral
from dolfinx_lotreg.problems.problem import parts
from poisson import centers, square

problem, solves = Poisson(square(8), degree=2).problem, []
solve = parts(problem).solve


def counted(row):
    solves.append(time.sleep(float(sys.argv[2])))
    return solve(row)


parts(problem).solve = counted
snapshots = problem.sample(centers(30, seed=0), folder=sys.argv[1])
x = ufl.SpatialCoordinate(snapshots.u.function_space.mesh)
checksum = sum(i * integral(u**2 * x[0] * ufl.dx) for i, u in enumerate(snapshots))
if MPI.COMM_WORLD.rank == 0:
    print(len(solves), checksum)
