"""The regression of the modes' weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cases import uniform
from dolfinx_lotreg.reduction.gaussian_process import Hyperparameters, fit
from dolfinx_lotreg.reduction.ranges import TrainingRange
from dolfinx_lotreg.registration.maps import regress

INPUTS = uniform(80, [0, 0, 0], [1, 1e-6, 0])
FEATURES = TrainingRange(INPUTS, np.zeros(2)).features


def smooth(inputs):
    x, y = inputs[:, 0], 1e6 * inputs[:, 1]
    return np.column_stack([np.sin(3 * x) * y, np.exp(x - y)])


@pytest.mark.parametrize(("kernel", "tolerance"), [(0, 1e-3), (1, 1e-2)])
def test_smooth_functions_are_met_between_the_points(kernel, tolerance):
    unseen = uniform(50, [0.1, 1e-7, 0], [0.9, 9e-7, 0], seed=1)
    regression = fit(FEATURES, INPUTS, smooth(INPUTS), kernel=kernel)
    assert_allclose(regression(unseen), smooth(unseen), atol=tolerance)


def test_leaving_one_out_is_the_posterior_of_the_others():
    targets = smooth(INPUTS) + 0.01 * np.random.default_rng(0).normal(size=(80, 2))
    found = Hyperparameters.of(FEATURES, INPUTS, targets)
    without = found.posterior(INPUTS[1:], targets[1:])(INPUTS[:1])
    assert_allclose(found.left_out(INPUTS, targets)[:1], without, atol=5e-4)


def test_a_mode_whose_weight_is_noise_is_dropped_unless_it_was_asked_for():
    weights = np.column_stack([INPUTS[:, 0] - 0.5, 0.05 * np.random.default_rng(0).normal(size=80)])
    counts = [len(regress(weights @ weights.T, FEATURES, INPUTS, m, 1e-4)[1]) for m in (None, 2)]
    assert counts == [1, 2]
