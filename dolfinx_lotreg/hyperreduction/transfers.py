"""Move a state from the frame of one step to that of the next, without the mesh.

The old state stands still in physical space. Seen from the new frame, it is fitted by the new
chart's functions, which makes a matrix that depends on both maps. That matrix is worked out on the
mesh for some pairs of maps, compressed, and regressed on their weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from dolfinx_lotreg._mpi import on_rank, scramble, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.expressions.graph import Jet
from dolfinx_lotreg.fem.evaluation import Locator, monomials
from dolfinx_lotreg.fem.quadrature import Points, PointSet, Region, Rule
from dolfinx_lotreg.fem.spaces import owned_cells
from dolfinx_lotreg.hyperreduction.fields import Expansion
from dolfinx_lotreg.online.records import Transfer
from dolfinx_lotreg.online.regression import Regression
from dolfinx_lotreg.reduction.gaussian_process import Hyperparameters
from dolfinx_lotreg.reduction.ranges import spread_out

_POINTS, _PILOT = 4000, 60_000  # the fit uses so many quadrature points, drawn from so many
_COUNTS = (24, 48, 96, 192, 384, 768)  # of pairs of maps
_AMPLE = 192  # more are spent only on a regression whose error would lead that of the model
_LEADING = 30.0  # as it does at so many times the error that is aimed at
_AXES = 5  # the most that the regression takes from either map


@dataclass(frozen=True, eq=False)
class Carrier:
    """A chart, as far as its states are moved.

    Attributes:
        index: Its number.
        expansion: Its functions and modes.
        background: Whether its first function is the background, which no map changes.
        sizes: The typical weight of each function in a state.
        units: The typical norm of the field that each belongs to.
    """

    index: int
    expansion: Expansion
    background: bool
    sizes: Array
    units: Array

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        """All functions and components on each cell, and the exponents of their monomials."""
        space, functions = self.expansion.discretisation.space, self.expansion.functions
        degree, cells = (
            max(each.element.degree for each in space.components),
            owned_cells(space.mesh),
        )
        powers, weights = monomials(space.mesh.basix_cell(), degree, space.nodes)
        parts = [
            np.einsum(
                "cnf,nm->cfm",
                functions[dofs[cells]],
                element.tabulate(0, space.nodes)[0, :, :, 0].T @ weights,
                optimize=True,
            )
            for element, dofs, _ in space.components
        ]
        width = len(parts) * functions.shape[1] * len(powers)
        return np.stack(parts, axis=1).reshape(len(cells), width), powers

    @cached_property
    def fit(self) -> tuple[Array, Array]:
        """`Expansion.positions` of some points, and the matrix from values there to weights."""
        expansion, space = self.expansion, self.expansion.discretisation.space
        # The old state has kinks inside the new cells, so the rule is as fine as can be afforded.
        cells, dim = space.comm.allreduce(len(owned_cells(space.mesh))), space.mesh.geometry.dim
        least = 2 * max(each.element.degree for each in space.components) + 1
        rule = Rule("gauss_jacobi", max(least, min(2 * int((_PILOT / cells) ** (1 / dim)) - 1, 41)))
        whole = PointSet.quadrature(space.mesh, Region(False), rule)

        def tables(points: Points) -> Array:
            jets = (Jet("solution", i) for i in range(len(space.components)))
            return np.stack([expansion.table(points, jet) for jet in jets], axis=1)

        pilot = Points(whole, whole.thinned(_PILOT))
        leverage = pilot.weights * np.sum(tables(pilot) ** 2, axis=(1, 2))
        chance = sum(
            share * _POINTS * part / total(space.comm, part.sum())
            for share, part in ((0.8, leverage), (0.2, pilot.weights))
        )
        chance = np.minimum(1.0, chance + (space.comm.allreduce(whole.size) <= _POINTS))
        drawn = scramble(whole.keys(pilot.indices)) < chance
        points = Points(whole, pilot.indices[drawn])
        weighted = (values := tables(points)) * (points.weights / chance[drawn])[:, None, None]
        gram = total(space.comm, np.tensordot(weighted, values, axes=((0, 1), (0, 1))))
        fit = weighted @ linalg.pinvh(gram, rtol=1e-12)
        return expansion.positions(points), fit.reshape(-1, len(gram))


def transfer(
    source: Carrier, target: Carrier, before: Array, after: Array, error: float
) -> Transfer:
    """How states go from one chart to another, or on in the same. Collective.

    Args:
        source: Where from.
        target: Where to.
        before: Weights of the source's map at some steps, a row each.
        after: Those of the target's map one step later.
        error: The relative error that one transfer may add.
    """
    comm, both = target.expansion.discretisation.comm, np.hstack([before, after])
    coordinates = _coordinates(source, target, both)
    inputs, matrices = both @ coordinates, list[Array]()
    order = spread_out(inputs, _COUNTS[-1], ordered=True)
    scales = source.sizes[:, None] / target.units
    earlier = np.inf
    for count in _COUNTS:
        matrices += [
            _matrix(source, target, before[i], after[i]) for i in order[len(matrices) : count]
        ]
        job = partial(_regress, inputs[order[:count]], np.array(matrices), scales, error)
        regression, modes, missed = on_rank(comm, job)
        if missed > _LEADING * error:
            done = count >= _AMPLE and missed > 0.7 * earlier
        else:
            done = count >= _AMPLE or missed > 0.6 * earlier or missed <= error
        if done or len(order) <= count:
            break
        earlier = missed
    return Transfer(source.index, target.index, coordinates, regression, modes)


def turned(move: Transfer, turns: list[Array]) -> Transfer:
    """The same transfer, for each chart's functions times an orthogonal matrix."""
    left, right = turns[move.source], turns[move.target]
    matrices = left @ move.matrices.reshape(-1, len(left), len(right)) @ right.T
    return replace(move, matrices=matrices.reshape(len(matrices), -1))


