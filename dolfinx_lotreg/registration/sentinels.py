"""The few cell corners at which a query can tell, without the mesh, whether its map folds."""

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.query import FOLD_MARGIN
from dolfinx_lotreg.online.records import Registration
from dolfinx_lotreg.online.regression import Regression
from dolfinx_lotreg.reduction.ranges import TrainingRange, spread_out
from dolfinx_lotreg.registration.jacobians import Corners, combined

_NEAR = 32  # corners that are watched inside the training range
_SCOUTS, _SUSPECTS = 48, 2048  # so many far-flung maps pick the corners that all are tried at


def least_determinants(corners: Corners, modes: Array, weights: Array) -> tuple[Array, Array]:
    """For each row of weights, the least determinant and the key of its corner. Collective."""
    suspects = corners.suspects(modes, weights[spread_out(weights, _SCOUTS)], _SUSPECTS)
    return corners.lowest(modes, weights, suspects)


def watch(
    corners: Corners, modes: Array, regression: Regression, extent: TrainingRange, checked: Array
) -> Registration:
    """Choose the corners whose determinant is the least at some input."""

    def table(keys: Array, count: int | None = None) -> Array:
        return corners.table(modes, np.array(list(dict.fromkeys(keys))[:count]))

    # What counts is the corner that folds first, so the inputs just beyond the range matter most.
    inside, rim = np.vstack([extent.box(256), checked]), extent.box(512, stretch=1.12, horizon=1.12)
    least, keys = least_determinants(corners, modes, regression(np.vstack([inside, rim])))
    near, all_safe = (
        keys[np.argsort(least[: len(inside)])],
        least[: len(inside)].min() > 2 * FOLD_MARGIN,
    )
    beyond = np.vstack([extent.box(128, stretch=each, horizon=each) for each in (1.4, 2.0, 4.0)])
    wide = table(np.append(keys, least_determinants(corners, modes, regression(beyond))[1]))
    return Registration(regression, table(near, _NEAR) if all_safe else wide, wide)


def is_sound(registration: Registration, weights: Array, dimension: int) -> bool:
    """Whether the map of these weights keeps clear of folding at all sentinels."""
    if not len(weights):
        return True
    table = registration.far_sentinels.reshape(len(weights), dimension**2, -1)
    return bool((combined(weights[None], table)[1] > 2 * FOLD_MARGIN).all())
