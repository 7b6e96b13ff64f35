"""Shapes that vary, against plain DOLFINx on a mesh that was really moved."""

import numpy as np
import pytest
import ufl
from ufl import dx

import dolfinx_lotreg as lot
from cases import Line
from channel import Channel
from dolfinx_lotreg.problems.problem import parts
from meshes import unit_mesh

pytestmark = pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning")


@pytest.mark.parametrize(("cell", "order"), [("triangle", 1), ("quadrilateral", 2)])
def test_solutions_and_outputs_are_those_on_the_moved_mesh(cell, order):
    channel, row = Channel(unit_mesh(cell, order)), np.array([1.7, 0.6])
    nodes = channel.mesh.geometry.x.copy()
    found = channel.problem.sample([(1.2, -0.3), row])[1].x.array
    outputs = parts(channel.problem).outputs(row, found)
    with pytest.raises(lot.FoldError, match=r"folds at length=1, floor=2\.5"):
        channel.problem.sample([(1, 0.1), (1, 2.5)])
    with pytest.raises(lot.LotregError, match=r"probe 'sensor' .* outside"):
        parts(channel.problem).outputs(np.array([0.8, 0]), found)
    np.testing.assert_array_equal(channel.mesh.geometry.x, nodes)
    exact, exact_outputs = channel.by_dolfinx(*row)
    np.testing.assert_allclose(found, exact, atol=1e-9)
    np.testing.assert_allclose(outputs, exact_outputs, rtol=1e-6)


def test_a_rod_of_any_length_cools_at_its_own_rate():
    line, dt = Line(20), 0.01
    problem = lot.TransientProblem(
        line.u_t * line.v * dx + line.diffusion,
        line.u,
        line.u_t,
        initial=ufl.cos(np.pi * line.x[0] / line.other),
        dt=dt,
        t_end=10 * dt,
        scheme="backward_euler",
        parameters={"length": line.other},
        shape=line.other * line.x,
    )
    found = [each[-1].x.array.max() for each in problem.sample([1.0, 2.0])]
    assert found == pytest.approx((1 + dt * (np.pi / np.array([1, 2])) ** 2) ** -10, rel=1e-4)


def test_bad_shapes_are_refused():
    line = Line()
    for message, shape in {
        r"of shape \(1,\)": line.center * line.x[0],
        "contains the solution": line.x * line.u,
        "not a Python function": lambda x: 2 * x,
    }.items():
        with pytest.raises(lot.LotregError, match=message):
            line.problem(shape=shape)
    for center, shape in ((-1, line.center * line.x), (-2, ufl.sqrt(line.center) * line.x)):
        with pytest.raises(lot.FoldError, match=f"center={center}"):
            line.problem(shape=shape).solve([center])
