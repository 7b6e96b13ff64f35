"""Gaussian process regression of the mode weights, with hyperparameters fitted by GPyTorch.

All modes share the length scales of one squared-exponential kernel, so that a query evaluates one
exponential for each training point however many modes there are. Each band of modes has its own
variance and noise. An angle enters as its cosine and sine, which makes the kernel periodic.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, spatial

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.regression import Regression, feature_values
from dolfinx_lotreg.reduction.ranges import spread_out

_FIT_POINTS = 200  # enough to find the hyperparameters; the posterior uses all points
_BANDS = (2, 5, 9)  # where the modes are split; later ones are rougher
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
    y = (targets - targets.mean(axis=0)) / np.maximum(targets.std(axis=0), np.finfo(float).tiny)
    # Rounded, so that the optimiser takes the same path on any number of ranks.
    lengths, nuggets = _optimise(x[chosen], np.round(y[chosen] * 2.0**14) / 2.0**14)
    scaled = features.copy()
    scaled[:, 4] /= lengths
    return Hyperparameters(scaled, nuggets)


def _optimise(inputs: Array, targets: Array) -> tuple[Array, Array]:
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
    x = torch.tensor(inputs)
    bands = [torch.tensor(band) for band in np.split(targets, _BANDS, axis=1) if band.size]
    shared = gpytorch.kernels.RBFKernel(
        ard_num_dims=x.shape[1], lengthscale_constraint=logarithmic(_LENGTH)
    )
    kernels = torch.nn.ModuleList(
        gpytorch.kernels.ScaleKernel(shared, outputscale_constraint=logarithmic(_VARIANCE))
        for _ in bands
    ).double()
    likelihoods = torch.nn.ModuleList(
        gpytorch.likelihoods.GaussianLikelihood(noise_constraint=logarithmic(_NOISE)) for _ in bands
    ).double()
    parts = list(zip(bands, kernels, likelihoods, strict=True))
    raw = [*kernels.parameters(), *likelihoods.parameters()]

    def loss(values: Array) -> tuple[float, Array]:
        """The negative log marginal likelihoods of the bands, summed, and their gradient."""
        torch.nn.utils.vector_to_parameters(torch.tensor(values), raw)
        value = torch.zeros((), dtype=torch.float64)
        for band, kernel, likelihood in parts[::-1]:
            covariance = kernel(x).add_diagonal(likelihood.noise)
            misfit, log_determinant = covariance.inv_quad_logdet(band, logdet=True)
            # The leading modes move the feature, so they have the most say in the length scales.
            value = value / 3 + (misfit + band.shape[1] * log_determinant) / band.numel()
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
    nuggets = [
        (likelihood.noise / kernel.outputscale).item()
        for band, kernel, likelihood in parts
        for _ in band.T
    ]
    return shared.lengthscale.detach().numpy().ravel(), np.array(nuggets)
