"""What one call of `reduce` works on: its checked settings, its snapshots and its clock."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_lotreg._progress import track
from dolfinx_lotreg.errors import LotregError
from dolfinx_lotreg.options import (
    MOST_POINTS,
    HyperReductionOptions,
    MapOptions,
    TransportOptions,
    check_count,
    check_positive,
)
from dolfinx_lotreg.problems.snapshots import Snapshots
from dolfinx_lotreg.reduction.ranges import TrainingRange

_DEFAULT_TOLERANCE = 1e-6
_MOST_ROWS = 2000  # trajectories with more snapshots between them are thinned in time


@dataclass(frozen=True)
class Settings:
    """The arguments of `reduce`, checked."""

    density: Any
    epsilon: float | None
    tolerance: float | None
    basis_size: int | None
    transport_modes: int | None
    hyper_reduction: bool
    options: Any
    progress: bool

    def __post_init__(self) -> None:
        check_positive("epsilon", self.epsilon)
        check_positive("tolerance", self.tolerance, 1.0)
        if self.basis_size is not None:
            check_count("basis_size", self.basis_size, 1)
        if self.transport_modes is not None:
            check_count("transport_modes", self.transport_modes, 0)
        if self.hyper_reduction not in (True, False):
            raise LotregError(
                f"hyper_reduction must be True or False, not {self.hyper_reduction!r}."
            )
        kinds = [type(each) for each in self._given]
        allowed = {TransportOptions, MapOptions, HyperReductionOptions}
        if not set(kinds) <= allowed or len(set(kinds)) < len(kinds):
            raise LotregError(
                "options must be a TransportOptions, MapOptions or HyperReductionOptions, or a "
                f"list with at most one of each, not {self.options!r}."
            )

    @property
    def _given(self) -> list[Any]:
        if self.options is None:
            return []
        return list(self.options) if isinstance(self.options, list | tuple) else [self.options]

    def option[T](self, kind: type[T]) -> T:
        """The user's options of one kind, or the defaults."""
        return next((each for each in self._given if isinstance(each, kind)), kind())

    @property
    def tau(self) -> float:
        """The share of energy that truncations leave out. With a size alone, next to nothing."""
        return self.tolerance or (1e-12 if self.basis_size else _DEFAULT_TOLERANCE)


class Training:
    """The snapshots that are trained on.

    Attributes:
        indices: Their rows in ``Snapshots._flat``.
        values: Those rows.
        inputs: Their parameters and time.
        trajectories: The point that each belongs to.
        extent: The range of the inputs.
        seconds: The time of each stage so far.
    """

    def __init__(self, snapshots: Snapshots, settings: Settings) -> None:
        if not isinstance(snapshots, Snapshots):
            raise LotregError(
                f"reduce takes what problem.sample gives, not a {type(snapshots).__name__}."
            )
        if len(snapshots) > MOST_POINTS:
            raise LotregError(
                f"There are {len(snapshots)} training points, and the limit is {MOST_POINTS}. "
                f"Pass a part of them, such as snapshots[:{MOST_POINTS}]."
            )
        snapshots._check_current()
        self.snapshots, self.settings, self.problem = snapshots, settings, snapshots.problem
        self.comm = self.problem._space.comm
        times = len(snapshots._times)
        kept = np.linspace(0, times - 1, min(times, max(2, _MOST_ROWS // len(snapshots))))
        self.indices = (
            times * np.arange(len(snapshots))[:, None] + kept.round().astype(int)
        ).ravel()
        self.values = snapshots._flat if len(kept) == times else snapshots._flat[self.indices]
        self.inputs, self.trajectories = snapshots._inputs[self.indices], self.indices // times
        self.extent = TrainingRange(self.inputs, self.problem._periods)
        self.seconds: dict[str, float] = {}
        self._stage = ""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, whose name labels the progress bars in it."""
        self._stage, start = name, time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def track[T](self, items: Sequence[T]) -> Iterable[T]:
        """Iterate with a progress bar."""
        return track(items, self._stage.capitalize(), self.comm, self.settings.progress)
