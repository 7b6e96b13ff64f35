"""Equal masses for separate features.

Transport conserves mass. If one of two features grows, it would take mass from the other, across
the gap between them, and the map would tear there.
"""

import numpy as np
from scipy import ndimage

from dolfinx_lotreg._types import Array

_LEVELS = (0.2, 0.04, 0.008)  # shares of the peak, at which features may be apart
_PROMINENCE = 4.0  # a feature rises this many times above the level that parts it from others
_MAJORITY = 0.8  # the share of the densities that must have the same number of features
_PROBES = 6  # densities that show whether there is more than one


def balanced(densities: Array) -> tuple[Array, Array]:
    """The indices of the densities with the usual number of features, and these, balanced.

    If there is no usual number above one, all densities are returned as they are.
    """
    unchanged = np.arange(len(densities)), densities
    if (
        np.median([_features(each).max() for each in densities[:: 1 + len(densities) // _PROBES]])
        < 2
    ):
        return unchanged
    labels = [_features(each) for each in densities]
    counts = np.array([each.max() for each in labels])
    kept = np.flatnonzero(counts == np.bincount(counts).argmax())
    if len(kept) < _MAJORITY * len(densities):
        return unchanged
    return kept, np.array([_equalised(densities[i], labels[i]) for i in kept])


def _features(masses: Array) -> Array:
    """Labels from one on for the features' nodes, at the level that shows the most."""
    best, touching = np.zeros(masses.shape, dtype=int), np.ones((3,) * masses.ndim)
    for level in masses.max() * np.array(_LEVELS):
        labels, count = ndimage.label(masses > level, touching)
        prominent = np.bincount(labels[masses > _PROMINENCE * level], minlength=count + 1) > 0
        if prominent.sum() > best.max():
            best = (np.cumsum(prominent) * prominent)[labels]
    return best


def _equalised(masses: Array, labels: Array) -> Array:
    nearest = ndimage.distance_transform_edt(
        labels == 0, return_distances=False, return_indices=True
    )
    owners = labels[tuple(nearest)] - 1
    totals = np.bincount(owners.ravel(), masses.ravel())
    return masses / (len(totals) * totals[owners])
