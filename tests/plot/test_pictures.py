"""The pictures, judged by their pixels and by the numbers that go into them."""

from functools import cache
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista as pv
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

import dolfinx_lotreg as lot
from dolfinx_lotreg import plot
from dolfinx_lotreg.plot._sampling import Sampler
from dolfinx_lotreg.plot._surfaces import Domain

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_lotreg.LotregWarning")

ROOT = Path(__file__).parents[1]
PEAK = (253, 231, 37)  # the last colour of viridis


def moving_source(domain, element, *, transient=False):
    V = fem.functionspace(domain, element)
    u, v = fem.Function(V), ufl.TestFunction(V)
    center = fem.Constant(domain, np.full(domain.geometry.dim, 0.5))
    offset = ufl.SpatialCoordinate(domain) - center
    source = ufl.exp(-50 * ufl.dot(offset, offset))
    load = source * (sum(v) if v.ufl_shape else v)
    F = (0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v) - load) * ufl.dx
    if not transient:
        return lot.Problem(F, u, parameters={"center": center})
    u_t = fem.Function(V)
    F += u_t * v * ufl.dx
    return lot.TransientProblem(
        F, u, u_t, initial=2 * source, dt=0.25, t_end=0.5, parameters={"center": center}
    )


def trained(problem, modes, size=6):
    dim = problem._space.mesh.geometry.dim
    centers = np.random.default_rng(0).uniform(0.3, 0.7, (16, dim))
    return lot.reduce(problem.sample(centers), basis_size=size, transport_modes=modes)


def square_problem():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12, mesh.CellType.quadrilateral)
    return moving_source(domain, ("Lagrange", 2))


@cache
def square():
    return trained(square_problem(), modes=4)


@cache
def line():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 24)
    return trained(moving_source(domain, ("Lagrange", 2), transient=True), modes=2)


@cache
def mixed_cube():
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    parts = [basix.ufl.element("Lagrange", "tetrahedron", 1, shape=s) for s in [(3,), None]]
    return trained(moving_source(domain, basix.ufl.mixed_element(parts)), modes=0)


def pixels(image):
    image = Image.open(image) if isinstance(image, Path) else image
    return np.asarray(image.convert("RGB")).astype(int)


def coloured(image):
    return np.ptp(image, axis=-1) > 20


def peak_of(image):
    """Where the first square field of a picture is brightest, in the unit square."""
    inside = coloured(image[:, :640] if image.shape[1] == 640 else image[:, :520])
    rows = np.flatnonzero(inside.mean(axis=1) > 0.85)
    columns = np.flatnonzero(inside[rows].mean(axis=0) > 0.5)
    field = image[rows[0] : rows[-1], columns[0] : columns[-1]]
    y, x = np.nonzero(np.abs(field - PEAK).sum(axis=-1) < 110)
    return x.mean() / field.shape[1], 1 - y.mean() / field.shape[0]


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_the_lattice_tiles_the_mesh_and_samples_exactly(cell):
    kind = getattr(mesh.CellType, cell)
    dim = mesh.cell_dim(kind)
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    domain = create(MPI.COMM_WORLD, *[2] * dim, *[kind][: dim - 1])
    problem = moving_source(domain, ("Lagrange", 2))
    sampler = Sampler(problem)
    lattice, space, maps = sampler.lattice, problem._space, problem._maps

    values = sampler.fields(space.coordinates.sum(axis=1) ** 2)["u"]
    np.testing.assert_allclose(values[:, 0], lattice.points.sum(axis=1) ** 2, atol=1e-12)
    stretch = 0.5 * maps.coordinates[np.arange(maps.size), maps.component_of]
    np.testing.assert_allclose(sampler.determinant(stretch), 1.5**dim)
    assert len(lattice.cells) == 3**dim * domain.topology.index_map(dim).size_global
    if dim > 1:
        drawn = Domain(lattice)
        measures = drawn.mesh.compute_cell_sizes()["Area" if dim == 2 else "Volume"]
        assert np.abs(measures).sum() == pytest.approx(1.0)
        assert drawn.outline.compute_cell_sizes()["Length"].sum() == pytest.approx(8 * dim - 12)


def test_the_solution_peaks_at_its_source(tmp_path):
    plot.solution(square(), (0.35, 0.6), path=tmp_path / "new folder" / "u.png")
    assert peak_of(pixels(tmp_path / "new folder" / "u.png")) == pytest.approx(
        (0.35, 0.6), abs=0.02
    )


def test_the_first_basis_function_moves_with_the_point(tmp_path):
    def middle(point):
        plot.basis(square(), point, count=1, path=tmp_path / "basis.png")
        field = pixels(tmp_path / "basis.png")[130:700]
        return np.nonzero(coloured(field) & (field.sum(axis=-1) < 250))[1].mean()

    assert middle((0.35, 0.5)) + 40 < middle(None) < middle((0.65, 0.5)) - 40


