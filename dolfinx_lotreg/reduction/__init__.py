"""POD, empirical interpolation and regression, on plain arrays. Internal."""
