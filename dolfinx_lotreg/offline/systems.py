"""Steps 7 and 8: the basis, and the reduced equations for it and for its larger companion."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import warn
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.hyperreduction.fields import Expansion
from dolfinx_lotreg.hyperreduction.lifts import Lifts, lift_boundary_data
from dolfinx_lotreg.hyperreduction.terms import Reduced, describe, hyper_reduce
from dolfinx_lotreg.offline.alignment import Alignment
from dolfinx_lotreg.offline.basis import Basis, build_basis
from dolfinx_lotreg.offline.states import TrainingStates
from dolfinx_lotreg.offline.training import Training
from dolfinx_lotreg.online.records import ModelData, Patch, Role, System, Term
from dolfinx_lotreg.online.regression import Regression, feature_values
from dolfinx_lotreg.online.state import Layout
from dolfinx_lotreg.options import HyperReductionOptions
from dolfinx_lotreg.reduction.pod import truncation
from dolfinx_lotreg.reduction.ranges import spread_out

_EXTRA_STATES = 2048
_MOST_GUESSES = 200
_SAFETY = 0.1  # the error of a field over that of the basis
_NOISE = 0.02  # relative, on the solutions that nonlinear terms are trained on


@dataclass(frozen=True)
class Equations:
    """The mesh-free model, the lifts and basis, and figures for the summary."""

    data: ModelData
    functions: Array
    term_sizes: dict[str, int]
    spectra: dict[str, Array]


def reduce_equations(training: Training, alignment: Alignment) -> Equations:
    """Lift the Dirichlet data, take the POD of the rest, and hyper-reduce the mapped forms."""
    problem, settings, found = training.problem, training.settings, alignment.map
    options, space = settings.option(HyperReductionOptions), problem._space
    dimension, extra = space.mesh.geometry.dim, _EXTRA_STATES * (options.method != "eim")
    states = TrainingStates(
        training.inputs, training.extent, found.registration, problem._stepping, dimension, extra
    )

    with training.stage("basis"):
        mapped = MappedForm(problem, moving=len(found.modes) > 0, numbers=True)
        layout = Layout(problem._parameters.size, len(found.modes), outputs=len(problem._outputs))
        modes = np.ascontiguousarray(found.modes.T)
        expansion = Expansion(problem, mapped, layout, modes, np.zeros((space.size, 0)))
        lifts, basis, solutions = _lifts_and_basis(training, alignment, expansion, states)
        functions = np.vstack([lifts.functions, basis.functions])
        layout = replace(layout, lifts=len(lifts.functions), basis=len(basis.functions))
        expansion = replace(expansion, layout=layout, functions=np.ascontiguousarray(functions.T))

    reduced = list(lifts.pieces)
    if settings.hyper_reduction:
        with training.stage("hyper-reduction"):
            reduced += _hyper_reduce(training, alignment, expansion, states, basis.size, solutions)

    places = feature_values(training.extent.features, training.inputs)
    guesses = spread_out(places, 0 if problem._linear or problem._stepping else _MOST_GUESSES)
    system, companion = (
        System(
            size,
            tuple(each.terms[which] for each in reduced if each.terms),
            solutions[guesses, : layout.lifts + size],
        )
        for which, size in enumerate((basis.size, layout.basis))
    )
    data = ModelData(
        parameter_names=tuple(problem._parameters.shapes),
        parameter_shapes=tuple(problem._parameters.shapes.values()),
        output_names=tuple(problem._outputs),
        dimension=dimension,
        lifts=layout.lifts,
        bounds=training.extent.bounds,
        registration=found.registration,
        stepping=problem._stepping,
        system=system,
        companion=companion,
        gram=problem._mass(functions, functions),
        error_floor=np.zeros(1),
        error_factor=1.0,
        largest_norm=float(np.linalg.norm(solutions, axis=1).max()),
        guess_locator=Regression(training.extent.features, places[guesses].T, np.zeros((0, 0))),
        patch=_patch(training, expansion, found.regression, system.terms + companion.terms),
        hyper_reduced=bool(settings.hyper_reduction),
        moving_jumps=mapped.has_moving_jumps,
    )
    named: dict[str, Reduced] = {}
    for index, each in enumerate(reduced):
        twins = sum(other.name == each.name for other in reduced[:index])
        named[f"{each.name}, part {twins + 1}" if twins else each.name] = each
    sizes = {name: each.size for name, each in named.items()}
    return Equations(data, functions, sizes, {name: each.spectrum for name, each in named.items()})


def _tolerance(training: Training, alignment: Alignment, size: int) -> float:
    """The share of a field's energy whose loss does not show beside the error of the basis."""
    settings, options = training.settings, training.settings.option(HyperReductionOptions)
    if options.tolerance:
        return options.tolerance
    if options.method == "eim" and not settings.basis_size:
        return settings.tau / 10
    # Held-out errors are too high where the basis uses up the snapshots, and the spectrum too low.
    judged = alignment.judged
    unexplained = max(np.sqrt(judged.spectrum[size:].sum()), judged.floor)
    expected = min(judged.error(size, typical=True), 4 * unexplained)
    return float(np.clip(_SAFETY * expected, 2e-7, 3e-3)) ** 2


