"""The bifurcation diagram along one axis."""

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.types import Values
from jaxpop.plot import key, palette
from jaxpop.plot.canvas import axes_or_new, name_axes
from jaxpop.plot.raster import Side, layers, read, scan_sides
from jaxpop.scans.variables import LAYERS, is_array

if TYPE_CHECKING:
    from jaxpop.analyses.criteria import Criteria
    from jaxpop.model.base import Model

_WITHOUT_ATTRACTOR = (Kind.PENDING, Kind.DIVERGENT, Kind.INFEASIBLE, Kind.FAILED)
_APERIODIC = (Kind.QUASIPERIODIC, Kind.FLUCTUATING, Kind.CHAOTIC, Kind.UNRESOLVED)


def bifurcation(
    source: "Model | xr.Dataset",
    axes: Mapping[str, ArrayLike] | None = None,
    variable: str | None = None,
    *,
    params: Values = None,
    initial: Values = None,
    criteria: "Criteria | Mapping[str, float] | None" = None,
    samples: int | None = None,
    maxima: bool = False,
    ax: Axes | None = None,
    legend: bool = True,
    device: str = "auto",
) -> Axes:
    """Draw the attractor against one parameter, coloured by period and kind.

    Given a model and `axes`, this runs the scan and draws `samples` years of each attractor.
    Given a finished one-axis scan, it draws what that holds: least, greatest and mean value.
    That shows both directions of a sweep, and all that `jp.attractors` found.
    Stretches with no attractor are filled with the colour of their kind.

    Args:
        source: A model, or a result of `jp.scan` or `jp.load`.
        axes: One name and its values, for a model.
        variable: A state variable (a vector's total) or observable; the first by default.
        params: As in `jp.scan`, for a model.
        initial: As in `jp.scan`, for a model.
        criteria: As in `jp.scan`, for a model.
        samples: Years drawn at each value, for a model: 256, or 32 of maxima.
        maxima: Draw the local maxima within those years, in place of each year's first state.
        ax: Where to draw; a new figure by default.
        legend: Whether to draw the legend, to the right of the axes.
        device: As in `jp.scan`, for a model.

    Examples:
        >>> ax = jp.plot.bifurcation(jp.models.logistic(), {"r": np.linspace(2.8, 3.5, 4)})
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['period 1', 'period 2', 'period 4']
    """
    if isinstance(source, xr.Dataset):
        if maxima or any(option is not None for option in (axes, params, initial, criteria)):
            raise TypeError(
                "a finished scan takes no axes, params, initial, criteria or maxima; "
                "choose what to draw with variable=..."
            )
        ds = source
    else:
        setting = {"params": params, "initial": initial, "criteria": criteria, "device": device}
        ds = _sampled(source, axes, variable, samples, maxima, setting)
    first, *others = layers(ds)
    if others:
        first = first.drop_vars(LAYERS, errors="ignore")
    ds, (x,) = scan_sides(first, 1, ("kind", "period"))
    known = [str(name).removeprefix("mean_") for name in ds if str(name).startswith("mean_")]
    # A store lists its arrays in no fixed order, so the first variable comes from the attributes.
    variable = _choose(variable, [*json.loads(ds.attrs.get("variables", "[]")), *known], "the scan")
    kind, period = read(ds["kind"], x), read(ds["period"], x)
    colours = palette.class_colours(kind, period, palette.DOT_COLOURS) / 255
    entries: key.Entries = {}

    ax = axes_or_new(ax)
    ax.set_xscale(x.scale)
    drawn = ~np.isin(kind, _WITHOUT_ATTRACTOR)
    # When the axis is the variable's own start, the axis has taken its name.
    sampled = f"{variable}_sample" if variable == x.name else variable
    peaks = f"maxima_{variable}" in ds
    if peaks or (sampled in ds and "sample" in ds[sampled].dims):
        values = read(ds[f"maxima_{variable}" if peaks else sampled], x)
        values = np.where(drawn[:, None], values, np.nan)
        # A cycle may peak any number of times, but has only `period` first days.
        distinct = np.where(peaks, values.shape[1], period)
        _draw_samples(ax, x, kind, distinct, values, colours)
        empty = np.isfinite(values).sum(axis=1) == 0
    else:
        means = _draw_envelope(ax, x, ds, variable)
        entries["forward mean" if "hysteresis" in ds.data_vars and others else "mean"] = means
        empty = ~np.isfinite(read(ds[f"mean_{variable}"], x))
    _fill_gaps(ax, x, kind, empty)
    for other in others:
        other = scan_sides(other, 1, ())[0]
        means, more = _draw_envelope(ax, x, other, variable), read(other["kind"], x)
        if "hysteresis" in ds.data_vars:
            means.set_linestyle("--")
            entries["backward mean"] = means
        shown = np.isin(more, ATTRACTORS)
        kind = np.append(kind, more[shown])
        period = np.append(period, read(other["period"], x)[shown])
    if "hysteresis" in ds.data_vars and (marked := read(ds["hysteresis"], x)).any():
        for start, stop in x.stretches(marked):
            entries["hysteresis"] = ax.axvspan(start, stop, 0, 0.03, **palette.HYSTERESIS_STYLE)
    entries = key.kind_entries(kind, palette.DOT_COLOURS) | entries
    ax.set_xlim(x.edges[0], x.edges[-1])
    label = f"total {variable}" if is_array(variable, ds.dims) else variable
    name_axes(ax, ds, x.name, f"local maxima of {label}" if peaks else label)
    if legend:
        rows = key.spare_rows(ax, len(entries))
        key.draw_key(ax, key.period_entries(kind, period, rows) | entries)
    return ax


