"""Scalar expression graphs, without DOLFINx. Internal."""
