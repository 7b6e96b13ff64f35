"""The outputs of a solution on the mesh: integrals, values at points, and extremes."""

from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_lotreg._mpi import total
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.fem.evaluation import Locator
from dolfinx_lotreg.fem.quadrature import Points, PointSet
from dolfinx_lotreg.fem.spaces import CellValues, Space, components_of, owned_cells
from dolfinx_lotreg.forms.symbols import lowered
from dolfinx_lotreg.forms.translation import number
from dolfinx_lotreg.forms.weak_form import Extreme, Output, Probe


class Outputs:
    """Evaluates outputs for the present values of their symbols, on the mesh as it lies now.

    Args:
        space: That of the solution, at whose nodes extremes are taken.
        outputs: By name.
        rewrite: Gives the form or expression to evaluate in the place of each.
    """

    def __init__(
        self,
        space: Space,
        outputs: Mapping[str, Output],
        rewrite: Callable[[ufl.Form | Expr], ufl.Form | Expr],
    ) -> None:
        self._mesh, self._comm = space.mesh, space.comm
        self._probes = {name: each for name, each in outputs.items() if isinstance(each, Probe)}
        self._places: dict[
            str, Points | None
        ] = {}  # on the rank that holds it, the `Points` of each
        self._components = cache(lambda function: components_of(function.function_space))
        self._evaluators: list[Callable[[], float]] = []
        for name, output in outputs.items():
            if isinstance(output, Probe):
                expression = lowered(rewrite(output.expression))
                self._evaluators.append(partial(self._probe, name, expression))
            elif isinstance(output, Extreme):
                values = CellValues(self._mesh, [rewrite(output.expression)], space.nodes)
                self._evaluators.append(
                    partial(self._extreme, values, 1 if output.greatest else -1)
                )
            elif (form := rewrite(output)).empty():
                self._evaluators.append(float)
            else:
                self._evaluators.append(partial(self._integral, fem.form(form)))

    def locate(self) -> None:
        """Find the probes' cells. This is needed first, and whenever the mesh moves. Collective."""
        locator = Locator(self._mesh) if self._probes else None
        for name, probe in self._probes.items():
            if not (place := locator and locator.find(probe.position)):
                raise LotregError(f"The probe '{name}' at {probe.position} is outside the domain.")
            cells, reference = place
            whole = PointSet(self._mesh, cells, 0 * cells, reference[None])
            self._places[name] = Points(whole, np.arange(1)) if len(cells) else None

    def __call__(self) -> Array:
        """The value of each output. Collective."""
        return np.array([evaluate() for evaluate in self._evaluators], dtype=np.float64)

    def _integral(self, form: fem.Form) -> float:
        return float(total(self._comm, fem.assemble_scalar(form)))

    def _extreme(self, values: CellValues, sign: int) -> float:
        local = np.max(sign * values(owned_cells(self._mesh)), initial=-np.inf)
        return sign * float(np.max(self._comm.allgather(local)))

    def _probe(self, name: str, expression: Expr) -> float:
        if (point := self._places[name]) is None:
            return float(total(self._comm, 0.0))

        def lookup(node: Expr, flat: int, axes: tuple[int, ...]) -> float:
            if isinstance(node, ufl.SpatialCoordinate):
                return self._probes[name].position[flat]
            return point.values(self._components(node)[flat], node.x.array[:, None], axes)[0, 0]

        return float(total(self._comm, number(expression, lookup)))