def test_the_grid_is_compressed_ahead_of_the_source(tmp_path):
    plot.deformed_grid(square(), (0.35, 0.5), path=tmp_path / "grid.png")
    image = pixels(tmp_path / "grid.png")[350:480]
    warmth = image[..., 0] - image[..., 2]
    assert warmth[:, 40:140].mean() > 30 and warmth[:, 500:600].mean() < -15


def test_a_gif_follows_the_sweep(tmp_path):
    centers = np.array([(0.35, 0.4), (0.5, 0.5), (0.65, 0.6)])
    plot.animate(square(), {"center": centers}, tmp_path / "sweep.gif")
    frames = ImageSequence.Iterator(Image.open(tmp_path / "sweep.gif"))
    np.testing.assert_allclose([peak_of(pixels(frame)) for frame in frames], centers, atol=0.02)


def test_a_trajectory_in_one_dimension_decays_under_fixed_axes(tmp_path):
    def summit(image):
        rows, columns = np.nonzero(image[..., 2] - image[..., 0] > 80)
        return rows.min(), columns[rows == rows.min()].mean()

    plot.animate(line(), [0.35], tmp_path / "u.gif")
    frames = ImageSequence.Iterator(Image.open(tmp_path / "u.gif"))
    heights, places = np.transpose([summit(pixels(frame)) for frame in frames])
    assert len(heights) == 3 and (np.diff(heights) > 10).all()
    plot.solution(line(), [0.65], time=0.25, path=tmp_path / "u.png")
    assert summit(pixels(tmp_path / "u.png")[:, :520])[1] / 520 > places.max() / 640 + 0.2


def test_each_field_of_a_mixed_plain_model_in_three_dimensions_is_drawn(tmp_path):
    model, point = mixed_cube(), (0.5, 0.5, 0.5)
    plot.solution(model, point, path=tmp_path / "u.png")
    for row in np.array_split(pixels(tmp_path / "u.png")[84:], 2):
        assert all(coloured(panel).mean() > 0.03 for panel in np.array_split(row, 2, axis=1))
    plot.transport_modes(model, path=tmp_path / "modes.png")
    assert Image.open(tmp_path / "modes.png").width == 640  # one panel, which says there are none


@pytest.mark.parametrize(("make", "point"), [(line, [0.4]), (mixed_cube, [0.4, 0.5, 0.6])])
def test_the_export_holds_the_solution_and_its_displacement(tmp_path, make, point):
    model = make()
    plot.export(model, point, tmp_path / "u.pvd")
    entries = list(ElementTree.parse(tmp_path / "u.pvd").iter("DataSet"))
    times = [float(entry.get("timestep")) for entry in entries]
    assert times == ([0, 0.25, 0.5] if make is line else [0])

    grid, answer = pv.read(tmp_path / entries[-1].get("file")), model.solve(point)
    field = model.reconstruct(answer[-1]) if make is line else model.reconstruct(answer).sub(1)
    expected = field.x.array if make is line else field.collapse().x.array
    written = grid["u" if make is line else "u_1"]
    np.testing.assert_allclose(np.sort(written), np.sort(expected), atol=1e-6)
    farthest = np.abs(model.displacement(point).x.array).max()
    assert np.abs(grid["displacement"]).max() == pytest.approx(farthest, abs=1e-6)


def test_error_curves_are_means_in_bands(tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    curves = {"many": ([4, 2], [[1e-3, 3e-3], [0.1, 0.3]]), "one": ([2, 4], [0.5, 0.4])}
    plot.errors(curves, path=tmp_path / "errors.png")
    (axes,) = saved[0].axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[2, 0.2], [4, 2e-3]])
    (band,) = axes.collections
    assert set(band.get_paths()[0].vertices[:, 1]) == {1e-3, 3e-3, 0.1, 0.3}
    assert axes.get_yscale() == "log"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: plot.basis(model, count=0, path="a.png"), "count must be"),
        (lambda model: plot.basis(model, time=1.0, path="a.png"), "time needs a point"),
        (lambda model: plot.basis(model, path="a.txt"), r"must name a \.png"),
        (lambda model: plot.basis("model", path="a.png"), "takes a ReducedModel"),
        (lambda model: plot.solution(model, (0.5, 0.5), time=1.0, path="a.png"), "steady"),
        (lambda model: plot.animate(model, {"centre": [(0.5, 0.5)]}, "a.gif"), "'center'"),
        (lambda model: plot.animate(model, [], "a.gif"), "empty"),
        (lambda model: plot.export(model, (0.5, 0.5), "file/a.pvd"), "Cannot write"),
        (lambda model: plot.errors({"a": ([1, 2], [1.0])}, path="a.png"), "'a' needs a value"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, monkeypatch, call, message):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    with pytest.raises(lot.LotregError, match=message):
        call(square())
