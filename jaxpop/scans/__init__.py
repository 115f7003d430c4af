"""Grids of points, the datasets that they give, and the store."""
