"""Curves of bifurcations, and the edges of tongues, alone or over a map."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.inputs.names import named_tuple
from jaxpop.inputs.types import Derived
from jaxpop.plot.canvas import axes_or_new, literal, name_axes
from jaxpop.plot.strokes import (
    Events,
    add_inner_key,
    draw_stretches,
    mark_events,
    stability_entries,
)

Coordinate = str | Derived | None


def curve(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    x: Coordinate = None,
    y: Coordinate = None,
    events: Events = True,
    **style: object,
) -> Axes:
    """Draw a result of `jp.follow` or `jp.tongue`. Dashes mean that the cycle is unstable.

    Stretches of an edge on which a population goes below zero are left out.

    Args:
        ds: The curve, or the pair of edges.
        ax: Where to draw, such as over `jp.plot.tongues`; a new figure by default.
        x: A variable of `ds`, or a function of the parameters such as
            `lambda p: p.theta * (p.delta - p.q)`. By default, what the axis is labelled with.
        y: The same, for the vertical axis.
        events: Whether to mark and name the special points, or the names of those to mark.
        style: Keywords of `Axes.plot`, such as `color` and `label`.

    Examples:
        >>> onset = jp.threshold(jp.models.consumer_resource(), "theta", (10, 30))
        >>> ax = jp.plot.curve(jp.follow(onset, "delta", (0.4, 0.5), steps=5))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('delta', 'theta')
    """
    if not isinstance(ds, xr.Dataset) or "kind" not in ds.attrs or "arc" not in ds.dims:
        raise TypeError("expected a result of jp.follow or jp.tongue")
    first, second = json.loads(ds.attrs["parameters"])
    is_blank = ax is None or not (ax.get_xlabel() or ax.get_ylabel())
    if ax is not None:
        x, y = x or ax.get_xlabel(), y or ax.get_ylabel()
    x = x or (first if y == second else second)
    y = y or (second if x == first else first)
    edges = [ds.isel(edge=k) for k in range(ds.sizes["edge"])] if "edge" in ds.dims else [ds]
    lines = [(_coordinate(edge, x, "x"), _coordinate(edge, y, "y")) for edge in edges]

    ax, marks = axes_or_new(ax), []
    for index, (edge, line) in enumerate(zip(edges, lines)):
        shown = edge["feasible"].values if "tongue" in ds.attrs else True
        draw_stretches(ax, line[0], np.where(shown, line[1], np.nan), edge["stable"].values, style)
        style.pop("label", None)
        names = np.where(shown, edge["event"].values, "")
        if index:
            names[edge["arc"].values == 0] = ""  # the edges share their tip
        marks.append((*line, names, _own_names(edge)))
    if is_blank:
        name_axes(ax, ds, *(each if isinstance(each, str) else "" for each in (x, y)))
        what = f"{ds.attrs['tongue']} tongue" if "tongue" in ds.attrs else ds.attrs["kind"]
        ax.set_title(f"{ax.get_title()}: {literal(what)}", fontsize=ax.title.get_fontsize())
        texts = "other multipliers stable", "already unstable"
        add_inner_key(ax, stability_entries(ds["stable"].values, texts))
    for across, up, names, own_names in marks:
        mark_events(ax, across, up, names, events, own_names)
    return ax


def _own_names(ds: xr.Dataset) -> np.ndarray | None:
    """Return the points' names, in which a resonance is its ratio alone."""
    if "event_name" not in ds:
        return None
    return np.array([name.removesuffix(" resonance") for name in ds["event_name"].values.tolist()])


def _coordinate(ds: xr.Dataset, given: str | Derived, keyword: str) -> np.ndarray:
    known = json.loads(ds.attrs["fixed"]) | {
        str(name): variable.values
        for name, variable in ds.data_vars.items()
        if variable.dims == ("arc",) and variable.dtype.kind == "f"
    }
    if callable(given):
        import jax

        with jax.enable_x64(True):
            values = given(named_tuple("parameter", known, "the curve")(**known))
    elif given in known:
        values = known[given]
    else:
        raise ValueError(
            f"the {keyword} axis shows {given!r}, which this curve does not have; give "
            f"{keyword}= one of {', '.join(known)}, or a function: {keyword}=lambda p: ..."
        )
    return np.broadcast_to(np.asarray(values, float), ds.sizes["arc"])
