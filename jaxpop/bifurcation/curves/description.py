"""What a user is told of each point of a curve."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets
from jaxpop.bifurcation.crossing import reported_kind
from jaxpop.bifurcation.curves import special_points
from jaxpop.bifurcation.curves.curve_set import CurveSet
from jaxpop.bifurcation.curves.plane import Plane
from jaxpop.bifurcation.curves.point_names import event_names
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.family import rotation_of
from jaxpop.bifurcation.resolution import is_too_coarse_along, warn_of_error

CURVE_NAMES = ("arc", "event", "event_name", "rotation", "coefficient", "supercritical", "stable")


class Description(NamedTuple):
    #: These two have a row for each point.
    states: np.ndarray
    columns: dict[str, np.ndarray]
    #: For each curve, its `Bifurcation`.
    kinds: np.ndarray


def described(plane: Plane, curve_set: CurveSet) -> Description:
    family, points = plane.family, curve_set.points
    form, margin = special_points.normal_forms_at(plane, points), 100 * points.tolerance
    states = family.wrapped(points.critical.x)
    is_rounding = (states < 0) & (states >= -margin[:, None] * points.scale[:, :-2])
    states[family.space.is_population & is_rounding] = 0.0
    is_formless = np.isin(curve_set.event, special_points.SINGULAR)
    is_formless |= np.isnan(points.tangent.imperfection)
    is_symmetric = np.logical_and.reduceat(form.is_symmetric | is_formless, curve_set.firsts)
    kinds = reported_kind(family, curve_set.kinds, is_symmetric)
    others = special_points.next_multiplier(points.kind, form)
    columns = {
        "event": curve_set.event.astype(str),
        "event_name": event_names(plane, curve_set, kinds, others),
        "rotation": rotation_of(form.multiplier),
        "coefficient": np.where(is_formless, np.nan, form.reported),
        "supercritical": form.supercritical & ~is_formless,
        "stable": np.abs(others) - 1 < margin,
    }
    return Description(states, family.reported_columns(columns), kinds)


def curve_dataset(plane: Plane, curve: CurveSet, **more: object) -> xr.Dataset:
    family, values = plane.family, curve.points.critical.values
    states, columns, (kind,) = described(plane, curve)
    if is_too_coarse_along(family, states, values, curve.points.period, is_final=True):
        warn_of_error(family)
    variables = {
        **datasets.parameter_variables(family, plane.names, values),
        **datasets.state_variables(family, states, ("arc",)),
        **{name: ("arc", column) for name, column in columns.items()},
    }
    period, label = family.reported_period(int(curve.points.period[0])), Bifurcation(kind).label
    attrs = datasets.attributes(family, plane.names, values[0], kind=label, period=period, **more)
    return xr.Dataset(variables, {"arc": np.arange(len(values))}, attrs)
