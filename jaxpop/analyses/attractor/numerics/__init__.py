"""Averages, linear algebra and Newton's method, for one orbit in each lane."""
