"""A process that holds one revision of the package, and does what `run.py` asks of it.

Each line of its input names a function here and its arguments; it answers with a line of JSON.
"""

import json
import sys
import time
import tracemalloc
from functools import cache, partial
from itertools import cycle

from mpi4py import MPI  # noqa: F401  (it must be loaded before DOLFINx)

import numpy as np

import dolfinx_lotreg as lot
import problems
import rivals
from measure import once

from poisson import centers, poisson, square  # isort: skip

CALLS = {}  # what can be timed, by name


def seconds(name, span=0.05):
    """The mean time of a call, over at least `span`."""
    call, count, start = CALLS[name], 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < span:
        for _ in range(batch := count // 4 + 1):
            call()
        count += batch
    return elapsed / count


def queries(model, points):
    """A call that asks for each point in turn."""
    answers = (each[0] if isinstance(each, list) else each for each in model.solve_many(points))
    named = cycle([each.point for each in answers])
    return lambda: model.solve(next(named))


@cache
def poisson_snapshots(cells=64, count=100):
    return poisson(square(cells))[0].sample(centers(count, seed=0))


def poisson_model(size, path=None):
    """Its error."""
    model = lot.reduce(poisson_snapshots(), basis_size=size)
    unseen = poisson_snapshots().problem.sample(centers(50, seed=1))
    points = centers(10_000, seed=2)["center"].clip(0.2, 0.8)
    CALLS[f"poisson {size}"] = queries(model, points[:64])
    CALLS[f"batch {size}"] = lambda: model.solve_many(points).outputs["energy"]
    CALLS[f"loop {size}"] = lambda: [model.solve({"center": p}).outputs["energy"] for p in points]
    CALLS[f"reconstruct {size}"] = partial(model.reconstruct, model.solve(points[0]))
    CALLS[f"reduce {size}"] = partial(lot.reduce, poisson_snapshots(), basis_size=size)
    CALLS[f"floor {size}"] = rivals.arithmetic(size, model.summary.term_sizes)
    if path:
        model.save(path)
    return lot.validate(model, unseen).l2.mean()


def plain_poisson():
    domain, u = square(), poisson_snapshots()[0]
    CALLS["warm"], CALLS["cold"] = (rivals.fastest(domain, each) for each in ("warm", "cold"))
    nodes = np.clip(u.function_space.tabulate_dof_coordinates(), 0, 1)
    nodes[:, :2] += 0.3 * nodes[:, :2] * (1 - nodes[:, :2])
    CALLS["locate"] = rivals.locate_and_evaluate(u, nodes)


def charts(count):
    model = lot.reduce(poisson_snapshots(24, 400), basis_size=20, charts=count)
    CALLS[f"charts {count}"] = queries(model, centers(64, seed=2)["center"].clip(0.2, 0.8))


def weld(error):
    """The least size at which the temperature's rise has this error, and its error."""
    problem = problems.weld()
    training, unseen = (problem.sample(problems.weld_points(*each)) for each in ((10, 0), (3, 1)))
    exact = np.array([[u.x.array for u in trajectory] for trajectory in unseen])
    for size in (4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40):
        model = lot.reduce(training, basis_size=size)
        found = [
            [u.x.array for u in each] for each in model.reconstruct(model.solve_many(unseen.points))
        ]
        reached = np.mean(
            np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact - 293, axis=(1, 2))
        )
        if reached <= error:
            break
    CALLS["weld"] = queries(model, unseen.points)
    return size, reached


def thermal_block():
    """The mean errors of the package's model and of pyMOR's."""
    problem, training, unseen = (
        problems.thermal_block(),
        *map(problems.block_points, (200, 20), (0, 1)),
    )
    model = lot.reduce(problem.sample(training), basis_size=30)
    CALLS["block"] = queries(model, unseen.clip(0.12, 0.98))
    CALLS["pymor"], error = rivals.pymor_thermal_block(training, unseen, 30)
    return lot.validate(model, problem.sample(unseen)).l2.mean(), error


def growth(kind, *sizes):
    """The seconds of `reduce`, the peak of NumPy's arrays and snapshots, and a query's name."""
    tracemalloc.start()
    if kind == "rod":
        snapshots = problems.heated_rod(*sizes).sample(np.linspace(0.4, 0.7, 8))
    else:
        snapshots = poisson_snapshots.__wrapped__(*sizes)
    name = f"{kind} {sizes}"
    CALLS[name] = queries(lot.reduce(snapshots, basis_size=11), snapshots.points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return once(partial(lot.reduce, snapshots, basis_size=11)), peak, name


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), file=answers, flush=True)
