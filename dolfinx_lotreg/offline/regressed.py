"""Without an equation, Gaussian processes take the inputs to the weights of the basis."""

from dataclasses import replace

import numpy as np

from dolfinx_lotreg._mpi import on_rank
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.offline.chart_basis import ChartBasis
from dolfinx_lotreg.offline.training import Training
from dolfinx_lotreg.online.records import System
from dolfinx_lotreg.reduction.gaussian_process import Hyperparameters
from dolfinx_lotreg.reduction.ranges import TrainingRange


def regressed_systems(
    training: Training, rows: Array, basis: ChartBasis, systems: list[System]
) -> list[System]:
    """The model, its companion and the blind model, each with its regression. Collective.

    The model takes the kernel that predicts left-out snapshots better, and the companion the
    other, so that their distance shows the error of the regression too.
    """
    inputs, targets = training.inputs[rows], basis.solutions[:, basis.lifts :]
    features = TrainingRange(inputs, training.form.periods).features
    seen = (training.folds[rows] > 0) | (training.folds[rows] == 0).all()

    def fit() -> list[System]:
        def misfit(process: Hyperparameters) -> float:
            return float(np.linalg.norm(process.left_out(inputs, targets) - targets, axis=1).mean())

        def posterior(system: System, process: Hyperparameters, used: Array, turn: Array) -> System:
            regression = process.posterior(inputs[used], targets[used])
            weights = (
                regression.coefficients @ turn[basis.lifts :, basis.lifts :][: system.basis_size].T
            )
            return replace(system, regression=replace(regression, coefficients=weights))

        processes = (Hyperparameters.of(features, inputs, targets, kernel=kind) for kind in (1, 0))
        better, other = sorted(processes, key=misfit)
        every, same = np.ones(len(rows), dtype=bool), np.eye(len(basis.turn))
        choices = (better, every, same), (other, every, same), (better, seen, basis.turn)
        return [posterior(system, *each) for system, each in zip(systems, choices, strict=True)]

    return on_rank(training.comm, fit)
