"""The manual: its code runs, its links lead somewhere, and it names the whole public interface."""

import re

import pytest

import dolfinx_lotreg as lot
from cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error::dolfinx_lotreg.LotregWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_code_blocks_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), names)
        for picture in re.findall(r'"([\w/]+\.(?:png|pdf|gif|pvd))"', block):
            assert (tmp_path / picture).stat().st_size > 100


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_documented():
    for module, page in ((lot, "interface"), (lot.transport, "transport"), (lot.plot, "pictures")):
        text = (ROOT / "docs" / f"{page}.md").read_text()
        assert [name for name in module.__all__ if f"`{name}" not in text] == []
        assert all(getattr(module, name) for name in module.__all__)
    text = (ROOT / "docs" / "interface.md").read_text()
    for kind in (lot.ReducedModel, lot.Solution, lot.Problem, lot.Snapshots):
        assert [name for name in dir(kind) if name[0] != "_" and name not in text] == []
