"""What the pictures ask of a model, whether or not it has its problem."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dolfinx_lotreg._types import Array, Point
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.model import ReducedModel, internals
from dolfinx_lotreg.online.regression import Feature
from dolfinx_lotreg.online.solution import Solution, state_of
from dolfinx_lotreg.online.stepping import step_count
from dolfinx_lotreg.plot._output import world
from dolfinx_lotreg.plot._picture import Panel, Scale, shown
from dolfinx_lotreg.plot._sampling import Sampler
from dolfinx_lotreg.trained.core import Core

if TYPE_CHECKING:
    from dolfinx_lotreg.trained.tied import TiedCore

SEPARATOR = "  ·  "


class View:
    """A model, as one call of `plot` sees it. All that gives values on the mesh is collective.

    Attributes:
        tied: The inside of the model if it has its problem, so that the ranks share its mesh.
        comm: The ranks that make the call, or None in a program without MPI.
    """

    def __init__(self, model: ReducedModel[Any], call: str) -> None:
        if not isinstance(model, ReducedModel):
            raise LotregError(f"plot.{call} takes a ReducedModel, not a {type(model).__name__}.")
        self.model, self.core = model, internals(model)
        self.atlas, self.parameters = self.core.record.atlas, self.core.engine.parameters
        self.tied = None if type(self.core) is Core else cast("TiedCore", self.core)
        self.comm = self.tied.comm if self.tied else world()
        if self.comm:
            from dolfinx_lotreg._mpi import meet

            meet(self.comm, f"plot.{call}")

    @cached_property
    def sampler(self) -> Sampler:
        """The lattice of the mesh."""
        return Sampler(self.core.arrays, self.comm if self.tied else None)

    @property
    def has_equation(self) -> bool:
        """Whether full solves are possible."""
        return self.tied is not None and self.tied.full.form.residual is not None

    def agreed(self, parse: Callable[[], Array]) -> Array:
        """The result of parsing the user's points, which must be the same on all ranks."""
        if not self.tied:
            return parse()
        from dolfinx_lotreg._mpi import agreed

        return agreed(self.tied.comm, parse)

    def solved(self, point: Point, time: float | None) -> Solution:
        """The reduced solution at one time, by default the last of the training."""
        step_count(self.atlas.stepping, time, "time")
        return last(self.model.solve(self.agreed(lambda: self.parameters.row(point)), t_end=time))

    def moved(self, solution: Solution) -> Array | None:
        """How far the map and the shape of a solution move the lattice."""
        shifts = self.core.shifts(state_of(solution, self.core.engine))
        return None if shifts is None else self.sampler.vectors(shifts)

    def reduced(self, solution: Solution, *, grid: bool = True) -> list[Panel]:
        """The fields of a solution. The map moves the lattice, so it need not be inverted."""
        row, shift = self.core.expand(state_of(solution, self.core.engine))[0], self.moved(solution)
        grid &= self.model.transport_modes > 0
        fields = self.sampler.fields(row)
        return [Panel(name, values, shift=shift, grid=grid) for name, values in fields.items()]

    def compared(self, solution: Solution, full: Array) -> tuple[list[list[Panel]], str]:
        """The reduced and full solution and the error of each field, and the error in words."""
        core, sampler, shift = cast("TiedCore", self.tied), self.sampler, None
        reduced = core.physical(state_of(solution, core.engine))
        if core.full.form.shape is not None:
            row = self.parameters.row(solution.point)
            shift = sampler.displacement(core.full.displacement(row), shaped=True)
        ours, theirs, errors = map(sampler.fields, (reduced, full, reduced - full))
        rows = [
            [
                Panel(f"Reduced {name}", ours[name], shift=shift),
                Panel(f"Full {name}", theirs[name], shift=shift),
                Panel(f"Error of {name}", np.abs(shown(error))[:, None], Scale.ERROR, shift),
            ]
            for name, error in errors.items()
        ]
        pair = np.array([reduced - full, full - core.background])
        distance, size = core.full.discretisation.mass.norms(pair)
        relative = size > 1e-12 * np.abs(core.full.discretisation.mass.norms(full[None])[0])
        return rows, (
            f"relative L² error {distance / size:.1e}" if relative else f"L² error {distance:.1e}"
        )

    def place(self, point: Point, time: float | None) -> str:
        """A point in words, with the time if the problem has one."""
        rounded = [float(f"{value:.4g}") for value in self.parameters.row(point)]
        where = self.parameters.describe(np.array(rounded))
        if not self.atlas.stepping:
            return where
        return f"{where}, t={self.times[-1] if time is None else time:.4g}"

    def of_chart(self, chart: int) -> str:
        """The words that name a chart, if there are several."""
        return f", chart {chart}" if self.model.charts > 1 else ""

    def caption(self, solution: Solution) -> str:
        """Where a solution is, and the sizes of its chart."""
        chart = self.atlas.charts[solution.chart]
        sizes = f"n = {chart.system.basis_size}, m = {chart.modes}{self.of_chart(solution.chart)}"
        return self.place(solution.point, solution.time) + SEPARATOR + sizes

    @cached_property
    def times(self) -> Array:
        """Those of the training."""
        stepping = self.atlas.stepping
        return stepping.times(stepping.steps) if stepping else np.zeros(1)

    def axes(self) -> tuple[list[str], Array, list[int]]:
        """The name of each input, rows of their lower and upper ends, and those that vary."""
        ends = self.atlas.bounds.copy()
        ends[:, -1] = self.times[[0, -1]]
        # A periodic parameter whose training went all the way round has no bounds.
        regressions = [each.registration.regression for each in self.atlas.charts]
        regressions += [each.guess_locator for each in self.atlas.charts]
        features = np.vstack([self.atlas.partition.features, *(r.features for r in regressions)])
        for index in np.flatnonzero(np.isinf(ends[1])):
            factors = features[(features[:, 0] == index) & (features[:, 1] == Feature.COS), 2]
            period = 2 * np.pi / (factors[0] if len(factors) else 1.0)
            ends[:, index] = 0.0, self.tied.full.form.periods[index] if self.tied else period
        varying = np.flatnonzero(ends[1] - ends[0] > 1e-9 * np.abs(ends[1])).tolist()
        return [*self.parameters.all_labels, "time"], ends, varying


def last(answer: Solution | list[Solution]) -> Solution:
    """The end of a trajectory, or the one answer of a steady problem."""
    return answer[-1] if isinstance(answer, list) else answer
