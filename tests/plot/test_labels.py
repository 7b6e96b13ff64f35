"""Each still picture, in one to three dimensions, has its titles and a scale for each panel."""

from functools import cache

from mpi4py import MPI

import pytest
from dolfinx import mesh

from dolfinx_lotreg import plot
from dolfinx_lotreg.plot._scene import Scene
from test_plot import coloured, line, moving_source, pixels, square, trained

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_lotreg.LotregWarning")


@cache
def cube():
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    return trained(moving_source(domain, ("Lagrange", 1)), modes=1, size=2)


@pytest.mark.parametrize(("dim", "make"), [(1, line), (2, square), (3, cube)])
def test_stills_have_titles_and_scales(tmp_path, monkeypatch, dim, make):
    model, point, path = make(), [0.4] * dim, tmp_path / "picture.png"
    image, scales = Scene.image, []

    def spy(scene):
        scales.append(len(scene._charts if dim == 1 else scene.plotter.scalar_bars))
        return image(scene)

    monkeypatch.setattr(Scene, "image", spy)
    for panels, draw in (
        (1, lambda: plot.transport_modes(model, count=1, path=path)),
        (2, lambda: plot.basis(model, point, count=2, path=path)),
        (1, lambda: plot.deformed_grid(model, point, path=path)),
        (2, lambda: plot.solution(model, point, path=path)),
    ):
        draw()
        picture = pixels(path)
        assert scales.pop() == panels
        assert (picture[:50].max(axis=-1) < 100).sum() > 300  # the ink of the title
        assert (coloured(picture[130:]) & (picture[130:].max(axis=-1) > 130)).sum() > 500
