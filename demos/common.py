"""What the demos share: their command line, the comparison with plain POD, and bits of UFL."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_lotreg as lot


def arguments(description, name):
    """The keyword arguments of a demo's ``main``."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--small", action="store_true", help="a coarse, quick run")
    parser.add_argument("--output", type=Path, default=Path("output") / name, help="for the files")
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    return vars(given)


def say(*paragraphs):
    """Print on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(*paragraphs, sep="\n\n", end="\n\n", flush=True)


def compare(training, unseen, *, basis_size, **settings):
    """Train a model, and print its errors beside those of plain POD of the same size."""
    model = lot.reduce(training, basis_size=basis_size, **settings)
    plain = lot.reduce(training, basis_size=basis_size, transport_modes=0)
    report, plain_report = lot.validate(model, unseen), lot.validate(plain, unseen)
    gain = plain_report.l2.mean() / report.l2.mean()
    say(model, f"Registered\n{report}", f"Plain POD\n{plain_report}")
    say(f"With n = {basis_size}, the mean L2 error is {gain:.0f} times below plain POD's.")
    return model, report, plain_report


def gaussian(offset, variance):
    """The normal density of unit mass."""
    scale = (2 * np.pi * variance) ** (len(offset) / 2)
    return ufl.exp(-ufl.dot(offset, offset) / (2 * variance)) / scale


def zero_on_boundary(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, facets)
    return fem.dirichletbc(fem.Function(V), dofs)
