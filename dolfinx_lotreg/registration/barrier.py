"""The modes nearest to given displacements whose maps keep the walls and do not fold.

With t a mode of the transport displacements and ρ̄ the reference scaled to a maximum of one, the
mode ξ minimises

    ∫ ρ̄^1.5 |ξ − t|² + α r² s |∇ξ|² + β r⁴ |∇∇ξ|² dy,

where r is the size of the feature. The stiffness s falls off as the inverse square of the distance
from the feature. Without that, the strain would gather round a small feature and fold the map
there; with it, the far field takes the strain, as in solvers that move meshes (Stein, Tezduyar and
Benney, 2003). This is one linear system for all modes. Only if some of their maps come near a fold,
a barrier on the determinant is added, and the modes are moved together.
"""

import numpy as np
from scipy import linalg, sparse, spatial

from dolfinx_lotreg._jit import leaf
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.reduction.ranges import spread_out
from dolfinx_lotreg.registration.embedding import Embedding
from dolfinx_lotreg.registration.jacobians import combined
from dolfinx_lotreg.registration.lattice import Lattice

_STIFF, _SOFT = np.array([0.1, 2e-3]), np.array([1e-3, 3e-4])  # α and β
_CLOSE = 0.03  # the soft fit is taken if the stiff one misses more than this share of the motion
_SHALLOW = -0.3  # and if it does not fold deeper than this
_NEIGHBOURS, _SLACK = 3, 0.1  # snapshots that a map is compared with; in its least determinant
_PENALTY = 1e4  # on motion through a wall, in the units of α
_CLEAR, _ONSET = 0.01, 0.03  # the least determinant to aim for; that where the barrier sets in
_STRENGTHS = 4.0 ** np.arange(8)  # of the barrier, round by round
_HOPELESS = 0.03  # the share by which it has changed the modes, times the depth of the folds left
_STEPS, _MEMORY, _GAIN = 25, 8, 3e-3  # of L-BFGS: most steps, moves kept, least relative gain
_MAPS, _SCOUTS = 12, 64  # the worst maps that join it in each round; far-flung ones to watch


