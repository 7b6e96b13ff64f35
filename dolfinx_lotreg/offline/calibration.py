"""The part of the error that a model shares with its companion, so that comparing them misses it.

It comes from resampling on the moved mesh and, in time, from stepping in the moving frame. It is
measured as the companion's true error at a few training points.
"""

from dataclasses import replace

import numpy as np

from dolfinx_lotreg.errors import warn
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.offline.alignment import Alignment
from dolfinx_lotreg.offline.training import Training
from dolfinx_lotreg.online.kernels.packing import layout_of
from dolfinx_lotreg.online.kernels.query import Status
from dolfinx_lotreg.online.state import blank_states

_RECONSTRUCTIONS = 15
_TIMES = 5
_LARGEST_FACTOR = 2.2


def calibrated(model: ReducedModel, training: Training, alignment: Alignment) -> ReducedModel:
    """The model with its error floor and factor."""
    snapshots, problem, data = training.snapshots, training.problem, model._data
    layout, times = layout_of(data, data.companion), len(snapshots._times)
    steps = np.unique(np.linspace(0, times - 1, _TIMES).astype(int))
    points = np.unique(
        np.linspace(0, len(snapshots) - 1, _RECONSTRUCTIONS // len(steps)).astype(int)
    )

    with training.stage("error estimate"):
        rows = snapshots._rows[points]
        if (model._solver.many(blank_states(model._layout, rows, times)) > Status.OUTSIDE).any():
            warn(
                "The reduced solve fails at some of the training points. The equation amplifies "
                "the errors of the basis; try another basis_size, or a shorter t_end.",
                training.comm,
            )
        states = blank_states(layout, rows, times)
        solved = model._companion.many(states) <= Status.OUTSIDE
        errors = np.ones((len(points), len(steps)))
        for i in np.flatnonzero(solved):
            exact = snapshots._values[points[i], steps]
            found = [model._physical(state, layout) for state in states[i, steps]]
            norms = problem._mass.norms(exact)
            errors[i] = problem._mass.norms(exact - found) / np.where(norms > 0, norms, np.inf)

    floor = np.interp(np.arange(times), steps, np.median(errors, axis=0))
    own, larger = (
        alignment.judged.error(each.basis_size, typical=True)
        for each in (data.system, data.companion)
    )
    if data.companion.basis_size < data.system.basis_size + 3:  # too few snapshots to tell more
        floor = np.maximum(floor, larger)
    # The less the larger basis gains, the less of the error its distance shows.
    factor = min(1 / max(1 - larger / (own or 1.0), 1e-9), _LARGEST_FACTOR)
    record = replace(model._record, data=replace(data, error_floor=floor, error_factor=factor))
    return ReducedModel(record, model._functions, model._modes, problem)
