"""Data that is given at nodes: a varying shape, Dirichlet values, and the states at t = 0.

Each is interpolated like any other field, so a query gets the weights of its modes from a few
nodes. The basis vanishes on Dirichlet walls; the modes of the data there are extended
harmonically to *lifts*, whose weights a query knows before it solves for those of the basis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.quadrature import PointSet
from dolfinx_lotreg.fem.spaces import Space
from dolfinx_lotreg.forms.boundary import Dirichlet
from dolfinx_lotreg.hyperreduction.fields import Expansion, Fields, View, chunks
from dolfinx_lotreg.hyperreduction.interpolant import Interpolant, check_finite
from dolfinx_lotreg.hyperreduction.terms import Reduced, evenly
from dolfinx_lotreg.online.records import Role, Term
from dolfinx_lotreg.online.state import Block

_MOST = 128  # modes of one piece of data


@dataclass(frozen=True)
class NodalModes:
    """The modes of some data, a row each and zero where it is not given."""

    name: str
    interpolant: Interpolant
    rows: Array

    def weights(self, states: Array) -> Array:
        """Those of the modes in each state. Collective."""
        return self.interpolant.samples[0].weights(states)

    def reduced(self, role: Role, images: Array, block: int, start: int = 0) -> Reduced:
        """The terms that add each mode's image, times its weight, to a block from `start` on."""

        def terms(view: View) -> list[Term]:
            turned = images @ view.turn.T if role == Role.INITIAL else images
            return [self.interpolant.samples[0].term(view, role, turned, right=block, index=start)]

        return Reduced.of(self.name, terms, self.interpolant)


def nodal_modes(
    name: str,
    expansion: Expansion,
    space: Space,
    roots: Sequence[int],
    mask: Array,
    states: Array,
    tolerance: float,
) -> NodalModes | None:
    """Interpolate some data, or give None if it is zero.

    Args:
        name: For messages.
        expansion: The chart.
        space: Where the data lives.
        roots: Its expression in one component, or in each component of a vector space.
        mask: The entries of that one component, or of the first, in which it is given.
        states: The training states.
        tolerance: The share of the energy to leave out.
    """
    entries = np.flatnonzero(mask[: space.owned])
    component = max(space.comm.allgather(int(space.component_of[entries].max(initial=-1))))
    if component < 0 or set(roots) == {expansion.mapped.graph.zero}:
        return None
    nodes, fields = PointSet.nodes(space, component, entries), Fields(expansion, roots)
    interpolant = Interpolant(name, fields, nodes, states, evenly, (tolerance,) * 2, _MOST, False)
    if not interpolant.samples:
        return None
    rows = np.zeros((interpolant.sizes[0], space.size))
    values = np.concatenate([interpolant.modes(part) for part in chunks(nodes)], axis=2)
    rows[:, entries + np.arange(len(roots))[:, None]] = values
    check_finite(name, np.array(space.comm.allreduce(rows.sum())))
    return NodalModes(name, interpolant, np.array([space.share(row) for row in rows]))


def boundary_modes(
    expansion: Expansion, dirichlet: Dirichlet, level: Array, states: Array, tolerance: float
) -> list[NodalModes]:
    """Those of each Dirichlet piece that differs from the background `level` of its component."""
    graph, space, modes = expansion.mapped.graph, expansion.discretisation.space, []
    for piece, root in zip(dirichlet.pieces, expansion.mapped.boundary, strict=True):
        rise, name = (
            graph.subtract(root, graph.constant(level[piece.component])),
            f"bcs[{piece.condition}]",
        )
        modes.append(nodal_modes(name, expansion, space, [rise], piece.fixed, states, tolerance))
    return [each for each in modes if each]


def initial_terms(
    expansion: Expansion,
    levels: Array,
    free: list[Array],
    project: Callable[[Array], Array],
    states: Array,
    tolerance: float,
) -> list[Reduced]:
    """The rise of each state at t = 0.

    Args:
        expansion: The chart.
        levels: The background of each state and component.
        free: For each state, the entries in which its initial value holds.
        project: Takes functions to their weights in the chart.
        states: Training states at t = 0.
        tolerance: The share of the energy to leave out.
    """
    graph, space, pieces = expansion.mapped.graph, expansion.discretisation.space, []
    for (which, component), level in np.ndenumerate(levels):
        rise = graph.subtract(expansion.mapped.initial[which][component], graph.constant(level))
        mask = free[which] & (space.component_of == component)
        if modes := nodal_modes("initial", expansion, space, [rise], mask, states, tolerance):
            pieces.append(modes.reduced(Role.INITIAL, project(modes.rows), Block.STATES + which))
    return pieces
