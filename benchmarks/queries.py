"""Queries against full solves, on one core but for the batch. Prints rows of the table."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (it must be loaded before DOLFINx)

import numpy as np

import dolfinx_lotreg as lot
import rivals
from measure import duration, faster, once, row, side_by_side

import advection  # isort: skip
from poisson import centers, poisson, square  # isort: skip

POINT = {"center": (0.3, 0.6)}


def new_process(program):
    """The least of three wall times of a new interpreter, after one run that warms the caches."""
    run = partial(subprocess.run, [sys.executable, "-c", program], check=True)
    return min([once(run) for _ in range(4)][1:])


def loop(model, points):
    """What `solve_many` gives, from single queries."""
    solutions = [model.solve({"center": point}) for point in points]
    return np.array([solution.outputs["energy"] for solution in solutions])


def main():
    domain = square()
    problem, _, _ = poisson(domain)
    snapshots = problem.sample(centers(100, seed=0))
    small, large = (lot.reduce(snapshots, basis_size=n) for n in (11, 30))
    times = side_by_side(
        partial(small.solve, POINT), partial(large.solve, POINT), rivals.fastest(domain, "warm")
    )
    faster("`model.solve`, n = 11, against a warm solve", times[0], times[2], "400")
    faster("`model.solve`, n = 30, against a warm solve", times[1], times[2], "120")

    points = centers(10_000, seed=2)["center"].clip(0.17, 0.83)
    os.environ["OMP_NUM_THREADS"] = "2"
    for model in (small, large):
        batch = lambda: model.solve_many({"center": points}).outputs["energy"]  # noqa: B023, E731
        times = side_by_side(batch, partial(loop, model, points))
        faster(
            f"`solve_many`, 10,000 points, 2 cores, n = {model.basis_size}, against a loop",
            *times,
            "3",
        )
    os.environ["OMP_NUM_THREADS"] = "1"

    solution, u = small.solve(POINT), snapshots[0]
    nodes = np.clip(u.function_space.tabulate_dof_coordinates(), 0, 1)
    nodes[:, :2] += 0.3 * nodes[:, :2] * (1 - nodes[:, :2])
    times = side_by_side(partial(small.reconstruct, solution), rivals.locate_and_evaluate(u, nodes))
    faster("`reconstruct` against DOLFINx's point location and `eval`", *times, "5")

    problem, u = advection.advection(square(32))
    model = lot.reduce(problem.sample(advection.ANGLES), density=u, **advection.PAPER)
    times = side_by_side(partial(model.solve, [0.7]), partial(problem.solve, [0.7]), rounds=3)
    faster("The advection trajectory, n = 5, against the full model", *times, "300")

    with tempfile.TemporaryDirectory() as folder:
        small.save(path := Path(folder) / "model.lotreg")
        query = f"import dolfinx_lotreg as lot; lot.load({str(path)!r}).solve({POINT})"
        row(
            "A new process that imports the package",
            duration(new_process("import dolfinx_lotreg")),
            "",
            "",
            "0.5 s",
        )
        row("A new process up to its first query", duration(new_process(query)), "", "", "3 s")


if __name__ == "__main__":
    main()
