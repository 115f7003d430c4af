"""Steady states and cycles along one parameter."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from jaxpop.inputs.names import unknown_name
from jaxpop.plot.canvas import axes_or_new, name_axes
from jaxpop.plot.entries import Entries, key_of
from jaxpop.plot.key import add_key
from jaxpop.plot.palette import Colors, Palette
from jaxpop.plot.strokes import (
    Events,
    add_inner_key,
    draw_stretches,
    is_wanted,
    mark_events,
    stability_entries,
)

_STABILITY = ("stable", "unstable")
_OF_FLOWS = {0: "equilibrium", 1: "limit cycle"}
#: The colour of a limit cycle, which is a darker one of period 1's.
_LOOP = "#4F9BD5"
#: Among many branches an unstable one is drawn this much thinner.
_UNSTABLE_WIDTH = 0.5
_MARKERS = {
    "fold": "o",
    "flip": "^",
    "transcritical": "D",
    "pitchfork": "d",
    "Hopf": "s",
    "Neimark–Sacker": "p",
    "border collision": "X",
    "infinite period": "*",
}
_MARK: dict[str, Any] = {"color": "black", "markersize": 4, "mfc": "white", "mew": 0.6}


def branch(
    ds: xr.Dataset,
    variable: str | None = None,
    ax: Axes | None = None,
    *,
    events: Events = True,
    colors: Colors = None,
    legend: bool = True,
    **style: object,
) -> Axes:
    """Draw a result of `jp.branch` or `jp.branches`: solid where stable, and dashed elsewhere.

    Args:
        ds: The branches. A cycle has a line for each of its years; among several branches, a
            flow's has its least and its greatest value.
        variable: What to show; the first state variable by default. A vector shows its total,
            and a running total its gain.
        ax: Where to draw, such as over another branch; a new figure by default.
        events: Whether to mark and name the bifurcations, or the names of those to mark.
        colors: Period → its colour, with 0 for a flow's equilibria.
        legend: Whether to explain the lines and marks.
        style: Keywords of `Axes.plot`, such as `color` and `label`.

    Examples:
        >>> ax = jp.plot.branch(jp.branch(jp.models.logistic(), "r", (2, 4), steps=10))
        >>> [text.get_text() for text in ax.texts]
        ['flip']
    """
    if (
        not isinstance(ds, xr.Dataset)
        or not {"modulus", "growth"} & set(ds)
        or "arc" not in ds.dims
    ):
        raise TypeError("expected a result of jp.branch or jp.branches")
    (name,), ds = json.loads(ds.attrs["parameters"]), _unmasked(ds)
    variable = variable or json.loads(ds.attrs["variables"])[0]
    if f"gain_{variable}" in ds and ds[variable].isnull().all():
        variable = f"gain_{variable}"
    known = [str(each) for each in ds.data_vars if ds[each].dtype.kind == "f"]
    if variable not in known:
        raise ValueError(unknown_name("variable", variable, known, "the branch"))
    ax, palette = axes_or_new(ax), Palette.of(colors)
    style = normalize_kwargs(style, Line2D)
    if ds.attrs.get("result") == "branches":
        _draw_tree(ax, ds, name, variable, events, palette, style, legend)
        name_axes(ax, ds, name, variable)
        return ax
    x, stable, lines = ds[name].values, ds["stable"].values, _lines(ds, variable)
    style.setdefault("color", palette.line(ds.attrs["period"]))
    for line in lines:
        draw_stretches(ax, x, line, stable, style)
        style.pop("label", None)
    name_axes(ax, ds, name, variable)
    if legend:
        add_inner_key(ax, stability_entries(stable, _STABILITY))
    mark_events(ax, x, lines.max(axis=0), np.array(ds["event"].values.tolist()), events)
    return ax


def _unmasked(ds: xr.Dataset) -> xr.Dataset:
    """Undo what `ds.where` does to all but the numbers, whose gaps stay."""
    ds = ds.assign(stable=ds["stable"].fillna(0).astype(bool), event=ds["event"].fillna(""))
    if ds.attrs.get("result") != "branches":
        return ds
    ds = ds if "branch" in ds.dims else ds.expand_dims("branch")
    period = ds["period"].max([dim for dim in ds["period"].dims if dim != "branch"])
    return ds.assign(period=period).isel(branch=period.notnull().values)


def _lines(ds: xr.Dataset, variable: str) -> NDArray:
    """Return one branch's values in each year that it has. (years, arc)"""
    entries = [dim for dim in ds[variable].dims if dim not in ("arc", "year")]
    shown = ds[variable].sum(entries, skipna=False)
    lines = shown.transpose("arc", ...).values.reshape(ds.sizes["arc"], -1).T.copy()
    if turn := json.loads(ds.attrs["angles"]).get(variable):
        is_known = np.isfinite(lines).any(axis=0)
        lines[:, is_known] = np.unwrap(lines[:, is_known], period=turn)
    return lines[np.isfinite(lines).any(axis=1) | (np.arange(len(lines)) == 0)]


def _draw_tree(
    ax: Axes,
    ds: xr.Dataset,
    name: str,
    variable: str,
    events: Events,
    palette: Palette,
    style: dict[str, Any],
    legend: bool,
) -> None:
    entries: Entries = {}
    marks, is_flow = defaultdict(list), "growth" in ds or "duration" in ds
    for number in np.argsort(ds["period"].values, kind="stable"):
        one = ds.isel(branch=number)
        period, x, stable = int(one["period"]), one[name].values, one["stable"].values
        has_range = is_flow and period and f"min_{variable}" in ds
        titles = [f"{end}_{variable}" for end in ("min", "max")] if has_range else [variable]
        lines = np.concatenate([_lines(one, title) for title in titles])
        colour = palette.periods.get(1, _LOOP) if is_flow and period == 1 else palette.line(period)
        own: dict[str, Any] = {"color": colour, "linewidth": 1.2} | style
        for line in lines:
            draw_stretches(ax, x, line, stable, own, _UNSTABLE_WIDTH)
            style.pop("label", None)
            own.pop("label", None)
        title = f"period {period}" if not is_flow else _OF_FLOWS.get(period, f"{period} loops")
        entries[title] = Line2D([], [], color=own["color"], linewidth=1.5)
        event = np.array(one["event"].values.tolist())
        for row in np.flatnonzero(is_wanted(event, events)):
            marks[event[row]].append((x[row], lines[:, row].max()))
    is_stable = ds["stable"].values[np.isfinite(ds[name].values)]
    entries |= stability_entries(is_stable, _STABILITY)
    for title, points in marks.items():
        (entries[title],) = ax.plot(*np.transpose(points), _MARKERS.get(title, "x"), **_MARK)
    # Over a diagram of attractors, its key of periods stays.
    before = key_of(ax)
    known = {*before.entries, *(f"period {each}" for each in before.periods)}
    more = {title: handle for title, handle in entries.items() if title not in known}
    add_key(ax, before._replace(entries=before.entries | more), legend)
