"""Every transport operation treats awkward densities and boxes alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from transport_cases import gaussian, l1, nodes, unit_grid

from dolfinx_lotreg import transport
from dolfinx_lotreg.errors import LotregError, LotregWarning

pytestmark = pytest.mark.filterwarnings("error")
GRID = unit_grid(60)
A, B = (np.floor(100 * d / d.max()) for d in (gaussian(GRID, c, 4e-3) for c in (0.35, 0.6)))

OPERATIONS = {
    "divergence": lambda a, b: transport.sinkhorn_divergence(a, b, GRID, 5e-3),
    "embedding": lambda a, b: transport.monge_embedding(a, [b], GRID, 5e-3),
    "interpolation": lambda a, b: transport.displacement_interpolation(a, b, GRID, 5e-3, 0.3),
    "closed form": lambda a, b: transport.monge_map_1d(a, b, GRID),
    "c-transform": lambda a, b: transport.c_transform(A / 1e4, GRID, 5e-3, density=b),
}
each_operation = pytest.mark.parametrize("operate", OPERATIONS.values(), ids=OPERATIONS)


def numbers(result):
    values = [result] if isinstance(result, np.ndarray) else vars(result).values()
    return np.concatenate([np.ravel(v) for v in values if not isinstance(v, transport.Grid)])


@each_operation
def test_type_scale_strides_and_undershoot_do_not_matter(operate):
    clean = numbers(operate(A, B))
    assert np.isfinite(clean).all()
    for disguise in (
        lambda d: 1e306 * d,
        lambda d: 1e-300 * d,
        lambda d: d.astype(np.float32),
        lambda d: d.astype(np.uint8),
        lambda d: np.repeat(d[::-1], 2)[::-2],
        lambda d: np.where(d > 0, d, -0.1),
    ):
        assert_allclose(numbers(operate(disguise(A), disguise(B))), clean, atol=1e-7)


@each_operation
def test_bad_densities_are_refused(operate):
    for density, cause in ((A - B, "negative"), (0 * B, "zero"), (np.nan * B, "NaN")):
        with pytest.raises(LotregError, match=rf"(target|second|density|densities\[0\]).*{cause}"):
            operate(A, density)


def test_a_c_transform_below_the_grids_resolution_warns():
    with pytest.warns(LotregWarning, match="below what the grid resolves"):
        result = transport.c_transform(A / 1e4, GRID, 1e-9)
    assert not result.converged
    assert np.isfinite(numbers(result)).all()


@pytest.mark.parametrize("epsilon", [1e-2, 3e-4])
def test_a_shift_in_a_box_of_unequal_sides_and_counts(epsilon):
    grid = transport.Grid([(7, 10), (-1, -0.2)], (91, 57))
    start, shift = np.array([7.9, -0.65]), np.array([1.1, 0.1])
    source, middle, target = (gaussian(grid, start + t * shift, 3e-3) for t in (0, 0.5, 1))
    result = transport.sinkhorn(source, target, grid, epsilon, debias=True)
    bulk = np.linalg.norm(nodes(grid) - start, axis=-1) < 0.12
    assert_allclose(result.displacement[bulk] - shift, 0, atol=1e-3)
    assert result.cost == pytest.approx(shift @ shift / 2, rel=1e-4)
    assert l1(transport.barycenter([source, target], grid, epsilon).density, middle) < 2e-2
