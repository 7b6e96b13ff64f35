"""The reference density, and the transport from it to each snapshot: steps 2 and 3."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_lotreg._mpi import Comm, collectively, gathered
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.registration.tensor import nodes_of
from dolfinx_lotreg.transport import Grid, monge_map_1d
from dolfinx_lotreg.transport._shared import embed


@dataclass(frozen=True)
class Embedding:
    """The Monge embedding of some densities: where each takes the points of a reference.

    Attributes:
        points: A row each.
        heights: The reference density ρ̄ there, scaled to a maximum of one.
        volume: What each point stands for.
        displacements: By density, point and component.
        potentials: For each density on the grid; of no use if the transport is exact.
        converged: For each density.
    """

    points: Array
    heights: Array
    volume: float
    displacements: Array
    potentials: Array
    converged: Array

    @classmethod
    def of(
        cls,
        comm: Comm,
        reference: Array,
        densities: Array,
        grid: Grid,
        epsilon: float,
        debias: bool,
    ) -> "Embedding":
        """Share the transport out over the ranks. An ε of zero is exact, in one dimension."""
        mine = np.array_split(densities, comm.size)[comm.rank]
        with collectively(comm):
            if epsilon:
                results = embed(reference, mine, grid, epsilon, debias=debias)
            else:
                maps = [monge_map_1d(_heights(reference), _heights(each), grid) for each in mine]
                shifts = np.reshape([each.displacement for each in maps], (*mine.shape, 1))
                results = mine, shifts, np.ones(len(mine), dtype=bool)
        potentials, shifts, converged = (gathered(comm, each) for each in results)
        points, heights = nodes_of(grid.axes), _heights(reference).ravel()
        shifts = shifts.reshape(len(shifts), *points.shape)
        volume = float(np.prod(grid.spacing))
        return cls(points, heights / heights.max(), volume, shifts, potentials, converged)

    def gram(self) -> Array:
        """The mean products of the displacements, under the squared reference."""
        weighted = self.displacements * (self.heights / np.linalg.norm(self.heights))[:, None]
        rows = weighted.reshape(len(weighted), -1)
        return rows @ rows.T

    def centred(self) -> "Embedding":
        """The same from the barycenter in linear optimal transport: the mean of all images."""
        mean = self.displacements.mean(axis=0)
        return replace(self, points=self.points + mean, displacements=self.displacements - mean)


def most_central(densities: Array) -> Array:
    """The density whose distribution along each axis is nearest to the median of all."""
    distances = np.zeros(len(densities))
    for axis in range(1, densities.ndim):
        by_line = np.moveaxis(densities, axis, 1).reshape(len(densities), densities.shape[axis], -1)
        below = by_line.sum(axis=2).cumsum(axis=1)
        distances += np.abs(below - np.median(below, axis=0)).sum(axis=1) ** 2
    return densities[np.argmax(distances <= (1 + 1e-6) * distances.min())]


def _heights(masses: Array) -> Array:
    """The outermost nodes carry half a cell."""
    heights = masses.copy()
    for axis in range(heights.ndim):
        np.moveaxis(heights, axis, 0)[[0, -1]] *= 2.0
    return heights
