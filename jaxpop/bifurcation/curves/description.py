"""What a user is told of each node of a curve."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets
from jaxpop.bifurcation.crossing import reported_kind
from jaxpop.bifurcation.curves import events
from jaxpop.bifurcation.curves.bundle import Bundle
from jaxpop.bifurcation.curves.plane import Plane
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.family import rotation_of

CURVE_NAMES = ("arc", "event", "rotation", "coefficient", "supercritical", "stable")


class Description(NamedTuple):
    #: These two have a row for each node.
    states: np.ndarray
    columns: dict[str, np.ndarray]
    #: For each curve, its `Bifurcation`.
    kinds: np.ndarray


def described(plane: Plane, bundle: Bundle) -> Description:
    family, nodes = plane.family, bundle.nodes
    form, margin = events.forms_of(plane, nodes), 100 * nodes.tolerance
    states = family.wrapped(nodes.critical.x)
    is_rounding = (states < 0) & (states >= -margin[:, None] * nodes.scale[:, :-2])
    states[family.system.is_population & is_rounding] = 0.0
    is_formless = np.isin(bundle.event, events.SINGULAR) | np.isnan(nodes.tangent.imperfection)
    columns = {
        "event": bundle.event.astype(str),
        "rotation": rotation_of(form.multiplier),
        "coefficient": np.where(is_formless, np.nan, form.reported),
        "supercritical": form.supercritical & ~is_formless,
        "stable": np.abs(events.next_multiplier(nodes.kind, form)) - 1 < margin,
    }
    is_symmetric = np.logical_and.reduceat(form.is_symmetric | is_formless, bundle.firsts)
    kinds = reported_kind(family, nodes.kind[bundle.firsts], is_symmetric)
    return Description(states, family.reported_columns(columns), kinds)


def curve_dataset(plane: Plane, curve: Bundle, **more: object) -> xr.Dataset:
    family, values = plane.family, curve.nodes.critical.values
    states, columns, (kind,) = described(plane, curve)
    variables = {
        **datasets.parameter_variables(family, plane.names, values),
        **datasets.state_variables(family, states, ("arc",)),
        **{name: ("arc", column) for name, column in columns.items()},
    }
    period, label = family.reported_period(int(curve.nodes.period[0])), Bifurcation(kind).label
    attrs = datasets.attributes(family, plane.names, values[0], kind=label, period=period, **more)
    return xr.Dataset(variables, {"arc": np.arange(len(values))}, attrs)
