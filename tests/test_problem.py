"""Full solves, and what `Problem` and `Snapshots` accept and refuse."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pandas as pd
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import advection
import dolfinx_lotreg as lot
import poisson as demo
from cases import Line, integral, l2_distance
from dolfinx_lotreg.problems import solvers


def test_poisson_has_the_known_energies_and_norms():
    problem, _, _ = demo.poisson(demo.square(64))
    for center, energy, norm in [
        ((0.5, 0.5), 0.193529, 0.105519),
        ((0.8, 0.3), 0.153754, 0.069913),
    ]:
        u = problem.solve({"center": center})
        assert integral(0.5 * inner(grad(u), grad(u)) * dx) == pytest.approx(energy, abs=1e-6)
        assert np.sqrt(integral(u**2 * dx)) == pytest.approx(norm, abs=1e-6)


def test_advection_has_the_known_moments():
    domain = demo.square(32)
    u, x = advection.advection(domain)[0].solve([0.7], t_end=1.0)[-1], ufl.SpatialCoordinate(domain)
    found = [np.sqrt(integral(u**2 * dx)), *(integral(each * u * dx) for each in (1, x[0], x[1]))]
    assert found == pytest.approx([3.3539, 0.99997, 0.67330, 0.64597], abs=1e-4)


def test_an_equation_is_its_residual_and_the_users_objects_stay_as_they_are():
    line = Line()
    a = ufl.TrialFunction(line.V).dx(0) * line.v.dx(0) * dx
    first = line.problem(a == line.source()).solve([0.3])
    second = line.problem(line.diffusion - line.source()).solve({"center": 0.3})
    np.testing.assert_allclose(first.x.array, second.x.array, atol=1e-14)
    assert first.x.array.max() > 0.1
    assert line.center.value == 0.5
    assert not line.u.x.array.any()


@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 2), ("backward_euler", 1)])
def test_time_steps_converge_at_their_order(scheme, order):
    line = Line(10)
    t = fem.Constant(line.mesh, 0.0)
    exact = ufl.sin(line.other * t + 1) * (1 + line.x[0] ** 2)
    source = line.other * ufl.cos(line.other * t + 1) * (1 + line.x[0] ** 2) - exact.dx(0).dx(0)
    F = (line.u_t - source) * line.v * dx + line.diffusion
    bcs = [lot.dirichletbc(exact, line.end(at), line.V) for at in (0, 1)]
    errors = []
    for dt in (0.02, 0.01):
        arguments = {
            "initial": exact,
            "dt": dt,
            "t_end": 1.0,
            "time": t,
            "scheme": scheme,
            "bcs": bcs,
        }
        problem = lot.TransientProblem(
            F, line.u, line.u_t, parameters={"w": line.other}, **arguments
        )
        last, t.value = problem.solve([1.0])[-1], 1.0
        errors.append(l2_distance(last, exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_the_matrix_is_assembled_again_only_when_it_changes(monkeypatch):
    line, calls, assemble = Line(), [], solvers.petsc.assemble_matrix
    monkeypatch.setattr(
        solvers.petsc, "assemble_matrix", lambda *a, **k: calls.append(assemble(*a, **k))
    )
    parameters = {"center": line.center, "k": line.other}
    problem = line.problem(line.other * line.diffusion - line.source(), parameters=parameters)
    first, _, third = problem.sample([(0.3, 1.0), (0.6, 1.0), (0.3, 2.0)])
    assert len(calls) == 2
    np.testing.assert_allclose(first.x.array, 2 * third.x.array, atol=1e-12)


def test_a_diverging_full_solve_names_the_point_and_keeps_the_finished_snapshots():
    line = Line(20)
    bratu = line.diffusion - line.other * ufl.exp(line.u) * line.v * dx  # no solution beyond 3.52
    problem = line.problem(bratu, parameters={"heat": line.other})
    with pytest.raises(lot.ConvergenceError, match="heat=9") as caught:
        problem.sample({"heat": [1.0, 2.0, 9.0, 3.0]})
    assert caught.value.snapshots.points["heat"].tolist() == [1.0, 2.0]
    assert caught.value.snapshots[0].x.array.max() == pytest.approx(0.140539, abs=1e-5)


def test_petsc_options_are_used_and_a_failure_leaves_the_problem_usable():
    line = Line()
    options = {
        "ksp_type": "cg",
        "pc_type": "none",
        "ksp_max_it": 20,
        "ksp_error_if_not_converged": True,
    }
    F = line.other * line.diffusion + line.u * line.v * dx - line.source()
    problem = line.problem(F, parameters={"k": line.other}, petsc_options=options)
    with pytest.raises(lot.ConvergenceError, match="k=1 diverged"):
        problem.solve([1.0])
    assert problem.solve([0.0]).x.array.max() == pytest.approx(1 / np.sqrt(2e-3 * np.pi), rel=1e-3)


def test_a_singular_problem_is_an_error():
    line = Line()
    with pytest.raises(lot.ConvergenceError, match=r"center=0\.4"):
        line.problem(line.diffusion - line.source(), bcs=[]).solve([0.4])


def test_an_unused_parameter_warns():
    line = Line()
    with pytest.warns(lot.LotregWarning, match="never uses the parameter 'spare'"):
        line.problem(parameters={"center": line.center, "spare": line.other})


def test_points_come_in_many_shapes(poisson):
    rows = np.array([[0.3, 0.4], [0.6, 0.5]])
    for points in (
        rows,
        rows.tolist(),
        [{"center": row} for row in rows],
        pd.DataFrame({"center": [tuple(row) for row in rows]}),
        pd.DataFrame(rows[:, ::-1], columns=["center[1]", "center[0]"], index=[7, 3]),
    ):
        np.testing.assert_array_equal(poisson.problem.sample(points).points["center"], rows)


def test_snapshots_copy_the_solutions_of_the_users_own_solver():
    line = Line()
    problem = line.problem()

    def own_solver():
        for center in (0.3, 0.6):
            line.u.x.array[:] = problem.solve([center]).x.array
            yield line.u

    snapshots = lot.Snapshots(problem, {"center": [0.3, 0.6]}, own_solver())
    np.testing.assert_array_equal(snapshots[0].x.array, problem.solve([0.3]).x.array)
    with pytest.raises(lot.LotregError, match="2 points, but 1 solutions"):
        lot.Snapshots(problem, [0.3, 0.6], [line.u])
    with pytest.raises(lot.LotregError, match="Solution 1 is not a Function in the space"):
        lot.Snapshots(problem, [0.3, 0.6], [line.u, Line(degree=1).u])
    line.u.x.array[3] = np.nan
    with pytest.raises(lot.LotregError, match="Solution 0 holds NaN"):
        lot.Snapshots(problem, [0.3], [line.u])


def test_data_that_changed_after_sampling_is_noticed():
    line = Line()
    snapshots = line.problem(line.other * line.diffusion - line.source()).sample([0.3, 0.6])
    line.other.value = 2.0
    with pytest.raises(lot.LotregError, match="changed since these snapshots"):
        lot.reduce(snapshots)


def mass_problem(domain, element_of_u, term=lambda u, v: 0):
    V = fem.functionspace(domain, element_of_u)
    u, v = fem.Function(V), ufl.TestFunction(V)
    return lot.Problem(inner(u, v) * dx + term(u, v), u, parameters={})


@pytest.mark.parametrize(
    ("family", "name"),
    [("RT", r"H\(div\)"), ("N1curl", r"H\(curl\)"), ("DG", "discontinuous"), ("CR", "CR element")],
)
def test_elements_that_cannot_be_mapped_are_refused_by_name(family, name):
    with pytest.raises(lot.LotregError, match=name):
        mass_problem(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), (family, 1))


def test_forms_that_cannot_be_mapped_are_refused_by_name():
    domain, other = (mesh.create_unit_square(MPI.COMM_WORLD, n, n) for n in (2, 3))
    at_points = fem.Function(fem.functionspace(domain, quadrature_element("triangle", degree=2)))
    foreign = fem.Function(fem.functionspace(other, ("P", 1)))
    for name, term in {
        "interior facets": lambda u, v: ufl.jump(grad(u))[0] * ufl.avg(v) * ufl.dS,
        "BesselJ": lambda u, v: ufl.bessel_J(0, u) * v * dx,
        "FacetArea": lambda u, v: ufl.FacetArea(domain) * v * ufl.ds,
        "Third derivatives": lambda u, v: u.dx(0, 0, 1) * v * dx,
        "quadrature element": lambda u, v: at_points * v * dx,
        "another mesh": lambda u, v: foreign * v * dx(domain),
        "no subdomain_data": lambda u, v: u * v * ufl.ds(3),
        "linear in the test function": lambda u, v: ufl.exp(v) * dx,
    }.items():
        with pytest.raises(lot.LotregError, match=name):
            mass_problem(domain, ("P", 3), term)


def test_saddle_points_and_manifolds_are_refused():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    w = fem.Function(fem.functionspace(domain, mixed_element(parts)))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    with pytest.raises(lot.LotregError, match="saddle point"):
        lot.Problem(
            (inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx, w, parameters={}
        )
    geometry = ufl.Mesh(element("P", "triangle", 1, shape=(3,)))
    surface = mesh.create_mesh(MPI.COMM_WORLD, np.array([[0, 1, 2]]), geometry, np.eye(3))
    with pytest.raises(lot.LotregError, match="manifold"):
        mass_problem(surface, ("P", 1))


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [("__version__", "0.9.0", "too old"), ("default_scalar_type", np.complex128, "complex")],
)
def test_an_unsuitable_dolfinx_is_refused(monkeypatch, attribute, value, message):
    line = Line()
    monkeypatch.setattr(dolfinx, attribute, value)
    with pytest.raises(lot.LotregError, match=message):
        line.problem()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": -0.1}, "dt must be"),
        ({"t_end": 0.25}, "whole number of steps"),
        ({"scheme": "euler"}, "scheme must be"),
        ({"initial": np.sin}, "initial must be"),
        ({"periodic": {"angle": 1.0}}, "no parameter"),
        ({"parameters": {"center": 0.5}}, "must be a fem.Constant"),
        ({"outputs": {"mean": 1.0}}, "'mean' must be a UFL form"),
        ({"bcs": [0.0]}, r"bcs\[0\]"),
    ],
)
def test_bad_arguments_are_named(change, message):
    line = Line()
    F = line.u_t * line.v * dx + line.diffusion - line.source()
    arguments = {"initial": 0.0, "dt": 0.1, "t_end": 1.0, "parameters": {"center": line.center}}
    with pytest.raises(lot.LotregError, match=message):
        lot.TransientProblem(F, line.u, line.u_t, **arguments | change)
