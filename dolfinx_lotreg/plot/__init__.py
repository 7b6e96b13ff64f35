"""Pictures of charts, modes, maps, solutions and spectra, one call each.

Every call is collective, and rank 0 draws. With ``path`` a picture goes to a file and needs no
display; without, it opens in a window. A saved model is drawn without DOLFINx or MPI.
"""

from dolfinx_lotreg.plot._atlas import charts
from dolfinx_lotreg.plot._curves import errors, spectra
from dolfinx_lotreg.plot._explorer import explore
from dolfinx_lotreg.plot._stills import basis, deformed_grid, solution, transport_modes
from dolfinx_lotreg.plot._sweeps import animate, export

__all__ = [
    "animate",
    "basis",
    "charts",
    "deformed_grid",
    "errors",
    "explore",
    "export",
    "solution",
    "spectra",
    "transport_modes",
]
