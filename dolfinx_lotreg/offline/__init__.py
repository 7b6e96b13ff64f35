"""The training pipeline. Internal, but for what the package's top level exports."""

import dolfinx_lotreg.fem  # noqa: F401  (says how to get DOLFINx if it is missing)