def _sampled(
    model: object,
    axes: Mapping[str, ArrayLike] | None,
    variable: str | None,
    samples: int | None,
    maxima: bool,
    setting: Mapping[str, Any],
) -> xr.Dataset:
    # These import JAX, which drawing a stored scan does not need.
    from jaxpop.model.base import Model
    from jaxpop.scans.samples import attractor_samples
    from jaxpop.scans.samples import maxima as local_maxima

    if not isinstance(model, Model):
        raise TypeError(f"expected a model or the Dataset of a scan, not {type(model).__name__}")
    if not isinstance(axes, Mapping) or len(axes) != 1:
        raise ValueError("a bifurcation diagram needs exactly one axis, as in {'r': values}")
    _choose(variable, [*model.state, *model.observables], model.name)
    if maxima:
        return local_maxima(model, axes, years=32 if samples is None else samples, **setting)
    return attractor_samples(model, axes, samples=256 if samples is None else samples, **setting)


def _choose(variable: str | None, known: Iterable[str], owner: str) -> str:
    names = list(dict.fromkeys(known))
    if variable is None and names:
        return names[0]
    if variable not in names:
        raise ValueError(unknown_name("variable", variable, names, owner))
    return variable


def _draw_samples(
    ax: Axes, x: Side, kind: NDArray, period: NDArray, values: NDArray, colours: NDArray
) -> None:
    """Draw fine dots where the attractor fills an interval, and bold ones on a cycle."""
    aperiodic = np.isin(kind, _APERIODIC)
    distinct = np.where(aperiodic, values.shape[1], np.maximum(period, 1))
    values = np.where(np.arange(values.shape[1]) < distinct[:, None], values, np.nan)
    # One line of markers per colour draws many times faster than a scatter of many colours.
    for group, size, alpha in ((aperiodic, 0.6, 0.5), (~aperiodic, 1.6, 1.0)):
        for colour in np.unique(colours[group], axis=0):
            chosen = group & (colours == colour).all(axis=1)
            columns, years = np.nonzero(chosen[:, None] & np.isfinite(values))
            if columns.size:
                ax.plot(
                    x.values[columns],
                    values[columns, years],
                    "o",
                    color=colour,
                    alpha=alpha,
                    markersize=size * _dot_scale(x),
                    markeredgewidth=0,
                    rasterized=True,
                )


def _draw_envelope(ax: Axes, x: Side, ds: xr.Dataset, variable: str) -> Line2D:
    """Draw a pale bar from least to greatest value, and return the line of means."""
    names = ("kind", "period", f"min_{variable}", f"mean_{variable}", f"max_{variable}")
    kind, period, low, mean, high = (read(ds[name], x) for name in names)
    colours = palette.class_colours(kind, period, palette.DOT_COLOURS) / 255
    shown = np.isfinite(low) & np.isfinite(high)
    left, right = x.edges[:-1], x.edges[1:]
    corners = np.array([[left, low], [right, low], [right, high], [left, high]]).transpose(2, 0, 1)
    pale = 1 - 0.35 * (1 - colours[shown, :3])
    bars = PolyCollection(
        list(corners[shown]), facecolors=pale, linewidths=0, antialiaseds=False, rasterized=True
    )
    bars.set_zorder(0.5)
    ax.add_collection(bars)
    for end in (low, high):
        area = (2 * _dot_scale(x)) ** 2
        ax.scatter(x.values[shown], end[shown], area, colours[shown], linewidths=0, rasterized=True)
    # On a steady state the mean would only hide the colour.
    spread = high - low > 1e-9 * np.abs(high)
    return ax.plot(x.values, np.where(spread, mean, np.nan), color="black", linewidth=0.7)[0]


def _dot_scale(x: Side) -> float:
    """Return how much to enlarge dots on a coarse axis, where fine ones would be lost."""
    return float(np.clip((600 / x.values.size) ** 0.5, 1, 2.5))


def _fill_gaps(ax: Axes, x: Side, kind: NDArray, empty: NDArray) -> None:
    """Fill the full height wherever there is no attractor to draw."""
    for each in (*_WITHOUT_ATTRACTOR, Kind.UNRESOLVED):
        style: dict[str, Any] = {"facecolor": palette.KIND_COLOURS[each], "linewidth": 0}
        for start, stop in x.stretches((kind == each) & empty):
            ax.axvspan(start, stop, **(palette.PENDING_STYLE if each == Kind.PENDING else style))
