"""`SteppedProblem` against the loops that users write by hand."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import dx

import dolfinx_lotreg as lot
from cases import Line, integral
from dolfinx_lotreg.problems.problem import parts

pytestmark = pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning")
DT, STEPS = 0.005, 8
SCHEMES = ["euler", "crank_nicolson", "bdf2", "semi_implicit", "central", "newmark"]
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-13, "snes_stol": 1e-13}


class Loop:
    """One scheme, with a moving source and a wall value that rises."""

    def __init__(self, scheme, cells=30):
        self.line = line = Line(cells)
        u, v, (x,), V = line.u, line.v, line.x, line.V
        w, (a, b, c) = ufl.TrialFunction(V), (fem.Function(V) for _ in range(3))
        self.t, self.wall = fem.Constant(line.mesh, 0.0), fem.Constant(line.mesh, 0.0)
        dt, k = fem.Constant(line.mesh, DT), line.other
        f = 20 * ufl.exp(-200 * (x - line.center - 2 * self.t) ** 2)
        self.start = 0.1 + ufl.exp(-100 * (x - line.center) ** 2)

        def stiffness(w):
            return 0.1 * k * w.dx(0) * v.dx(0) * dx

        self.updates = {a: u}
        if scheme == "euler":
            self.F = ((u - a) / dt + u**3 - f) * v * dx + stiffness(u)
        elif scheme == "crank_nicolson":
            self.F = w * v * dx + dt / 2 * stiffness(w) == (
                a + dt * f
            ) * v * dx - dt / 2 * stiffness(a)
        elif scheme == "bdf2":
            self.F = ((3 * u - 4 * a + b) / (2 * dt) - f) * v * dx + stiffness(u)
            self.updates = {b: a, a: u}
        elif scheme == "semi_implicit":
            self.F = (w / dt + a * w.dx(0)) * v * dx + stiffness(w) == (a / dt + f) * v * dx
        elif scheme == "central":
            self.F = w * v * dx == (2 * a - b + dt**2 * f) * v * dx - dt**2 * stiffness(a)
            self.updates = {a: u, b: a}
        else:
            acceleration = 4 * (u - a - dt * b) / dt**2 - c
            self.F = (acceleration - f) * v * dx + stiffness(u)
            self.updates = {a: u, b: b + dt / 2 * (c + acceleration), c: acceleration}
        self.initial = dict.fromkeys(self.updates, self.start)
        self.outputs = {"last": list(self.updates)[-1] ** 2 * dx, "mass": u * dx}

    def problem(self, **arguments):
        line = self.line
        return lot.SteppedProblem(
            self.F,
            line.u,
            **{
                "updates": self.updates,
                "initial": self.initial,
                "dt": DT,
                "t_end": STEPS * DT,
                "time": self.t,
                "parameters": {"center": line.center, "k": line.other},
                "bcs": [lot.dirichletbc(3 * self.t, line.end(0), line.V)],
                "outputs": self.outputs,
            }
            | arguments,
        )

    def by_hand(self, center, k):
        """The solutions and the outputs, from DOLFINx alone."""
        line, u = self.line, self.line.u
        line.center.value, line.other.value = center, k
        nodes, bcs = (
            line.V.element.interpolation_points,
            [fem.dirichletbc(self.wall, line.end(0), line.V)],
        )
        options = {"bcs": bcs, "petsc_options": DIRECT, "petsc_options_prefix": "loop_"}
        if isinstance(self.F, ufl.Form):
            solver = petsc.NonlinearProblem(self.F, u, **options)
        else:
            solver = petsc.LinearProblem(self.F.lhs, self.F.rhs, u=u, **options)
        for function in (u, *self.updates):
            function.interpolate(fem.Expression(self.start, nodes))
        updates = [fem.Expression(each, nodes) for each in self.updates.values()]
        fresh = [fem.Function(line.V) for _ in updates]
        for step in range(STEPS + 1):
            if step:
                self.t.value, self.wall.value = step * DT, 3 * step * DT
                solver.solve()
                for function, update in zip(fresh, updates, strict=True):
                    function.interpolate(update)
                for state, function in zip(self.updates, fresh, strict=True):
                    state.x.array[:] = function.x.array
            yield u.x.array.copy(), [integral(each) for each in self.outputs.values()]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_solutions_and_outputs_are_those_of_the_loop(scheme):
    loop = Loop(scheme)
    problem, row = loop.problem(), np.array([0.4, 1.3])
    ours = np.array([each.x.array for each in problem.solve(row)])
    assert not any(state.x.array.any() for state in loop.updates)
    solutions, outputs = zip(*loop.by_hand(*row), strict=True)
    np.testing.assert_allclose(ours, solutions, atol=1e-10)
    np.testing.assert_allclose(parts(problem).outputs(row, ours), outputs, rtol=1e-8)
    assert parts(problem).form.linear == (scheme != "euler")


def test_the_states_on_entering_each_step_are_replayed():
    problem, row = Loop("bdf2").problem(), np.array([0.4, 1.3])
    trajectory = parts(problem).solve(row)
    times, states, _ = parts(problem).entering(row, trajectory)
    np.testing.assert_allclose(times, DT * np.arange(1, STEPS + 1))
    np.testing.assert_array_equal(states[:, 1], trajectory[:-1])
    np.testing.assert_array_equal(states[1:, 0], trajectory[:-2])


def test_an_update_may_follow_a_parameter_and_the_time():
    """With u = s and s ← k t u, the steps multiply up."""
    line = Line(3)
    last, s, t = fem.Function(line.V), fem.Function(line.V), fem.Constant(line.mesh, 0.0)
    problem = lot.SteppedProblem(
        (line.u - s) * line.v * dx,
        line.u,
        updates={s: line.other * t * line.u, last: line.u},
        initial={s: 1.0, last: 7.0},
        dt=1.0,
        t_end=4.0,
        time=t,
        parameters={"k": line.other},
    )
    assert [each.x.array[0] for each in problem.solve([2.0])] == pytest.approx([7, 1, 2, 8, 48])


def test_bad_states_are_refused_with_the_remedy():
    loop = Loop("central")
    (a, b), u, (x,) = loop.updates, loop.line.u, loop.line.x
    for message, change in [
        *(
            ("must be linear", {"updates": {a: u, b: bad}})
            for bad in (u * a, x * a, a + 1, a.dx(0))
        ),
        ("No state has the update u", {"updates": {a: 2 * u, b: a}}),
        ("u cannot be a state", {"updates": {u: a}}),
        ("in the space of u", {"updates": {Line(30, 1).u: u}}),
        ("no value for the state", {"initial": {a: 0.0}}),
        ("no state in updates", {"initial": {a: 0.0, b: 0.0, u: 0.0}}),
        ("must be a mapping", {"initial": 0.0}),
        ("contains u", {"initial": {a: 2 * b, b: 0.0}}),
        ("Dirichlet data", {"bcs": [fem.dirichletbc(a, loop.line.end(0))]}),
    ]:
        with pytest.raises(lot.LotregError, match=message):
            loop.problem(**change)
