"""The Numba code of a query. Internal."""
