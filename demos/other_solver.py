"""Stands for any other program: finite differences in SciPy, with no DOLFINx.

    −0.01 Δc + 0.5 ∂c/∂x + 10 c = a Gaussian at (x, y),    c = 0 around the unit square.

It writes a VTU file for each position of the source, and lists them in ``runs.csv``.

    python demos/other_solver.py FOLDER [CELLS] [RUNS]
"""

import sys
from pathlib import Path

import meshio
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import factorized


def write_runs(folder, cells=96, runs=120):
    count, h = cells + 1, 1 / cells
    x, y = (axis.ravel() for axis in np.mgrid[:count, :count] * h)
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (count, count)) * 0.01 / h**2
    first = sparse.diags([-1.0, 1.0], [-1, 1], (count, count)) * 0.5 / (2 * h)
    solve = factorized(sparse.kronsum(second + 10 * sparse.eye(count), second + first, "csc"))

    a = np.arange(count**2).reshape(count, count)[:-1, :-1].ravel()
    triangles = np.vstack([np.c_[a, a + 1, a + count + 1], np.c_[a, a + count, a + count + 1]])
    folder.mkdir(parents=True, exist_ok=True)
    lines = ["vtu,x,y"]
    sources = np.random.default_rng(0).uniform(0.25, 0.75, (runs, 2))
    sources[-4:] = (0.25, 0.25), (0.25, 0.75), (0.75, 0.25), (0.75, 0.75)
    for run, (x0, y0) in enumerate(sources):
        c = solve(np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / 0.008))
        grid = meshio.Mesh(np.c_[x, y, 0 * x], {"triangle": triangles}, point_data={"c": c})
        grid.write(folder / f"run_{run}.vtu")
        lines.append(f"run_{run}.vtu,{x0},{y0}")
    (folder / "runs.csv").write_text("\n".join(lines))


if __name__ == "__main__":
    write_runs(Path(sys.argv[1]), *map(int, sys.argv[2:]))
