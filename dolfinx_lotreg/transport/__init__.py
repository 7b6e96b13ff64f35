"""Optimal transport on tensor grids of one to three dimensions, with the cost ½|x − y|²."""

from dolfinx_lotreg.transport._barycenter import barycenter
from dolfinx_lotreg.transport._grid import Grid
from dolfinx_lotreg.transport._sinkhorn import sinkhorn

__all__ = ["Grid", "barycenter", "sinkhorn"]
