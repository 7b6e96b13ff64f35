"""One training run of the Poisson problem at n = 11. Rank 0 prints its figures as JSON.

mpirun -n RANKS python benchmarks/training.py CELLS SNAPSHOTS
"""

import json
import sys
import tracemalloc
from functools import partial

from mpi4py import MPI

import dolfinx_lotreg as lot
import rivals
from measure import once, side_by_side

from poisson import centers, poisson, square  # isort: skip


def main(cells, count):
    comm = MPI.COMM_WORLD
    warm_up = poisson(square(8))[0].sample(centers(20, seed=0))
    first = once(lambda: lot.reduce(warm_up, basis_size=3))  # imports, and loads compiled code

    domain = square(cells)
    problem, _, _ = poisson(domain)
    snapshots = problem.sample(centers(count, seed=0))
    models = []
    train = lambda: models.append(lot.reduce(snapshots, basis_size=11))  # noqa: E731
    seconds = [
        comm.allreduce(once(train), op=MPI.MAX) for _ in range(3 if cells * count < 10_000 else 1)
    ]
    best = models[seconds.index(min(seconds))]

    tracemalloc.start()  # sees NumPy's arrays, which hold all that grows with the snapshots
    train()
    held = tracemalloc.get_traced_memory()[1] + snapshots._values.nbytes
    tracemalloc.stop()

    figures = {
        "first": first,
        "seconds": min(seconds),
        "stages": best.summary.stage_seconds,
        "bytes": comm.allreduce(held, op=MPI.MAX),
    }
    if comm.size == 1 and cells * count < 10_000:
        calls = [rivals.fastest(domain, method) for method in ("cold", "warm")]
        figures["cold"], figures["warm"] = side_by_side(*calls, rounds=7)
    if comm.size == 1:
        usual = lot.reduce(poisson(square())[0].sample(centers(100, seed=0)), basis_size=11)
        calls = [partial(model.solve, {"center": (0.3, 0.6)}) for model in (best, usual)]
        figures["query"], figures["usual query"] = side_by_side(*calls)
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
