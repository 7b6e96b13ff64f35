"""What the transport functions return. Results and their arrays are read-only."""

from dataclasses import dataclass

import numpy as np

from dolfinx_lotreg.transport._grid import Array, Grid


class _ReadOnly:
    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Transport(_ReadOnly):
    """Entropic transport between two densities.

    Attributes:
        source_potential: ψ on the source's side, on every node.
        target_potential: Its partner on the target's side.
        displacement: T(x) − x = −∇ψ(x), of shape ``grid.shape + (d,)``.
        cost: The sum of the potentials' means under their densities. That is OT_ε², or the
            Sinkhorn divergence if the potentials are debiased.
        converged: Whether the tolerance was met, at an ε that the grid resolves.
    """

    source_potential: Array
    target_potential: Array
    displacement: Array
    cost: float
    converged: bool


@dataclass(frozen=True, eq=False)
class Divergence(_ReadOnly):
    """The Sinkhorn divergence between two densities.

    Attributes:
        value: A squared length, which tends to half the squared Wasserstein distance with ε.
        converged: Whether the tolerance was met, at an ε that the grid resolves.
    """

    value: float
    converged: bool


@dataclass(frozen=True, eq=False)
class Map(_ReadOnly):
    """A map x − ∇ψ(x).

    Attributes:
        potential: ψ on every node.
        displacement: −∇ψ, of shape ``grid.shape + (d,)``.
        converged: False only for an ε that the grid does not resolve.
    """

    potential: Array
    displacement: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class Barycenter(_ReadOnly):
    """A weighted mean of densities in the geometry of transport.

    Attributes:
        density: Node masses that sum to 1.
        converged: Whether the tolerance was met, at an ε that the grid resolves.
    """

    density: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class Embedding(_ReadOnly):
    """The maps from one reference to k densities.

    Attributes:
        grid: The grid of all arrays.
        reference: The node masses of the reference, which sum to 1.
        potentials: One potential for each density, of shape ``(k,) + grid.shape``.
        displacements: Minus their gradients, of shape ``(k,) + grid.shape + (d,)``.
        converged: Whether every map converged.
    """

    grid: Grid
    reference: Array
    potentials: Array
    displacements: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class Distances(_ReadOnly):
    """The distances between k densities.

    Attributes:
        matrix: The symmetric k by k array of them.
        converged: Whether every map behind them converged.
    """

    matrix: Array
    converged: bool