def _lifts_and_basis(
    training: Training, alignment: Alignment, expansion: Expansion, states: TrainingStates
) -> tuple[Lifts, Basis, Array]:
    """Also the weights of both in each snapshot."""
    problem, settings, values = training.problem, training.settings, alignment.values
    size = settings.basis_size or truncation(alignment.judged.spectrum, settings.tau)
    tolerance = max(1e-2 * _tolerance(training, alignment, size), 4e-14)
    lifts = lift_boundary_data(expansion, states.many(expansion.layout), tolerance)
    weights = lifts.weights(problem, values)
    for row, own in zip(values, weights, strict=True):
        row -= own @ lifts.functions
    values[:, problem._dirichlet.fixed] = 0.0
    norms, trajectories = alignment.judged.norms, training.trajectories
    basis = build_basis(problem, values, norms, trajectories, settings.basis_size, settings.tau)
    return lifts, basis, np.hstack([weights, problem._mass(values, basis.functions)])


def _hyper_reduce(
    training: Training,
    alignment: Alignment,
    expansion: Expansion,
    states: TrainingStates,
    size: int,
    solutions: Array,
) -> list[Reduced]:
    layout, options = expansion.layout, training.settings.option(HyperReductionOptions)
    own = _tolerance(training, alignment, size)
    tolerances = own, max(min(_tolerance(training, alignment, layout.basis), own / 4), 1e-14)
    rates = np.zeros_like(solutions)
    if training.problem._stepping:
        times = np.unique(training.inputs[:, -1])
        by_time = solutions.reshape(-1, len(times), layout.functions)
        rates = np.reshape(np.gradient(by_time, times, axis=1), solutions.shape)
    usual = states.with_solutions(layout, solutions, rates, _NOISE)

    reduced = []
    for integrand in training.track(expansion.mapped.integrands):
        name = describe(integrand, list(training.problem._outputs))
        chosen = states.many(layout, initial=True) if integrand.role == Role.INITIAL else usual
        smaller = replace(layout, basis=size)
        result = hyper_reduce(
            name, integrand, expansion, smaller, chosen, solutions, tolerances, options
        )
        harmless = max(alignment.judged.error(size), 10 * own**0.5)
        if result.size == options.max_terms and result.error > harmless:
            warn(
                f"With max_terms = {result.size}, the interpolation of '{name}' still has an error "
                f"of {result.error:.1e}, which may limit the model. Raise that option.",
                training.comm,
            )
        reduced.append(result)
    return reduced


def _patch(
    training: Training, expansion: Expansion, regression: Regression, terms: tuple[Term, ...]
) -> Patch | None:
    """The standing data wherever a sample point can get to, in the training range and beyond."""
    tables = [term.positions for term in terms if len(term.positions)]
    if not tables:
        return None
    inputs = np.vstack(
        [training.extent.box(256, stretch=each, horizon=each) for each in (1.0, 1.5)]
    )
    weights = np.column_stack([np.ones(len(inputs)), regression(inputs)])
    positions = np.hstack(tables)
    moved = weights @ positions.reshape(-1, weights.shape[1], positions.shape[1])
    lower, upper = moved.min(axis=1).T, moved.max(axis=1).T
    margin = 0.1 * (upper - lower).max(axis=1, keepdims=True)
    return expansion.mapped.coefficients.patch(np.stack([lower - margin, upper + margin], axis=1))
