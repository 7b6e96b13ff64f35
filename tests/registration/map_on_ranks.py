"""Fit maps on all ranks together and on each alone, and compare them."""

from mpi4py import MPI

import numpy as np
from fitting import Fit, bump, data, square
from scipy.spatial import KDTree

from cases import uniform
from dolfinx_lotreg.registration.sentinels import is_sound

SIDES = np.array([[1.0, 0.1], [0.3, 1.0]])  # so that no wall follows the lattice

for element in ("P", 2), ("DG", 0):
    fits = []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        domain = square(30, comm=comm)
        domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ SIDES
        points = uniform(30, [0.22] * 2, [0.78] * 2)
        fits.append(Fit(data(domain, lambda x, p: bump(x, p @ SIDES, 3e-3), points, element)))
    shared, alone = fits
    same = KDTree(alone.vertices).query(shared.vertices)[1]
    np.testing.assert_allclose(shared.shifts(points[0]), alone.shifts(points[0])[same], atol=2e-3)
    assert shared.least_determinants(points).min() > 0

    watched = shared.registrar.watch(shared.map, shared.table.inputs, shared.checked)
    assert is_sound(watched, shared.weights(points[0]), 2)
    assert not is_sound(watched, 3 * shared.weights([0.78, 0.3]), 2)
    if MPI.COMM_WORLD.rank == 0:
        print("They agree.")
