"""What the user builds, its full solves, and their snapshots."""

import dolfinx_lotreg.fem  # noqa: F401  (says how to get DOLFINx if it is missing)
