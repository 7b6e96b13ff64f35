"""Evaluate coefficient fields at points of the mesh, for many states at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.expressions.compiler import compile_fields
from dolfinx_lotreg.expressions.graph import Jet
from dolfinx_lotreg.fem.quadrature import Points, PointSet
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.online.program import run_many
from dolfinx_lotreg.online.state import Block, Layout
from dolfinx_lotreg.problems.problem import Problem

_CHUNK = 2048  # points whose geometry is worked out together
_BLOCK = 256  # points whose registers stay in the cache


@dataclass(frozen=True)
class Expansion:
    """The functions that a state vector holds the weights of, each in a column.

    Attributes:
        problem: The problem.
        mapped: Its pulled-back forms.
        layout: That of the state vectors.
        modes: The transport modes.
        functions: The lifts, then the basis.
    """

    problem: Problem
    mapped: MappedForm
    layout: Layout
    modes: Array
    functions: Array

    def table(self, points: Points, jet: Jet) -> Array:
        """An input's factor in front of each entry of its block, by point and entry."""
        if jet.quantity == "position":
            return points.positions[:, jet.component, None]
        if jet.quantity == "normal":
            return points.normals[:, jet.component, None]
        if jet.quantity.startswith("map"):
            return points.values(self.problem._maps.components[jet.component], self.modes, jet.axes)
        component = self.problem._space.components[jet.component]
        return points.values(component, self.functions, jet.axes)

    def positions(self, points: Points) -> Array:
        """By point and axis: the coordinate, and then that of each transport mode."""
        axes = range(points.positions.shape[1])
        modes = np.stack([self.table(points, Jet("map", axis)) for axis in axes], axis=1)
        return np.concatenate([points.positions[..., None], modes], axis=2)

    def moved(self, positions: Array, states: Array) -> Array:
        """Where the map of each state takes `positions`, by state, point and axis."""
        weights = np.column_stack([np.ones(len(states)), states[:, self.layout[Block.MAP]]])
        return np.tensordot(weights, positions, axes=(1, 2))


def chunks(whole: PointSet, indices: Array | None = None) -> Iterator[Points]:
    """Some or all points of a set, in as many parts on every rank, so they may communicate."""
    count = whole.size if indices is None else len(indices)
    for start in range(0, max(1, whole.mesh.comm.allreduce(count, op=MPI.MAX)), _CHUNK):
        part = np.arange(min(start, count), min(start + _CHUNK, count))
        yield Points(whole, part if indices is None else indices[part])


class Fields:
    """Some expressions of a mapped problem's graph, ready to be evaluated."""

    def __init__(self, expansion: Expansion, roots: Sequence[int]) -> None:
        self.expansion, self.roots = expansion, roots
        self.program, self.jets = compile_fields(expansion.mapped.graph, roots)
        self._code = self.program.link(expansion.layout)

    def evaluate(self, points: Points, states: Array) -> Array:
        """By state, field and point. Collective if the fields hold standing data."""
        expansion, program, size = self.expansion, self.program, len(points.indices)
        tables = np.hstack(
            [np.zeros((size, 0)), *(expansion.table(points, jet) for jet in self.jets)]
        )
        standing = np.zeros((len(states), size, 0))
        if program.reads_coefficients:
            moved = expansion.moved(expansion.positions(points), states)
            standing = expansion.mapped.coefficients.evaluate(moved)
        out = np.empty((len(states), len(self.roots), size))
        for start in range(0, size, _BLOCK):
            part = slice(start, start + _BLOCK)
            run_many(
                self._code,
                program.constants,
                program.fields,
                np.ascontiguousarray(tables[part].T),
                np.ascontiguousarray(standing[:, part].transpose(0, 2, 1)),
                states,
                np.empty((program.registers, len(tables[part]))),
                out,
                start,
            )
        return out
