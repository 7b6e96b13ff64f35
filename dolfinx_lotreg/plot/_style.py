"""The colours and the type of all pictures."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap

from dolfinx_lotreg.plot._picture import Panel, Scale, extent

INK, FAINT, RULE = "#1f2933", "#616e7c", "#e4e7eb"
LINES = ("#1f6fb2", "#d9541e", "#2a9d6f", "#8e5bb5", "#c99700", "#c2457e", "#4aa8c9", "#6b7280")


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
        return "viridis", (0.0, reach), "white"
    if panel.scale is Scale.SIGNED or min(-low, high) > 0.25 * reach:
        return "RdBu_r", (-reach, reach), INK
    if abs(low) < 0.01 * high:  # an undershoot would only spoil the labels
        low = 0.0
    return "viridis", (low, high if high > low else low + reach), "white"
