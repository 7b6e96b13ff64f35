"""The site of the manual. Its reference pages come from the docstrings."""

import re

from mpi4py import MPI  # noqa: F401  (it must be loaded before DOLFINx)

import dolfinx_lotreg as lot

project, release = "dolfinx_lotreg", lot.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", project
html_show_copyright = False
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints_format = "short"
python_maximum_signature_line_length = 90
napoleon_use_ivar = True


def _escape(app, kind, name, member, options, lines):
    """Docstrings write norms with bars, and plurals of code, which reStructuredText misreads."""
    lines[:] = [re.sub(r"(?<=\w)`s\b", r"`\\ s", line) for line in lines]
    lines[:] = [line if "``" in line else line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _escape)
