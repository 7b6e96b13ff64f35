"""The colours and the type of all pictures."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from dolfinx_lotreg.plot._picture import Panel, Scale, extent

INK, FAINT, RULE = "#1f2933", "#616e7c", "#e4e7eb"
LINES = ("#1f6fb2", "#d9541e", "#2a9d6f", "#8e5bb5", "#c99700", "#c2457e", "#4aa8c9", "#6b7280")
_LABELS = 5  # on a colour bar, at most


def set_type(text: Any, size: int, colour: str = INK, *, bold: bool = False) -> None:
    """Style a VTK text property. The font is Matplotlib's, as VTK's own has no Greek letters."""
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    text.SetFontFamilyAsString("File")
    text.SetFontFile(str(Path(matplotlib.get_data_path(), "fonts", "ttf", name)))
    text.SetFontSize(size)
    text.SetColor(matplotlib.colors.to_rgb(colour))
    text.BoldOff()
    text.ItalicOff()


def colours(panel: Panel) -> tuple[Any, tuple[float, float], str]:
    """The colour map of a panel, the numbers at its ends, and a colour that shows on it."""
    low, high = panel.limits or extent(panel.values)
    if panel.scale is Scale.RATIO:
        low, high = min(low, 0.99), max(high, 1.01)
        # One is white wherever it lies on the bar, and both ends get their full colour.
        shades = np.interp(np.linspace(low, high, 256), [low, 1.0, high], [0.1, 0.5, 0.9])
        return ListedColormap(matplotlib.colormaps["PuOr"](shades)), (low, high), INK
    reach = max(-low, high) or 1.0
    if panel.scale is Scale.ERROR:
        return "magma", (0.0, reach), "white"
    if panel.values.shape[1] > 1:
        # Light enough all over for dark arrows.
        return (
            ListedColormap(matplotlib.colormaps["GnBu"](np.linspace(0, 0.8, 256))),
            (0.0, reach),
            INK,
        )
    if panel.scale is Scale.SIGNED or min(-low, high) > 0.25 * reach:
        return "RdBu_r", (-reach, reach), INK
    low = min(low, 0.0) if low < 0.01 * high else low  # so that zero gets its label
    return "viridis", (low, high if high > low else low + reach), "white"


def labels(limits: tuple[float, float]) -> list[tuple[float, str]]:
    """Places along a colour bar, from 0 to 1, with their text. Blank ones make up a fixed count."""
    low, high = limits
    ticks = MaxNLocator(_LABELS - 1, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    placed = [((tick - low) / (high - low), f"{tick:z.6g}") for tick in ticks]
    inside = [(share, text) for share, text in placed if -1e-6 <= share <= 1 + 1e-6]
    return (inside + [(0.0, "")] * _LABELS)[:_LABELS]