def _matrix(source: Carrier, target: Carrier, before: Array, after: Array) -> Array:
    discretisation, (positions, fit) = source.expansion.discretisation, target.fit
    corners = discretisation.maps.cell_dofs[owned_cells(discretisation.mesh)]
    locator = Locator(discretisation.mesh, (source.expansion.modes @ before)[corners])
    points = np.pad(positions @ np.append(1.0, after), ((0, 0), (0, 3 - positions.shape[1])))
    values = locator.evaluate(points, *source.polynomials).reshape(len(fit), len(source.sizes))
    matrix = total(discretisation.comm, values.T @ fit)
    matrix[0, 0] += source.background
    return matrix


def _coordinates(source: Carrier, target: Carrier, both: Array) -> Array:
    """The main axes of each map; in one chart, those of their sum and of their difference."""
    comm, first = source.expansion.discretisation.comm, source.expansion.layout.modes
    squares = [total(comm, np.sum(each.expansion.modes**2, axis=0)) for each in (source, target)]
    views = np.split(np.diag(np.sqrt(np.concatenate(squares))), [first], axis=1)
    if source is target:
        views = [views[1] + views[0], views[1] - views[0]]
    axes = [np.zeros((both.shape[1], 0))]
    for view in (each for each in views if each.size):
        seen = both @ view
        _, singular, turn = np.linalg.svd(seen - seen.mean(axis=0), full_matrices=False)
        kept = singular[:_AXES] > max(1e-3 * singular[0], 1e-9 * np.linalg.norm(seen))
        axes.append(view @ turn[:_AXES][kept].T * (np.sqrt(len(both)) / (singular[0] or 1.0)))
    return np.ascontiguousarray(np.hstack(axes))


def _regress(
    inputs: Array, matrices: Array, scales: Array, error: float
) -> tuple[Regression, Array, float]:
    """The regression of the weights of some matrices, those, and its error for unseen maps."""
    count, mean = len(matrices), matrices.mean(axis=0)
    changes = ((matrices - mean) * scales).reshape(count, -1)
    left, singular, _ = np.linalg.svd(changes, full_matrices=False)
    tails = np.sqrt(np.cumsum(singular[::-1] ** 2)[::-1] / count)
    size = min(int(np.count_nonzero(tails > 0.5 * error)), count // 2)
    modes = np.tensordot(left[:, :size].T / singular[:size, None], matrices - mean, axes=1)
    modes = np.concatenate([mean[None], modes]).reshape(size + 1, -1)
    if not size:
        return Regression(np.zeros((0, 5)), np.zeros((0, 0)), np.ones((1, 1))), modes, 0.0
    features = np.array([[i, 0, 1.0, centre, 1.0] for i, centre in enumerate(inputs.mean(axis=0))])
    targets = np.column_stack([np.ones(count), left[:, :size] * singular[:size]])
    fitted = Hyperparameters.of(features, inputs, targets)
    # The leading targets set the lengths. Those that vary faster must not pass for noise.
    processes = [fitted] + [
        Hyperparameters(fitted.features * [1, 1, 1, 1, shorter], np.full(size + 1, 1e-10), kernel)
        for shorter, kernel in ((2, 0), (4, 0), (0.5, 1), (1, 1), (2, 1), (4, 1))
    ]
    misses = np.linalg.norm(
        [each.left_out(inputs, targets) - targets for each in processes], axis=2
    )
    handicaps = [1.3 if each.kernel else 1.0 for each in processes]  # Matérn's slows a query
    best = int(np.argmin(misses.mean(axis=1) * handicaps))
    missed = float(np.median(misses[best]))
    kept = slice(1 + min(size, int(np.count_nonzero(tails > 0.3 * missed))))  # the rest is noise
    process = replace(processes[best], nuggets=processes[best].nuggets[kept])
    return process.posterior(inputs, targets[:, kept]), modes[kept], missed
