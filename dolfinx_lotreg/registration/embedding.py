"""The reference density, and the transport from it to each snapshot: steps 2 and 3."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import NdBSpline, RegularGridInterpolator, make_interp_spline

from dolfinx_lotreg._mpi import collectively, gathered, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError, warn
from dolfinx_lotreg.fem.spaces import bounding_box, volume
from dolfinx_lotreg.options import TransportOptions
from dolfinx_lotreg.problems.snapshots import Snapshots
from dolfinx_lotreg.registration.densities import DensitySampler
from dolfinx_lotreg.transport import Grid, monge_map_1d
from dolfinx_lotreg.transport._shared import embed, normalise, shared_barycenter

_EPSILON = 1e-2  # times the squared size of the domain
_NODES_PER_BLUR = (8.0, 4.8, 2.6)  # grid spacings in √ε, by dimension
_MOST_NODES = (8193, 257**2, 49**3)
_MOST_ON_AN_AXIS = (8193, 1025, 1025)


@dataclass(frozen=True)
class Embedding:
    """The Monge embedding of some snapshots, on a grid around the domain.

    Attributes:
        grid: The grid.
        size: The size of the domain: the side of a cube of its volume.
        epsilon: ε, or zero for the exact transport in one dimension.
        members: The snapshots, as rows of ``Snapshots._flat``.
        reference: The reference density ρ̄ at the nodes, scaled to a maximum of one.
        potentials: For each member, on the grid; None if the transport is exact.
        displacements: For each member, with the components last.
    """

    grid: Grid
    size: float
    epsilon: float
    members: Array
    reference: Array
    potentials: Array | None
    displacements: Array

    def reference_at(self, points: Array) -> Array:
        """ρ̄ at points of the mesh."""
        return RegularGridInterpolator(self.grid.axes, self.reference)(self._inside(points))

    def at(self, fields: Array, points: Array) -> Array:
        """Cubic splines through fields on the grid, by field, point and component."""
        coefficients, knots, degrees = np.moveaxis(fields, 0, -1), [], []
        for axis, nodes in enumerate(self.grid.axes):
            degrees.append(min(3, len(nodes) - 1) if self.epsilon else 1)
            spline = make_interp_spline(nodes, coefficients, k=degrees[-1], axis=axis)
            coefficients = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
        values = NdBSpline(tuple(knots), coefficients, tuple(degrees))(self._inside(points))
        return np.moveaxis(values, -1, 0)

    def _inside(self, points: Array) -> Array:
        lower, upper = np.array(self.grid.bounds).T
        return np.clip(points[:, : len(lower)], lower, upper)


def _grid(mesh: Any, epsilon: float, shape: tuple[int, ...] | None) -> Grid:
    lower, upper = bounding_box(mesh)
    dim = len(lower)
    if shape is None:
        cells = _NODES_PER_BLUR[dim - 1] * (upper - lower) / np.sqrt(epsilon) if epsilon else np.inf
        counts = np.clip(np.round(cells) + np.ones(dim), 9, _MOST_ON_AN_AXIS[dim - 1])
        counts *= min(1.0, _MOST_NODES[dim - 1] / counts.prod()) ** (1 / dim)
        shape = tuple(max(9, round(count)) for count in counts)
    elif np.shape(shape) != (dim,):
        raise LotregError(f"grid_shape needs a count for each of the {dim} axes, not {shape!r}.")
    return Grid(list(zip(lower, upper, strict=True)), shape)


def embed_snapshots(
    snapshots: Snapshots,
    members: Array,
    density: Any,
    epsilon: float | None,
    options: TransportOptions,
) -> Embedding:
    """Sample the densities, choose the reference, and share the transport out over the ranks."""
    problem = snapshots.problem
    mesh, comm = problem._space.mesh, problem._space.comm
    size = float(volume(mesh) ** (1 / mesh.geometry.dim))
    if epsilon is None:  # but no finer than the grid, which a thin, slanting domain makes coarse
        epsilon = _EPSILON * size**2
        epsilon = max(epsilon, max(_grid(mesh, epsilon, None).spacing) ** 2)
    grid = _grid(mesh, epsilon, options.grid_shape)
    sampler = DensitySampler(problem, density, grid)
    volumes, inputs = sampler.volumes(), snapshots._inputs
    uniform = volumes / volumes.sum()

    def masses(index: int, skip_empty: bool) -> Array | None:
        raw = sampler.masses(snapshots._flat[index], inputs[index])
        if skip_empty and not raw.any():
            return None
        own = normalise(raw, grid, f"the density of {snapshots._name(index)}")
        return (1 - options.density_floor) * own + options.density_floor * uniform

    # A trajectory may start from nothing, and then has no position yet.
    # Steady snapshots are all checked, also those that do not determine the map.
    kept: list[int] = []
    mine: list[Array] = []
    for index in members if problem._stepping else range(len(inputs)):
        if (found := masses(index, problem._stepping is not None)) is not None and index in members:
            mine += [found] if len(kept) % comm.size == comm.rank else []
            kept.append(index)
    if not kept:
        raise LotregError(f"The density of {snapshots._name(members[0])}, and all others, is zero.")
    densities = np.array(mine).reshape(len(mine), *grid.shape)

    add, weights = partial(total, comm), np.full(len(mine), 1 / len(kept))
    if options.reference == "uniform":
        reference = uniform
    elif options.reference != "barycenter":
        if int(options.reference) >= len(inputs):
            raise LotregError(
                f"reference is {options.reference}, but there are {len(inputs)} snapshots."
            )
        reference = np.asarray(masses(int(options.reference), False))
    elif epsilon:
        reference = shared_barycenter(
            densities, weights, grid, epsilon, debias=options.debias, total=add
        )
    else:
        reference = _exact_barycenter(gathered(comm, densities), grid)

    with collectively(comm):
        if epsilon:
            results = embed(reference, densities, grid, epsilon, debias=options.debias)
        else:
            maps = [monge_map_1d(reference, each, grid).displacement for each in densities]
            results = (densities, np.reshape(maps, (*densities.shape, 1)), np.ones(len(mine), bool))
    dealt = np.argsort(np.argsort(np.arange(len(kept)) % comm.size, kind="stable"))
    potentials, displacements, converged = (gathered(comm, each)[dealt] for each in results)
    if not converged.all():
        warn(
            f"The transport to {np.count_nonzero(~converged)} of {len(kept)} densities did not "
            f"converge: epsilon = {epsilon:g} is below what the grid {grid.shape} resolves, or "
            "needs more iterations than the limit. The map may align them poorly; raise epsilon.",
            comm,
        )
    heights = reference.copy()
    for axis in range(heights.ndim):  # the outermost nodes carry half a cell
        np.moveaxis(heights, axis, 0)[[0, -1]] *= 2.0
    return Embedding(
        grid,
        size,
        epsilon,
        np.array(kept),
        heights / heights.max(),
        potentials if epsilon else None,
        displacements,
    )


def _exact_barycenter(densities: Array, grid: Grid) -> Array:
    """In one dimension, the quantile function of the barycenter is the mean of the others'."""
    (nodes,) = grid.axes
    edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    levels = (1 + np.tanh(np.linspace(-14, 14, 4 * len(nodes)))) / 2  # dense in both tails
    quantiles = [np.interp(levels, np.append(0, np.cumsum(each)), edges) for each in densities]
    return np.diff(np.interp(edges, np.mean(quantiles, axis=0), levels, left=0, right=1))
