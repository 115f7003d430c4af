"""The curves of an atlas as one Dataset."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets
from jaxpop.bifurcation.atlas.finder import CurveFinder, Skipped
from jaxpop.bifurcation.curves.description import described
from jaxpop.bifurcation.defining_system import slopes_of
from jaxpop.bifurcation.found import undefined_slopes
from jaxpop.bifurcation.kinds import FLAGS, Bifurcation
from jaxpop.bifurcation.numerics.batches import joined, members
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.scans.variables import index_dimensions

Columns = dict[str, np.ndarray]

_OF_A_CURVE = ("kind", "period", "tongue", "ended")
NAMES = ("curve", "arc", *_OF_A_CURVE, "event", "event_name", "stable", "feasible")
#: Of the pixels that were skipped for one reason, so many are named.
_EXAMPLES = 8


def atlas_dataset(
    family: Family, names: Sequence[str], finders: Sequence[CurveFinder]
) -> xr.Dataset:
    """Return the curves by rising period and kind."""
    parts = [_columns(each) for each in finders if each.curves is not None]
    along_arc, along_curve, counts = joined(parts) if parts else _no_columns(family, names)
    owner, arc = members(counts)
    variables = {}
    for name in [*names, *(name for name in along_arc if name not in names)]:
        column = along_arc[name]
        shape = len(counts), counts.max(initial=0), *column.shape[1:]
        padded = np.full(shape, datasets.PADDING[column.dtype.kind], column.dtype)
        padded[owner, arc] = column
        further = index_dimensions(name.removeprefix("sensitivity_"), column.ndim - 1)
        variables[name] = (("curve", "arc", *further), padded)
    ds = xr.Dataset({**{name: ("curve", along_curve[name]) for name in _OF_A_CURVE}, **variables})
    ds["kind"].attrs = {"long_name": "kind of bifurcation", **FLAGS}
    ds = ds.isel(curve=np.lexsort([along_curve[name] for name in ("tongue", "kind", "period")]))
    return ds.assign_coords({dim: np.arange(ds.sizes[dim]) for dim in ("curve", "arc")})


def skipped_record(parts: Sequence[Skipped], names: Sequence[str]) -> str:
    """Write as JSON, for each reason and period, how many pixels were skipped, and some of them."""
    skipped, record = joined(parts), []
    keys = np.rec.fromarrays([skipped.reason.astype(str), skipped.period])
    order = np.argsort(keys, kind="stable")
    groups, firsts = np.unique(keys[order], return_index=True)
    for (reason, period), rows in zip(groups.tolist(), np.split(order, firsts[1:])):
        places = np.unique(skipped.parameters[rows], axis=0)
        shown = np.linspace(0, len(places) - 1, min(len(places), _EXAMPLES)).astype(int)
        at = [dict(zip(names, place)) for place in places[shown].tolist()]
        record.append({"reason": reason, "period": period, "pixels": len(places), "at": at})
    return json.dumps(record)


def _columns(finder: CurveFinder) -> tuple[Columns, Columns, np.ndarray]:
    """Return the variables along `arc`, those along `curve`, and each curve's count of points."""
    plane, family = finder.plane, finder.plane.family
    assert finder.curves is not None
    curves = finder.curves
    segments, places = curves.segments, plane.to_picture(plane.parameters(curves.points.critical))
    curves = curves.divided(plane, segments, plane.pieces(np.diff(places, axis=0)[segments]))
    points, is_tip = curves.points, curves.ends[:, 0] == "tip"
    _, columns, kinds = described(plane, curves)
    curves.event[curves.firsts[is_tip]] = "tip"

    defining, values = plane.defining_system(points), points.critical.values
    slopes = slopes_of(family, defining, points.critical)
    shifts = slopes.steps[..., 0] * points.scale[:, -2, None]
    shifts += undefined_slopes(family, points.critical, slopes.imperfection, points.tolerance)
    shifts[:, plane.axes[0] > 0] = 0
    # The equations of a fold are singular at a tip.
    shifts[curves.event == "tip"] = np.nan
    along_arc = {
        **_parameter_columns(family, plane.names, values, shifts),
        "event": curves.event.astype(str),
        "event_name": np.where(curves.event == "tip", "", columns["event_name"]),
        "stable": columns["stable"],
        "feasible": ~plane.check_orbit(points)[0],
    }
    along_curve = {
        "kind": kinds.astype(np.uint8),
        "period": family.reported_period(curves.periods),
        "tongue": np.where(kinds == Bifurcation.FOLD, finder.notes.tongue, "").astype(str),
        "ended": np.array([", ".join(dict.fromkeys(ends)) for ends in curves.ends]),
    }
    return along_arc, along_curve, curves.counts


def _no_columns(family: Family, names: Sequence[str]) -> tuple[Columns, Columns, np.ndarray]:
    values, text, counts = np.zeros((0, len(family.names))), np.zeros(0, str), np.zeros(0, int)
    along_arc = _parameter_columns(family, names, values, values)
    along_arc |= {"event": text, "event_name": text, "stable": counts > 0, "feasible": counts > 0}
    along_curve = {"kind": counts.astype(np.uint8), "period": counts, "tongue": text, "ended": text}
    return along_arc, along_curve, counts


def _parameter_columns(
    family: Family, names: Sequence[str], values: np.ndarray, shifts: np.ndarray
) -> Columns:
    """Return the parameters that move, and the first one's sensitivity to each of the others."""
    moving = datasets.parameter_variables(family, names, values)
    return {
        **{name: column for name, (_, column) in moving.items() if name not in NAMES},
        **{f"sensitivity_{n}": v for n, v in family.free.split(shifts).items() if n != names[0]},
    }
