"""Steps 7 and 8 for one chart: its functions, and its reduced equations at each size."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import warn
from dolfinx_lotreg.fem.arrays import mesh_arrays
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.hyperreduction.fields import Expansion, Fields, View
from dolfinx_lotreg.hyperreduction.nodal import (
    NodalModes,
    boundary_modes,
    initial_terms,
    nodal_modes,
)
from dolfinx_lotreg.hyperreduction.pointwise import extreme_term, point_outputs
from dolfinx_lotreg.hyperreduction.terms import Reduced, describe, hyper_reduce, uniform_samples
from dolfinx_lotreg.hyperreduction.transfers import Carrier
from dolfinx_lotreg.offline.alignment import Aligner, Alignment
from dolfinx_lotreg.offline.chart_basis import ChartBasis, chart_basis, with_states
from dolfinx_lotreg.offline.partners import Partners
from dolfinx_lotreg.offline.regressed import regressed_systems
from dolfinx_lotreg.offline.states import solutions_near, state_vectors
from dolfinx_lotreg.offline.training import Training
from dolfinx_lotreg.online.records import Chart, Patch, Registration, Role, System, Term
from dolfinx_lotreg.online.regression import Regression, feature_values
from dolfinx_lotreg.online.state import Block, Layout
from dolfinx_lotreg.options import HyperReductionOptions
from dolfinx_lotreg.reduction.ranges import spread_out
from dolfinx_lotreg.registration.jacobians import Corners
from dolfinx_lotreg.registration.sentinels import is_sound, least_determinants
from dolfinx_lotreg.trained.core import Frame

_MOST_GUESSES = 200
_SAFETY = 0.1  # the error of a field over that of the basis


@dataclass(frozen=True)
class Built:
    """A chart, and what the rest of the training needs of it.

    Attributes:
        chart: Its record.
        frame: Its functions on the mesh.
        blind: The chart as if the held-out points were unknown; its functions are `turn` times those.
        turn: An orthogonal matrix.
        carrier: For moving states.
        pieces: What was hyper-reduced.
    """

    chart: Chart
    frame: Frame
    blind: Chart
    turn: Array
    carrier: Carrier
    pieces: list[Reduced]

    def is_sound(self, weights: Array) -> Array:
        """For each row of weights, whether its map keeps clear of folding."""
        return _are_sound(
            self.chart.registration, weights, self.carrier.expansion.discretisation.dimension
        )


class ChartBuilder:
    """Builds the charts of one training. All calls are collective."""

    def __init__(self, training: Training, aligner: Aligner, partners: Partners) -> None:
        self._training, self._aligner, self._partners = training, aligner, partners
        self._form, self._parts = training.form, training.discretisation
        self._options = training.settings.option(HyperReductionOptions)
        self.arrays = mesh_arrays(self._parts, self._form.unknown.name)
        self.mapped = cache(self._mapped)

    def _mapped(self, moving: bool) -> MappedForm:
        levels = self._training.background.levels
        return MappedForm(self._parts, self._form, moving=moving, numbers=True, levels=levels)

    def build(self, index: int, alignment: Alignment, inputs: Array, starts: Array) -> Built:
        """The chart of an alignment.

        Args:
            index: Its number.
            alignment: Its snapshots and map.
            inputs: Further inputs that it serves, spread so that any first part does.
            starts: Such inputs at t = 0; none if no trajectory starts in it.
        """
        training, form, fitted = self._training, self._form, alignment.map
        known = training.inputs[alignment.part.rows]
        inputs = np.vstack([inputs, known]) if self._options.method != "eim" else known
        registration, horizon = Registration.empty(), np.inf
        with training.stage("basis"):
            if alignment.density:
                checked = self._aligner.checked(alignment.part)
                registration = self._aligner.registrar.watch(fitted, known, checked)
                inputs, horizon = self._sound(registration, inputs, known)
            expansion, shape = self._geometry(alignment, inputs, horizon)

            def vectors(inputs: Array) -> Array:
                weights = fitted.regression(
                    np.column_stack([inputs[:, :-1], np.minimum(inputs[:, -1], horizon)])
                )
                states = state_vectors(expansion.layout, inputs, weights, None)
                return state_vectors(
                    expansion.layout, inputs, weights, shape and shape.weights(states)
                )

            states, fine = vectors(inputs), max(1e-2 * self._tolerance(alignment), 4e-14)
            walls = boundary_modes(
                expansion, form.dirichlet, training.background.levels[0], states, fine
            )
            basis = chart_basis(
                training,
                self._aligner,
                self._partners,
                alignment,
                walls,
                _centre(expansion, states),
            )
            expansion = _with_functions(expansion, basis, len(form.step.states))
            rows, weights = with_states(training, self._aligner, alignment, basis)

        with training.stage("hyper-reduction"):
            states = vectors(inputs)
            places = feature_values(training.extent.features, inputs)
            made_up = solutions_near(
                places, training.places[rows], weights, self._options.method != "eim"
            )
            states[:, expansion.layout.starts[Block.SOLUTION] :] = made_up.reshape(len(states), -1)
            pieces = (
                [shape.reduced(Role.SHAPE, np.eye(len(shape.rows)), Block.SHAPE)] if shape else []
            )
            pieces += _lift_terms(walls, basis)
            if form.step.states:
                pieces += self._initial(
                    expansion, basis, walls, vectors(starts) if len(starts) else None, fine
                )
            probes = []
            if training.settings.hyper_reduction and form.residual is not None:
                pieces += self._equations(alignment, expansion, basis, states)
                probes = (
                    point_outputs(expansion, self.arrays, states) if expansion.mapped.probes else []
                )
            if form.step.states:
                updates = uniform_samples(Fields(expansion, expansion.mapped.updates))
                pieces.append(Reduced("", lambda view: [updates.term(view, Role.UPDATE, None)]))

            guessed = (
                0 if form.linear or form.step.stepping or form.residual is None else _MOST_GUESSES
            )
            guesses = spread_out(training.places[alignment.part.rows], guessed)
            system, companion, blind = self._systems(
                alignment, expansion.layout, basis, pieces, guesses
            )
            given = training.background.given
            stack = np.vstack([basis.functions, 0 * basis.functions[0] if given is None else given])
            nodes = np.ascontiguousarray(training.places[alignment.part.rows[guesses]].T)
            chart = Chart(
                *(registration, horizon, basis.lifts, expansion.layout.shapes, system, companion),
                gram=self._parts.mass(stack, stack),
                error_floor=np.zeros(1),
                error_factor=1.0,
                largest_norm=float(
                    np.linalg.norm(weights[:, 0], axis=1).max() + np.max(1 / training.scales)
                ),
                guess_locator=Regression(training.extent.features, nodes, np.zeros((0, 0))),
                patch=_patch(expansion, states, system.terms + companion.terms),
                probes=tuple(probes),
                shape_sentinels=self._shape_sentinels(expansion, states),
            )
        squares = np.abs(np.array([gram.diagonal() for gram in training.grams(basis.functions)]))
        units = np.median(1 / training.scales[:, rows], axis=1)[np.argmax(squares, axis=0)]
        sizes = np.sqrt(
            np.mean(weights[:, 1 + form.step.current if form.step.states else 0] ** 2, axis=0)
        )
        carrier = Carrier(
            index, expansion, bool(basis.level), np.maximum(sizes, 1e-3 * units), units
        )
        frame = Frame(basis.functions, fitted.modes, expansion.shapes.T)
        return Built(
            chart, frame, replace(chart, system=blind, probes=()), basis.turn, carrier, pieces
        )

    def _sound(
        self, registration: Registration, inputs: Array, known: Array
    ) -> tuple[Array, float]:
        """The inputs at which the map does not fold, and the time from which on it stands still."""
        dimension, times = self._parts.dimension, inputs[:, -1]
        sound = _are_sound(registration, registration.regression(inputs), dimension)
        folding = times[~sound & (times > known[:, -1].max())].min(initial=np.inf)
        horizon = max(times[times < folding].max(initial=0.0), known[:, -1].max())
        return inputs[sound | (times > horizon)], float(horizon)

    def _geometry(
        self, alignment: Alignment, inputs: Array, horizon: float
    ) -> tuple[Expansion, NodalModes | None]:
        """The expansion of the map and the shape, and the modes of that."""
        fitted, parts, form = alignment.map, self._parts, self._form
        layout = Layout(form.parameters.size, len(form.outputs), len(fitted.modes))
        columns = (
            fitted.modes.T.copy(),
            np.zeros((parts.shapes.size, 0)),
            np.zeros((parts.space.size, 0)),
        )
        expansion = Expansion(parts, self.mapped(bool(alignment.density)), layout, *columns)
        if form.shape is None:
            return expansion, None
        weights = fitted.regression(
            np.column_stack([inputs[:, :-1], np.minimum(inputs[:, -1], horizon)])
        )
        states, tolerance = (
            state_vectors(layout, inputs, weights, None),
            max(1e-4 * self._tolerance(alignment), 4e-14),
        )
        first = parts.shapes.component_of == 0
        shape = nodal_modes(
            "shape", expansion, parts.shapes, expansion.mapped.shape, first, states, tolerance
        )
        if shape is None:
            return expansion, None
        return replace(
            expansion, layout=replace(layout, shapes=len(shape.rows)), shapes=shape.rows.T.copy()
        ), shape

    def _tolerance(self, alignment: Alignment, size: int | None = None) -> float:
        """The share of a field's energy whose loss does not show beside the error of the basis."""
        settings, size = self._training.settings, size or alignment.size
        if self._options.tolerance:
            return self._options.tolerance
        if self._options.method == "eim" and not settings.basis_size:
            return settings.tau / 10
        # Held-out errors are too high where the basis uses up the snapshots, and the spectrum too low.
        expected = min(alignment.error(size, typical=True), 4 * alignment.judged.unexplained(size))
        expected = max(expected, 0.1 * alignment.error(size, typical=True))
        return float(np.clip(_SAFETY * expected, 2e-7, 3e-3)) ** 2

    def _initial(
        self,
        expansion: Expansion,
        basis: ChartBasis,
        walls: list[NodalModes],
        starts: Array | None,
        tolerance: float,
    ) -> list[Reduced]:
        training, step = self._training, self._form.step
        levels, count = training.background.levels[1:], len(step.states)
        if starts is None:  # so that a query which starts here after all fails loudly
            return [
                Reduced(
                    "",
                    lambda _: [Term.constant(Role.INITIAL, [np.nan], Block.STATES + step.current)],
                )
            ]
        free = [
            ~(self._form.dirichlet.fixed & (step.imposed and s == step.current))
            for s in range(count)
        ]
        pieces = initial_terms(
            expansion, levels, free, lambda rows: basis.project(training, rows), starts, tolerance
        )
        for each in walls if step.imposed else ():
            images = basis.project(training, each.rows)
            pieces.append(
                replace(each.reduced(Role.INITIAL, images, Block.STATES + step.current), name="")
            )
        risen = [
            Term.constant(Role.INITIAL, [basis.level], Block.STATES + s)
            for s in range(count)
            if levels[s].any()
        ]
        return [*pieces, Reduced("", lambda _: risen)]

    def _equations(
        self, alignment: Alignment, expansion: Expansion, basis: ChartBasis, states: Array
    ) -> list[Reduced]:
        own, options, names = self._tolerance(alignment), self._options, list(self._form.outputs)
        tolerances = own, max(min(self._tolerance(alignment, basis.sizes[1]), own / 4), 1e-14)
        pieces = []
        for integrand in expansion.mapped.integrands:
            name = describe(integrand, names)
            pieces.append(
                result := hyper_reduce(name, integrand, expansion, states, tolerances, options)
            )
            if result.size == options.max_terms and result.error > max(
                alignment.error(), 10 * own**0.5
            ):
                warn(
                    f"With max_terms = {result.size}, the interpolation of '{name}' still has an "
                    "error that may limit the model. Raise that option.",
                    self._training.comm,
                )
        for index, greatest, root in expansion.mapped.extremes:
            pieces.append(
                extreme_term(f"{names[index]}: nodes", expansion, index, greatest, root, states)
            )
        return pieces

    def _systems(
        self,
        alignment: Alignment,
        whole: Layout,
        basis: ChartBasis,
        pieces: list[Reduced],
        guesses: Array,
    ) -> list[System]:
        """The model, its companion, and the model without the held-out points."""
        same, systems = np.eye(len(basis.turn)), []
        for size, turn, larger in zip(
            (*basis.sizes, basis.blind_size),
            (same, same, basis.turn),
            (False, True, False),
            strict=True,
        ):
            layout = replace(
                whole, basis=size, width=whole.width if whole.states else whole.lifts + size
            )
            terms = tuple(
                term for each in pieces for term in each.terms(View(layout, turn, larger))
            )
            systems.append(
                System(size, terms, basis.solutions[guesses] @ turn[: layout.functions].T)
            )
        if self._form.residual is None:
            return regressed_systems(self._training, alignment.part.rows, basis, systems)
        return systems

    def _shape_sentinels(self, expansion: Expansion, states: Array) -> Array:
        """As for a map: at the corners that fold first in the range, and beyond it."""
        if not expansion.layout.shapes:
            return np.zeros((0, 0))
        modes = np.zeros((expansion.layout.shapes, self._parts.maps.size))
        modes[:, self.arrays.corners] = expansion.shapes.T[
            :, self.arrays.geometry[..., : self.arrays.corners.shape[2]]
        ]
        modes = np.array([self._parts.maps.share(row) for row in modes])
        weights = states[:256, expansion.layout[Block.SHAPE]]
        weights = np.vstack(
            [weights.mean(0) + far * (weights - weights.mean(0)) for far in (1, 2, 4, 8)]
        )
        least, keys = least_determinants(corners := Corners(self._parts.maps), modes, weights)
        return corners.table(
            modes, np.array(list(dict.fromkeys(keys[np.argsort(np.abs(least))]))[:64])
        )


