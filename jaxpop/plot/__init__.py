"""Figures of scans and orbits. Each draws on `ax` or a new figure, and returns the Axes."""

from jaxpop.plot.atlas import boundaries
from jaxpop.plot.branches import branch
from jaxpop.plot.coexistence import attractors, basins
from jaxpop.plot.community import communities, invasion
from jaxpop.plot.curves import curve
from jaxpop.plot.diagram import bifurcation
from jaxpop.plot.explorer.opening import explore
from jaxpop.plot.key import legend
from jaxpop.plot.numeric import risk, variable
from jaxpop.plot.outcomes import probability
from jaxpop.plot.panels import subplots
from jaxpop.plot.plane import tongues
from jaxpop.plot.power import power_spectrum
from jaxpop.plot.ranking import elasticities
from jaxpop.plot.series import orbit

__all__ = [
    "attractors",
    "basins",
    "bifurcation",
    "boundaries",
    "branch",
    "communities",
    "curve",
    "elasticities",
    "explore",
    "invasion",
    "legend",
    "orbit",
    "power_spectrum",
    "probability",
    "risk",
    "subplots",
    "tongues",
    "variable",
]
