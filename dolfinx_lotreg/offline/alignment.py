"""Step 7: pull the snapshots back through their maps, and judge whether that was worth it."""

from dataclasses import dataclass

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import warn
from dolfinx_lotreg.offline.held_out import Approximability, hold_out, unseen
from dolfinx_lotreg.offline.training import Training
from dolfinx_lotreg.reduction.pod import truncation
from dolfinx_lotreg.registration.maps import Map
from dolfinx_lotreg.registration.sentinels import is_sound

# The least factors by which a map should lower the error: at the model's size, and at some size.
# One map for two sources that move independently gains 3 to 4; for one source, 10 and far more.
_WORTHWHILE, _ALIGNED = 2.0, 6.0
_HARMFUL = 1.5  # a map that raises it by this factor is dropped
_COPIES = 16  # pulling a snapshot back takes about so many times its memory


@dataclass(frozen=True)
class Alignment:
    """The snapshots in the reference domain.

    Attributes:
        map: What took them there.
        values: A row each. The caller may overwrite them.
        judged: How well their POD approximates them.
        held_out_errors: For the summary.
        spectra: For the summary.
    """

    map: Map
    values: Array
    judged: Approximability
    held_out_errors: dict[str, float]
    spectra: dict[str, Array]


def align(training: Training, found: Map) -> Alignment:
    """Align the snapshots, or leave them if plain POD is better and the user did not fix m."""
    problem, settings, values = training.problem, training.settings, training.values
    held = hold_out(training.trajectories)
    with training.stage("alignment"):
        plain = Approximability.of(problem, values, training.trajectories, held, values[held])
        aligned, judged = _pull_back(training, found, held) if len(found.modes) else (None, plain)

    size = settings.basis_size or truncation(judged.spectrum, settings.tau)
    spectra = {"snapshots": plain.spectrum}
    if aligned is None:
        errors = {"plain": plain.error(size)} if plain.tested else {}
        if settings.transport_modes != 0:
            figure = f", with a held-out error of {plain.error(size):.1e}" if plain.tested else ""
            warn(
                f"Nothing moves, so there is nothing to align. The model is plain POD{figure}.",
                training.comm,
            )
        return Alignment(found, values.copy(), plain, errors, spectra)

    spectra |= {"aligned snapshots": judged.spectrum, "maps": found.spectrum / found.spectrum.sum()}
    keep, errors = _verdict(training, plain, judged, size) if plain.tested else (True, {})
    if keep:
        return Alignment(found, aligned, judged, errors, spectra)
    aligned[:] = values
    identity = Map.identity(problem._maps, "dropped, as plain POD is more accurate")
    return Alignment(identity, aligned, plain, errors, spectra)


def _verdict(
    training: Training, plain: Approximability, judged: Approximability, size: int
) -> tuple[bool, dict[str, float]]:
    """Whether to keep the map, and both held-out errors at the size that the model then has."""
    settings = training.settings
    size = min(size, len(judged.spectrum) * training.problem._space.fields)
    good = _is_aligned(plain, judged, size)
    drop = settings.transport_modes is None and _HARMFUL * plain.error(size) < judged.error(size)
    if drop and not settings.basis_size:
        size = truncation(plain.spectrum, settings.tau)
    errors = {"plain": plain.error(size), "registered": judged.error(size)}
    if not good:
        warn(
            f"One map does not align these snapshots well: with {size} basis functions the "
            f"held-out error is {errors['registered']:.1e}, and that of plain POD "
            f"{errors['plain']:.1e}. {'The model is plain POD. ' if drop else ''}Pass a density "
            "that is large on the moving feature alone, such as the source term or "
            "inner(grad(u), grad(u)). If nothing moves, if features move independently, or if one "
            "crosses a border between tags, no density helps: pass transport_modes=0.",
            training.comm,
        )
    return not drop, errors


def _is_aligned(plain: Approximability, judged: Approximability, size: int) -> bool:
    sizes = range(1, min(len(plain.errors), 100) + 1)
    best = max(plain.error(each) / judged.error(each) for each in sizes)
    return plain.error(size) > _WORTHWHILE * judged.error(size) and best > _ALIGNED


def _pull_back(training: Training, found: Map, held: Array) -> tuple[Array, Approximability]:
    problem, values, inputs = training.problem, training.values, training.inputs
    resampler, mass = problem._resampler, problem._mass
    batch = 1 if training.comm.size == 1 else min(16, 1 + len(values) // _COPIES)

    def pulled(rows: Array, weights: Array) -> Array:
        result = np.empty_like(rows)
        for start in training.track(range(0, len(rows), batch)):
            part = slice(start, start + batch)
            result[part] = resampler.pull_back(rows[part], weights[part] @ found.modes)
        return result

    weights = found.regression(inputs)
    aligned = pulled(values, weights)

    # The held-out snapshots go through maps that were regressed without them.
    blind = found.without(training.indices[unseen(training.trajectories, held)])(inputs[held])
    for k, i in enumerate(held):
        if not is_sound(found.registration, blind[k], problem._space.mesh.geometry.dim):
            blind[k] = weights[i]
    tests = pulled(values[held], blind)
    judged = Approximability.of(problem, aligned, training.trajectories, held, tests)

    # Resampling there and back costs accuracy too, which plain POD does not lose.
    some = held[::4]
    back = [resampler.push_forward(aligned[i], weights[i] @ found.modes) - values[i] for i in some]
    lost = mass.norms(np.array(back)).sum() / (mass.norms(values[some]).sum() or 1.0)
    return aligned, judged.with_floor(float(lost))