def _are_sound(registration: Registration, weights: Array, dimension: int) -> Array:
    return np.array([is_sound(registration, each, dimension) for each in weights], dtype=bool)


def _centre(expansion: Expansion, states: Array) -> dict[str, Array]:
    layout = expansion.layout
    motions = states[:, layout.starts[Block.MAP] :]
    state = states[np.argmin(np.sum((motions - motions.mean(axis=0)) ** 2, axis=1))]
    return {
        "inputs": state[layout[Block.INPUTS]],
        "map": expansion.modes @ state[layout[Block.MAP]],
        "shape": expansion.shapes @ state[layout[Block.SHAPE]],
    }


def _with_functions(expansion: Expansion, basis: ChartBasis, states: int) -> Expansion:
    columns = basis.functions.T.copy()
    columns[:, : bool(basis.level)] = 0.0
    sizes = {"lifts": basis.lifts, "basis": basis.sizes[1], "width": len(basis.functions)}
    return replace(
        expansion, layout=replace(expansion.layout, states=states, **sizes), functions=columns
    )


def _lift_terms(walls: list[NodalModes], basis: ChartBasis) -> list[Reduced]:
    level = [Term.constant(Role.BOUNDARY, [basis.level], Block.SOLUTION)] if basis.level else []
    pieces, start = [Reduced("", lambda _: level)], 0
    for each in walls:
        norms = np.diag(basis.lift_norms[start : start + len(each.rows)])
        pieces.append(each.reduced(Role.BOUNDARY, norms, Block.SOLUTION, len(level) + start))
        start += len(each.rows)
    return pieces


def _patch(expansion: Expansion, states: Array, terms: tuple[Term, ...]) -> Patch | None:
    """The coefficients wherever a sample point can get to, in the training range and beyond."""
    tables = [term.positions for term in terms if len(term.positions)]
    if not tables:
        return None
    weights = states[:512, expansion.layout[Block.MAP]]
    weights = np.vstack([weights, 1.6 * weights - 0.6 * weights.mean(axis=0)])
    positions = np.hstack(tables).reshape(
        -1, 1 + weights.shape[1], sum(each.shape[1] for each in tables)
    )
    moved = np.column_stack([np.ones(len(weights)), weights]) @ positions
    lower, upper = moved.min(axis=1).T, moved.max(axis=1).T
    margin = 0.1 * (upper - lower).max(axis=1, keepdims=True)
    return expansion.mapped.coefficients.patch(np.stack([lower - margin, upper + margin], axis=1))
