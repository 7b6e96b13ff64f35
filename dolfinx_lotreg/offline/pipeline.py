"""The offline pipeline, in the paper's order."""

from typing import Any

from dolfinx_lotreg._threads import limited_threads
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.offline.alignment import align
from dolfinx_lotreg.offline.calibration import calibrated
from dolfinx_lotreg.offline.register import register
from dolfinx_lotreg.offline.systems import reduce_equations
from dolfinx_lotreg.offline.training import Settings, Training
from dolfinx_lotreg.online.records import Model, Summary
from dolfinx_lotreg.problems.fingerprint import forms_record, space_record
from dolfinx_lotreg.problems.snapshots import Snapshots


def reduce(
    snapshots: Snapshots,
    *,
    density: Any = None,
    epsilon: float | None = None,
    tolerance: float | None = None,
    basis_size: int | None = None,
    transport_modes: int | None = None,
    hyper_reduction: bool = True,
    options: Any = None,
    progress: bool = True,
) -> ReducedModel:
    """Train a reduced model. Collective.

    Args:
        snapshots: The training solutions.
        density: A non-negative UFL expression that is large on the moving feature; |u|² by default.
        epsilon: The entropic regularisation ε, a squared length. By default 0.01 L², for a
            domain of area L² or volume L³, and in one dimension none at all.
        tolerance: τ, the share of energy that the basis and the transport modes may leave out;
            1e-6 unless `basis_size` is given.
        basis_size: n. Given alone, the other sizes are chosen so as not to limit its accuracy.
        transport_modes: m. Zero gives plain POD.
        hyper_reduction: If false, each query assembles the mapped forms in DOLFINx.
        options: `TransportOptions`, `MapOptions` or `HyperReductionOptions`, or a list of them.
        progress: Whether to show progress bars.
    """
    settings = Settings(
        density, epsilon, tolerance, basis_size, transport_modes, hyper_reduction, options, progress
    )
    with limited_threads():
        training = Training(snapshots, settings)
        alignment = align(training, register(training))
        equations = reduce_equations(training, alignment)
        found, problem = alignment.map, training.problem
        summary = Summary(
            snapshots=len(snapshots._flat),
            unknowns=problem._space.global_size,
            epsilon=found.epsilon,
            least_determinant=found.least_determinant,
            map_steps=found.notes,
            held_out_errors=alignment.held_out_errors,
            term_sizes=equations.term_sizes,
            spectra=alignment.spectra | equations.spectra,
            stage_seconds=training.seconds,
        )
        forms = forms_record(problem, snapshots._rows[0])
        record = Model(equations.data, summary, space_record(problem._space), forms)
        model = ReducedModel(record, equations.functions, found.modes, problem)
        return calibrated(model, training, alignment)
