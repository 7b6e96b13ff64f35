"""The modes nearest to given displacements whose maps keep the walls and do not fold.

With t a mode of the transport displacements and ρ̄ the reference scaled to a maximum of one, the
mode ξ minimises

    ∫ ρ̄² |ξ − t|² + α r² (s |∇ξ|² + β r² |∇∇ξ|²) dy,

where r is the size of the feature. The stiffness s falls off as the inverse square of the distance
from the feature. Without that, the strain would gather round a small feature and fold the map
there; with it, the far field takes the strain, as in solvers that move meshes (Stein, Tezduyar and
Benney, 2003). This is one linear system for all modes. Only if some of their maps come near a fold,
a barrier on the determinant is added, and the modes are moved together.
"""

import numpy as np
from scipy import linalg, sparse, spatial
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.reduction.ranges import spread_out
from dolfinx_lotreg.registration.embedding import Embedding
from dolfinx_lotreg.registration.lattice import Lattice

_BENDING = 0.03  # β
_ONSET = 0.1  # the determinant below which the barrier pushes back
_CLEAR = 0.04  # it is made stronger until no determinant is below this
_ROUNDS, _STEPS, _MEMORY = 8, 25, 8  # of strengthening; of L-BFGS in each; of its moves
_MAPS = 12  # so many of the worst maps join the barrier in each round
_PENALTY, _MARGIN = 1e5, 1.15
_POWER, _DECAY, _REACH, _STRENGTH = 2, 2.0, 0.5, 1.0


