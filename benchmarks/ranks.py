"""`reduce` on two ranks against one, taking turns so that a busy machine slows both alike.

mpirun -n 2 python benchmarks/ranks.py
"""

import statistics
import time

from mpi4py import MPI

import dolfinx_lotreg as lot
from measure import duration, once, row

from poisson import centers, poisson, square  # isort: skip

ROUNDS = 5
WORLD = MPI.COMM_WORLD


def seconds(snapshots):
    """The time of the slowest rank. One without snapshots sleeps, and leaves its core idle."""
    WORLD.Barrier()
    elapsed = once(lambda: snapshots and lot.reduce(snapshots, basis_size=11))
    finished = WORLD.Ibarrier()
    while not finished.Test():
        time.sleep(0.02)
    return WORLD.allreduce(elapsed, op=MPI.MAX)


def main():
    own, shared = (
        poisson(square(comm=comm))[0].sample(centers(100, seed=0))
        for comm in (MPI.COMM_SELF, WORLD)
    )
    turns = own if WORLD.rank == 0 else None, shared, own
    rounds = [[seconds(each) for each in turns] for _ in range(1 + ROUNDS)][1:]
    alone, together, _ = map(statistics.median, zip(*rounds, strict=True))
    ratios = sorted(one / two for one, two, _ in rounds)
    ceiling = statistics.median(2 * one / both for one, _, both in rounds)
    if WORLD.rank == 0:
        ratio = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        row("`reduce` on 2 ranks, against 1", duration(together), duration(alone), ratio, "1.7")
        row("The machine's limit: two unrelated runs at once", "", "", f"{ceiling:.2f}", "")


if __name__ == "__main__":
    main()
