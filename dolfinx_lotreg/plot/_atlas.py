"""The picture of which chart serves where."""

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.model import ReducedModel
from dolfinx_lotreg.online.records import Atlas
from dolfinx_lotreg.online.regression import Feature
from dolfinx_lotreg.online.solvers import charts_of
from dolfinx_lotreg.plot._figures import figure
from dolfinx_lotreg.plot._output import PathLike, on_root
from dolfinx_lotreg.plot._view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 400  # along each axis
_MOST_AXES = 4


def charts(model: ReducedModel[Any], *, path: PathLike | None = None) -> None:
    """Draw the charts over the parameters and the time. Collective.

    Each bears the number that ``solution.chart`` gives, and is hatched if it has no map. There is a
    panel for each pair of the inputs that are split, up to four, with all others in the middle of
    their ranges. A chart that serves only beyond the training time is not shown.

    Args:
        model: The model.
        path: A PNG, JPEG, PDF or SVG file. Without one, a window opens.

    Raises:
        LotregError: There is no display, or the file cannot be written.
    """
    view = View(model, "charts")
    (labels, ends, varying), tree = view.axes(), view.atlas.partition
    forks = np.zeros(len(labels))
    np.add.at(forks, tree.features[:, 0].astype(int), np.count_nonzero(tree.planes[:, :-1], axis=0))
    count = int(np.clip(np.count_nonzero(forks), 2, _MOST_AXES))
    shown = sorted(sorted(varying, key=lambda index: -forks[index])[:count])
    pairs: list[tuple[int, ...]] = [*combinations(shown, 2)] or [tuple(shown)]
    columns, rows = min(len(pairs), 3), -(-len(pairs) // 3)

    def draw() -> None:
        with figure(path, (1.5 + 4 * columns, 0.6 + 4.2 * rows if shown[1:] else 2.2)) as drawn:
            plain = sum(not chart.modes for chart in view.atlas.charts)
            title = f"{model.charts} chart{'s' * (model.charts > 1)}"
            drawn.suptitle(title + "; hatched: no map" * bool(plain))
            for place, pair in enumerate(pairs, start=1):
                axes = drawn.add_subplot(rows, columns, place)
                pair = pair[::-1] if len(labels) - 1 in pair else pair  # time runs to the right
                _section(axes, view.atlas, ends, pair)
                for axis, index in zip((axes.xaxis, axes.yaxis), pair, strict=False):
                    axis.set_label_text(labels[index])

    on_root(view.comm, draw)


def _section(axes: "Axes", atlas: Atlas, ends: Array, pair: tuple[int, ...]) -> None:
    """The charts over at most two inputs."""
    from matplotlib import colormaps

    features, lines = atlas.partition.features, [np.linspace(0, 1, _PIXELS)] * 2
    inputs = np.tile(ends.mean(axis=0), (_PIXELS, _PIXELS, 1))
    for axis, index in enumerate(pair):
        logarithmic = Feature.LOG in features[features[:, 0] == index, 1] and ends[0, index] > 0
        lower, upper = ends[:, index]
        lines[axis] = (np.geomspace if logarithmic else np.linspace)(lower, upper, _PIXELS)
        inputs[..., index] = np.meshgrid(*lines)[axis]
        axes.set(**{f"{'xy'[axis]}scale": "log" if logarithmic else "linear"})
    axes.set(**{f"{name}ticks": [] for name in "xy"[len(pair) :]})
    owners = charts_of(atlas.partition, atlas.bounds, inputs.reshape(_PIXELS**2, -1))
    for chart in np.unique(owners):
        inside = (owners == chart).reshape(_PIXELS, _PIXELS)
        colour, hatch = colormaps["Set3"](chart % 12), None if atlas.charts[chart].modes else "//"
        area = axes.contourf(*lines, inside * 1.0, [0.5, 1.5], colors=[colour], hatches=[hatch])
        area.set(edgecolor="white", linewidth=1.5)
        cells = np.argwhere(inside)  # the middle itself is outside a chart that wraps round
        row, column = cells[np.argmin(((cells - np.median(cells, axis=0)) ** 2).sum(axis=1))]
        axes.text(lines[0][column], lines[1][row], str(chart), ha="center", va="center")
