"""The manual: its code and the docstrings' examples run, its links lead somewhere, it is whole."""

import doctest
import inspect
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_lotreg as lot
from cases import ROOT

pytestmark = pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PUBLIC = {
    f"{module.__name__}.{name}".partition(".")[2]: getattr(module, name)
    for module in (lot, lot.plot, lot.transport)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_code_blocks_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), names)
        for picture in re.findall(r'"([\w/]+\.(?:png|pdf|gif|pvd))"', block):
            assert (tmp_path / picture).stat().st_size > 100


def examples(name):
    names = {"MPI": MPI, "np": np, "ufl": ufl, "fem": fem, "mesh": mesh, "lot": lot}
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs=names)
    return [each for each in found if each.examples]


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples(name)])
def test_docstring_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    assert [each.name for each in examples(name) if runner.run(each).failed] == []


def test_the_main_calls_have_examples():
    main = "Problem", "SteppedProblem", "TransientProblem", "Snapshots", "reduce", "train"
    assert [name for name in main if not examples(name)] == []


def test_the_reference_has_every_public_name_and_argument():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs/reference.rst").read_text(), re.M)
    assert {name for name in PUBLIC if "." not in name} <= set(listed)
    missing = [
        f"{name}({argument})"
        for name, call in PUBLIC.items()
        if inspect.isfunction(call)
        for argument in inspect.signature(call).parameters
        if not re.search(rf"\b{argument}(:|`)", call.__doc__)
    ]
    assert missing == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
            assert heading in anchors, f"{file}#{heading}"
