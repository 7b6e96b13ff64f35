"""The modes nearest to given displacements whose maps keep the walls and do not fold.

With t a mode of the transport displacements and ρ̄ the reference scaled to a maximum of one, the
mode ξ minimises

    ∫ ρ̄² |ξ − t|² + α r² s |∇ξ|² + β r⁴ |∇∇ξ|² dy,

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
from dolfinx_lotreg.registration.lattice import Lattice

_SOFT, _STIFF = (1e-3, 3e-4), (0.1, 3e-3)  # α and β, for maps that have room and for the others
_PENALTY = 1e5  # the stiffness of the walls, over that of the feature
_ONSET = 2.5  # the barrier pushes back below this multiple of the determinant that is asked for
_ROUNDS, _STEPS, _MEMORY = 8, 25, 8  # of strengthening; of L-BFGS in each; of its moves
_MAPS = 12  # so many of the worst maps join the barrier in each round
_SCOUTS = 64  # so many far-flung maps stand for all
_ROOM, _STRENGTH, _GROW, _TOL, _POWER = -0.15, 4.0, 4, 2e-3, 1.5


class BarrierFit:
    """Fits modes on a lattice to an embedding.

    Args:
        lattice: The lattice.
        embedding: Gives the reference.
        targets: The modes' displacements at its points, by mode, point and component.
        weights: Those of the snapshots, a row each. The columns should be of like size.
        stiffening: A factor on α and β.
    """

    def __init__(
        self,
        lattice: Lattice,
        embedding: Embedding,
        targets: Array,
        weights: Array,
        stiffening: float,
    ) -> None:
        self._lattice, self._dim = lattice, len(lattice.axes)
        dim, gradients, size = self._dim, lattice.gradients, lattice.size
        masses = embedding.heights**_POWER * embedding.volume / size**dim
        felt, feature = masses > 1e-9 * masses.max(), masses.sum() ** (1 / dim)
        values = lattice.values(embedding.points[felt])
        core = spatial.KDTree(embedding.points[embedding.heights > 0.5] / size)
        distances = core.query(lattice.nodes / size)[0][lattice.corners]
        volumes = feature**2 * lattice.volumes / (1 + 2 * distances / feature) ** 2

        loading = values.T @ sparse.diags_array(masses[felt])
        load = loading @ targets[:, felt].transpose(1, 2, 0).reshape(values.shape[0], -1) / size
        pull = loading @ values
        strain = gradients.T @ sparse.diags_array(np.tile(volumes, dim)) @ gradients
        self._scouts = weights[spread_out(weights, _SCOUTS)]
        for alpha, beta in stiffening * np.array([_SOFT, _STIFF]):
            scalar = pull + alpha * strain + beta * feature**4 * lattice.bending
            self._matrix = sparse.kron(scalar, sparse.eye_array(dim), format="csr")
            self._matrix += _PENALTY * feature**2 * _STIFF[0] * lattice.leaks
            self._factor, self._volumes = _cholesky(self._matrix), alpha * volumes
            self._nearest = self._solve(load.reshape(-1, len(targets)))
            if self._least(self._nearest, self._scouts).min() > _ROOM:
                break
        self._known = weights

    def within(self, weights: Array, margin: float) -> Array:
        """Which maps strain the domain no more than the worst snapshot's, times a margin."""
        floor = min(self._least(self._nearest, self._known).min(), 0.0)
        return self._least(self._nearest, weights / margin) >= floor

    def fit(self, weights: Array, clearance: float) -> Array:
        """The modes, by node and component, with determinants above a clearance at these weights."""
        x, guarded, onset = self._nearest, weights[:0], _ONSET * clearance
        least = self._least(x, weights)
        suspects = np.union1d(np.argsort(least)[: 3 * _SCOUTS], spread_out(weights, _SCOUTS))
        weights, least = weights[suspects], least[suspects]
        for strength in _STRENGTH * _GROW ** np.arange(_ROUNDS):
            if least.min() > clearance:
                break
            worst = np.argsort(least)[: np.count_nonzero(least < onset)]
            worst = np.append(worst[spread_out(weights[worst], _MAPS)], worst[0])
            guarded = np.unique(np.vstack([guarded, weights[worst]]), axis=0)
            x = self._minimise(x, np.float32(guarded), strength / len(guarded), onset)
            least = self._least(x, weights)
        return self._lattice.size * x.T.reshape(x.shape[1], -1, self._dim)

    def _solve(self, load: Array) -> Array:
        return linalg.cho_solve_banded((self._factor, True), load, check_finite=False)

    def _table(self, x: Array) -> Array:
        """The gradients of the modes, by mode and then component, axis and corner."""
        slopes = self._lattice.gradients @ x.reshape(-1, self._dim * x.shape[1])
        by_mode = slopes.reshape(len(slopes), self._dim, -1).T
        return np.ascontiguousarray(by_mode, dtype=np.float32).reshape(x.shape[1], -1)

    def _least(self, x: Array, weights: Array) -> Array:
        """The least determinant for each row of weights."""
        table, parts = self._table(x), np.array_split(np.float32(weights), 1 + len(weights) // 8)
        return np.concatenate([self._maps(each, table)[1].min(axis=1) for each in parts])

    def _maps(self, weights: Array, table: Array) -> tuple[Array, Array]:
        """The gradients of some maps' displacements, and their determinants."""
        gradients = np.dot(weights, table).reshape(len(weights), self._dim**2, -1)
        determinants = np.empty_like(gradients[:, 0])
        _determinants(gradients, determinants)
        return gradients, determinants

    def _minimise(self, x: Array, weights: Array, strength: float, onset: float) -> Array:
        """By L-BFGS, with the matrix of the linear fit as the preconditioner."""

        def energy(x: Array) -> tuple[float, Array]:
            maps, away = self._maps(weights, self._table(x)), x - self._nearest
            slopes = np.zeros((self._dim, len(self._volumes), self._dim, x.shape[1]))
            barrier, pull = (
                _barrier(*maps, weights, self._volumes, onset, slopes),
                self._matrix @ away,
            )
            push = (self._lattice.gradients.T @ slopes.reshape(-1, slopes[0, 0].size)).reshape(
                x.shape
            )
            return 0.5 * np.vdot(away, pull) + strength * barrier, pull + strength * push

        (value, slope), scale = energy(x), 1.0
        solved = self._solve(slope)
        moves: list[tuple[Array, Array, Array, float]] = []
        for _ in range(_STEPS):
            rest, step, shares = -slope, -solved, []
            for move, change, solved_change, curvature in reversed(moves):
                shares.append(np.vdot(move, rest) / curvature)
                rest, step = rest - shares[-1] * change, step - shares[-1] * solved_change
            step *= scale
            for (move, change, _, curvature), share in zip(moves, shares[::-1], strict=True):
                step += (share - np.vdot(change, step) / curvature) * move
            if -np.vdot(slope, step) < _TOL * value:
                break
            for move in (step / 4**i for i in range(12)):
                new, after = energy(x + move)
                if new < value:
                    break
            change, solved_after = after - slope, np.ascontiguousarray(self._solve(after))
            if (curvature := np.vdot(move, change)) > 0:
                moves = [*moves[1 - _MEMORY :], (move, change, solved_after - solved, curvature)]
                scale = curvature / np.vdot(change, moves[-1][2])
            x, value, slope, solved = x + move, new, after, solved_after
        return x


def _cholesky(matrix: sparse.csr_array) -> Array:
    """The lower factor of a banded matrix, as LAPACK stores it."""
    lower = sparse.tril(matrix)
    band = np.zeros((1 + (lower.row - lower.col).max(), matrix.shape[0]), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return linalg.cholesky_banded(band, lower=True, overwrite_ab=True)


@leaf
def _determinants(gradients: Array, out: Array) -> None:
    """det(I + ∇d), by map and corner, from ∇d by map, matrix entry and corner."""
    one = np.float32(1.0)
    for s in range(len(gradients)):
        g, det = gradients[s], out[s]
        if len(g) == 1:
            for p in range(len(det)):
                det[p] = one + g[0, p]
        elif len(g) == 4:
            for p in range(len(det)):
                det[p] = (one + g[0, p]) * (one + g[3, p]) - g[1, p] * g[2, p]
        else:
            for p in range(len(det)):
                a, b, c = one + g[0, p], g[1, p], g[2, p]
                d, e, f = g[3, p], one + g[4, p], g[5, p]
                h, i, j = g[6, p], g[7, p], one + g[8, p]
                det[p] = a * (e * j - f * i) + b * (f * h - d * j) + c * (d * i - e * h)


@leaf
def _barrier(
    gradients: Array, determinants: Array, weights: Array, volumes: Array, onset: float, out: Array
) -> float:
    """Σ volume (1 − det F / onset)² where that is positive. Its slopes are added to `out`.

    Those are in the modes' gradients, by axis, corner, component and mode.
    """
    total, dim = 0.0, len(out)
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
                        out[j, p, i, k] += slope * weights[s, k]
    return total
