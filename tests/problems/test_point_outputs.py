"""Probes and extremes of full solutions, and tables as UFL."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_lotreg as lot
from cases import Line
from dolfinx_lotreg.problems.problem import parts
from meshes import unit_mesh


def parabola(outputs):
    """The problem whose solution is k x (1 − x) + y."""
    V = fem.functionspace(unit_mesh("triangle"), ("P", 2))
    u, k, (x, y) = fem.Function(V), fem.Constant(V.mesh, 1.0), ufl.SpatialCoordinate(V.mesh)
    F = (u - k * x * (1 - x) - y) * ufl.TestFunction(V) * dx
    return lot.Problem(F, u, parameters={"k": k}, outputs=outputs(u, k, x))


def test_probes_and_extremes_have_their_closed_forms():
    def outputs(u, k, x):
        data = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 1, (2,))))
        data.interpolate(lambda x: (x[0], 2 + x[1]))
        return {
            "inside": lot.probe(u, (0.3, 0.4)),
            "corner": lot.probe(u, np.array([1, 1, 0])),
            "flux": lot.probe(-k * data.sub(1) * u.dx(0) + x, [1, 0.6]),
            "steepest": lot.maximum(u.dx(0) / k),
            "lowest": lot.minimum(u + 1 + x),
        }

    full, row = parts(parabola(outputs)), np.array([3.0])
    assert full.outputs(row, full.solve(row)) == pytest.approx([1.03, 1, 24.4, 1, 1])


def test_an_output_that_has_no_value_is_named():
    full = parts(parabola(lambda u, k, x: {"root": lot.probe(ufl.sqrt(-u), (0.5, 0.5))}))
    with pytest.warns(lot.LotregWarning, match="'root' of the full solution at k=3"):
        full.outputs(np.array([3.0]), full.solve(np.array([3.0])))


@pytest.mark.parametrize(
    ("message", "output"),
    [
        (r"'bad' at \(1.01, 0.5\) is outside", lambda u: lot.probe(u, (1.01, 0.5))),
        ("2 dimensions", lambda u: lot.probe(u, (0.5, 0.5, 0.5))),
        ("one finite point", lambda u: lot.probe(u, (0.5, np.nan))),
        ("must be numbers", lambda u: lot.probe(u, "middle")),
        ("must be a UFL expression", lambda u: lot.maximum(u * dx)),
        (r"of shape \(\)", lambda u: lot.maximum(ufl.grad(u))),
        ("facets", lambda u: lot.minimum(ufl.FacetNormal(u.function_space.mesh)[0])),
        ("is a probe, which may hold", lambda u: lot.probe(u.dx(0, 0), (0.5, 0.5))),
    ],
)
def test_bad_point_outputs_are_refused_at_construction(message, output):
    with pytest.raises(lot.LotregError, match=message):
        parabola(lambda u, *_: {"bad": output(u)})


def test_a_path_interpolates_its_table_and_jumps_after_a_repeated_time():
    t, random = Line(2).center, np.random.default_rng(0)
    times, values = np.cumsum(random.random(300)), random.normal(size=(300, 2))
    track, switch = lot.path(t, times, values), lot.path(t, [0, 0.3, 0.3], [1, 4, 0])
    for t.value in (-1, 17.3, times[40], 1e3):
        expected = [np.interp(t.value, times, column) for column in values.T]
        assert [float(each) for each in track] == pytest.approx(expected)
    for t.value, expected in ((0.1, 2), (3 * 0.1, 4), (0.301, 0)):
        assert float(switch) == pytest.approx(expected)
    for message, table in {
        "never decrease": ([1, 0], [0, 1]),
        "one value for each": ([0, 1], [0, (1, 2)]),
        "must be finite": ([0, 1], [0, np.inf]),
        "a sequence": ([0, 1], 3.0),
    }.items():
        with pytest.raises(lot.LotregError, match=message):
            lot.path(t, *table)
