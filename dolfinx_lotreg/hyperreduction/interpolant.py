"""The empirical interpolation of some coefficient fields on a distributed set of points.

Modes and sample points are found on a few thousand candidate points, drawn where the fields
matter. Only the modes' skeleton is evaluated on the whole mesh, so neither the time nor the memory
of this stage grows with the product of mesh size and training parameters.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dolfinx_lotreg._mpi import gathered, on_rank, scramble, shared_out, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.fem.quadrature import Points, PointSet
from dolfinx_lotreg.hyperreduction.fields import Fields, Samples, chunks
from dolfinx_lotreg.reduction.interpolation import Skeleton, greedy_points, oversampled_points
from dolfinx_lotreg.reduction.pod import unit_scales

_CANDIDATES = 4096
_PILOT_POINTS, _PILOT_STATES = 40_000, 24  # they show where the fields are large
_FIRST_STATES = 256
_STATES_PER_MODE = 4
_OVERSAMPLING = 1.5


class Interpolant:
    """The modes of some fields, and for two sizes the samples that determine their weights.

    Args:
        name: What the fields belong to, for messages.
        fields: The fields.
        whole: The points on which they live.
        states: The training states; as many of them are used as the modes need.
        emphasis: How much an error at each of some points matters.
        tolerances: The shares of energy to leave out, in the model and in its companion.
        most: A limit on the number of modes.
        greedy: Whether to interpolate as the paper does, and not by least squares.

    Attributes:
        sizes: The number of modes in the model and in its companion.
        samples: Those of both; none if the fields vanish.
    """

    def __init__(
        self,
        name: str,
        fields: Fields,
        whole: PointSet,
        states: Array,
        emphasis: Callable[[Points], Array],
        tolerances: tuple[float, float],
        most: int,
        greedy: bool,
    ) -> None:
        self._name, self._fields, self._whole, self._comm = name, fields, whole, whole.mesh.comm
        self._states = states if fields.varies else states[:1]
        self._candidates, roots = self._draw(emphasis)
        values, scales, self.skeleton = self._decompose(roots, tolerances[1], most, greedy)
        self.sizes = [min(self.skeleton.size(each), most) for each in tolerances]
        self._members = self.skeleton.members
        self._combinations = self.skeleton.combinations[: self.sizes[1]] * scales[self._members]

        # In the order of their keys, so that the choice is the same on any number of ranks.
        keys = gathered(self._comm, whole.keys(self._candidates))
        self._keys, order = np.sort(keys), np.argsort(keys)
        modes = np.tensordot(values[self._members], self._combinations, axes=(0, 1))
        modes = gathered(self._comm, modes.transpose(1, 2, 0))[order].transpose(1, 2, 0)
        select = partial(
            _select, np.ascontiguousarray(modes), gathered(self._comm, roots)[order], greedy
        )
        distinct = sorted(set(self.sizes) - {0})
        chosen = shared_out(self._comm, [partial(select, size) for size in distinct])
        own = whole.keys(self._candidates)
        by_size = {
            size: Samples(fields, whole, self._candidates[np.isin(own, self._keys[points])], fit)
            for size, (points, fit) in zip(distinct, chosen, strict=True)
        }
        self.samples = [by_size[size] for size in self.sizes if size]

    def modes(self, points: Points) -> Array:
        """By mode, field and point. Collective."""
        values = self._evaluate(points, self._states[self._members])
        return np.tensordot(self._combinations, values, axes=1)

    def _evaluate(self, points: Points, states: Array) -> Array:
        values = self._fields.evaluate(points, states)
        if not np.isfinite(values.sum()):
            values[~np.isfinite(values)] = np.nan
        return values

    def _draw(self, emphasis: Callable[[Points], Array]) -> tuple[Array, Array]:
        """Candidate points by importance sampling, and the roots of their weights."""
        comm, whole = self._comm, self._whole
        count, pilot = comm.allreduce(whole.size), whole.thinned(_PILOT_POINTS)
        weights, sizes = [], []
        for points in chunks(whole, pilot):
            weights.append(points.weights * emphasis(points))
            values = np.nan_to_num(self._evaluate(points, self._states[:_PILOT_STATES]))
            sizes.append(np.abs(values).sum(axis=1))
        weight, size = np.concatenate(weights), np.concatenate(sizes, axis=1)
        magnitude = weight * (unit_scales(total(comm, size @ weight), 1e-6) @ size)
        importance = sum(
            share * part / (total(comm, part.sum()) or 1.0)
            for share, part in ((0.5, magnitude), (0.3, weight), (0.2, np.ones(len(pilot))))
        )
        chance = np.minimum(1.0, _CANDIDATES * importance + (count <= _CANDIDATES))
        for _ in range(4):  # makes up for what the limit of one cuts off
            chance = np.minimum(1.0, chance * _CANDIDATES / (total(comm, chance.sum()) or 1.0))
        drawn = scramble(whole.keys(pilot)) < chance
        return pilot[drawn], np.sqrt(weight[drawn] / chance[drawn])

    def _decompose(
        self, roots: Array, tolerance: float, most: int, all_states: bool
    ) -> tuple[Array, Array, Skeleton]:
        """The weighted fields at the candidates, their scales, and their skeleton."""
        parts = list(chunks(self._whole, self._candidates))
        values = np.zeros((0, len(self._fields.roots), len(roots)))
        gram, wanted = np.zeros((0, 0)), len(self._states) if all_states else _FIRST_STATES
        while True:
            states = self._states[len(values) : wanted]
            new = np.concatenate([self._evaluate(part, states) for part in parts], axis=2) * roots
            # A made-up state may leave the domain of a root or logarithm; it is left out.
            spoilt = total(self._comm, np.isnan(new).sum(axis=(1, 2))) > 0
            if spoilt.mean() > 0.5:
                check_finite(self._name, np.array(np.nan))
            new[spoilt] = 0.0
            new[np.abs(new) < 1e-130] = 0.0  # their squares would underflow
            values = np.concatenate([values, new])
            old, flat = len(gram), values.reshape(len(values), values[0].size)
            gram = np.pad(gram, (0, len(new)))
            gram[old:, :old] = total(self._comm, flat[old:] @ flat[:old].T)
            gram[old:, old:] = total(self._comm, flat[old:] @ flat[old:].T)
            gram[:old, old:] = gram[old:, :old].T
            # Each field counts alike, but for a slight slope that decides ties between pivots.
            scales = unit_scales(np.sqrt(gram.diagonal()), 1e-4) * np.linspace(1, 0.99, len(gram))
            skeleton = on_rank(
                self._comm, partial(Skeleton.of, gram * np.outer(scales, scales), tolerance)
            )
            wanted = _STATES_PER_MODE * min(skeleton.size(tolerance), most)
            if wanted <= len(values) or len(values) == len(self._states):
                return values, scales, skeleton
            wanted = int(1.25 * wanted)


def check_finite(name: str, *results: Array) -> None:
    """Refuse results that some value of the fields has spoilt."""
    if not all(np.isfinite(each).all() for each in results):
        raise LotregError(
            f"The expression in '{name}' is not finite for some parameters in the training "
            "range, or near the snapshots. Guard its roots, logarithms and quotients. "
            "A reduced solution may dip below zero, so write sqrt(max_value(u, 0)), not sqrt(u)."
        )


def _select(modes: Array, roots: Array, greedy: bool, size: int) -> tuple[Array, Array]:
    """Sample points, and the matrix from the unweighted fields there to the modes' weights."""
    if greedy:
        return greedy_points(modes[:size] / roots)
    points, fit = oversampled_points(modes[:size], _OVERSAMPLING)
    return points, fit * np.tile(roots[points], modes.shape[1])[:, None]
