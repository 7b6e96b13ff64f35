"""Gaussian process regression of the mode weights, with hyperparameters fitted by GPyTorch.

All modes share the length scales of one squared-exponential kernel, so that a query evaluates one
exponential for each training point however many modes there are. Each band of modes of like size
has its own variance and noise. An angle enters as its cosine and sine, so the kernel is periodic.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, spatial

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.regression import Regression, feature_values
from dolfinx_lotreg.reduction.ranges import spread_out

_FIT_POINTS = 200  # enough to find the hyperparameters; the posterior uses all points
_BAND_WIDTH = 4.0  # the most by which the sizes in a band differ; smaller modes are rougher
_MOST_BANDS = 4
_LEAST_SHARE = 0.02  # of a band in the likelihood, or its own variance and noise go unfitted
# Bounds for standardised inputs and targets. They keep the kernel matrix well enough conditioned.
_LENGTH, _VARIANCE, _NOISE = (0.1, 50.0), (1e-2, 1e2), (1e-7, 1.0)


@dataclass(frozen=True)
class Hyperparameters:
    """Feature rows divided by the length scales, and for each mode its noise over its variance."""

    features: Array
    nuggets: Array

    def posterior(self, inputs: Array, targets: Array) -> Regression:
        """The exact posterior mean, given these data."""
        nodes = feature_values(self.features, inputs)
        kernel = np.exp(-0.5 * spatial.distance.cdist(nodes, nodes, "sqeuclidean"))
        mean = targets.mean(axis=0)
        columns = [
            linalg.cho_solve(linalg.cho_factor(kernel + nugget * np.eye(len(nodes))), column)
            for nugget, column in zip(self.nuggets, (targets - mean).T, strict=True)
        ]
        coefficients = np.vstack([mean, np.column_stack(columns)])
        return Regression(self.features, np.ascontiguousarray(nodes.T), coefficients)


def fit(features: Array, inputs: Array, targets: Array) -> Hyperparameters:
    """Maximise the marginal likelihood of the targets, which have a column for each mode."""
    if len(features) == 0 or len(inputs) < 3:
        return Hyperparameters(features, np.full(targets.shape[1], _NOISE[0]))
    x = feature_values(features, inputs)
    chosen = spread_out(x, _FIT_POINTS)
    sizes = np.maximum(targets.std(axis=0), np.finfo(float).tiny)
    # Targets and shares are rounded, so that the optimiser takes one path on any number of ranks.
    y = np.round((targets - targets.mean(axis=0))[chosen] / sizes * 2.0**14) / 2.0**14
    band_of, leaders = _bands(sizes / sizes.max())
    bands = [y[:, band_of == band] for band in range(len(leaders))]
    # The large modes move the feature, so they have the most say in the length scales.
    shares = np.sqrt(2.0 ** np.round(np.log2(leaders))).clip(_LEAST_SHARE)
    lengths, nuggets = _optimise(x[chosen], bands, shares)
    scaled = features.copy()
    scaled[:, 4] /= lengths
    return Hyperparameters(scaled, nuggets[band_of])


def _bands(sizes: Array) -> tuple[Array, Array]:
    """The band of each mode, and the largest size in each band."""
    leaders = [sizes.max()]
    while len(leaders) < _MOST_BANDS and (rest := sizes[sizes < leaders[-1] / _BAND_WIDTH]).size:
        leaders.append(rest.max())
    return np.sum(sizes[:, None] <= leaders, axis=1) - 1, np.array(leaders)


def _optimise(inputs: Array, targets: list[Array], shares: Array) -> tuple[Array, Array]:
    """The length scales, and the nugget of each band."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GPyTorch's use of torch.jit.script is not ours to mend
        import gpytorch
        import torch

    def logarithmic(bounds: tuple[float, float]) -> gpytorch.constraints.Interval:
        """Keeps a value in its bounds while the optimiser moves its logarithm."""
        low, high = bounds
        span = np.log(high / low)
        return gpytorch.constraints.Interval(
            low,
            high,
            transform=lambda raw: low * torch.expm1(span * torch.sigmoid(raw)) / (high - low),
            inv_transform=lambda t: torch.logit(torch.log1p(t * (high - low) / low) / span),
        )

    # A loop over bands and not a batch: PETSc's OpenBLAS takes over PyTorch's batched matrix
    # product when both are loaded, and crashes in it.
    x, bands = torch.tensor(inputs), [torch.tensor(band) for band in targets]
    kernel = gpytorch.kernels.RBFKernel(
        ard_num_dims=x.shape[1], lengthscale_constraint=logarithmic(_LENGTH)
    )
    each_band = torch.Size([len(bands)])
    scaled = gpytorch.kernels.ScaleKernel(
        kernel, batch_shape=each_band, outputscale_constraint=logarithmic(_VARIANCE)
    ).double()
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        batch_shape=each_band, noise_constraint=logarithmic(_NOISE)
    ).double()
    raw = [*scaled.parameters(), *likelihood.parameters()]

    def loss(values: Array) -> tuple[float, Array]:
        """The weighted sum of the bands' negative log marginal likelihoods, and its gradient."""
        torch.nn.utils.vector_to_parameters(torch.tensor(values), raw)
        correlation, identity = kernel.forward(x, x), torch.eye(len(x), dtype=torch.float64)
        value = torch.zeros((), dtype=torch.float64)
        for band, share, variance, noise in zip(
            bands, shares, scaled.outputscale, likelihood.noise, strict=True
        ):
            covariance = variance * correlation + noise * identity
            misfit, log_determinant = gpytorch.inv_quad_logdet(covariance, band, logdet=True)
            value = value + (misfit + band.shape[1] * log_determinant) * (share / band.numel())
        slopes = torch.autograd.grad(value, raw)
        return value.item(), np.concatenate([slope.numpy().ravel() for slope in slopes])

    # SciPy's optimiser, since PyTorch's loads Triton, which crashes once VTK has drawn with Mesa.
    start, threads = np.zeros(sum(each.numel() for each in raw)), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.enable_grad(), gpytorch.settings.fast_computations(False, False, False):
            limits = {"maxfun": 30, "ftol": 1e-4}
            loss(optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=limits).x)
    finally:
        torch.set_num_threads(threads)
    nuggets = likelihood.noise.ravel() / scaled.outputscale
    return kernel.lengthscale.detach().numpy().ravel(), nuggets.detach().numpy()