class BarrierFit:
    """Fits modes on a lattice to an embedding.

    Args:
        lattice: The lattice.
        embedding: Gives the reference.
        stiffness: α.
    """

    def __init__(self, lattice: Lattice, embedding: Embedding, stiffness: float) -> None:
        self._lattice, self._dim = lattice, len(lattice.axes)
        dim, gradients = self._dim, lattice.gradients
        masses = embedding.heights**_POWER * embedding.volume / lattice.size**dim
        values, feature = lattice.values(embedding.points), masses.sum() ** (1 / dim)
        core = spatial.KDTree(embedding.points[embedding.heights > 0.5] / lattice.size)
        distances = core.query(lattice.nodes / lattice.size)[0][lattice.corners]
        alpha = stiffness * feature**2
        self._volumes = alpha * lattice.volumes / (1 + distances / (_REACH * feature)) ** _DECAY

        self._loading = values.T @ sparse.diags_array(masses)
        scalar = self._loading @ values + alpha * _BENDING * feature**2 * lattice.bending
        scalar += gradients.T @ sparse.diags_array(np.tile(self._volumes, dim)) @ gradients
        whole = sparse.kron(scalar, sparse.eye_array(dim), format="csr")
        matrix = (whole + _PENALTY * alpha * lattice.leaks).tocsr()
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        self._free = sparse.eye_array(len(order), format="csr")[:, order]
        self._matrix = matrix[order][:, order]
        lower = sparse.tril(self._matrix)
        band = np.zeros((1 + (lower.row - lower.col).max(), len(order)), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        self._factor = linalg.cholesky_banded(band, lower=True, overwrite_ab=True), True
        parts = [gradients @ self._free[i::dim] for i in range(dim)]
        self._gradients = sparse.vstack(parts, format="csr")

    def fit(self, targets: Array, weights: Array, known: int) -> tuple[Array, Array]:
        """The modes, by node and component.

        Args:
            targets: Their displacements at the embedding's points, by mode, point and component.
            weights: A row for each map that must not fold. The columns should be of like size.
        """
        count, size = len(targets), self._lattice.size
        load = self._loading @ targets.transpose(1, 2, 0).reshape(-1, self._dim * count) / size
        x = nearest = self._solve(self._free.T @ load.reshape(-1, count))
        floor = min(self._least(x, weights[:known]).min(), _CLEAR)
        near = self._least(x, weights / _MARGIN) >= floor
        near[:known] = True
        weights = weights[near]
        guarded, strength = weights[:0], _STRENGTH
        for _ in range(_ROUNDS):
            least = self._least(x, weights)
            if least.min() > _CLEAR:
                break
            worst = np.argsort(least)[: np.count_nonzero(least < _ONSET)]
            worst = np.append(worst[spread_out(weights[worst], _MAPS)], worst[0])
            guarded = np.unique(np.vstack([guarded, weights[worst]]), axis=0)
            x, strength = self._minimise(x, nearest, guarded, strength), 4 * strength
        return size * (self._free @ x).T.reshape(count, -1, self._dim), near

    def _solve(self, load: Array) -> Array:
        return linalg.cho_solve_banded(self._factor, load, check_finite=False)

    def _least(self, x: Array, weights: Array) -> Array:
        table = np.ascontiguousarray((self._gradients @ x).T, dtype=np.float32)
        parts = np.array_split(weights.astype(np.float32), 1 + len(weights) // 16)
        return np.concatenate([self._push(each @ table)[1] for each in parts])

    def _push(self, gradients: Array) -> tuple[float, Array]:
        """The barrier of some maps and their least determinants. Its slopes replace `gradients`."""
        dets = np.empty((len(gradients), len(self._volumes)), dtype=np.float32)
        by_entry = gradients.reshape(len(gradients), self._dim**2, -1)
        value = _barrier(by_entry, self._volumes.astype(np.float32), np.float32(_ONSET), dets)
        return value, dets.min(axis=1)

    def _minimise(self, x: Array, nearest: Array, weights: Array, strength: float) -> Array:
        """By L-BFGS, with the matrix of the linear fit as the preconditioner."""
        single, strength = weights.astype(np.float32), strength / len(weights)

        def energy(x: Array) -> tuple[float, Array]:
            slopes = single @ (self._gradients @ x).T.astype(np.float32)
            barrier, pull = self._push(slopes)[0], self._matrix @ (x - nearest)
            push = self._gradients.T @ (slopes.T @ single)
            return 0.5 * np.vdot(x - nearest, pull) + strength * barrier, pull + strength * push

        (value, slope), moves, scale = energy(x), [], 1.0
        for _ in range(_STEPS):
            step, shares = -slope, []
            for move, change in reversed(moves):
                shares.append(np.vdot(move, step) / np.vdot(move, change))
                step = step - shares[-1] * change
            step = scale * self._solve(step)
            for (move, change), share in zip(moves, reversed(shares), strict=True):
                step += (share - np.vdot(change, step) / np.vdot(move, change)) * move
            if -np.vdot(slope, step) < 1e-3 * value:
                break
            for length in 0.25 ** np.arange(12):
                new, after = energy(x + length * step)
                if new < value:
                    break
            move, change = length * step, after - slope
            if np.vdot(move, change) > 0:
                moves = [*moves[1 - _MEMORY :], (move, change)]
                scale = np.vdot(move, change) / np.vdot(change, self._solve(change))
            x, value, slope = x + move, new, after
        return x


@leaf
def _barrier(gradients: Array, volumes: Array, onset: float, dets: Array) -> float:
    """Σ volume (1 − det F / onset)² where that is positive, with its slopes in place of ∇d."""
    total, one = 0.0, np.float32(1.0)
    for s in range(len(gradients)):
        g, out, part = gradients[s], dets[s], one - one
        if len(g) == 1:
            for p in range(len(volumes)):
                det = one + g[0, p]
                short = max(one - det / onset, one - one)
                out[p], part = det, part + volumes[p] * short * short
                g[0, p] = -(short + short) * volumes[p] / onset
        elif len(g) == 4:
            for p in range(len(volumes)):
                a, b, c, d = one + g[0, p], g[1, p], g[2, p], one + g[3, p]
                det = a * d - b * c
                short = max(one - det / onset, one - one)
                out[p], part = det, part + volumes[p] * short * short
                k = -(short + short) * volumes[p] / onset
                g[0, p], g[1, p], g[2, p], g[3, p] = k * d, -k * c, -k * b, k * a
        else:
            for p in range(len(volumes)):
                a, b, c = one + g[0, p], g[1, p], g[2, p]
                d, e, f = g[3, p], one + g[4, p], g[5, p]
                h, i, j = g[6, p], g[7, p], one + g[8, p]
                x, y, z = e * j - f * i, f * h - d * j, d * i - e * h
                det = a * x + b * y + c * z
                short = max(one - det / onset, one - one)
                out[p], part = det, part + volumes[p] * short * short
                k = -(short + short) * volumes[p] / onset
                g[0, p], g[1, p], g[2, p] = k * x, k * y, k * z
                g[3, p], g[4, p], g[5, p] = (
                    k * (c * i - b * j),
                    k * (a * j - c * h),
                    k * (b * h - a * i),
                )
                g[6, p], g[7, p], g[8, p] = (
                    k * (b * f - c * e),
                    k * (c * d - a * f),
                    k * (a * e - b * d),
                )
        total += part
    return total
