"""A steady state or cycle along one parameter."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.inputs.names import unknown_name
from jaxpop.plot.canvas import axes_or_new, name_axes
from jaxpop.plot.palette import period_colour
from jaxpop.plot.strokes import Events, draw_stretches, mark_events, stability_key


def branch(
    ds: xr.Dataset,
    variable: str | None = None,
    ax: Axes | None = None,
    *,
    events: Events = True,
    **style: object,
) -> Axes:
    """Draw a result of `jp.branch`: solid where it is stable, and dashed where it is not.

    Args:
        ds: The branch. A cycle has a line for each of its years.
        variable: What to show; the first state variable by default. A vector shows its total,
            and a running total its gain.
        ax: Where to draw, such as over another branch; a new figure by default.
        events: Whether to mark and name the bifurcations, or the names of those to mark.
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
        raise TypeError("expected a result of jp.branch")
    (name,) = json.loads(ds.attrs["parameters"])
    variable = variable or json.loads(ds.attrs["variables"])[0]
    if f"gain_{variable}" in ds and ds[variable].isnull().all():
        variable = f"gain_{variable}"
    known = [str(each) for each in ds.data_vars if ds[each].dtype.kind == "f"]
    if variable not in known:
        raise ValueError(unknown_name("variable", variable, known, "the branch"))
    shown = ds[variable].sum([dim for dim in ds[variable].dims if dim not in ("arc", "year")])
    lines = shown.transpose("arc", ...).values.reshape(ds.sizes["arc"], -1).T
    if turn := json.loads(ds.attrs["angles"]).get(variable):
        lines = np.unwrap(lines, period=turn)

    ax, x, stable = axes_or_new(ax), ds[name].values, ds["stable"].values
    # The steady state's own colour is too pale for a line.
    if ds.attrs["period"] > 1 and "c" not in style:
        style.setdefault("color", period_colour(ds.attrs["period"]))
    for line in lines:
        draw_stretches(ax, x, line, stable, style)
        style.pop("label", None)
    mark_events(ax, x, lines.max(axis=0), ds["event"].values, events)
    name_axes(ax, ds, name, variable)
    if ax.get_legend() is None:
        stability_key(ax, stable, ("stable", "unstable"))
    return ax
