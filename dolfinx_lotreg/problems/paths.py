"""Tables of times and values, as UFL."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.forms.symbols import as_expression


def path(time: Expr, times: ArrayLike, values: ArrayLike | Sequence[Expr]) -> Expr:
    """The UFL that follows a table, such as the position or the power of a moving source.

    It is linear between the rows, and constant before the first and after the last. A time that
    stands twice makes a jump. At that very time the earlier value holds, so that a step which ends
    there is still governed by what went before.

    Args:
        time: The time's `fem.Constant`, or any scalar UFL. With ``speed * t``, the table lists
            distances, and the speed can be a parameter.
        times: Numbers that never decrease.
        values: One for each time: numbers, vectors, or UFL that may hold parameters.

    Returns:
        An expression with the shape of one value.

    Raises:
        LotregError: The times decrease or are not finite, or the values do not match them.

    Example:
        >>> t = fem.Constant(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), 1.5)
        >>> spot = lot.path(t, [0, 1, 2], [(0.2, 0.4), (0.8, 0.4), (0.8, 0.6)])
        >>> power = lot.path(t, [0, 1, 1, 2, 2], [900, 900, 0, 0, 900])  # off from 1 to 2
        >>> round(float(spot[1]), 6), float(power)
        (0.5, 0.0)
    """
    clock = as_expression(time, "time")
    try:
        knots = np.array(times, dtype=np.float64)
        rows = [as_expression(each, "Each value of a path") for each in values]  # type: ignore[union-attr]
    except (TypeError, ValueError) as error:
        raise LotregError(f"A path needs a sequence of times and one of values: {error}") from error
    if clock.ufl_shape:
        raise LotregError(f"time must be a scalar, but it has shape {clock.ufl_shape}.")
    if knots.ndim != 1 or not np.isfinite(knots).all() or (np.diff(knots) < 0).any():
        raise LotregError(f"times must be finite numbers that never decrease, not {times!r:.200}.")
    if len(rows) != len(knots) or len({each.ufl_shape for each in rows}) != 1:
        raise LotregError(
            f"values must hold one value for each of the {len(knots)} times, of one shape."
        )
    if not all(
        np.isfinite(float(n)) for row in rows for n in extract_type(row, ufl.classes.RealValue)
    ):
        raise LotregError("The values of a path must be finite.")
    margin = 1e-9 * max(np.abs(knots))  # so that round-off in the time cannot decide on a jump
    terms = [rows[0]]
    for (start, first), (end, second) in pairwise(zip(knots.tolist(), rows, strict=True)):
        if end > start:
            share = ufl.min_value(ufl.max_value((clock - start) / (end - start), 0), 1)
        else:
            share = ufl.conditional(ufl.gt(clock, start + float(margin)), 1, 0)
        if not first == second:  # noqa: SIM201  (in UFL, != builds a condition)
            terms.append(share * (second - first))
    while len(terms) > 1:  # a balanced sum, since UFL recurses along it
        terms = [sum(terms[i + 1 : i + 2], terms[i]) for i in range(0, len(terms), 2)]
    return terms[0]
