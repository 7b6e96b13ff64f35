"""The range of the training inputs: its scales, its bounds, and further points inside it."""

from itertools import product

import numpy as np
from scipy import spatial
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.stats import qmc

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.regression import Feature, feature_values


def spread_out(features: Array, count: int, *, ordered: bool = False) -> Array:
    """The indices of at most `count` distinct rows, each the farthest from those before.

    They come sorted, unless `ordered` asks for the order in which they were chosen.
    """
    distances = np.sum((features - features.mean(axis=0)) ** 2, axis=1) + 1.0
    chosen: list[int] = []
    while len(chosen) < count and distances.max() > 1e-20:
        chosen.append(int(np.argmax(distances)))
        new = np.sum((features - features[chosen[-1]]) ** 2, axis=1)
        distances = np.minimum(distances, new) if len(chosen) > 1 else new
    return np.array(chosen if ordered else sorted(chosen), dtype=np.int64)


def _is_logarithmic(values: Array) -> bool:
    """Whether distinct values of one sign are spread more evenly on a logarithmic axis."""
    sizes = np.sort(np.abs(values))
    if values[0] * values[-1] <= 0 or sizes[-1] < 5 * sizes[0]:
        return False

    def unevenness(x: Array) -> float:
        return float(np.mean(np.abs((x - x[0]) / (x[-1] - x[0]) - np.linspace(0, 1, len(x)))))

    return unevenness(np.log(sizes)) < unevenness(sizes)


class TrainingRange:
    """The box around the training inputs, with an axis that suits each of them.

    Args:
        inputs: Rows of parameters and time.
        periods: The period of each parameter, or zero.

    Attributes:
        features: Rows for `Regression` that standardise the inputs that vary.
        dimension: How many of them vary.
    """

    def __init__(self, inputs: Array, periods: Array) -> None:
        self.inputs, size = inputs, inputs.shape[1]
        self._signs = np.zeros(size)  # not zero on logarithmic axes
        self._box = np.zeros((2, size))  # on those axes, of logarithms
        self._closed = np.zeros(size, dtype=bool)  # the inputs go round a whole period
        features = []
        for i, period in enumerate([*periods, 0.0]):
            values = np.unique(inputs[:, i])
            is_time = i == size - 1
            if not period and not is_time and _is_logarithmic(values):
                self._signs[i] = np.sign(values[0])
                values = np.sort(np.log(np.abs(values)))
            # Unseen points fall a little beyond a random sample of their range.
            margin = 0.0 if is_time else np.ptp(values) * min(0.04, 4 / len(values))
            self._box[:, i] = values[0] - margin, values[-1] + margin
            if not self._signs[i] and values[0] * values[-1] > 0:  # a sign may have to be kept
                nearest = int(values[0] < 0)
                self._box[nearest, i] = values[-nearest] * max(
                    0.5, 1 - margin / abs(values[-nearest])
                )
            if len(values) == 1:
                continue
            if period:
                kinds = (Feature.COS, Feature.SIN)
                features += [[i, kind, 2 * np.pi / period, 0.0, np.sqrt(2)] for kind in kinds]
                angles = np.sort(values % period)
                if np.diff(angles, append=angles[0] + period).max() < 0.4 * period:
                    self._closed[i], self._box[:, i] = True, (0.0, period)
            else:
                kind = Feature.LOG if self._signs[i] else Feature.LINEAR
                features.append([i, kind, self._signs[i] or 1, values.mean(), 1 / values.std()])
        self.features = np.array(features, dtype=np.float64).reshape(-1, 5)

        self.dimension = len(set(self.features[:, 0]))

        places = self._places(inputs)
        self._known = spatial.KDTree(places[spread_out(places, 1000)])
        gaps = minimum_spanning_tree(spatial.distance.cdist(self._known.data, self._known.data))
        self._reach = 1.5 * gaps.max() + 0.2

    def _places(self, inputs: Array) -> Array:
        """The standardised parameters, without the time."""
        features = self.features[self.features[:, 0] < inputs.shape[1] - 1]
        return np.column_stack([feature_values(features, inputs), np.zeros(len(inputs))])

    def _inputs(self, coordinates: Array) -> Array:
        result, logarithmic = coordinates.copy(), self._signs != 0
        result[:, logarithmic] = self._signs[logarithmic] * np.exp(coordinates[:, logarithmic])
        return result

    @property
    def bounds(self) -> Array:
        """Rows of the lower and upper ends, beyond which a query is an extrapolation."""
        bounds = np.sort(self._inputs(self._box), axis=0)
        bounds += [[-1e-12], [1e-12]] * np.abs(bounds)
        bounds[:, self._closed] = [[-np.inf], [np.inf]]
        return bounds

    def box(self, count: int, *, stretch: float = 1.0, horizon: float = 1.0) -> Array:
        """Inputs spread evenly over the box, its faces and corners included.

        Args:
            count: How many. A longer list begins with a shorter one.
            stretch: By how much to widen the box about its centre.
            horizon: By how much to lengthen the time span.
        """
        lower, width = self._box[0], np.diff(self._box, axis=0)[0]
        varying = np.flatnonzero(width)
        unit = np.full((count, len(lower)), 0.5)
        if len(varying):
            sobol = qmc.Sobol(len(varying), rng=np.random.default_rng(0))
            inside = np.clip(1.04 * sobol.random_base2(count.bit_length()) - 0.02, 0.0, 1.0)
            corners = list(product([0.0, 1.0], repeat=len(varying))) if len(varying) <= 6 else []
            unit[:, varying] = np.vstack([*corners, inside])[:count]
        unit[:, :-1] = 0.5 + stretch * (unit[:, :-1] - 0.5)
        unit[:, -1] *= horizon
        return self._inputs(lower + width * unit)

    def sample(self, count: int, *, horizon: float = 1.0) -> Array:
        """At most `count` inputs of the `box`, without its parts far from any training point."""
        inputs = self.box(8 * count, horizon=horizon)
        near = self._known.query(self._places(inputs))[0] <= self._reach
        return inputs[near][:count]

    def surrounded(self, inputs: Array) -> Array:
        """Which inputs lie in the convex hull of the training points, as many directions see it."""
        directions = np.random.default_rng(0).normal(size=(self._known.m, 256))
        farthest = (self._places(self.inputs) @ directions).max(axis=0)
        return (self._places(inputs) @ directions <= farthest + 1e-9).all(axis=1)
