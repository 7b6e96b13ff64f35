"""Optimal transport on tensor grids of one to three dimensions, with the cost ½|x − y|²."""

from dolfinx_lotreg.transport._barycenter import barycenter
from dolfinx_lotreg.transport._c_transform import c_transform
from dolfinx_lotreg.transport._grid import Grid
from dolfinx_lotreg.transport._line import monge_map_1d
from dolfinx_lotreg.transport._linear import (
    displacement_interpolation,
    lot_barycenter,
    lot_distance,
    monge_embedding,
)
from dolfinx_lotreg.transport._sinkhorn import sinkhorn, sinkhorn_divergence

__all__ = [
    "Grid",
    "barycenter",
    "c_transform",
    "displacement_interpolation",
    "lot_barycenter",
    "lot_distance",
    "monge_embedding",
    "monge_map_1d",
    "sinkhorn",
    "sinkhorn_divergence",
]
