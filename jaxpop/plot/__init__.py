"""Figures of scans and orbits. Each draws on `ax` or a new figure, and returns the Axes."""

from jaxpop.plot.diagram import bifurcation
from jaxpop.plot.plane import tongues
from jaxpop.plot.series import orbit

__all__ = ["bifurcation", "orbit", "tongues"]
