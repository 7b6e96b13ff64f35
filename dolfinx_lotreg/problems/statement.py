"""From the arguments of a problem to its full model, with the checks that need the whole."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_lotreg._mpi import scramble, total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import FoldError, LotregError, warn
from dolfinx_lotreg.expressions.graph import Jet
from dolfinx_lotreg.fem.discretisation import Discretisation
from dolfinx_lotreg.fem.evaluation import Locator
from dolfinx_lotreg.fem.spaces import bounding_box
from dolfinx_lotreg.forms.boundary import Condition, Dirichlet
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.forms.symbols import lowered
from dolfinx_lotreg.forms.weak_form import Output, Probe, Step, WeakForm
from dolfinx_lotreg.online.parameters import Parameters
from dolfinx_lotreg.online.program import Op
from dolfinx_lotreg.problems import checks
from dolfinx_lotreg.problems.full_model import FullModel
from dolfinx_lotreg.problems.outputs import checked_outputs

_MADE_UP = 0.63  # stands for values that are not known yet

type Slopes = dict[tuple[Jet, Jet], int]


def full_model(
    u: fem.Function,
    stated: ufl.Form,
    residual: ufl.Form,
    step: Step,
    time: fem.Constant | None,
    parameters: Mapping[str, fem.Constant],
    bcs: Sequence[Condition],
    outputs: Mapping[str, Output] | None,
    petsc_options: Mapping[str, object] | None,
    periodic: Mapping[str, float] | None,
    shape: Expr | None,
) -> FullModel:
    """Check the arguments that all problems share, and put them together. Collective."""
    discretisation, unknowns = Discretisation(u.function_space), [u, *step.states]
    constants = checks.parameter_constants(parameters, time)
    names = Parameters({name: each.ufl_shape for name, each in constants.items()})
    offsets = {constants[name]: part.start for name, part in names.slices.items()}
    offsets |= {} if time is None else {time: names.size}
    if shape is not None:
        shape = checks.check_expression(shape, "shape", (discretisation.dimension,), u)
        rate = [] if step.rate is None else [step.rate]
        checks.check_free_of(shape, "shape", unknowns + rate, "the solution")
        if time in extract_type(shape, ufl.Constant):
            raise LotregError("shape contains the time, but it may only follow the parameters.")
    form = WeakForm(
        unknown=u,
        residual=residual,
        linear=False,
        parameters=names,
        periods=names.periods(periodic or {}),
        offsets=offsets,
        dirichlet=Dirichlet(bcs or (), discretisation.space, [*offsets, *unknowns]),
        outputs=checked_outputs(outputs, unknowns, step.rate, shape is not None),
        step=step,
        shape=shape,
        stated=stated,
    )
    mapped = MappedForm(discretisation, form, moving=False, numbers=False)
    full = FullModel(discretisation, replace(form, linear=mapped.is_linear), petsc_options or {})
    slopes = mapped.slopes()
    if not any(trial.quantity == "solution" for _, trial in slopes):
        raise LotregError("F does not depend on u. Write it in u, or give a == L.")
    present = np.concatenate([np.zeros(0), *(np.ravel(each.value) for each in constants.values())])
    inputs = np.append(np.where(present == 0, _MADE_UP, present), _MADE_UP)
    _check_probes(full, present)
    _check_constraints(full, slopes, inputs)
    _warn_of_unused(full, mapped)
    if step.rate is not None and _rate_is_last_step(full, mapped, slopes, inputs):
        warn(
            "F treats u_t like the last step's value, but it stands for ∂u/∂t. Write u_t in the "
            "place of (u - u_n) / dt, or hand the step over as it is, to SteppedProblem.",
            discretisation.comm,
        )
    return full


def _warn_of_unused(full: FullModel, mapped: MappedForm) -> None:
    used, names = mapped.graph.inputs(mapped.roots), full.form.parameters
    entries = {f"parameter '{name}'": part for name, part in names.slices.items()}
    if full.form.time is not None:
        entries["time"] = slice(names.size, names.size + 1)
    for name, part in entries.items():
        if used.isdisjoint(range(part.start, part.stop)):
            warn(
                f"The problem never uses the {name}. A Function that was interpolated from it "
                "does not follow it; write such data in UFL.",
                full.discretisation.comm,
            )


def _check_probes(full: FullModel, row: Array) -> None:
    """Refuse a probe that lies neither in the mesh nor, for the present values, in its shape."""
    mesh = full.discretisation.mesh
    lost = {name: each for name, each in full.form.outputs.items() if isinstance(each, Probe)}

    def keep_those_outside() -> None:
        locator = Locator(mesh)
        for name in [name for name, each in lost.items() if locator.find(each.position)]:
            del lost[name]

    if lost:
        keep_those_outside()
    if lost and full.form.shape is not None:
        with suppress(FoldError), full.moved(row):  # the present values may be mere placeholders
            keep_those_outside()
    for name, each in lost.items():
        hint = "" if full.form.shape is None else ", for the values that the parameters hold now"
        raise LotregError(f"The probe '{name}' at {each.position} is outside the domain{hint}.")


def _check_constraints(full: FullModel, slopes: Slopes, inputs: Array) -> None:
    """Refuse a system in which a constant can be added to one component, such as a pressure."""
    space, form = full.discretisation.space, full.form
    field = [each.field for each in space.components]
    held = {piece.component for piece in form.dirichlet.pieces} | {
        trial.component
        for test, trial in slopes
        if (trial.quantity, trial.axes, field[trial.component])
        == ("solution", (), field[test.component])
    }
    if space.fields == 1 or not (loose := sorted(set(range(len(field))) - held)):
        return
    rough = space.share(np.resize(scramble(space.keys), space.size))
    u, change = space.function(_MADE_UP + 0.1 * rough), space.function(0.0)
    residual = ufl.replace(form.residual, {form.unknown: u})
    response = fem.form(lowered(ufl.derivative(residual, u, change)))
    for component in loose:
        sizes = []
        for values in (1.0, rough):
            change.x.array[:] = values * (space.component_of == component)
            with form.at(inputs):
                free = space.assemble(response)[~form.dirichlet.fixed]
            sizes.append(total(space.comm, np.abs(free).max(initial=0), MPI.MAX))
        if sizes[0] < 1e-9 * sizes[1]:
            index = field[component]
            raise LotregError(
                f"Field {index} of u is fixed only up to a constant, as the pressure of an "
                f"enclosed flow is. Pin it: add a Dirichlet condition on W.sub({index}) at one "
                "node, from fem.locate_dofs_geometrical. Or leave an outlet open."
            )


def _rate_is_last_step(full: FullModel, mapped: MappedForm, slopes: Slopes, inputs: Array) -> bool:
    """Whether F, read as an equation in ∂u/∂t, looks like a step from u_t to u.

    There u_t weighs against u, and against the diffusion: as a rate it would make all modes grow.
    """
    stepping, graph = full.form.step.stepping, mapped.graph
    middle = bounding_box(full.discretisation.mesh).mean(axis=0)
    assert stepping is not None

    def leaf(op: Op, datum: Any) -> float:
        if op == Op.STATE:
            return inputs[datum - 1]
        if op == Op.COEFFICIENT:
            return (datum < 0 and mapped.constant_value(datum)) or _MADE_UP
        if datum.quantity == "position":
            return middle[datum.component]
        return 0.0 if datum.quantity == "shape" else _MADE_UP

    def factors(component: int, axes: tuple[int, ...]) -> Array:
        """Those of u and of u_t in the stated form, from those of u and the state in the step."""
        test, theta = Jet("test", component, axes), stepping.theta
        new, old = (
            graph.evaluate(slopes.get((test, test._replace(quantity=each)), graph.zero), leaf)
            for each in ("solution", "state")
        )
        result = np.array([new + old, (new - theta * (new + old)) * stepping.dt])
        noise = 1e-12 * (abs(new) + abs(old)) * np.array([1, stepping.dt])
        return np.where(np.abs(result) > noise, result, 0.0)

    for component in range(len(full.discretisation.space.components)):
        value, rate = factors(component, ())
        diffusion = sum(factors(component, (axis,)).sum() for axis in range(len(middle)))
        cancels = np.isclose(value, -rate, rtol=1e-9, atol=0) and rate != 1
        if value * rate < 0 and (diffusion * rate < 0 if diffusion else rate < 0 or cancels):
            return True
    return False
