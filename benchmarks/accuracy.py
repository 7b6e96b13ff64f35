"""The tables of docs/accuracy.md that compare with plain POD, and the plot of error against n.

python benchmarks/accuracy.py [--small] [--output FOLDER]
"""

import warnings

from mpi4py import MPI

import numpy as np

import dolfinx_lotreg as lot
import measure
from moving_features import CASES

from common import arguments, say  # isort: skip
from poisson import centers, poisson, square  # isort: skip

SIZES = [5, 11, 20, 30, 45]
COLUMNS = ["n", "Charts", "Mean", "Worst", "Plain POD", "In as many charts", "Estimate within 5×"]


def row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        measure.row(*cells)


def compare(name, training, unseen, size, background=None):
    """Print a row, and return the errors of the defaults and of plain POD."""

    def tried(**settings):
        model = lot.reduce(training, basis_size=size, background=background, **settings)
        return model.charts, lot.validate(model, unseen)

    (charts, found), (_, plain) = tried(), tried(transport_modes=0)
    local = tried(transport_modes=0, charts=charts)[1] if charts > 1 else plain
    errors, estimates = (after_start(each) for each in (found.l2, found.estimates))
    figures = errors.mean(), errors.max(), *(after_start(each.l2).mean() for each in (plain, local))
    within = np.mean((estimates > errors / 5) & (estimates < 5 * errors))
    row(name, size, charts, *(f"{each:.1e}" for each in figures), f"{within:.0%}")
    return found.l2, plain.l2


def after_start(errors):
    """Without t = 0, where a rise may be zero."""
    return errors[:, 1:] if errors.ndim > 1 else errors


def heading():
    row("Case", *COLUMNS)
    row(*["---"] * (1 + len(COLUMNS)))


def main(output, small=False):
    warnings.filterwarnings("ignore", "Parameter")  # unseen points may lie just outside the range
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
