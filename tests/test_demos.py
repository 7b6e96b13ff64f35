"""Each demo runs small, and is no worse than the errors that are stored for it."""

import importlib
import json

import pytest

from cases import ROOT
from dolfinx_lotreg.plot import _sweeps

#: What each demo's ``main`` returns. A change that improves a figure should lower it here.
STORED = json.loads((ROOT / "tests" / "data" / "demo_errors.json").read_text())
SLACK = 1.5


def test_every_demo_has_stored_errors():
    demos = {file.stem for file in (ROOT / "demos").glob("*.py")}
    assert demos - {"common", "other_solver"} == set(STORED)


@pytest.mark.parametrize("name", STORED)
def test_a_demo_meets_its_stored_errors(name, tmp_path, monkeypatch):
    monkeypatch.setattr(_sweeps, "_MOST_STEPS", 2)
    errors = importlib.import_module(name).main(tmp_path, small=True)
    assert errors.keys() == STORED[name].keys()
    assert {k: v for k, v in errors.items() if not v <= SLACK * STORED[name][k]} == {}
    assert max(file.stat().st_size for file in tmp_path.iterdir()) > 10_000
