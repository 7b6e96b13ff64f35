"""The tables of docs/accuracy.md that compare with plain POD, and the plot of error against n.

python benchmarks/accuracy.py [--small] [--output FOLDER]
"""

import warnings
from functools import partial

from mpi4py import MPI

import numpy as np

import dolfinx_lotreg as lot
import measure
from moving_features import CASES

from common import arguments, say  # isort: skip
from poisson import centers, poisson, square  # isort: skip

SIZES = [5, 11, 20, 30, 45]
COLUMNS = ["n", "Charts", "Mean", "Worst", "Plain POD", "POD in charts", "Estimate within 5×"]


def row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        measure.row(*cells)


def compare(name, training, unseen, size, background=None):
    """Print a row, and return the errors of the defaults and of plain POD."""

    def rival(charts):
        try:
            return after_start(lot.validate(train(transport_modes=0, charts=charts), unseen).l2)
        except lot.ConvergenceError:
            return np.array(np.inf)

    train = partial(lot.reduce, training, basis_size=size, background=background)
    found = lot.validate(model := train(), unseen)
    plain, local = rival(1), rival(max(model.charts, 8))
    errors, estimates = (after_start(each) for each in (found.l2, found.estimates))
    figures = errors.mean(), errors.max(), plain.mean(), local.mean()
    within = np.mean((estimates > errors / 5) & (estimates < 5 * errors))
    cells = (f"{each:.1e}" if each < np.inf else "diverges" for each in figures)
    row(name, size, model.charts, *cells, f"{within:.0%}")
    return errors, plain


def after_start(errors):
    """Without t = 0, where a rise may be zero."""
    return errors[:, 1:] if errors.ndim > 1 else errors


def heading():
    row("Case", *COLUMNS)
    row(*["---"] * (1 + len(COLUMNS)))


def main(output, small=False):
    warnings.filterwarnings("ignore", "Parameter")  # unseen points may lie just outside the range
    warnings.filterwarnings("ignore", "The reduced solve fails")  # as plain POD may
    problem, sizes = poisson(square(32 if small else 64))[0], SIZES[:2] if small else SIZES
    snapshots = problem.sample(centers(100, seed=0)), problem.sample(centers(50, seed=1))
    heading()
    defaults, plain = zip(*(compare("Poisson", *snapshots, size) for size in sizes), strict=True)
    say()
    heading()
    for make in CASES[::4] if small else CASES:
        case = make()
        training, unseen = map(case.problem.sample, (case.training, case.unseen))
        compare(case.name, training, unseen, case.size, case.background)

    curves = {"Plain POD": (sizes, np.array(plain)), "Defaults": (sizes, np.array(defaults))}
    title = "Poisson with a moving source"
    lot.plot.errors(curves, title=title, path=output / "error_against_n.png")


if __name__ == "__main__":
    main(**arguments(__doc__, "accuracy"))
