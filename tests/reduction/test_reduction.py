"""POD, interpolation and regression on arrays."""

import numpy as np
import pytest

from dolfinx_lotreg.reduction import gaussian_process
from dolfinx_lotreg.reduction.interpolation import Skeleton, greedy_points, oversampled_points
from dolfinx_lotreg.reduction.pod import Pod, truncation
from dolfinx_lotreg.reduction.ranges import TrainingRange


@pytest.mark.parametrize("seed", range(3))
def test_pod_and_skeleton_agree_with_the_svd(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(40, 7)) * 0.2 ** np.arange(7) @ random.normal(size=(7, 90))
    _, singular, directions = np.linalg.svd(rows, full_matrices=False)
    pod, skeleton = Pod.of(rows @ rows.T), Skeleton.of(rows @ rows.T, 1e-13)
    assert pod.rank == len(skeleton.members) == 7
    np.testing.assert_allclose(pod.eigenvalues, singular[:7] ** 2, rtol=1e-5)
    for modes in (pod.combinations(7) @ rows, skeleton.combinations @ rows[skeleton.members]):
        np.testing.assert_allclose(np.abs(modes @ directions[:7].T), np.eye(7), atol=1e-5)


def test_truncation_follows_the_papers_criterion():
    eigenvalues = np.array([0.9, 0.09, 0.009, 0.001])
    assert [truncation(eigenvalues, tau) for tau in (0.5, 0.05, 0.005, 1e-9)] == [1, 2, 3, 4]


@pytest.mark.parametrize("select", [greedy_points, lambda modes: oversampled_points(modes, 2.0)])
@pytest.mark.parametrize("fields", [1, 3])
def test_samples_determine_any_field_in_the_span(select, fields):
    random = np.random.default_rng(fields)
    modes = np.linalg.qr(random.normal(size=(fields * 200, 12)))[0].T.reshape(12, fields, 200)
    points, fit = select(modes)
    weights = random.normal(size=12)
    samples = np.tensordot(weights, modes, axes=1)[:, points].ravel()
    np.testing.assert_allclose(samples @ fit, weights, atol=1e-12)


def test_greedy_selection_stops_at_a_dependent_field():
    x = np.linspace(0, 1, 50)
    points, fit = greedy_points(np.array([x, x**2, x - 2 * x**2])[:, None])
    assert len(points) == 2
    np.testing.assert_allclose((3 * x + x**2)[points] @ fit, [3, 1, 0], atol=1e-12)


def regress(inputs, function, periods):
    inputs = np.column_stack([inputs, np.zeros(len(inputs))])
    extent = TrainingRange(inputs, np.array(periods))
    return gaussian_process.fit(extent.features, inputs, function(inputs)), extent


def test_a_tiny_rough_mode_does_not_spoil_the_leading_one():
    def function(x):
        return np.column_stack([x[:, 0], 1e-3 * np.sin(997 * x[:, 0] ** 2)])

    inputs = np.column_stack([np.linspace(0, 1, 7), np.zeros(7)])
    regression, extent = regress(inputs, function, [0])
    unseen = extent.box(50, stretch=0.9)
    assert np.abs(regression(unseen) - function(unseen))[:, 0].max() < 2e-3


def test_regression_stays_exact_with_thousands_of_points_of_any_scale():
    def function(x):
        return 1e-8 * np.column_stack(
            [np.sin(3e6 * x[:, 0]) * x[:, 1] / 1e3, np.cos(x[:, 1] / 500)]
        )

    inputs = np.random.default_rng(0).uniform([0, 1e3, 7], [1e-6, 2e3, 7], (2500, 3))
    regression, extent = regress(inputs, function, [0, 0, 0])
    unseen = extent.box(50, stretch=0.9)
    errors = np.abs(regression(unseen) - function(unseen)) / function(unseen).std(axis=0)
    assert errors.max() < 1e-4


def test_regression_of_an_angle_is_periodic():
    def function(x):
        return np.exp(np.sin(x[:, :1]))

    regression, extent = regress(np.linspace(0, 2 * np.pi, 12), function, [2 * np.pi])
    unseen = np.column_stack([np.linspace(-9, 9, 40), np.zeros(40)])
    np.testing.assert_allclose(regression(unseen), function(unseen), atol=2e-3)
    assert np.isinf(extent.bounds[:, 0]).all()
