"""From transport maps to a compressed, regressed map that does not fold: steps 4 to 6."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from dolfinx_lotreg._mpi import on_rank
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.products import InnerProduct
from dolfinx_lotreg.fem.spaces import Space
from dolfinx_lotreg.online.records import Registration
from dolfinx_lotreg.online.regression import Regression
from dolfinx_lotreg.options import MapOptions
from dolfinx_lotreg.reduction import gaussian_process
from dolfinx_lotreg.reduction.pod import Pod, truncation
from dolfinx_lotreg.reduction.ranges import TrainingRange
from dolfinx_lotreg.registration.barrier import BarrierFit
from dolfinx_lotreg.registration.embedding import Embedding
from dolfinx_lotreg.registration.jacobians import Corners
from dolfinx_lotreg.registration.projection import project
from dolfinx_lotreg.registration.sentinels import watch
from dolfinx_lotreg.registration.walls import Walls

# The least determinant that a map may have in the training range. The projection has no barrier,
# and comes close to folding in the paper's own example.
_SAFE, _SAFE_PROJECTED = 0.01, 0.002
_CHECKS = 1500  # inputs at which that is checked
_RUNGS = 6  # barrier weights to try, each ten times the one before
_TRIES_FOR_CORNERS = 3
_MODES_PER_INPUT = 6  # the most, unless more are asked for, or needed against folds
_STILL = 1e-7  # displacements below this share of the domain are no motion
_FLOOR = 1e-2  # under the weight of the POD, so that the modes keep the far field unfolded too


@dataclass(frozen=True)
class Map:
    """The displacement ``regression(inputs) @ modes``.

    Attributes:
        modes: The transport modes ξ, a row each.
        registration: The regression of their weights w, and what a query needs to see a fold.
        spectrum: The eigenvalues of the displacements' correlation matrix.
        least_determinant: Over the training range.
        epsilon: That of the transport.
        notes: What was done, for the summary.
        without: The regression that has not seen some rows of the snapshots.
    """

    modes: Array
    registration: Registration
    spectrum: Array
    least_determinant: float = 1.0
    epsilon: float = 0.0
    notes: tuple[str, ...] = ()
    without: Callable[[Array], Regression] = lambda rows: Regression.empty()

    @property
    def regression(self) -> Regression:
        """From inputs to weights."""
        return self.registration.regression

    @classmethod
    def identity(cls, maps: Space, *notes: str) -> "Map":
        """The map of plain POD."""
        return cls(np.zeros((0, maps.size)), Registration.empty(), np.zeros(0), notes=notes)


class MapBuilder:
    """Tries ever gentler maps until one does not fold anywhere in the training range.

    Args:
        embedding: The transport maps.
        inputs: The parameters and time of its members.
        extent: The training range.
        maps: The space of the displacements.
        walls: Their constraints.
        track: Shows the progress of a loop.
    """

    def __init__(
        self,
        embedding: Embedding,
        inputs: Array,
        extent: TrainingRange,
        maps: Space,
        walls: Walls,
        track: Callable[[Sequence], Iterable],
    ) -> None:
        self._embedding, self._inputs, self._extent = embedding, inputs, extent
        self._maps, self._walls, self._track = maps, walls, track
        self._corners = Corners(maps)
        self._checked = np.vstack([extent.inputs, extent.sample(_CHECKS)])
        self._inner = extent.surrounded(self._checked)
        self._vertices = maps.coordinates[:: maps.mesh.geometry.dim]
        self._reference = embedding.reference_at(self._vertices)
        weight = fem.Function(maps.dolfinx)
        weight.x.array[:] = np.repeat(self._reference + _FLOOR, maps.mesh.geometry.dim)
        self._product = InnerProduct(maps, weight=weight[0])

    def build(self, count: int | None, tolerance: float, options: MapOptions) -> Map:
        """A safe map with `count` modes, or with as many as `tolerance` asks for.

        Training points need not fill their box, whose corners may then make no sense at all. So
        a map that is safe among the points is kept if a few gentler ones do not mend the corners.
        """
        notes: list[str] = []
        among_points: list[tuple[Map, str]] = []
        with closing(self._candidates(options)) as candidates:
            for name, displacements, safe in candidates:
                if displacements is None:
                    notes.append(f"{name} strained against the barrier")
                    continue
                found, least = Map.identity(self._maps, "nothing moves"), np.ones(0)
                for found in self._compressions(displacements, count, tolerance):
                    if (least := self._least(found)).min() > safe:
                        return self._finished(found, least.min(), *notes, name)
                if not len(found.modes):
                    return found
                notes.append(f"{name} gave det {least.min():.2g} with m = {len(found.modes)}")
                if least[self._inner].min() > safe:
                    among_points.append((found, name))
                if len(among_points) == _TRIES_FOR_CORNERS:
                    break
        if among_points:
            found, name = among_points[0]
            note = f"{name}, which folds in corners of the range that hold no training point"
            return self._finished(found, self._least(found)[self._inner].min(), *notes, note)
        factor = 1.0  # the last resort: a small enough multiple of any displacement is safe
        while least.min() <= _SAFE:
            found, factor = replace(found, modes=0.8 * found.modes), 0.8 * factor
            least = self._least(found)
        return self._finished(found, least.min(), *notes, f"displacement scaled by {factor:.2g}")

    def _compressions(
        self, displacements: Array, count: int | None, tolerance: float
    ) -> Iterator[Map]:
        """The regressed map, and if m is free, some with more modes. None if nothing moves."""
        pod = Pod.of(self._product(displacements, displacements))
        unit = self._product.norms(np.ones((1, self._maps.size)))[0] * self._embedding.size
        rank = int(np.sum(pod.eigenvalues > len(displacements) * (_STILL * unit) ** 2))
        most = _MODES_PER_INPUT * max(2, self._extent.dimension)
        first = count or min(truncation(pod.eigenvalues, tolerance), most)
        sizes = [first] if count else [first, first + 2, 2 * first + 2]
        for size in sorted({min(rank, each) for each in sizes} - {0}):
            yield self._compress(displacements, pod, size)

    def _finished(self, found: Map, least: float, *notes: str) -> Map:
        watched = watch(self._maps.comm, self._corners, found.modes, found.regression, self._extent)
        found = replace(found, registration=watched, least_determinant=float(least))
        return replace(found, epsilon=self._embedding.epsilon, notes=notes)

    def _candidates(self, options: MapOptions) -> Generator[tuple[str, Array | None, float]]:
        """Named displacements that keep the walls, the boldest first, and their least safe det."""
        embedding, maps = self._embedding, self._maps
        if options.method == "projection":
            yield "boundary projection", project(embedding, maps, self._walls), _SAFE_PROJECTED
        targets = embedding.at(embedding.displacements, self._vertices)
        targets = targets.reshape(len(targets), maps.size)
        fit = BarrierFit(maps, self._walls, self._corners, self._reference)
        try:
            for rung in range(_RUNGS):
                weight = options.barrier_weight * 10**rung
                fits = fit.fit_all(targets, weight, rung == _RUNGS - 1, self._track)
                yield f"barrier fit of weight {weight:.0e}", fits, _SAFE
        finally:
            fit.destroy()

    def _compress(self, displacements: Array, pod: Pod, size: int) -> Map:
        modes = pod.combinations(size) @ displacements
        weights = pod.vectors[:, :size] * np.sqrt(pod.eigenvalues[:size])
        inputs, members, comm = self._inputs, self._embedding.members, self._maps.comm
        fitted = on_rank(comm, lambda: gaussian_process.fit(self._extent.features, inputs, weights))

        def without(rows: Array) -> Regression:
            kept = ~np.isin(members, rows) | np.isin(members, rows).all()
            return on_rank(comm, lambda: fitted.posterior(inputs[kept], weights[kept]))

        registration = replace(Registration.empty(), regression=without(np.zeros(0)))
        return Map(modes, registration, pod.eigenvalues, without=without)

    def _least(self, found: Map) -> Array:
        """The least determinant at each checked input."""
        gradients = self._corners.gradients(found.modes)
        return self._corners.least(gradients, found.regression(self._checked))
