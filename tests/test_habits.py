"""What newcomers write by habit either works, or gets a message that names the remedy."""

import pickle
import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_lotreg as lot
from cases import Line, run

pytestmark = [
    pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning"),
    pytest.mark.filterwarnings("ignore:One map does not align"),
]
CENTERS = np.linspace(0.3, 0.7, 20)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    line, path = Line(), tmp_path_factory.mktemp("habits") / "new folder" / "model"
    problem = line.problem(outputs={"moment": line.x[0] * line.u * dx, "mass": line.u * dx})
    model = lot.reduce(problem.sample(CENTERS), basis_size=4)
    model.save(path)
    return line, model, path


def test_a_loaded_model_and_its_answers_can_go_to_other_processes(trained):
    _, model, path = trained
    loaded, expected = lot.load(path), model.solve([0.45])
    assert pickle.loads(pickle.dumps(loaded.solve))([0.45]).outputs == expected.outputs
    answer = pickle.loads(pickle.dumps(loaded.solve([0.45])))
    assert answer.error_estimate == expected.error_estimate
    with pytest.raises(lot.LotregError, match=r"load\(path\)"):
        pickle.dumps(model)


def test_a_batch_has_the_gradients_and_functions_of_its_points(trained):
    model = trained[1]
    batch, single = model.solve_many([0.4, 0.5, 0.6]), model.solve([0.6])
    slopes = batch.gradients["moment"]["center"]
    assert slopes[2] == single.gradients["moment"]["center"]
    np.testing.assert_allclose(slopes, 1 / 400, rtol=1e-2)  # the mass of u, which moves as a whole
    np.testing.assert_allclose(
        model.reconstruct(batch)[2].x.array, model.reconstruct(single).x.array
    )


def test_the_ranges_are_where_queries_begin_to_warn(poisson):
    lower, upper = poisson.model.ranges["center"]
    points = poisson.training.points["center"]
    np.testing.assert_allclose([lower, upper], [points.min(axis=0), points.max(axis=0)], atol=0.03)
    poisson.model.solve_many([lower, upper])
    with pytest.warns(lot.LotregWarning, match="outside the training range"):
        poisson.model.solve(upper + 1e-6)


def test_loading_with_another_equation_warns(trained):
    line, _, path = trained
    lot.load(path, Line().problem())
    for other in (line.problem(line.diffusion - line.source()), line.problem(bcs=[])):
        with pytest.warns(lot.LotregWarning, match="trained on another equation"):
            lot.load(path, other)


@pytest.mark.parametrize("transport_modes", [0, None])
def test_gradients_warn_of_a_moving_jump_and_are_right_for_a_kink(transport_modes):
    line = Line()
    offset = line.center - line.x[0]

    def slope(source):
        F = 1e-2 * line.diffusion + (line.u - source) * line.v * dx
        problem = line.problem(F, bcs=[], outputs={"total": line.u * dx})
        snapshots = problem.sample(CENTERS)
        model = lot.reduce(snapshots, basis_size=6, transport_modes=transport_modes)
        return model.solve([0.47]).gradients["total"]["center"]

    assert slope(ufl.max_value(offset, 0)) == pytest.approx(0.47, rel=0.05)
    with pytest.warns(lot.LotregWarning, match="motion of the jump"):
        slope(ufl.conditional(offset > 0, 1.0, 0.0))


def test_the_midpoint_rule_warns_when_a_quench_makes_it_ring():
    line = Line()
    F = line.u_t * line.v * dx + line.other * line.diffusion
    bcs = [fem.dirichletbc(1.0, line.end(0), line.V)]

    def solve(**arguments):
        fixed = {"dt": 0.05, "t_end": 0.5, "parameters": {"k": line.other}, "bcs": bcs}
        return lot.TransientProblem(F, line.u, line.u_t, **fixed, **arguments).solve([1.0])

    with pytest.warns(lot.LotregWarning, match="backward_euler") as caught:
        assert solve(initial=0.0)[1].x.array.max() > 1.5
    assert caught[0].filename == __file__
    assert solve(initial=0.0, scheme="backward_euler")[1].x.array.max() < 1 + 1e-9
    assert solve(initial=1 - ufl.sin(np.pi / 2 * line.x[0]))[1].x.array.max() < 1 + 1e-9


def test_mistakes_in_stating_a_problem_name_the_remedy():
    line = Line()
    F, steps = line.diffusion - line.source(), {"dt": 0.1, "t_end": 0.1, "parameters": {}}
    with pytest.warns(lot.LotregWarning, match="in the place of"):
        stepped = (line.u - line.u_t) / 0.1 * line.v * dx + F
        lot.TransientProblem(stepped, line.u, line.u_t, initial=0.0, **steps)
    for remedy, call in {
        "a == L, u": lambda: lot.Problem(line.diffusion, line.source(), parameters={}),
        "without fem.form": lambda: line.problem(fem.form(F)),
        "ufl.Constant": lambda: line.problem(parameters={"k": ufl.Constant(line.mesh)}),
        "SpatialCoordinate": lambda: lot.TransientProblem(
            line.u_t * line.v * dx + F, line.u, line.u_t, initial=lambda x: x[0], **steps
        ),
    }.items():
        with pytest.raises(lot.LotregError, match=remedy):
            call()


def test_a_dropped_map_is_reported_at_the_size_of_the_model():
    line = Line()
    F = line.diffusion + line.other * line.u * line.v * dx - line.source(0.3)
    snapshots = line.problem(F, parameters={"decay": line.other}).sample(np.linspace(1, 30, 20))
    with pytest.warns(lot.LotregWarning, match="The model is plain POD") as caught:
        model = lot.reduce(snapshots)
    assert re.search(r"with (\d+) basis", str(caught[0].message))[1] == str(model.basis_size)


def test_ranks_print_a_warning_once_and_explain_a_call_that_one_makes_alone(tmp_path):
    program = """
import sys, time
from cases import *
from dolfinx_lotreg import _mpi as parallel

sys.stderr, parallel._PATIENCE = sys.stdout, 0.1
line = Line()
problem = line.problem(parameters={"center": line.center, "idle": line.other})
model = lot.reduce(problem.sample([(0.4, 1), (0.6, 1)]), basis_size=2, transport_modes=0)
time.sleep(2 * MPI.COMM_WORLD.rank)
model.save("model")
"""
    printed = run("-c", program, ranks=2, cwd=tmp_path)
    assert printed.count("never uses the parameter") == printed.count("is collective") == 1
