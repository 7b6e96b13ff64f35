"""What cannot be mapped is refused at construction, and a failed solve says where it failed."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pandas as pd
import pytest
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from ufl import dx, inner

import dolfinx_lotreg as lot
from cases import Line, uniform


def transient(line, F, **arguments):
    defaults = {"initial": 0.0, "dt": 0.1, "t_end": 0.5, "parameters": {"center": line.center}}
    return lot.TransientProblem(F, line.u, line.u_t, **defaults | arguments)


def test_cells_and_unknowns_that_cannot_be_mapped():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    single = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, dtype=np.float32)
    prisms = mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1, mesh.CellType.prism)
    symmetric = element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    for domain, kind, dtype, name in (
        (prisms, ("P", 1), np.float64, "prism"),
        (square, symmetric, np.float64, "symmetric tensor"),
        (square, ("P", 1), np.complex128, "complex"),
        (single, ("P", 1), np.float32, "float32"),
    ):
        V = fem.functionspace(domain, kind)
        u = fem.Function(V, dtype=dtype)
        with pytest.raises(lot.LotregError, match=name):
            lot.Problem(inner(u, ufl.TestFunction(V)) * dx, u, parameters={})
    line = Line()
    with pytest.raises(lot.LotregError, match="Systems need a mixed element"):
        lot.Problem([line.diffusion] * 2, [line.u, line.u_t], parameters={})


def test_integrals_outputs_and_data_that_cannot_be_mapped():
    line = Line()
    u, v = line.u, line.v
    F = line.u_t * v * dx + line.diffusion - line.source()
    rule = {"quadrature_rule": "custom", "quadrature_points": [[0.5]], "quadrature_weights": [1]}
    for name, build in {
        "vertices": lambda: transient(line, F + u * v * ufl.dP),
        "'custom'": lambda: transient(line, F + u * v * dx(metadata=rule)),
        "'jumps' .* interior facets": lambda: transient(
            line, F, outputs={"jumps": ufl.jump(u.dx(0)) * ufl.dS}
        ),
        "BesselJ": lambda: transient(line, F, outputs={"odd": ufl.bessel_J(0, u) * dx}),
        "'rate' contains u_t": lambda: transient(line, F, outputs={"rate": line.u_t * dx}),
        "Dirichlet": lambda: transient(line, F, bcs=[lot.dirichletbc(2 * u, line.end(0), line.V)]),
    }.items():
        with pytest.raises(lot.LotregError, match=name):
            build()


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [
        ("__version__", "0.10.0.post2", "too old"),
        ("default_scalar_type", np.float32, "single-precision"),
        ("has_petsc4py", False, "no PETSc"),
    ],
)
def test_a_transient_problem_refuses_an_unsuitable_dolfinx(monkeypatch, attribute, value, message):
    line = Line()
    monkeypatch.setattr(dolfinx, attribute, value)
    with pytest.raises(lot.LotregError, match=message):
        transient(line, line.u_t * line.v * dx + line.diffusion - line.source())


@pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning")
def test_a_parameter_counts_as_used_wherever_it_appears_but_not_through_a_function():
    line = Line()
    F = line.u_t * line.v * dx + line.diffusion
    transient(line, F, initial=line.center * line.x[0])
    transient(line, F, bcs=[fem.dirichletbc(line.center, line.end(0), line.V)])
    transient(line, F, outputs={"scaled": line.center * line.u * dx})
    frozen = fem.Function(line.V)
    frozen.interpolate(lambda x: line.center.value * x[0])
    with pytest.warns(lot.LotregWarning, match="never uses the parameter 'center'"):
        transient(line, F - frozen * line.v * dx)


@pytest.fixture(scope="module")
def two_parameters():
    """A model whose output has no value for a negative k."""
    line = Line()
    problem = line.problem(
        parameters={"center": line.center, "k": line.other},
        outputs={"root": ufl.sqrt(line.other) * line.u * dx},
    )
    snapshots = problem.sample(uniform(12, (0.3, 1), (0.7, 2)))
    return problem, lot.reduce(snapshots, basis_size=3, transport_modes=1)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"center": [0.4, 0.5]}, "'k' is missing"),
        (pd.DataFrame({"centre": [0.4], "k": [1.5]}), "Did you mean 'center'"),
        ([{"center": 0.4, "k": 1.5}, {"center": 0.4}], "'k' is missing"),
        ({"center": [0.4, 0.5], "k": 1.5}, "'k' needs a value for each point"),
        ({"center": [0.4, 0.5], "k": np.ones((2, 2))}, "'k' needs a value for each point"),
        ({"center": [0.4, 0.5], "k": [1.5]}, "different numbers of points.*'k': 1"),
        (pd.DataFrame({"center": [0.4, 0.5], "k": [1.5, None]}), "'k' of point 1 is nan"),
        (np.ones((2, 3)), "center, k"),
    ],
)
def test_bad_batches_are_refused_by_name(two_parameters, points, message):
    problem, model = two_parameters
    for call in (model.solve_many, problem.sample, lambda p: lot.Snapshots(problem, p, [])):
        with pytest.raises(lot.LotregError, match=message):
            call(points)


@pytest.mark.parametrize("count", [3, 400])
def test_an_output_that_is_not_finite_names_its_point_in_a_batch(two_parameters, count):
    _, model = two_parameters
    points = uniform(count, (0.4, 1.3), (0.6, 1.7))
    points[-2] = 0.5, -1
    with pytest.raises(lot.ConvergenceError, match=rf"k=-1, an output.*point {count - 2};"):
        model.solve_many(points)


def test_a_parameter_that_never_varied_is_outside_the_range_at_any_other_value():
    line = Line()
    F = line.diffusion + 400 * line.u * line.v * dx - line.other * line.source()
    problem = line.problem(F, parameters={"center": line.center, "k": line.other})
    model = lot.reduce(problem.sample(uniform(10, (0.3, 1), (0.7, 1))), basis_size=3)
    with pytest.warns(lot.LotregWarning, match="'k' is outside"):
        doubled = model.solve([0.5, 2]).coefficients
    np.testing.assert_allclose(doubled, 2 * model.solve([0.5, 1]).coefficients, atol=1e-8)


def test_a_trajectory_that_blows_up_names_the_time_and_leaves_the_others_in_the_folder(tmp_path):
    """u′ = u² from u = a gives 1 / (1/a − t)."""
    line = Line(4)
    F = (line.u_t - line.u**2) * line.v * dx
    problem = transient(line, F, initial=line.other, dt=0.01, parameters={"a": line.other})
    with pytest.raises(lot.ConvergenceError, match=r"a=4, t=0\.2[3-6] .*point 2") as caught:
        problem.sample([0.5, 1.0, 4.0, 1.5], folder=tmp_path)
    ends = [trajectory[-1].x.array.mean() for trajectory in caught.value.snapshots]
    assert ends == pytest.approx([2 / 3, 2], rel=1e-3)
    assert len(list(tmp_path.glob("*.snapshot"))) == 2
