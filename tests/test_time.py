"""Reduced models in time and of angles, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_lotreg as lot
from cases import Line, l2_distance, resident_bytes

pytestmark = pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning")


@pytest.mark.parametrize(
    ("scheme", "theta", "hyper_reduction"),
    [("midpoint", 0.5, True), ("backward_euler", 1.0, True), ("backward_euler", 1.0, False)],
)
def test_the_model_steps_by_the_chosen_scheme(scheme, theta, hyper_reduction):
    """Each step of u′ = −k u multiplies a pulse by a known factor, wherever the pulse lies."""
    line, dt, k = Line(), 0.25, 2.3
    problem = lot.TransientProblem(
        (line.u_t + line.other * line.u) * line.v * dx,
        line.u,
        line.u_t,
        initial=ufl.exp(-((line.x[0] - 0.2 * line.other) ** 2) / 4e-3) / np.sqrt(4e-3 * np.pi),
        dt=dt,
        t_end=1.0,
        scheme=scheme,
        parameters={"k": line.other},
        outputs={"mass": line.u * dx},
    )
    snapshots = problem.sample(np.linspace(2, 3, 7))
    model = lot.reduce(snapshots, basis_size=3, transport_modes=1, hyper_reduction=hyper_reduction)
    trajectory, steps = model.solve([k]), np.arange(5)
    factor = (1 - (1 - theta) * k * dt) / (1 + theta * k * dt)
    assert [each.outputs["mass"] for each in trajectory] == pytest.approx(factor**steps, rel=1e-3)
    if hyper_reduction:
        slopes = -dt * steps * factor ** (steps - 1) / (1 + theta * k * dt) ** 2
        found = [each.gradients["mass"]["k"] for each in trajectory]
        assert found == pytest.approx(slopes, abs=2e-3)


def test_an_angle_is_answered_across_its_seam_and_in_any_turn():
    line = Line()
    exact = ufl.exp(-((line.x[0] - 0.5 - 0.2 * ufl.sin(line.other)) ** 2) / 4e-3)
    problem = line.problem(
        (line.u - exact) * line.v * dx,
        parameters={"angle": line.other},
        periodic={"angle": 2 * np.pi},
    )
    model = lot.reduce(problem.sample(np.linspace(0.4, 5.8, 12)), basis_size=3)
    for line.other.value in (0.0, 6.1, -8.0, 100.0):
        found = model.reconstruct(model.solve([float(line.other.value)]))
        assert l2_distance(found, exact) < 2e-3


@pytest.fixture(scope="module")
def drift():
    """A nonlinear problem whose solution is a drifting pulse, from that closed form's values."""
    line = Line()
    t = fem.Constant(line.mesh, 0.0)
    offset = line.x[0] - line.center - 0.4 * t
    exact = ufl.exp(-(offset**2) / 4e-3)
    F = (line.u_t + line.u**2 - 200 * offset * exact - exact**2) * line.v * dx
    problem = lot.TransientProblem(
        F,
        line.u,
        line.u_t,
        initial=exact,
        dt=0.05,
        t_end=0.2,
        time=t,
        parameters={"start": line.center},
    )

    def trajectory(start):
        for time in np.linspace(0, 0.2, 5):
            line.u.interpolate(lambda x, at=start + 0.4 * time: np.exp(-((x[0] - at) ** 2) / 4e-3))
            yield line.u

    points = pd.DataFrame({"start": np.linspace(0.3, 0.6, 7)})
    snapshots = lot.Snapshots(problem, points, map(trajectory, points["start"]))
    line.center.value, t.value = 0.42, 0.2
    return snapshots, exact


def test_trajectories_of_the_users_own_solver_train_a_model(drift):
    snapshots, exact = drift
    model = lot.reduce(snapshots, basis_size=3)
    assert l2_distance(model.reconstruct(model.solve([0.42]))[-1], exact) < 5e-3
    for several in (model.solve_many([0.5, 0.42]), [model.solve([0.5]), model.solve([0.42])]):
        assert l2_distance(model.reconstruct(several)[1][-1], exact) < 5e-3


def test_a_bad_density_is_named_with_its_time(drift):
    snapshots, _ = drift
    problem = snapshots.problem
    late = ufl.And(problem._time > 0.12, abs(problem._constants["start"] - 0.4) < 0.01)
    with pytest.raises(lot.LotregError, match=r"snapshot 2 at t=0\.15.*negative"):
        lot.reduce(snapshots, density=ufl.conditional(late, -1, 1) * problem._u**2)


def test_thousands_of_full_newton_steps_keep_memory_and_communicators(drift):
    def resident_after(count):
        for start in np.linspace(0.3, 0.6, count):
            drift[0].problem.solve([start], t_end=0.05)
        return resident_bytes()

    before = resident_after(50)
    assert resident_after(2100) - before < 2e6  # MPICH runs out at 2048 communicators
