"""Each demo runs small, and shows what it claims to."""

import importlib

import pytest


@pytest.mark.parametrize(
    "name", ["poisson", "gmsh_hole", "boundary_layer", "burgers", "coupled", "heat_3d"]
)
def test_registration_is_far_better_than_plain_pod(name, tmp_path):
    report, plain_report = importlib.import_module(name).main(tmp_path, small=True)
    gain = 4 if name == "heat_3d" else 10  # its small mesh barely resolves the source
    assert report.l2.mean() < plain_report.l2.mean() / gain
    assert (tmp_path / "solution.png").stat().st_size > 10_000


def test_advection(tmp_path):
    plain, registered = importlib.import_module("advection").main(tmp_path, small=True).values()
    assert registered[:, -1].mean() < 0.12 < plain[:, -1].mean()


def test_the_boundary_layer_has_its_closed_form_map():
    map_error = importlib.import_module("boundary_layer").map_error
    assert max(map_error(78.0, mu) for mu in (20.0, 60.0, 200.0)) < 2e-4


def test_find_source(tmp_path):
    assert importlib.import_module("find_source").main(tmp_path, small=True) < 2e-3


def test_paper_study(tmp_path):
    assert max(importlib.import_module("paper_study").main(tmp_path, small=True)) < 1.5
    assert {file.name for file in tmp_path.iterdir()} == {"spectra_u.png", "epsilon.png"}
