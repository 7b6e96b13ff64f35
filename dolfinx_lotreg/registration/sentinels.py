"""The few cell corners at which a query can tell, without the mesh, whether its map folds."""

import numpy as np

from dolfinx_lotreg._mpi import Comm, gathered
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.query import FOLD_MARGIN, determinants
from dolfinx_lotreg.online.records import Registration
from dolfinx_lotreg.online.regression import Regression
from dolfinx_lotreg.reduction.ranges import TrainingRange
from dolfinx_lotreg.registration.jacobians import Corners

_NEAR, _FAR = 32, 2048  # how many corners are watched inside and outside the training range


def watch(
    comm: Comm, corners: Corners, modes: Array, regression: Regression, inputs: TrainingRange
) -> Registration:
    """Choose the corners whose determinant is the least at some input."""
    gradients = corners.gradients(modes)

    def lowest(weights: Array) -> tuple[Array, Array]:
        """Each row's least determinant on the whole mesh, and the key of its corner."""
        least, where = corners.lowest(gradients, weights)
        keys = np.append(corners.keys, -1)[where]
        least, keys = np.array(comm.allgather(least)), np.array(comm.allgather(keys))
        return least.min(axis=0), keys[least.argmin(axis=0), np.arange(len(weights))]

    def table(keys: Array, count: int) -> Array:
        wanted = np.isin(corners.keys, list(dict.fromkeys(keys))[:count])
        rows = gathered(comm, gradients[:, :, wanted].transpose(2, 0, 1))
        return np.ascontiguousarray(rows.transpose(1, 2, 0)).reshape(len(modes), -1)

    least, keys = lowest(regression(inputs.box(512)))
    near, all_safe = keys[np.argsort(least)], least.min() > 2 * FOLD_MARGIN
    if comm.allreduce(len(corners.keys)) <= _FAR:
        far = gathered(comm, corners.keys)
    else:
        # What counts is the corner that folds first, so the maps nearest to folding come first.
        beyond = [inputs.box(512, stretch=each, horizon=each) for each in (1.15, 1.4, 2.0, 4.0)]
        least, keys = lowest(regression(np.vstack(beyond)))
        far = np.concatenate([near, keys[np.argsort(np.abs(least))]])
    wide = table(far, _FAR)
    return Registration(regression, table(near, _NEAR) if all_safe else wide, wide)


def is_sound(registration: Registration, weights: Array, dimension: int) -> bool:
    """Whether the map of these weights keeps clear of folding at all sentinels."""
    work = np.empty(registration.far_sentinels.shape[1])
    count = determinants(registration.far_sentinels, dimension, weights, work)
    return bool((work[:count] > 2 * FOLD_MARGIN).all())
