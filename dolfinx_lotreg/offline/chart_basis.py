"""The functions of one chart, and the weights that its snapshots have in them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.hyperreduction.nodal import NodalModes
from dolfinx_lotreg.offline.alignment import Aligner, Alignment
from dolfinx_lotreg.offline.basis import Bases, orthonormal
from dolfinx_lotreg.offline.partners import Partners
from dolfinx_lotreg.offline.training import Training
from dolfinx_lotreg.reduction.ranges import spread_out

_CARRIED_ROWS = 160  # steps whose states show which further functions a moving frame needs


@dataclass(frozen=True)
class ChartBasis:
    """The functions of a chart, in the order of `Chart`.

    Attributes:
        functions: A row each.
        level: The weight of the first, if that is the background; else zero.
        lift_norms: What the extension of each mode of the Dirichlet data was divided by.
        lifts: How many functions have known weights.
        sizes: n, and that of the companion.
        solutions: The weights of each of the part's snapshots, with zero for the background.
        turn: An orthogonal matrix that puts first the basis which the held-out points have no
            share in, as far as the companion spans it.
        blind_size: The size of that basis.
        projector: Takes the L² products with the functions to weights.
    """

    functions: Array
    level: float
    lift_norms: Array
    lifts: int
    sizes: list[int]
    solutions: Array
    turn: Array
    blind_size: int
    projector: Array

    def project(self, training: Training, rows: Array) -> Array:
        """The weights that best give some functions, without the background. Collective."""
        return training.discretisation.mass(rows, self.functions) @ self.projector


def chart_basis(
    training: Training,
    aligner: Aligner,
    partners: Partners,
    alignment: Alignment,
    walls: list[NodalModes],
    centre: dict[str, Array],
) -> ChartBasis:
    """Lift the background and the Dirichlet data, and take the POD of the rest.

    Args:
        training: The snapshots.
        aligner: Takes them to the frame of the map.
        partners: What stabilises the basis.
        alignment: The part, with its map.
        walls: The modes of the Dirichlet data.
        centre: The inputs, map and shape in the middle of the part.
    """
    space, mass, rows = training.space, training.discretisation.mass, alignment.part.rows
    fixed, rise = training.form.dirichlet.fixed, aligner.rise(alignment)
    traces = np.vstack([np.zeros((0, space.size)), *(each.rows for each in walls)])
    lifts = np.reshape([partners.harmonic.extend(trace) for trace in traces], traces.shape)
    lifts /= (norms := mass.norms(lifts))[:, None]
    entries = np.flatnonzero(fixed[: space.owned])
    gram, loads = (total(space.comm, lifts[:, entries] @ a[:, entries].T) for a in (lifts, rise))
    lifted = np.linalg.solve(gram, loads).T
    typical = (
        training.background.level + rise[np.argmax(np.median(training.scales[:, rows], 0) > 0)]
    )
    for row, weights in zip(rise, lifted if len(lifts) else (), strict=False):
        row -= weights @ lifts
    rise[:, fixed] = 0.0

    partner = partners.maker(**centre, solution=typical)
    bases = Bases(
        training, rise, training.scales[:, rows] * alignment.part.emphasis, partners.costs, partner
    )
    size = (
        alignment.size
        if training.settings.basis_size
        else max(alignment.size, partners.costs.sum())
    )
    basis, sizes = bases.make([size, size + max(6, size // 2)], floor=1e-26)
    if sizes[0] == 0:
        if len(alignment.part.planes) == 0:
            raise LotregError(
                "All snapshots are zero away from the Dirichlet walls: nothing to reduce."
            )
        basis, sizes = orthonormal(1.0 * ~fixed[None], mass)[0], [1, 1]

    level = (
        float(np.median(1 / training.scales[:, rows].min(axis=0)))
        * training.background.levels.any()
    )
    known = np.vstack([training.background.level[None] / level, lifts]) if level else lifts
    functions = np.vstack([known, basis])
    if training.form.step.states and alignment.density:
        functions = np.vstack(
            [functions, _carried(training, aligner, alignment, functions[bool(level) :])]
        )

    solutions, turn = np.zeros((len(rows), len(functions))), np.eye(len(functions))
    own = slice(len(known), len(known) + len(basis))
    solutions[:, bool(level) : len(known)], solutions[:, own] = lifted, mass(rise, basis)
    blind_size = sizes[0]
    if not (seen := training.folds[rows] > 0).all() and seen.any():
        blind = mass(basis, bases.make(sizes[:1], seen, floor=1e-26)[0])
        if blind.size:
            turn[own, own], blind_size = linalg.qr(blind)[0].T, blind.shape[1]
    projector = _projector(mass(functions, functions), bool(level))
    return ChartBasis(
        functions, level, norms, len(known), sizes, solutions, turn, blind_size, projector
    )


def with_states(
    training: Training, aligner: Aligner, alignment: Alignment, basis: ChartBasis
) -> tuple[Array, Array]:
    """Some rows of a part, and by row the weights of the solution and of the entering states."""
    if not training.form.step.states:
        return alignment.part.rows, basis.solutions[:, None]
    some, states = _entering(training, aligner, alignment)
    weights = basis.project(training, states.reshape(-1, training.space.size))
    weights = weights.reshape(len(some), -1, len(basis.functions))
    return alignment.part.rows[some], np.concatenate([basis.solutions[some, None], weights], axis=1)


def _entering(training: Training, aligner: Aligner, alignment: Alignment) -> tuple[Array, Array]:
    """Some of a part's rows, and the states from which their steps start, in their frames."""
    rows = alignment.part.rows
    some = spread_out(training.places[rows], _CARRIED_ROWS)
    states, weights = (
        training.entering(rows[some]),
        alignment.map.regression(training.inputs[rows[some]]),
    )
    for which in range(states.shape[1]):
        aligner.pull_back(states[:, which], alignment.map, weights)
    return some, states


def _projector(gram: Array, skip_first: bool) -> Array:
    used = np.arange(len(gram)) >= skip_first
    return linalg.pinvh(gram * np.outer(used, used), rtol=1e-12)


def _carried(training: Training, aligner: Aligner, alignment: Alignment, functions: Array) -> Array:
    """The POD of what the functions miss of the old states, which lag behind a moving frame."""
    mass, states = training.discretisation.mass, _entering(training, aligner, alignment)[1]
    flat = states.reshape(-1, states.shape[2])
    squares = np.array([gram.diagonal() for gram in training.grams(flat)])
    sizes = np.sqrt(squares.reshape(len(squares), len(states), -1).mean(axis=1, keepdims=True))
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0).repeat(len(states), 1)
    flat -= mass(flat, functions) @ _projector(mass(functions, functions), False) @ functions
    bases = Bases(training, flat, scales.reshape(len(squares), -1), np.ones(len(squares), int))
    needed = 0.1 * alignment.judged.unexplained(alignment.size)
    return bases.make([len(functions)], floor=max(needed**2, 1e-14))[0]
