"""The Poisson tables of docs/accuracy.md, and the plot of error against n.

mpirun -n 2 python benchmarks/accuracy.py [--output FOLDER]
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_lotreg as lot
import measure

from common import arguments  # isort: skip
from gmsh_hole import centers, hole, least_determinants, square_without  # isort: skip
from paper_study import train  # isort: skip
from poisson import poisson, square  # isort: skip

SIZES = [5, 11, 20, 30, 45, 60]


def row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        measure.row(*cells)


class Case:
    def __init__(self, domain, upper=(0.85, 0.85), seed=0):
        problem, self.u, _ = poisson(domain)
        self.training = problem.sample(centers(100, seed, upper))
        self.unseen = problem.sample(centers(50, seed + 1, upper))
        self.in_range = centers(1000, seed + 2, upper)["center"]

    def errors(self, model):
        return lot.validate(model, self.unseen).l2

    def report(self, name, size, **settings):
        """Print a row, and return the errors of the defaults and of plain POD."""
        model = lot.reduce(self.training, basis_size=size, **settings)
        plain = self.errors(lot.reduce(self.training, basis_size=size, transport_modes=0))
        found = lot.validate(model, self.unseen)
        ratios = found.estimates / found.l2
        row(
            name,
            size,
            *(f"{each:.1e}" for each in (found.l2.mean(), found.l2.max(), plain.mean())),
            f"{plain.mean() / found.l2.mean():.0f}",
            f"{least_determinants(model, self.in_range).min():.3f}",
            f"{np.mean((ratios > 1 / 5) & (ratios < 5)):.0%}",
            f"{ratios.min():.2f}",
        )
        return found.l2, plain


def main(output, small=False):
    warnings.simplefilter("ignore", lot.LotregWarning)
    row(
        "Case",
        "n",
        "Mean",
        "Worst",
        "Plain POD",
        "Gain",
        "Least det",
        "Estimate within 5×",
        "Lowest estimate / error",
    )
    row(*["---"] * 9)
    case, sizes = Case(square()), SIZES[:2] if small else SIZES
    defaults, plain = zip(*(case.report("Square", size) for size in sizes), strict=True)
    paper = [case.errors(train(case.training, case.u**2, True, basis_size=n)) for n in sizes]
    if not small:
        for size in (30, 60):
            Case(square(), seed=10).report("Square, other points", size)
        case.report("Square, ρ ∝ \\|∇u\\|²", 30, density=ufl.grad(case.u) ** 2)
        Case(square_without(hole, 0.022), (0.55, 0.85)).report("Hole", 30)
        l_shape = square_without(
            lambda geometry: geometry.addRectangle(0.5, 0.5, 0, 0.5, 0.5), 0.022
        )
        Case(l_shape, (0.85, 0.35)).report("L-shape", 30)
    row(
        "The paper's settings",
        *(f"n = {n}: {e.mean():.1e}, {e.max():.1e}" for n, e in zip(sizes, paper, strict=True)),
    )

    curves = {"Plain POD": plain, "The paper's settings": paper, "Defaults": defaults}
    curves = {name: (sizes, np.array(errors)) for name, errors in curves.items()}
    lot.plot.errors(
        curves, title="Poisson with a moving source", path=output / "error_against_n.png"
    )


if __name__ == "__main__":
    main(**arguments(__doc__, "accuracy"))
