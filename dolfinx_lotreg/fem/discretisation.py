"""A space, with all that the method needs of it and that no equation enters."""

from functools import cached_property

from dolfinx import fem

from dolfinx_lotreg.fem.evaluation import Resampler
from dolfinx_lotreg.fem.products import InnerProduct
from dolfinx_lotreg.fem.spaces import Space, displacement_space, geometry_element


class Discretisation:
    """The space of the unknown and that of the maps. Its parts are built on first use.

    Attributes:
        space: That of the unknown.
        maps: That of the displacements of a learned map.
        dimension: That of the domain.
    """

    def __init__(self, function_space: fem.FunctionSpace) -> None:
        self.space = Space(function_space)
        self.mesh, self.comm = self.space.mesh, self.space.comm
        self.maps = displacement_space(self.mesh)
        self.dimension: int = self.mesh.geometry.dim

    @cached_property
    def shapes(self) -> Space:
        """The space of the displacements of a varying shape: one that holds the mesh's geometry."""
        degree = geometry_element(self.mesh).degree
        if degree == 1:
            return self.maps
        return Space(fem.functionspace(self.mesh, ("Lagrange", degree, (self.dimension,))))

    @cached_property
    def mass(self) -> InnerProduct:
        """The L² product."""
        return InnerProduct(self.space)

    @cached_property
    def resampler(self) -> Resampler:
        """Takes functions through maps."""
        return Resampler(self.space, self.maps)
