"""Integrating one season with a diffrax solver, in loops that the engine can vectorise."""
