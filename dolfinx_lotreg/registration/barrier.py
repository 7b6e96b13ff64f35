"""The barrier fit: the map nearest to a transport map that keeps the walls and does not fold.

With t the transport displacement, ρ̄ the reference scaled to a maximum of one and F = I + ∇d, it
minimises

    ∫ ρ̄² |d − t|² + α (|F|² + |F⁻¹|²) dy

over the piecewise linear d that `Walls` allows. The quadrature points are the cells' corners, so
the energy is infinite before any corner folds.
"""

from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.linear import LinearSolver, definite_options
from dolfinx_lotreg.fem.spaces import Space
from dolfinx_lotreg.registration.jacobians import Corners
from dolfinx_lotreg.registration.walls import Walls

_STEPS = (12, 40)  # Newton steps from a good guess, and from any
_SMALL_STEP = 0.05  # a full Newton step that changes F by less leaves about the square of it
_NEIGHBOURS = 12  # finished fits from which the next is predicted


class BarrierFit:
    """Fits displacements by Newton's method with a line search that keeps det F positive."""

    def __init__(self, maps: Space, walls: Walls, corners: Corners, reference: Array) -> None:
        self._maps, self._walls, self._corners = maps, walls, corners
        mesh, dim = maps.mesh, maps.mesh.geometry.dim
        d, self._target, weight = (fem.Function(maps.dolfinx) for _ in range(3))
        self._displacement, self._alpha = d, fem.Constant(mesh, 1.0)
        weight.x.array[:] = np.repeat(reference**2, dim)
        self._weight = weight.x.array[: maps.owned]

        dx = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        volume = total(mesh.comm, fem.assemble_scalar(fem.form(weight[0] * dx)))
        self._feature_size = float(volume) ** (1 / dim)
        trial, test = ufl.TrialFunction(maps.dolfinx), ufl.TestFunction(maps.dolfinx)
        jacobian = ufl.Identity(dim) + ufl.grad(d)
        inverse = ufl.inv(jacobian)
        distortion = ufl.inner(jacobian, jacobian) + ufl.inner(inverse, inverse)
        misfit = weight[0] * ufl.inner(d - self._target, d - self._target)
        energy = (misfit + self._alpha * distortion) * dx
        self._energy, self._gradient = fem.form(energy), fem.form(ufl.derivative(energy, d, test))

        # The Hessian is written out so that `_exact` can switch off its last two terms. The rest
        # is that of Gauss-Newton, which is always definite.
        self._exact = fem.Constant(mesh, 1.0)
        a, b = inverse * ufl.grad(trial), inverse * ufl.grad(test)
        curvature = ufl.inner(ufl.grad(trial), ufl.grad(test)) + ufl.inner(a * inverse, b * inverse)
        curvature += self._exact * ufl.inner((a * b + b * a) * inverse, inverse)
        self._hessian = fem.form(
            2 * (weight[0] * ufl.inner(trial, test) + self._alpha * curvature) * dx
        )

        self._matrix = petsc.assemble_matrix(self._hessian)
        self._matrix.assemble()
        projectors = walls.projectors[: maps.owned // dim]
        self._free, self._held = self._blocks(projectors), self._blocks(np.eye(dim) - projectors)
        # Newton needs no accurate step; where it is cheap, it makes ranks agree to round-off.
        accuracy = 1e-10 if maps.global_size < 30_000 else 1e-3
        options = definite_options(mesh, maps.global_size, pc_type="jacobi", ksp_rtol=accuracy)
        self._solver = LinearSolver(self._matrix.ptap(self._free), options)

    def _blocks(self, blocks: Array) -> PETSc.Mat:
        """A block-diagonal matrix."""
        dim, owned = blocks.shape[1], self._maps.owned
        first = self._matrix.getOwnershipRange()[0]
        columns = first + np.repeat(np.arange(owned).reshape(-1, dim), dim, axis=0).ravel()
        rows = np.arange(0, owned * dim + 1, dim)
        csr = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType), blocks.ravel()
        sizes = self._matrix.getSizes()
        matrix = PETSc.Mat().createAIJ(sizes, bsize=dim, csr=csr, comm=self._maps.comm)
        matrix.assemble()
        return matrix

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for handle in (self._solver, self._matrix, self._free, self._held):
            handle.destroy()

    def fit_all(
        self, targets: Array, weight: float, patient: bool, track: Callable[[Sequence], Iterable]
    ) -> Array | None:
        """Fit each row, going from the smallest outward so that each starts near its answer.

        Args:
            targets: The transport displacements.
            weight: α over the squared size of the feature.
            patient: If false, give up with None when the fits stop following from their
                neighbours. They then strain against the barrier, and their modes would fold.
            track: Shows the progress.
        """
        self._alpha.value = weight * self._feature_size**2
        owned = targets[:, : self._maps.owned]
        gram = total(self._maps.comm, (owned * self._weight) @ owned.T)
        distances = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
        distances += 1e-9 * distances.max() * np.arange(len(gram))  # breaks ties
        fits = np.zeros_like(targets)
        done: list[int] = []
        to_done = gram.diagonal() * (1 + 1e-9 * np.arange(len(gram)))
        for _ in track(range(len(targets))):
            index = int(np.argmin(to_done))
            near = np.array(done, dtype=np.int64)[np.argsort(distances[index, done])[:_NEIGHBOURS]]
            self._target.x.array[:] = targets[index]
            nearest, blend = (
                fits[near[0] if done else index],
                _blend(gram, index, near) @ fits[near],
            )
            values = self._value(nearest), self._value(blend)
            guess = blend if values[1] < values[0] * (1 - 1e-10) else nearest
            hasty = not patient and len(done) >= _NEIGHBOURS
            fits[index], converged = self._minimise(guess, min(values), _STEPS[not hasty])
            if hasty and not converged:
                return None
            to_done = np.minimum(to_done, distances[index]) if done else distances[index].copy()
            done.append(index)
            to_done[done] = np.inf
        return fits

    def _value(self, displacement: Array) -> float:
        """The energy, which is infinite for a map that folds."""
        gradients = self._corners.gradients(displacement[None])
        if not self._corners.least(gradients, np.ones((1, 1)))[0] > 0:
            return np.inf
        self._displacement.x.array[:] = displacement
        return float(total(self._maps.comm, fem.assemble_scalar(self._energy)))

    def _minimise(self, d: Array, value: float, steps: int) -> tuple[Array, bool]:
        for _ in range(steps):
            step, slope = self._direction(d)
            size, change = np.abs(self._corners.gradients(np.array([d, step]))).max(axis=1)
            change = total(self._maps.comm, (change / (1 + size)).max(initial=0.0), MPI.MAX)
            for length in 0.5 ** np.arange(30):
                if (new := self._value(d + length * step)) <= value + 0.1 * length * slope:
                    break
            else:
                return d, True  # nothing but round-off is left
            d, value = d + length * step, new
            if change < _SMALL_STEP:
                return d, True
        return d, False

    def _direction(self, d: Array) -> tuple[Array, float]:
        """A direction of descent that keeps the walls, and the energy's slope along it."""
        maps, reduced = self._maps, self._solver.matrix
        self._displacement.x.array[:] = d
        gradient = self._walls.constrain(maps.assemble(self._gradient))
        step = np.zeros_like(d)
        for self._exact.value in (1.0, 0.0):
            self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self._hessian)
            self._matrix.assemble()
            self._matrix.ptap(self._free, reduced)
            scale = reduced.norm(PETSc.NormType.FROBENIUS) / np.sqrt(maps.global_size) or 1.0
            reduced.axpy(scale, self._held, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            failed = self._solver.solve(-gradient, step)
            step = self._walls.constrain(maps.share(step))
            slope = float(total(maps.comm, gradient[: maps.owned] @ step[: maps.owned]))
            if not failed and slope <= 0:
                return step, slope
        return np.zeros_like(d), 0.0


def _blend(gram: Array, index: int, near: Array) -> Array:
    """The weights, summing to one, with which the near targets best give this one."""
    differences = gram[np.ix_(near, near)] - gram[index, near] - gram[near, index][:, None]
    differences += gram[index, index]
    ridge = 1e-7 * np.trace(differences) + 1e-12 * gram.diagonal().max() + np.finfo(float).tiny
    weights = np.linalg.solve(differences / ridge + np.eye(len(near)), np.ones(len(near)))
    return weights / weights.sum() if len(near) else weights
