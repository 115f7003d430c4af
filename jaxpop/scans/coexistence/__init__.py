"""Attractors that share a point: sweeps, many starts, and telling attractors apart."""
