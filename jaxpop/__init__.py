"""Attractor scans of seasonal population models, on JAX.

Names load on first use, so that `jaxpop --help` and reading a result do not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxpop.version import __version__

if TYPE_CHECKING:
    from jaxpop import models as models
    from jaxpop import plot as plot
    from jaxpop.analyses.criteria import Criteria as Criteria
    from jaxpop.analyses.kinds import Kind as Kind
    from jaxpop.bifurcation.atlas.boundaries import boundaries as boundaries
    from jaxpop.bifurcation.branches.branch import branch as branch
    from jaxpop.bifurcation.branches.events import events as events
    from jaxpop.bifurcation.branches.tree import branches as branches
    from jaxpop.bifurcation.curves.follow import follow as follow
    from jaxpop.bifurcation.curves.tongue import tongue as tongue
    from jaxpop.bifurcation.kinds import Bifurcation as Bifurcation
    from jaxpop.bifurcation.result import Threshold as Threshold
    from jaxpop.bifurcation.surface import thresholds as thresholds
    from jaxpop.bifurcation.threshold import threshold as threshold
    from jaxpop.model.base import Model as Model
    from jaxpop.model.chains import chain as chain
    from jaxpop.model.drivers import Noise as Noise
    from jaxpop.model.drivers import Record as Record
    from jaxpop.model.drivers import Rhythm as Rhythm
    from jaxpop.model.flows import Flow as Flow
    from jaxpop.model.maps import Map as Map
    from jaxpop.model.maps import SeasonalMap as SeasonalMap
    from jaxpop.model.odes import SeasonalODE as SeasonalODE
    from jaxpop.model.triggers import Trigger as Trigger
    from jaxpop.scans.classify import classify as classify
    from jaxpop.scans.coexistence.attractors import attractors as attractors
    from jaxpop.scans.coexistence.sweep import sweep as sweep
    from jaxpop.scans.long_run import long_run as long_run
    from jaxpop.scans.orbit import orbit as orbit
    from jaxpop.scans.risk import risk as risk
    from jaxpop.scans.samples import maxima as maxima
    from jaxpop.scans.scan import scan as scan
    from jaxpop.scans.store.results import load as load
    from jaxpop.xpp.reader import read_xpp as read_xpp

_SUBPACKAGES = ("models", "plot")
_HOMES = {
    "Bifurcation": "bifurcation.kinds",
    "Flow": "model.flows",
    "Criteria": "analyses.criteria",
    "Kind": "analyses.kinds",
    "Map": "model.maps",
    "Model": "model.base",
    "Noise": "model.drivers",
    "Record": "model.drivers",
    "Rhythm": "model.drivers",
    "SeasonalMap": "model.maps",
    "SeasonalODE": "model.odes",
    "Threshold": "bifurcation.result",
    "Trigger": "model.triggers",
    "attractors": "scans.coexistence.attractors",
    "boundaries": "bifurcation.atlas.boundaries",
    "branch": "bifurcation.branches.branch",
    "branches": "bifurcation.branches.tree",
    "chain": "model.chains",
    "classify": "scans.classify",
    "events": "bifurcation.branches.events",
    "follow": "bifurcation.curves.follow",
    "load": "scans.store.results",
    "long_run": "scans.long_run",
    "maxima": "scans.samples",
    "orbit": "scans.orbit",
    "read_xpp": "xpp.reader",
    "risk": "scans.risk",
    "scan": "scans.scan",
    "sweep": "scans.coexistence.sweep",
    "threshold": "bifurcation.threshold",
    "thresholds": "bifurcation.surface",
    "tongue": "bifurcation.curves.tongue",
}

__all__ = ["__version__", *_SUBPACKAGES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"jaxpop.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxpop.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxpop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
