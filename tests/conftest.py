"""Fixtures that several test files share. Trained models are costly, so they are made once."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests themselves run side by side
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # so a waiting rank gives up its core
os.environ.setdefault("LOTREG_PROGRESS", "0")

from mpi4py import MPI  # noqa: F401  (it must be loaded before DOLFINx)

import pytest


@pytest.fixture(scope="session")
def poisson():
    """A small moving-source problem with its snapshots and a model."""
    from cases import Poisson

    return Poisson()
