"""Gaussian process regression, with GPyTorch's kernels and their derivatives.

All targets share the length scales of one kernel, so that a query evaluates one exponential for
each centre however many targets there are. Each target has its own variance and noise. An angle
enters as its cosine and sine, so the kernel is periodic.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, spatial, special

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.regression import Regression, feature_values
from dolfinx_lotreg.reduction.ranges import spread_out

_FIT_POINTS = 120  # enough to find the hyperparameters; the posterior uses all points
_LENGTHS = (0.1, 50.0)  # the bounds of a length scale, for standardised inputs
_NUGGETS = np.logspace(-10, 1, 34)  # the ratios of noise to variance that a target may have
_UNSEEN = 0.1  # centres are added until they leave this share of the least nugget unexplained


@dataclass(frozen=True)
class Hyperparameters:
    """What one fit finds, and any number of posteriors can use.

    Attributes:
        features: The rows of a `Regression`, divided by the length scales.
        nuggets: For each target, its noise over its variance.
        kernel: As in a `Regression`.
    """

    features: Array
    nuggets: Array
    kernel: int = 0

    @classmethod
    def of(
        cls, features: Array, inputs: Array, targets: Array, *, kernel: int = 0
    ) -> "Hyperparameters":
        """Maximise the marginal likelihood of the targets, which have a column each."""
        places, sizes = feature_values(features, inputs), targets.std(axis=0)
        chosen = spread_out(places, _FIT_POINTS)
        nuggets, varies = np.full(len(sizes), _NUGGETS[0]), np.ptp(targets[chosen], axis=0) > 0
        if len(chosen) < 3 or not varies.any():
            return cls(features, nuggets, kernel)
        standard = (targets - targets.mean(axis=0))[chosen][:, varies] / sizes[varies]
        # The large targets matter most, so they have the most say in the length scales.
        shares = np.sqrt(sizes[varies]) / np.sqrt(sizes[varies]).sum()
        lengths, nuggets[varies] = _maximise(places[chosen], standard, shares, kernel)
        scaled = features.copy()
        scaled[:, 4] /= lengths
        return cls(scaled, nuggets, kernel)

    def posterior(self, inputs: Array, targets: Array) -> Regression:
        """The posterior mean given these data, on as few centres as carry it."""
        places, mean = feature_values(self.features, inputs), targets.mean(axis=0)
        centres, factor = self._factor(places)
        left, singular, right = linalg.svd(factor, full_matrices=False)
        gains = singular[:, None] / (singular[:, None] ** 2 + self.nuggets)
        weights = right.T @ (gains * (left.T @ (targets - mean)))
        weights = linalg.solve_triangular(factor[centres].T, weights)
        nodes = np.ascontiguousarray(places[centres].T)
        coefficients = np.ascontiguousarray(np.vstack([mean, weights]))
        return Regression(self.features, nodes, coefficients, self.kernel)

    def left_out(self, inputs: Array, targets: Array) -> Array:
        """What the posterior of all other rows predicts for each row (Dubrule, 1983)."""
        values, vectors = linalg.eigh(self._covariance(feature_values(self.features, inputs)))
        inverses = 1 / (np.maximum(values, 0)[:, None] + self.nuggets)
        misfits = vectors @ (inverses * (vectors.T @ (targets - targets.mean(axis=0))))
        return targets - misfits / (vectors**2 @ inverses)

    def _covariance(self, places: Array) -> Array:
        squares = spatial.distance.cdist(places, places, "sqeuclidean")
        if not self.kernel:
            return np.exp(-0.5 * squares)
        r = np.sqrt(5 * squares)
        return (1 + r + r * r / 3) * np.exp(-r)

    def _factor(self, places: Array) -> tuple[Array, Array]:
        """The pivots of a truncated Cholesky factorisation of the covariance, and its factor."""
        tolerance = _UNSEEN * self.nuggets.min(initial=1.0)
        factor, order, rank, _ = linalg.lapack.dpstrf(self._covariance(places), tolerance, lower=1)
        return order[:rank] - 1, np.tril(factor[:, :rank])[np.argsort(order)]


def fit(features: Array, inputs: Array, targets: Array, *, kernel: int = 0) -> Regression:
    """Regress the columns of `targets`: with a Gaussian kernel, or for 1 with Matérn's 5/2."""
    return Hyperparameters.of(features, inputs, targets, kernel=kernel).posterior(inputs, targets)


def _evidence(covariance: Array, targets: Array, shares: Array) -> tuple[float, Array, Array]:
    """The negative log likelihood for each point, its slope in the covariance, and the nuggets.

    One eigendecomposition serves all targets and nuggets. Each target takes its most likely
    variance, and its likelihood is summed over the nuggets.
    """
    count = len(targets)
    values, vectors = linalg.eigh(covariance, driver="evd")
    inverses, rotated = 1 / (np.maximum(values, 0)[:, None] + _NUGGETS), vectors.T @ targets
    misfits = rotated.T**2 @ inverses
    logs = 0.5 * (np.log(inverses).sum(axis=0) - count * np.log(misfits))
    odds = special.softmax(logs, axis=1)
    weighted = shares[:, None] * odds
    target, nugget = np.nonzero(weighted > 1e-6)
    solved = rotated[:, target] * inverses[:, nugget]
    slope = np.diag(inverses @ weighted.sum(axis=0) / count)
    slope -= (solved * (weighted / misfits)[target, nugget]) @ solved.T
    value = -shares @ special.logsumexp(logs, axis=1) / count
    return value, 0.5 * vectors @ slope @ vectors.T, np.exp(odds @ np.log(_NUGGETS))


def _maximise(places: Array, targets: Array, shares: Array, kind: int) -> tuple[Array, Array]:
    """The length scales, and the nugget of each target."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GPyTorch's use of torch.jit.script is not ours to mend
        import gpytorch
        import torch

    family = gpytorch.kernels.MaternKernel if kind else gpytorch.kernels.RBFKernel
    logarithmic = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
    kernel = family(ard_num_dims=places.shape[1], lengthscale_constraint=logarithmic).double()
    x, nuggets = torch.tensor(places), {}

    def loss(logs: Array) -> tuple[float, Array]:
        kernel.raw_lengthscale.data = torch.tensor(logs[None])
        covariance = kernel.forward(x, x)
        value, slope, nuggets[logs.tobytes()] = _evidence(
            covariance.detach().numpy(), targets, shares
        )
        linearised = (covariance * torch.tensor(slope)).sum()
        (gradient,) = torch.autograd.grad(linearised, kernel.raw_lengthscale)
        return value, gradient.numpy().ravel()

    # SciPy's optimiser, since PyTorch's loads Triton, which crashes once VTK has drawn with Mesa.
    start, threads = np.full(places.shape[1], 0.7), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.enable_grad():
            best = optimize.minimize(
                loss,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=[np.log(_LENGTHS)] * len(start),
                options={"maxfun": 25, "ftol": 1e-4, "gtol": 1e-2},
            ).x
    finally:
        torch.set_num_threads(threads)
    return np.exp(best), nuggets[best.tobytes()]
