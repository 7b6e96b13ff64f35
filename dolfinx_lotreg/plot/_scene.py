"""Draws a `Picture` with PyVista: a title above rows of panels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyvista as pv
from PIL import Image

from dolfinx_lotreg.plot import _style
from dolfinx_lotreg.plot._picture import Panel, Picture
from dolfinx_lotreg.plot._surfaces import Domain, Surfaces

# Lengths in pixels.
_HEADER, _ABOVE, _BELOW, _SIDE = 84, 40, 72, 28
_WIDTHS = {1: 640, 2: 520}  # of a panel, by the number of columns
_NARROW = 400
_VIEW = np.array([0.74, 0.52, 0.43])  # towards the camera, in three dimensions


class Scene:
    """A plotter that is laid out for one picture, and can draw others like it in its place."""

    def __init__(self, picture: Picture, *, window: bool, footer: int) -> None:
        self._lattice = lattice = picture.lattice
        self._domain = Domain(lattice) if lattice.dim > 1 else None
        rows, columns = len(picture.rows), len(picture.rows[0])
        self._width = _WIDTHS.get(columns, _NARROW)
        eye, top = (_VIEW, np.eye(3)[2]) if lattice.dim == 3 else (np.eye(3)[2], np.eye(3)[1])
        right = np.cross(top, eye)
        self._camera = np.array([e / np.linalg.norm(e) for e in (right, np.cross(eye, right), eye)])
        across, upright = np.abs(self._camera[:2]) @ np.ptp(picture.box(), axis=0)
        aspect = 0.55 if lattice.dim == 1 else np.clip(upright / across, 0.15, 1.3)
        self._height = round(aspect * (self._width - 2 * _SIDE)) + _ABOVE + _BELOW
        heights = [_HEADER, *[self._height] * rows, *([footer] if footer else [])]
        self.size = columns * self._width, sum(heights)
        self.plotter = pv.Plotter(
            shape=(len(heights), columns),
            row_weights=heights,
            groups=[(row, slice(None)) for row in ([0, rows + 1] if footer else [0])],
            window_size=list(self.size),
            off_screen=not window,
            notebook=False,
            border=False,
            title=picture.title,
            theme=pv.themes.DocumentTheme(),
        )
        self._graphs: dict[tuple[int, int], Any] = {}
        self._footer, self._box = footer, np.array([[np.inf] * 3, [-np.inf] * 3])

    def draw(self, picture: Picture) -> None:
        """Replace what is shown. The cameras stay put, unless the domain outgrows their view."""
        (lower, upper), before = picture.box(), self._box
        box = np.array([np.minimum(lower, before[0]), np.maximum(upper, before[1])])
        if outgrown := np.abs(box - before).max() > 0.01 * (upper - lower).max():
            self._box = box
        self.plotter.suppress_rendering = True
        self.caption(picture.title, picture.subtitle)
        for row, panels in enumerate(picture.rows, start=1):
            for column, panel in enumerate(panels):
                self.plotter.subplot(row, column)
                self.text("title", panel.title, (0.5, 1 - 0.5 * _ABOVE / self._height), 18)
                if self._domain is None:
                    self._curves(panel, (row, column))
                else:
                    self._field(panel, self._domain, f"{row} {column}")
                    if outgrown:
                        self._aim()
        self.plotter.suppress_rendering = False

    def caption(self, title: str, subtitle: str, colour: str = _style.FAINT) -> None:
        """Replace the two lines at the top."""
        self.plotter.subplot(0, 0)
        self.text("title", title, (0.5, 0.62), 26, bold=True)
        fitting = int(1.75 * self.size[0] / max(len(subtitle), 1))
        self.text("subtitle", subtitle, (0.5, 0.2), min(17, fitting), colour)

    def text(
        self,
        name: str,
        words: str,
        centre: tuple[float, float],
        size: int,
        colour: str = _style.INK,
        *,
        bold: bool = False,
    ) -> None:
        """Write in the active part of the window, in place of the text of that name."""
        actor = self.plotter.add_text(
            words, position=centre, viewport=True, name=name, render=False
        )
        _style.set_type(actor.prop, size, colour, bold=bold)
        actor.prop.justification_horizontal = actor.prop.justification_vertical = "center"

    def slider(
        self,
        label: str,
        centre: tuple[float, float],
        ends: tuple[float, float],
        moved: Callable[[float], None],
    ) -> None:
        """Add a slider to the footer, with its knob in the middle."""
        self.plotter.subplot(self.plotter.shape[0] - 1, 0)
        widget = self.plotter.add_slider_widget(
            moved,
            ends,
            value=sum(ends) / 2,
            pointa=(centre[0] - 0.2, centre[1]),
            pointb=(centre[0] + 0.2, centre[1]),
            interaction_event="always",
            slider_width=18 / self._footer,
            tube_width=4 / self._footer,
        )
        look = widget.GetRepresentation()
        look.ShowSliderLabelOff()
        look.SetSliderLength(0.016)
        look.SetEndCapLength(0.0)
        look.GetTubeProperty().SetColor(pv.Color(_style.FAINT).float_rgb)
        look.GetSelectedProperty().SetColor(pv.Color(_style.LINES[1]).float_rgb)
        look.GetSliderProperty().SetColor(pv.Color(_style.LINES[0]).float_rgb)

        def name(*_: Any) -> None:
            self.plotter.subplot(self.plotter.shape[0] - 1, 0)
            above = centre[0], centre[1] + 24 / self._footer
            self.text(f"slider {label}", f"{label} = {look.GetValue():.4g}", above, 16)

        widget.AddObserver("InteractionEvent", name)
        name()

    def image(self) -> Image.Image:
        """What is shown now."""
        self.plotter.render()
        return Image.fromarray(self.plotter.screenshot(return_img=True))

    def frame(self) -> Image.Image:
        """The same in the 256 colours of a GIF."""
        return self.image().quantize(method=Image.Quantize.MAXCOVERAGE)

    def _field(self, panel: Panel, domain: Domain, key: str) -> None:
        surfaces = Surfaces(domain, panel)
        cmap, limits, contrast = _style.colours(panel)
        field = self._add("field", surfaces.coloured(), scalars="colour", cmap=cmap, clim=limits)
        field.mapper.SetResolveCoincidentTopologyToPolygonOffset()  # lines on it stay whole
        field.mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(4, 64)
        self._add("outline", surfaces.outline(), color=_style.FAINT, line_width=1.5)
        if domain.dim == 3:
            self._add("rims", surfaces.rims(), color=contrast, opacity=0.4)
        if panel.grid:
            opacity = 0.3 if contrast == "white" else 0.65
            self._add("grid", surfaces.grid(), color=contrast, opacity=opacity)
        if surfaces.has_arrows:
            self._add("arrows", surfaces.arrows(limits[1]), color=contrast)
        self._colour_bar(field.mapper, limits, key)

    def _add(self, name: str, mesh: pv.PolyData, **style: Any) -> Any:
        if not mesh.n_points:
            return self.plotter.remove_actor(name)
        return self.plotter.add_mesh(
            mesh, name=name, lighting=False, show_scalar_bar=False, reset_camera=False, **style
        )

    def _colour_bar(self, mapper: Any, limits: tuple[float, float], key: str) -> None:
        """The bar, with labels at round numbers; VTK's own are at even steps from end to end."""
        if key in self.plotter.scalar_bars:
            self.plotter.remove_scalar_bar(key)
        bar = self.plotter.add_scalar_bar(
            key,
            mapper=mapper,
            n_labels=0,
            vertical=False,
            position_x=0.15,
            position_y=40 / self._height,
            width=0.7,
            height=14 / self._height,
        )
        bar.SetTitle("")
        bar.SetBarRatio(1.0)
        bar.DrawTickLabelsOff()
        for slot, (share, label) in enumerate(_style.labels(limits)):
            self.text(f"label {slot}", label, (0.15 + 0.7 * share, 26 / self._height), 15)

    def _aim(self) -> None:
        """Fit the domain between the panel's title and its colour bar."""
        (_, up, eye), sides = self._camera, np.ptp(self._box, axis=0)
        room = self._width - 2 * _SIDE, self._height - _ABOVE - _BELOW
        pixel, size = (np.abs(self._camera[:2]) @ sides / room).max(), sides.max()
        centre = self._box.mean(axis=0) - pixel * (_BELOW - _ABOVE) / 2 * up
        self.plotter.camera_position = centre + 4 * size * eye, centre, up
        self.plotter.camera.parallel_projection = True
        self.plotter.camera.parallel_scale = pixel * self._height / 2
        self.plotter.camera.clipping_range = size, 8 * size

    def _curves(self, panel: Panel, key: tuple[int, int]) -> None:
        """A field in one dimension, as a curve for each component."""
        if key not in self._graphs:
            self._graphs[key] = self._new_graph()
        graph, reference = self._graphs[key], self._lattice.points[:, 0]
        graph.clear()
        x = reference if panel.shift is None else reference + panel.shift[:, 0]
        pieces = self._lattice.cells
        pieces = np.take_along_axis(pieces, np.argsort(reference[pieces], axis=1), axis=1)
        order = pieces[np.argsort(reference[pieces[:, 0]])].ravel()
        for i, values in enumerate(panel.values.T):
            graph.line(
                x[order], values[order], color=_style.LINES[i % len(_style.LINES)], width=2.5
            )
        low, high = panel.limits or (panel.values.min(), panel.values.max())
        low = -high if panel.limits and panel.values.shape[1] > 1 else low
        margin = 0.08 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0)
        if panel.grid:
            ticks = np.linspace(reference.min(), reference.max(), 33)
            moved = np.interp(ticks, reference[order], x[order])
            graph.scatter(moved, np.full(len(moved), low - margin / 2), color=_style.FAINT, size=5)
        graph.x_range, graph.y_range = tuple(self._box[:, 0]), (low - margin, high + margin)

    def _new_graph(self) -> Any:
        graph = pv.Chart2D(size=(0.94, 1 - _ABOVE / self._height), loc=(0.02, 0.0), y_label="")
        graph.border_style = ""
        for axis in (graph.x_axis, graph.y_axis):
            _style.set_type(axis.GetLabelProperties(), 14)
            _style.set_type(axis.GetTitleProperties(), 16)
        self.plotter.add_chart(graph)
        return graph
