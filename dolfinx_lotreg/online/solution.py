"""The answers of a reduced model."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.state import Block

if TYPE_CHECKING:
    from dolfinx_lotreg.online.model import OnlineModel


class Solution:
    """A reduced solution at one point and time. Models make these; users do not."""

    __slots__ = ("_memo", "_model", "_states", "_step")

    def __init__(self, model: "OnlineModel", states: Array, step: int, memo: dict) -> None:
        self._model = model
        self._states = states  # the state vectors of the whole trajectory
        self._step = step
        self._memo = memo  # shared by the trajectory

    def _block(self, block: Block) -> Array:
        return self._states[self._step, self._model._layout[block]]

    @property
    def point(self) -> dict[str, Any]:
        """The parameter values, by name."""
        return self._model._parameters.named(self._block(Block.INPUTS)[:-1])

    @property
    def time(self) -> float:
        """The time; zero for a steady problem."""
        return float(self._block(Block.INPUTS)[-1])

    @property
    def coefficients(self) -> Array:
        """The weights of the n basis functions."""
        return self._block(Block.SOLUTION)[self._model._layout.lifts :].copy()

    @property
    def outputs(self) -> dict[str, float]:
        """The value of each of the problem's outputs."""
        values = self._block(Block.OUTPUTS).tolist()
        return dict(zip(self._model._data.output_names, values, strict=True))

    @property
    def error_estimate(self) -> float:
        """An estimate, not a bound, of the relative L² error. Worked out when first read."""
        if "estimate" not in self._memo:
            self._memo["estimate"] = self._model._estimate(self._states[None])[0]
        return float(self._memo["estimate"][self._step])

    @property
    def gradients(self) -> dict[str, dict[str, Any]]:
        """``gradients[output][parameter]``, shaped like the parameter; computed when read."""
        if "gradients" not in self._memo:
            self._memo["gradients"] = self._model._differentiate(self._states)
        rows, named = self._memo["gradients"][self._step], self._model._parameters.named
        return dict(zip(self._model._data.output_names, map(named, rows), strict=True))

    def __repr__(self) -> str:
        where = self._model._describe(self._states[0], self._step)
        return f"<Solution at {where}, outputs {self.outputs}>"


class Solutions:
    """The answers at many points, as arrays whose first axis runs over the points.

    For a transient problem the second axis runs over the times. Indexing gives what
    ``model.solve`` gives for that point.
    """

    def __init__(self, model: "OnlineModel", states: Array) -> None:
        self._model = model
        self._states = states
        self._times = slice(None) if model._data.stepping else 0
        self._estimates: Array | None = None
        self._slopes: Array | None = None

    def _block(self, block: Block) -> Array:
        return self._states[:, self._times, self._model._layout[block]]

    @property
    def coefficients(self) -> Array:
        """The weights of the n basis functions, along the last axis."""
        return self._block(Block.SOLUTION)[..., self._model._layout.lifts :].copy()

    @property
    def outputs(self) -> dict[str, Array]:
        """The values of each of the problem's outputs."""
        values = self._block(Block.OUTPUTS)
        return {
            name: values[..., i].copy() for i, name in enumerate(self._model._data.output_names)
        }

    @property
    def error_estimate(self) -> Array:
        """Estimates, not bounds, of the relative L² errors. Worked out when first read."""
        if self._estimates is None:
            self._estimates = self._model._estimate(self._states)[:, self._times]
        return self._estimates

    @property
    def gradients(self) -> dict[str, dict[str, Array]]:
        """``gradients[output][parameter]``; the parameter's own axes come last."""
        if self._slopes is None:
            slopes = [self._model._differentiate(each) for each in self._states]
            sizes = self._model._layout.outputs, self._model._parameters.size
            self._slopes = np.reshape(slopes, (*self._states.shape[:2], *sizes))[:, self._times]
        by_output = map(self._model._parameters.named, np.moveaxis(self._slopes, -2, 0))
        return dict(zip(self._model._data.output_names, by_output, strict=True))

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, index: int) -> Any:
        return self._model._wrap(self._states[int(index)])

    def __iter__(self) -> Iterator[Any]:
        return map(self._model._wrap, self._states)