class BarrierFit:
    """Fits modes on a lattice to an embedding.

    Args:
        lattice: The lattice.
        embedding: Gives the reference.
        targets: The modes' displacements at its points, by mode, point and component.
        known: The snapshots' weights, a row each. The columns should be of like size.
        stiffening: A factor on α and β.
    """

    def __init__(
        self,
        lattice: Lattice,
        embedding: Embedding,
        targets: Array,
        known: Array,
        stiffening: float,
    ) -> None:
        self._size, self._dim, self._gradients = lattice.size, len(lattice.axes), lattice.gradients
        dim, size, self._known = self._dim, lattice.size, known
        masses = embedding.heights**1.5 * embedding.volume / size**dim
        felt, feature = masses > 1e-9 * masses.max(), masses.sum() ** (1 / dim)
        masses, values = masses[felt], lattice.values(embedding.points[felt])
        wanted = targets[:, felt].transpose(1, 2, 0).reshape(len(masses), -1) / size
        loading = values.T @ sparse.diags_array(masses)

        core = spatial.KDTree(embedding.points[embedding.heights > 0.5] / size)
        distances = core.query(lattice.nodes / size)[0][lattice.corners]
        volumes = feature**2 * lattice.volumes / (1 + 2 * distances / feature) ** 2
        strain = lattice.gradients.T @ sparse.diags_array(volumes.repeat(dim)) @ lattice.gradients

        def linear(alpha: float, beta: float) -> tuple[sparse.csr_array, Array, Array, Array]:
            scalar = loading @ values + alpha * strain + beta * feature**4 * lattice.bending
            matrix = sparse.kron(scalar, sparse.eye_array(dim), format="csr")
            matrix += _PENALTY * feature**2 * lattice.leaks
            factor, load = _cholesky(matrix), (loading @ wanted).reshape(-1, len(targets))
            return matrix, factor, linalg.cho_solve_banded((factor, True), load), alpha * volumes

        self._matrix, self._factor, self._nearest, self._volumes = linear(*stiffening * _STIFF)
        misfits = values @ self._nearest.reshape(values.shape[1], -1) - wanted
        if (masses @ misfits**2).sum() > _CLOSE**2 * (masses @ wanted**2).sum():
            soft = linear(*stiffening * _SOFT)
            if self._least(soft[2], known[spread_out(known, _SCOUTS)]).min() > _SHALLOW:
                self._matrix, self._factor, self._nearest, self._volumes = soft

    def within(self, weights: Array) -> Array:
        """Which maps of the linear fit fold hardly more than those of the nearest snapshots."""
        count = min(_NEIGHBOURS, len(self._known))
        neighbours = spatial.KDTree(self._known).query(weights, k=range(1, count + 1))[1]
        floors = self._least(self._nearest, self._known)[neighbours].min(axis=1, initial=0.0)
        return self._least(self._nearest, weights) >= floors - _SLACK

    def guard(self, gradients: sparse.csr_array) -> None:
        """Watch more corners than the lattice's own, given in the layout of its gradients."""
        self._gradients = sparse.vstack([self._gradients, gradients], format="csr")
        further = np.full(gradients.shape[0] // self._dim, np.median(self._volumes))
        self._volumes = np.append(self._volumes, further)

    def fit(self, weights: Array) -> tuple[Array, bool, float]:
        """Keep the maps of these weights from folding.

        Returns:
            The modes by node and component; whether that has succeeded; and the share by which the
            barrier has changed them.
        """
        x, guarded, change = self._nearest, weights[:0], 0.0
        least, whole = self._least(x, weights), self._work(x)
        suspects = np.union1d(np.argsort(least)[: 3 * _SCOUTS], spread_out(weights, _SCOUTS))
        weights, least = weights[suspects], least[suspects]
        for strength in _STRENGTHS:
            if least.min() > _CLEAR or -least.min() * change > _HOPELESS:
                break
            worst = np.argsort(least)[: np.count_nonzero(least < _ONSET)]
            worst = np.append(worst[spread_out(weights[worst], _MAPS)], worst[0])
            guarded = np.unique(np.vstack([guarded, weights[worst]]), axis=0)
            x = self._minimise(x, guarded, strength / len(guarded))
            least, change = self._least(x, weights), (self._work(x - self._nearest) / whole) ** 0.5
        return self._size * x.T.reshape(x.shape[1], -1, self._dim), bool(least.min() > 0), change

    def _work(self, x: Array) -> float:
        return float(np.vdot(x, self._matrix @ x))

    def _solve(self, load: Array) -> Array:
        return linalg.cho_solve_banded((self._factor, True), load, check_finite=False)

    def _table(self, x: Array) -> Array:
        """The gradients of the modes, by mode, matrix entry and corner."""
        slopes = self._gradients @ x.reshape(-1, self._dim * x.shape[1])
        by_mode = slopes.reshape(-1, self._dim, self._dim, x.shape[1]).T
        return np.ascontiguousarray(by_mode, dtype=np.float32).reshape(x.shape[1], self._dim**2, -1)

    def _least(self, x: Array, weights: Array) -> Array:
        """The least determinant for each row of weights."""
        table, parts = self._table(x), np.array_split(weights, 1 + len(weights) // 16)
        return np.concatenate([combined(each, table)[1].min(axis=1) for each in parts])

    def _minimise(self, x: Array, weights: Array, strength: float) -> Array:
        """By L-BFGS, with the matrix of the linear fit as the preconditioner."""
        transposed = self._gradients.T

        def energy(x: Array) -> tuple[float, Array]:
            maps, away = combined(weights, self._table(x)), x - self._nearest
            slopes = np.zeros((len(self._volumes), self._dim, self._dim, x.shape[1]))
            barrier = _barrier(*maps, weights, self._volumes, _ONSET, slopes)
            push = (transposed @ slopes.reshape(transposed.shape[1], -1)).reshape(x.shape)
            pull = self._matrix @ away
            return 0.5 * np.vdot(away, pull) + strength * barrier, pull + strength * push

        (value, slope), scale = energy(x), 1.0
        solved = self._solve(slope)
        moves: list[tuple[Array, Array, Array, float]] = []
        for count in range(_STEPS):
            rest, step, shares = -slope, -solved, []
            for move, change, solved_change, curvature in reversed(moves):
                shares.append(np.vdot(move, rest) / curvature)
                rest, step = rest - shares[-1] * change, step - shares[-1] * solved_change
            step *= scale
            for (move, change, _, curvature), share in zip(moves, shares[::-1], strict=True):
                step += (share - np.vdot(change, step) / curvature) * move
            if count >= _MEMORY and -float(np.vdot(slope, step)) < _GAIN * value:
                break
            for move in (step / 4**i for i in range(12)):
                new, after = energy(x + move)
                if new < value:
                    break
            change, solved_after = after - slope, np.ascontiguousarray(self._solve(after))
            if (curvature := float(np.vdot(move, change))) > 0:
                moves = [*moves[1 - _MEMORY :], (move, change, solved_after - solved, curvature)]
                scale = curvature / float(np.vdot(change, moves[-1][2]))
            x, value, slope, solved = x + move, new, after, solved_after
        return x


def _cholesky(matrix: sparse.csr_array) -> Array:
    """The lower factor of a banded matrix, as LAPACK stores it."""
    lower = sparse.tril(matrix)
    band = np.zeros((1 + (lower.row - lower.col).max(), matrix.shape[0]), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return linalg.cholesky_banded(band, lower=True, overwrite_ab=True)


@leaf
def _barrier(
    gradients: Array, determinants: Array, weights: Array, volumes: Array, onset: float, out: Array
) -> float:
    """Σ volume (1 − det F / onset)² where that is positive. Its slopes are added to `out`.

    Those are in the modes' gradients, by corner, axis, component and mode.
    """
    total, dim = 0.0, out.shape[1]
    for s in range(len(gradients)):
        g = gradients[s]
        for p in range(len(volumes)):
            if determinants[s, p] >= onset:
                continue
            short = 1.0 - determinants[s, p] / onset
            total += volumes[p] * short * short
            for i in range(dim):
                for j in range(dim):
                    cofactor = 1.0
                    if dim == 2:
                        cofactor = 1.0 + g[3 - 3 * i, p] if i == j else -g[2 * j + i, p]
                    elif dim == 3:
                        a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                        cofactor = (g[3 * a + c, p] + (a == c)) * (g[3 * b + d, p] + (b == d))
                        cofactor -= (g[3 * a + d, p] + (a == d)) * (g[3 * b + c, p] + (b == c))
                    slope = -2.0 * volumes[p] * short / onset * cofactor
                    for k in range(weights.shape[1]):
                        out[p, j, i, k] += slope * weights[s, k]
    return total
