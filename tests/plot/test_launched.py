"""Pictures in processes of their own: on two ranks, without a display, and in a real window."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
from PIL import Image

import dolfinx_lotreg as lot
from dolfinx_lotreg import plot
from test_plot import ROOT, peak_of, pixels, square, square_problem

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_lotreg.LotregWarning")
needs_xvfb = pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb")
SCREEN = "xvfb-run", "--auto-servernum", "--server-args=-screen 0 1024x1024x24"


def run(code, folder, *launcher, **variables):
    """Run code that can import the tests, without a display, and return what it prints."""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("DISPLAY")}
    environment |= {"PYTHONPATH": str(ROOT / "tests"), "OMP_NUM_THREADS": "1", **variables}
    command = [*launcher, sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def mpirun():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return shutil.which("mpirun", path=path), "-n", "2"


def test_spectra_need_neither_a_problem_nor_vtk_nor_a_display(tmp_path):
    square().save(tmp_path / "model")
    code = """
import sys, pytest
import dolfinx_lotreg as lot
model = lot.load("model")
lot.plot.spectra(model, path="spectra.svg")
with pytest.raises(lot.LotregError, match="needs a display"):
    lot.plot.spectra(model)
with pytest.raises(lot.LotregError, match="needs the mesh"):
    lot.plot.basis(model, path="basis.png")
assert not {"dolfinx", "mpi4py", "vtkmodules"} & set(sys.modules)
"""
    run(code, tmp_path)
    drawing = (tmp_path / "spectra.svg").read_text()
    assert all(name in drawing for name in square().summary.spectra)


def test_two_ranks_draw_the_same_and_fail_together(tmp_path):
    square().save(tmp_path / "model")
    plot.solution(square(), (0.35, 0.6), path=tmp_path / "serial.png")
    code = """
import os
from test_plot import *
from dolfinx_lotreg.plot import _canvas

model = lot.load("model", square_problem())
plot.solution(model, (0.35, 0.6), path="parallel.png")
lot.reduce(model._problem.sample(np.linspace((0.3, 0.4), (0.7, 0.6), 4)))  # PyTorch after Mesa
for call in (plot.explore, plot.basis, plot.spectra):
    with pytest.raises(lot.LotregError, match="needs a display"):
        call(model)

lonely = trained(moving_source(mesh.create_unit_interval(MPI.COMM_WORLD, 1), ("Lagrange", 2)), 0, 2)
plot.deformed_grid(lonely, [0.5], path="lonely.png")
plot.animate(lonely, [0.4, 0.6], "lonely.gif")
plot.export(lonely, [0.4, 0.6], "lonely.pvd")

_canvas._window_class.cache_clear()
os.environ["__EGL_VENDOR_LIBRARY_FILENAMES"] = "none.json"
os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = "vtkEGLRenderWindow"
with pytest.raises(lot.LotregError, match="no OpenGL"):
    plot.basis(model, path="basis.png")
"""
    run(code, tmp_path, *mpirun())
    difference = np.abs(pixels(tmp_path / "serial.png") - pixels(tmp_path / "parallel.png"))
    assert difference.mean() < 0.1
    assert Image.open(tmp_path / "lonely.gif").n_frames == 2
    assert pv.read(tmp_path / "lonely000001.pvtu").n_cells == 1


def drag_the_sliders():
    """Stands in for a user of `explore`, and keeps a screenshot after each move of the mouse."""
    model = lot.load("model", square_problem())
    solve = model.solve

    def folding_at_the_top(row, **options):
        if row[1] > 0.62:
            raise lot.FoldError
        return solve(row, **options)

    def start(interactor):
        plotter, mouse = interactor._plotter, interactor.interactor
        width = plotter.window_size[0]
        for name, origin, end in [("moved", 0.25, 0.01), ("folded", 0.75, 0.99)]:
            mouse.SetEventPosition(int(origin * width), 27)
            mouse.LeftButtonPressEvent()
            mouse.SetEventPosition(int(end * width), 27)
            mouse.MouseMoveEvent()
            plotter.screenshot(f"{name}.png")
            mouse.LeftButtonReleaseEvent()

    model.solve, pv.RenderWindowInteractor.start = folding_at_the_top, start
    plot.explore(model)


@needs_xvfb
def test_the_sliders_move_the_solution_and_report_a_fold(tmp_path):
    square().save(tmp_path / "model")
    run("from test_plot_launched import *; drag_the_sliders()", tmp_path, *SCREEN, *mpirun())
    moved, folded = pixels(tmp_path / "moved.png"), pixels(tmp_path / "folded.png")
    lower, upper = square()._data.bounds[:, :2]
    expected = lower + (upper - lower) * (0.0, 0.5)
    assert peak_of(moved) == pytest.approx(tuple(expected), abs=0.03)
    assert peak_of(folded) == pytest.approx(peak_of(moved), abs=1e-3)
    alarm = [np.sum(image[:84, :, 0] - image[:84, :, 1] > 100) for image in (moved, folded)]
    assert alarm[0] == 0 and alarm[1] > 100


@needs_xvfb
def test_a_bare_x_server_does_not_restart_between_windows(tmp_path):
    """A restart forgets the names that clients have given the server."""
    code = """
import os
from ctypes import CDLL, c_void_p
from dolfinx_lotreg.plot import _canvas

x11 = CDLL("libX11.so.6")
x11.XOpenDisplay.restype = c_void_p
assert _canvas._window_class(os.environ["DISPLAY"])
for only_if_known in (False, True):
    connection = c_void_p(x11.XOpenDisplay(None))
    assert connection and x11.XInternAtom(connection, b"WITNESS", only_if_known)
    x11.XCloseDisplay(connection)
"""
    run(code, tmp_path, *SCREEN)
