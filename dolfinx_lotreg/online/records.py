"""What a mesh-free model consists of. These records are also what a model file holds."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.program import Program
from dolfinx_lotreg.online.regression import Regression


class Role(IntEnum):
    """What a term contributes to."""

    BOUNDARY = 0  # the weights of the lifts, from `index` on
    RESIDUAL = 1
    INITIAL = 2  # the projection of the initial value
    OUTPUT = 3  # output number `index`


class Shape(IntEnum):
    """What a term's numbers are, for N functions in a solution."""

    VALUES = 0  # an output's value, or the weights of lifts
    VECTOR = 1  # N entries
    MATRIX = 2  # N by N, row after row
    SYMMETRIC = 3  # the lower triangle of such a matrix, row after row

    def length(self, functions: int) -> int:
        """How many numbers that is."""
        return (1, functions, functions**2, functions * (functions + 1) // 2)[self]


@dataclass(frozen=True)
class Term:
    """One hyper-reduced integral: ``samples @ first @ second``.

    The samples are the program's fields at the sample points, one field after the other.

    Attributes:
        role: A `Role`.
        index: The output or first lift that it belongs to.
        shape: A `Shape`.
        on_rate: Whether its matrix multiplies the solution's rate and not the solution.
        program: Computes the fields. If it has slopes, the term is nonlinear in the solution.
        tables: The stacked tables of the program, with a column for each sample point.
        positions: For each axis, the sample points' coordinate and then that of each transport
            mode. It has no rows unless the program reads standing coefficients.
        first: Takes samples to the weights of the interpolation modes.
        second: Takes those to the result. It has no rows where `first` holds the whole product.
    """

    role: int
    index: int
    shape: int
    on_rate: bool
    program: Program
    tables: Array
    positions: Array
    first: Array
    second: Array


@dataclass(frozen=True)
class Patch:
    """The standing coefficients, on the cells that sample points can reach. See `cells`."""

    simplex: bool
    geometry: Array
    geometry_powers: Array
    boxes: Array
    values: Array
    value_powers: Array


@dataclass(frozen=True)
class System:
    """The reduced equations at one basis size.

    Attributes:
        basis_size: n.
        terms: All integrals.
        guesses: For a nonlinear steady problem, the training solutions, where Newton starts.
    """

    basis_size: int
    terms: tuple[Term, ...]
    guesses: Array


@dataclass(frozen=True)
class Stepping:
    """The times of a problem, with its default number of steps.

    Attributes:
        dt: The length of a step.
        theta: That of the θ-method, which tells its schemes apart; zero for any other step.
        steps: How many lead from the first time to the last.
        listed: The times, if they are not the multiples of `dt`. Only data has such times.
    """

    dt: float
    theta: float
    steps: int
    listed: tuple[float, ...] = ()

    def times(self, steps: int) -> Array:
        """The first time, and those of so many steps."""
        return np.array(self.listed[: steps + 1]) if self.listed else np.arange(steps + 1) * self.dt


@dataclass(frozen=True)
class Registration:
    """The map, as far as a query needs it.

    Attributes:
        regression: From parameters and time to mode weights.
        sentinels: The Jacobians of the modes at the cell corners where a fold shows first: a row
            for each mode, and in it each matrix entry at all these corners.
        far_sentinels: The same, for queries outside the training range.
    """

    regression: Regression
    sentinels: Array
    far_sentinels: Array

    @classmethod
    def empty(cls) -> "Registration":
        """That of plain POD."""
        return cls(Regression.empty(), np.zeros((0, 0)), np.zeros((0, 0)))


@dataclass(frozen=True)
class ModelData:
    """Everything that a query needs.

    Attributes:
        parameter_names: In declaration order.
        parameter_shapes: Their shapes.
        output_names: In declaration order.
        dimension: That of the domain.
        lifts: How many functions carry the Dirichlet data.
        bounds: Rows of lower and upper ends of the training range, for parameters and time.
        registration: The map.
        stepping: None for a steady problem.
        system: The model itself.
        companion: A somewhat larger model, for the error estimate.
        gram: The L² products of the functions of the companion.
        error_floor: For each time step, the error that both models share.
        error_factor: The rest of the error over the distance between the models.
        largest_norm: The greatest L² norm among the training solutions.
        guess_locator: Features, with nodes, that find the training solution nearest to a query.
        patch: None if no coefficient stands still in physical space.
        hyper_reduced: If false, the systems have no terms and a solve needs the mesh.
        moving_jumps: Whether the parameters may move a jump in the forms, which gradients miss.
    """

    parameter_names: tuple[str, ...]
    parameter_shapes: tuple[tuple[int, ...], ...]
    output_names: tuple[str, ...]
    dimension: int
    lifts: int
    bounds: Array
    registration: Registration
    stepping: Stepping | None
    system: System
    companion: System
    gram: Array
    error_floor: Array
    error_factor: float
    largest_norm: float
    guess_locator: Regression
    patch: Patch | None
    hyper_reduced: bool
    moving_jumps: bool


@dataclass(frozen=True)
class SpaceRecord:
    """What identifies the space that a model or snapshot belongs to.

    Attributes:
        cell: The name of the cell type.
        cells: The number of cells.
        element: A description of the element.
        digests: Rows of a value and its scale that depend on the nodes and their order.
    """

    cell: str
    cells: int
    element: str
    digests: Array


@dataclass(frozen=True)
class FormsRecord:
    """What identifies the equation, with its initial and boundary data.

    Attributes:
        probe: The parameters and time at which they were evaluated.
        digests: Rows of a value and its scale.
    """

    probe: Array
    digests: Array


@dataclass(frozen=True)
class Summary:
    """What the training did.

    Attributes:
        snapshots: How many there were, counting each time.
        unknowns: Those of the full problem.
        epsilon: ε; zero without a map, and for the exact transport in one dimension.
        least_determinant: Of the map's Jacobian, over all cells and the training range.
        map_steps: How the map was made, with each attempt that folded.
        held_out_errors: The mean relative L² error of projecting held-out snapshots on a basis of
            this size, for ``"plain"`` POD and ``"registered"``. Empty with too few snapshots.
        term_sizes: The number of modes, Q, of each hyper-reduced integral.
        spectra: The eigenvalues of each correlation matrix, over their sum.
        stage_seconds: The time of each stage.
    """

    snapshots: int
    unknowns: int
    epsilon: float
    least_determinant: float
    map_steps: tuple[str, ...]
    held_out_errors: dict[str, float]
    term_sizes: dict[str, int]
    spectra: dict[str, Array]
    stage_seconds: dict[str, float]


@dataclass(frozen=True)
class Model:
    """The record of a model file. The basis and the transport modes follow it."""

    data: ModelData
    summary: Summary
    space: SpaceRecord
    forms: FormsRecord
