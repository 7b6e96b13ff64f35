"""The solver of a model without hyper-reduction: it projects what DOLFINx assembles."""

import threading

import numpy as np

from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._threads import limited_threads
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.forms.assembled import AssembledForms
from dolfinx_lotreg.online.kernels.packing import pack
from dolfinx_lotreg.online.kernels.query import Status, half_step
from dolfinx_lotreg.online.records import Atlas
from dolfinx_lotreg.online.state import Block, Layout
from dolfinx_lotreg.problems.full_model import FullModel
from dolfinx_lotreg.trained.core import Frame

_TURN = threading.Lock()  # a solve moves the mesh and sets the constants, so threads take turns


class AssembledSolver:
    """A `Solver` that leaves all but the equations and outputs to the kernels. Collective."""

    def __init__(self, full: FullModel, atlas: Atlas, frames: list[Frame], larger: bool) -> None:
        self._atlas, self._frames, self._layouts = atlas, frames, atlas.layouts(larger)
        self._linear, self._comm = full.form.linear, full.discretisation.comm
        self._packed = pack(atlas, larger)
        with _TURN:
            self._forms = AssembledForms(
                full.discretisation, full.form, moving_frame=atlas.moving_frame
            )

    def many(self, states: Array) -> Array:
        return np.array([self.one(each) for each in states], dtype=np.int64)

    def one(self, states: Array) -> int:
        worst = 0
        with _TURN, limited_threads():
            for step in range(len(states)):
                if (status := self._step(states, step)) > Status.OUTSIDE:
                    return status + len(Status) * step
                worst = max(worst, status)
        return worst

    def _step(self, states: Array, step: int) -> int:
        if (status := half_step(*self._packed, states, step, False)) > Status.OUTSIDE:
            return status
        state, atlas = states[step], self._atlas
        chart = int(state[self._layouts[0].starts[Block.CHART]])
        layout, frame = self._layouts[chart], self._frames[chart]
        self._place(state, layout, frame)
        if atlas.moving_frame and atlas.stepping and step:
            change = (state[layout[Block.MAP]] - state[layout[Block.LAST_MAP]]) @ frame.modes
            midway = state[layout[Block.MAP]] @ frame.modes - (1 - atlas.stepping.theta) * change
            self._forms.set(map=midway, map_rate=change / atlas.stepping.dt)
        weights = state[layout[Block.SOLUTION]][: layout.functions]
        functions = frame.functions[: layout.functions]
        if atlas.moving_frame and not step:
            mass, (load,) = self._forms.initial_system()
            basis = functions[layout.lifts :]
            system = basis @ (mass @ basis.T), basis @ (load - mass @ (weights @ functions))
            weights[layout.lifts :] = np.linalg.solve(*(total(self._comm, a) for a in system))
        elif (step or not atlas.states) and not self._newton(weights, functions, layout.lifts):
            return Status.DIVERGED
        if half_step(*self._packed, states, step, True):
            return Status.DIVERGED
        self._place(state, layout, frame)
        state[layout[Block.OUTPUTS]] = self._forms.outputs()
        return status if np.isfinite(state).all() else Status.BAD_OUTPUT

    def _place(self, state: Array, layout: Layout, frame: Frame) -> None:
        weights = state[layout.starts[Block.SOLUTION] : layout.size].reshape(-1, layout.width)
        solution, *states = weights @ frame.functions[: layout.width]
        self._forms.set(
            inputs=state[layout[Block.INPUTS]],
            map=state[layout[Block.MAP]] @ frame.modes,
            shape=state[layout[Block.SHAPE]] @ frame.shapes,
            solution=solution,
            states=states,
        )

    def _newton(self, weights: Array, functions: Array, lifts: int) -> bool:
        basis, step = functions[lifts:], np.zeros_like(weights)

        def residual(values: Array) -> Array:
            self._forms.set(solution=values @ functions)
            return total(self._comm, basis @ self._forms.residual())

        misfit = residual(weights)
        for _ in range(100):
            matrix = total(self._comm, basis @ (self._forms.jacobian() @ basis.T))
            try:
                step[lifts:] = np.linalg.solve(matrix, -misfit)
            except np.linalg.LinAlgError:
                return False
            if self._linear or np.linalg.norm(step) <= 1e-8 * np.linalg.norm(weights):
                weights += step
                return bool(np.isfinite(weights).all())
            for length in 0.5 ** np.arange(20):
                trial = residual(weights + length * step)
                if np.linalg.norm(trial) < np.linalg.norm(misfit):
                    break
            else:
                return False
            weights += length * step
            misfit = trial
        return False
