"""The reduced solver without hyper-reduction: DOLFINx assembles the mapped forms at each query."""

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._threads import limited_threads
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.fem.products import local_matrix
from dolfinx_lotreg.fem.spaces import Space, corner_weights, owned_cells, positions
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.forms.pullback import PullBack, lowered
from dolfinx_lotreg.online.kernels.packing import layout_of, pack, work_size
from dolfinx_lotreg.online.kernels.query import BLOW_UP, Status, prepare
from dolfinx_lotreg.online.records import ModelData, Role, System
from dolfinx_lotreg.online.state import Block

if TYPE_CHECKING:
    from dolfinx_lotreg.problems.problem import Problem


class MappedForms:
    """The pulled-back forms of a problem, in `Function`s that a state vector fills.

    Attributes:
        forms: By role and index.
        functions: The `Function` of each block of the state.
    """

    def __init__(self, problem: "Problem") -> None:
        self._problem = problem
        mapped = MappedForm(problem, moving=True, numbers=False)
        space, maps, self._standing = (
            problem._space.dolfinx,
            problem._maps.dolfinx,
            mapped.coefficients,
        )
        d, velocity, u, u_t = (fem.Function(each) for each in (maps, maps, space, space))
        self.functions = {
            Block.MAP: d,
            Block.MAP_RATE: velocity,
            Block.SOLUTION: u,
            Block.SOLUTION_RATE: u_t,
        }
        symbols = {problem._u: u} | ({} if problem._u_t is None else {problem._u_t: u_t})
        self._carried = []
        for carrier, offset in self._standing.offsets.items():
            holder = fem.functionspace(space.mesh, self._standing.element(carrier.ufl_shape))
            symbols[carrier] = fem.Function(holder)
            self._carried.append((offset, Space(holder), symbols[carrier]))
        pull_back = PullBack(d, (u_t, u, velocity))
        self.forms = {
            key: pull_back.form(ufl.replace(form, symbols)) for key, form in mapped.forms.items()
        }

    def move(self, displacement: Array) -> None:
        """Set the map, and interpolate the standing data at the moved nodes. Collective."""
        self.functions[Block.MAP].x.array[:] = displacement
        if not self._carried:
            return
        maps = self._problem._maps
        cells, nodes = owned_cells(maps.mesh), self._standing.element().basix_element.points
        shifts = corner_weights(maps.mesh, nodes) @ displacement[maps.cell_dofs[cells]]
        values = self._standing.evaluate(
            positions(maps.mesh, cells, nodes)[..., : nodes.shape[1]] + shifts
        )
        for offset, space, function in self._carried:
            function.x.array[space.cell_dofs[cells]] = values[..., offset:][
                ..., : len(space.components)
            ]


class AssembledSolver:
    """A `Solver` that projects assembled vectors and matrices on the basis. Collective."""

    def __init__(
        self, problem: "Problem", data: ModelData, system: System, functions: Array, modes: Array
    ) -> None:
        self._problem, self._data, self._comm = problem, data, problem._space.comm
        self._layout, self._store = layout_of(data, system), pack(data, system)
        self._functions, self._modes = functions[: self._layout.functions], modes
        self._mapped = MappedForms(problem)
        u, u_t = (self._mapped.functions[each] for each in (Block.SOLUTION, Block.SOLUTION_RATE))
        self._weights = fem.Constant(problem._space.mesh, np.zeros(2))
        trial = ufl.TrialFunction(problem._space.dolfinx)
        self._vectors = {key: fem.form(form) for key, form in self._mapped.forms.items()}
        self._matrices: dict[Role, fem.Form] = {
            role: fem.form(
                lowered(
                    self._weights[0] * lowered(ufl.derivative(form, u, trial))
                    + self._weights[1] * lowered(ufl.derivative(form, u_t, trial))
                )
            )
            for (role, _), form in self._mapped.forms.items()
            if role != Role.OUTPUT
        }

    def many(self, states: Array) -> Array:
        return np.array([self.one(each) for each in states], dtype=np.int64)

    @limited_threads()
    def one(self, states: Array) -> int:
        layout, worst = self._layout, 0
        work = np.empty(work_size(self._store))
        for step, state in enumerate(states):
            status = prepare(self._store, states, step, work)
            if status <= Status.OUTSIDE and not self._advance(
                states[max(step - 1, 0)], state, step
            ):
                status = Status.DIVERGED
            if status <= Status.OUTSIDE:
                state[layout[Block.OUTPUTS]] = self._outputs(state)
                status = status if np.isfinite(state).all() else Status.BAD_OUTPUT
            if status > Status.OUTSIDE:
                return status + len(Status) * step
            worst = max(worst, status)
        return worst

    def _set(self, block: Block, weights: Array) -> None:
        rows = self._modes if block == Block.MAP_RATE else self._functions
        self._mapped.functions[block].x.array[:] = weights @ rows

    def _outputs(self, state: Array) -> Array:
        layout = self._layout
        self._mapped.move(state[layout[Block.MAP]] @ self._modes)
        self._set(Block.SOLUTION, state[layout[Block.SOLUTION]])
        with self._problem._at(state[layout[Block.INPUTS]]):
            values = [
                fem.assemble_scalar(self._vectors[Role.OUTPUT, i]) for i in range(layout.outputs)
            ]
        return total(self._comm, np.array(values, dtype=np.float64))

    def _advance(self, last: Array, state: Array, step: int) -> bool:
        """Solve for the state's solution, as `online.query` does."""
        layout, stepping = self._layout, self._data.stepping
        theta, rate = (stepping.theta, 1 / stepping.dt) if stepping and step else (1.0, 0.0)
        role = Role.INITIAL if stepping and not step else Role.RESIDUAL
        old, new = last[layout[Block.SOLUTION]].copy(), state[layout[Block.SOLUTION]]
        new[layout.lifts :] = old[layout.lifts :]
        inner = last + theta * (state - last)
        self._mapped.move(inner[layout[Block.MAP]] @ self._modes)
        self._set(Block.MAP_RATE, rate * (state - last)[layout[Block.MAP]])
        self._weights.value = theta, rate

        def residual(values: Array) -> Array:
            self._set(Block.SOLUTION, theta * values + (1 - theta) * old)
            self._set(Block.SOLUTION_RATE, rate * (values - old))
            vector = fem.assemble_vector(self._vectors[role, 0]).array
            return total(self._comm, self._functions[layout.lifts :] @ vector)

        with self._problem._at(inner[layout[Block.INPUTS]]):
            solved = self._newton(residual, self._matrices[role], new)
        return solved and (
            not step or bool(np.linalg.norm(new) <= BLOW_UP * self._data.largest_norm)
        )

    def _newton(self, residual: Any, jacobian: fem.Form, values: Array) -> bool:
        basis, lifts = self._functions[self._layout.lifts :], self._layout.lifts
        step, misfit = np.zeros_like(values), residual(values)
        for _ in range(100):
            matrix = total(self._comm, basis @ (local_matrix(jacobian, basis.shape[1]) @ basis.T))
            try:
                step[lifts:] = np.linalg.solve(matrix, -misfit)
            except np.linalg.LinAlgError:
                return False
            if self._problem._linear or np.linalg.norm(step) <= 1e-8 * np.linalg.norm(values):
                values += step
                return bool(np.isfinite(values).all())
            for length in 0.5 ** np.arange(20):
                if np.linalg.norm(trial := residual(values + length * step)) < np.linalg.norm(
                    misfit
                ):
                    break
            else:
                return False
            values += length * step
            misfit = trial
        return False
