"""Time schemes, both as a `SteppedProblem` and as the loop that users write by hand."""

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import dx

import dolfinx_lotreg as lot
from cases import Line, integral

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
