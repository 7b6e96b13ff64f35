"""The posterior mean of the Gaussian process from parameters and time to mode weights."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dolfinx_lotreg._jit import inner, leaf
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.kernels.primitives import combine, exponentials


class Feature(IntEnum):
    """The function g in a feature ``(g(factor * input) - shift) * scale``."""

    LINEAR = 0
    LOG = 1
    COS = 2
    SIN = 3


@dataclass(frozen=True)
class Regression:
    """``w = coefficients[0] + Σ_i coefficients[1 + i] k(|f - nodes[:, i]|)``.

    Attributes:
        features: For each feature f, the row ``(input, kind, factor, shift, scale)``.
        nodes: The features of the training points, a column each.
        coefficients: The mean, then a row for each node.
        kernel: 0 for k(r) = exp(-r² / 2); 1 for Matérn's (1 + √5 r + 5 r² / 3) exp(-√5 r).
    """

    features: Array
    nodes: Array
    coefficients: Array
    kernel: int = 0

    @classmethod
    def empty(cls) -> "Regression":
        """The regression of a model without transport modes."""
        return cls(np.zeros((0, 5)), np.zeros((0, 0)), np.zeros((1, 0)))

    def __call__(self, inputs: Array) -> Array:
        """The weights for each row of inputs."""
        inputs = np.ascontiguousarray(inputs, dtype=np.float64)
        weights = np.empty((len(inputs), self.coefficients.shape[1]))
        work = np.empty(3 * len(self.coefficients))
        _predict_all(
            self.features, self.nodes, self.coefficients, self.kernel, inputs, work, weights
        )
        return weights


def feature_values(features: Array, inputs: Array) -> Array:
    """The features of each row of inputs."""
    values = np.empty((len(inputs), len(features)))
    _fill_features(features, np.ascontiguousarray(inputs, dtype=np.float64), values)
    return values


@leaf
def _fill_features(features: Array, inputs: Array, out: Array) -> None:
    for i in range(len(inputs)):
        for f in range(len(features)):
            out[i, f] = feature(features, f, inputs[i])


@inner
def feature(features: Array, f: int, inputs: Array) -> float:
    x, kind = inputs[int(features[f, 0])] * features[f, 2], int(features[f, 1])
    if kind == Feature.LOG:
        x = np.log(x) if x.real > 0.0 else -700.0
    elif kind == Feature.COS:
        x = np.cos(x)
    elif kind == Feature.SIN:
        x = np.sin(x)
    return (x - features[f, 3]) * features[f, 4]


@inner
def squared_distances(features: Array, nodes: Array, inputs: Array, out: Array) -> None:
    """From the features of one point to each node."""
    for i in range(len(out)):
        out[i] = 0.0
    for f in range(len(features)):
        value, row = feature(features, f, inputs), nodes[f]
        for i in range(len(out)):
            out[i] += (value - row[i]) * (value - row[i])


@inner
def predict(
    features: Array,
    nodes: Array,
    coefficients: Array,
    kind: int,
    inputs: Array,
    work: Array,
    out: Array,
) -> None:
    """Write the weights at one point to `out`. `work` has 3 entries for each coefficient row."""
    count = len(coefficients)
    squares, exponents, kernel = work[:count], work[count : 2 * count], work[2 * count : 3 * count]
    squares[0] = 0.0  # for the mean
    squared_distances(features, nodes, inputs, squares[1:])
    for i in range(count):
        exponents[i] = -0.5 * squares[i]
    if kind:
        for i in range(count):
            exponents[i] = -np.sqrt(5.0 * squares[i].real)
    exponentials(exponents, kernel)
    if kind:
        for i in range(count):
            r, change = -exponents[i].real, squares[i] - squares[i].real
            kernel[i] *= 1.0 + r + r * r / 3.0 - 5.0 / 6.0 * (1.0 + r) * change
    combine(kernel, coefficients, 0, out)


@leaf
def _predict_all(
    features: Array,
    nodes: Array,
    coefficients: Array,
    kind: int,
    inputs: Array,
    work: Array,
    out: Array,
) -> None:
    for i in range(len(inputs)):
        predict(features, nodes, coefficients, kind, inputs[i], work, out[i])
