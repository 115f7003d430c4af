"""The bifurcation diagram along one axis."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.types import Values
from jaxpop.plot import palette
from jaxpop.plot.canvas import axes_or_new, name_axes
from jaxpop.plot.entries import Entries, Key, kind_entries, swatch
from jaxpop.plot.key import add_key
from jaxpop.plot.raster import Side, layers, read, read_values, scan_sides
from jaxpop.plot.tracks import tracks_of
from jaxpop.scans.variables import LAYERS, is_array

if TYPE_CHECKING:
    from jaxpop.analyses.criteria import Criteria
    from jaxpop.model.base import Model

_WITHOUT_ATTRACTOR = (Kind.PENDING, Kind.DIVERGENT, Kind.INFEASIBLE, Kind.FAILED)
#: Of the colours of coexisting attractors.
_MOST_LISTED = 12
_APERIODIC = (Kind.QUASIPERIODIC, Kind.FLUCTUATING, Kind.CHAOTIC, Kind.UNRESOLVED)


def bifurcation(
    source: "Model | xr.Dataset",
    axes: Mapping[str, ArrayLike] | xr.Dataset | None = None,
    variable: str | None = None,
    *,
    starts: Mapping[str, ArrayLike] | None = None,
    params: Values = None,
    initial: Values = None,
    criteria: "Criteria | Mapping[str, float] | None" = None,
    samples: int | None = None,
    maxima: bool = False,
    ax: Axes | None = None,
    legend: bool = True,
    colors: palette.Colors = None,
    device: str = "auto",
) -> Axes:
    """Draw the attractor against one parameter, coloured by period and kind.

    Given a model and `axes`, this runs the scan and draws `samples` years of each attractor.
    Given a finished one-axis scan, it draws what that holds: least, greatest and mean value.
    That shows both directions of a sweep. Where there are several `starts`, or the scan is a
    result of `jp.attractors`, each of the coexisting attractors has one colour all along the axis.
    Stretches with no attractor are filled with the colour of their kind.

    Args:
        source: A model, or a result of `jp.scan` or `jp.load`.
        axes: For a model: one name and its values, or a result of `jp.attractors` along one axis.
        variable: A state variable (a vector's total) or observable; the first by default.
        starts: As in `jp.attractors`, for a model.
        params: As in `jp.scan`, for a model.
        initial: As in `jp.scan`, for a model.
        criteria: As in `jp.scan`, for a model.
        samples: Years drawn at each value, for a model: 256, or 32 of maxima.
        maxima: Draw the local maxima within those years, in place of each year's first state.
        ax: Where to draw; a new figure by default.
        legend: Whether to draw the legend, to the right of the axes.
        colors: As in `jp.plot.tongues`.
        device: As in `jp.scan`, for a model.

    Examples:
        >>> ax = jp.plot.bifurcation(jp.models.logistic(), {"r": np.linspace(2.8, 3.5, 4)})
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['period 1', 'period 2', 'period 4']
    """
    chosen = palette.Palette.of(colors, palette.DOT_COLOURS)
    if isinstance(source, xr.Dataset):
        if maxima or any(
            option is not None for option in (axes, starts, params, initial, criteria)
        ):
            raise TypeError(
                "a finished scan takes no axes, starts, params, initial, criteria or maxima; "
                "choose what to draw with variable=..."
            )
        ds = source
    else:
        setting = {"params": params, "initial": initial, "criteria": criteria, "device": device}
        setting |= {"starts": starts}
        ds = _sampled(source, axes, variable, samples, maxima, setting)
    split = layers(ds)
    split = [each.drop_vars(LAYERS, errors="ignore") for each in split] if split[1:] else split
    parts, (x, *_) = zip(*map(_with_side, split))
    first = parts[0]
    known = [str(name).removeprefix("mean_") for name in first if str(name).startswith("mean_")]
    # A store lists its arrays in no fixed order, so the first variable comes from the attributes.
    variable = _choose(variable, [*json.loads(ds.attrs.get("variables", "[]")), *known], "the scan")
    ax = axes_or_new(ax)
    ax.set_xscale(x.scale)
    draw = _draw_coexisting if "attractor" in ds.dims else _draw_classes
    key = draw(ax, x, parts, variable, chosen)
    ax.set_xlim(x.edges[0], x.edges[-1])
    label = f"total {variable}" if is_array(variable, ds.dims) else variable
    name_axes(
        ax, first, x.name, f"local maxima of {label}" if f"maxima_{variable}" in ds else label
    )
    add_key(ax, key, legend)
    return ax


def _with_side(ds: xr.Dataset) -> tuple[xr.Dataset, Side]:
    ds, (x,) = scan_sides(ds, 1, ("kind", "period"))
    return ds, x


def _samples_of(ds: xr.Dataset, x: Side, variable: str) -> NDArray | None:
    """Return the distinct values on each attractor, padded with NaN; None if `ds` has none."""
    # When the axis is the variable's own start, the axis has taken its name.
    sampled = f"{variable}_sample" if variable == x.name else variable
    is_peaks, kind = f"maxima_{variable}" in ds, read(ds["kind"], x)
    if not (is_peaks or (sampled in ds and "sample" in ds[sampled].dims)):
        return None
    values = read_values(ds[f"maxima_{variable}" if is_peaks else sampled], x)
    # A cycle may peak any number of times, but has only `period` first days.
    distinct = np.where(
        np.isin(kind, _APERIODIC) | is_peaks, values.shape[1], read(ds["period"], x)
    )
    distinct = np.maximum(distinct, 1) * ~np.isin(kind, _WITHOUT_ATTRACTOR)
    return np.where(np.arange(values.shape[1]) < distinct[:, None], values, np.nan)


def _draw_classes(
    ax: Axes, x: Side, parts: Sequence[xr.Dataset], variable: str, chosen: palette.Palette
) -> Key:
    """Draw a scan, or both directions of a sweep, in the colour of each period and kind."""
    (ds, *others), entries = parts, Entries()
    kind, period = read(ds["kind"], x), read(ds["period"], x)
    if (values := _samples_of(ds, x, variable)) is not None:
        _draw_samples(ax, x, kind, values, chosen.classes(kind, period) / 255)
        empty = np.isfinite(values).sum(axis=1) == 0
    else:
        entries["forward mean" if others else "mean"] = _draw_envelope(ax, x, ds, variable, chosen)
        empty = ~np.isfinite(read(ds[f"mean_{variable}"], x))
    _fill_gaps(ax, x, kind, empty, chosen)
    for other in others:
        entries["backward mean"] = means = _draw_envelope(ax, x, other, variable, chosen)
        means.set_linestyle("--")
        shown = np.isin(more := read(other["kind"], x), ATTRACTORS)
        kind = np.append(kind, more[shown])
        period = np.append(period, read(other["period"], x)[shown])
    if "hysteresis" in ds.data_vars and (marked := read(ds["hysteresis"], x)).any():
        for start, stop in x.stretches(marked):
            entries["hysteresis"] = ax.axvspan(start, stop, 0, 0.03, **palette.HYSTERESIS_STYLE)
    return Key(kind_entries(kind, chosen.kinds) | entries).with_periods(kind, period, chosen)


def _draw_coexisting(
    ax: Axes, x: Side, parts: Sequence[xr.Dataset], variable: str, chosen: palette.Palette
) -> Key:
    """Draw each attractor in its own colour: its samples, or else its extremes and its mean."""
    kinds, samples = np.stack([read(ds["kind"], x) for ds in parts]), []
    for ds in parts:
        own = _samples_of(ds, x, variable)
        ends = (read(ds[f"{end}_{variable}"], x) for end in ("min", "max"))
        samples.append(np.stack(list(ends), axis=1) if own is None else own)
    tracks, entries = tracks_of(parts, x, chosen), Entries()
    for places, which, _, colour in tracks:
        values, kind = np.full_like(samples[0], np.nan), np.zeros_like(kinds[0])
        values[places], kind[places] = np.array(samples)[which, places], kinds[which, places]
        _draw_samples(ax, x, kind, values, np.tile(to_rgba(colour), (len(kind), 1)))
        if own is None:
            means = np.array([read(ds[f"mean_{variable}"], x) for ds in parts])[which, places]
            ax.plot(x.values[places], means, color=colour, linewidth=0.7)
    for title in dict.fromkeys(track.title for track in tracks):
        colours = dict.fromkeys(track.colour for track in tracks if track.title == title)
        entries[title] = swatch(*colours)
    if len(entries) > _MOST_LISTED:
        lengths = {t: sum(len(k.places) for k in tracks if k.title == t) for t in entries}
        kept = sorted(lengths, key=lambda title: -lengths[title])[: _MOST_LISTED - 1]
        rest = [track.colour for track in tracks if track.title not in kept]
        entries = {t: h for t, h in entries.items() if t in kept} | {"others": swatch(*rest[:4])}
    if own is None:
        entries["mean"] = Line2D([], [], color="black", linewidth=0.7)
    empty = np.isin(kinds, ATTRACTORS).sum(axis=0) == 0
    _fill_gaps(ax, x, kinds[0], empty, chosen)
    return Key(entries | kind_entries(kinds[0][empty], chosen.kinds))


def _sampled(
    model: object,
    axes: Mapping[str, ArrayLike] | xr.Dataset | None,
    variable: str | None,
    samples: int | None,
    maxima: bool,
    setting: Mapping[str, Any],
) -> xr.Dataset:
    # These import JAX, which drawing a stored scan does not need.
    from jaxpop.model.base import Model
    from jaxpop.scans.samples import sampled

    if not isinstance(model, Model):
        raise TypeError(f"expected a model or the Dataset of a scan, not {type(model).__name__}")
    if not isinstance(axes, xr.Dataset) and (not isinstance(axes, Mapping) or len(axes) != 1):
        raise ValueError("a bifurcation diagram needs exactly one axis, as in {'r': values}")
    _choose(variable, [*model.state, *model.observables], model.name)
    years = (32 if maxima else 256) if samples is None else samples
    return sampled(model, axes, years, maxima, **setting)


def _choose(variable: str | None, known: Iterable[str], owner: str) -> str:
    names = list(dict.fromkeys(known))
    if variable is None and names:
        return names[0]
    if variable not in names:
        raise ValueError(unknown_name("variable", variable, names, owner))
    return variable


def _draw_samples(ax: Axes, x: Side, kind: NDArray, values: NDArray, colours: NDArray) -> None:
    """Draw fine dots where the attractor fills an interval, and bold ones on a cycle."""
    aperiodic = np.isin(kind, _APERIODIC)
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


def _draw_envelope(
    ax: Axes, x: Side, ds: xr.Dataset, variable: str, chosen: palette.Palette
) -> Line2D:
    """Draw a pale bar from least to greatest value, and return the line of means."""
    names = ("kind", "period", f"min_{variable}", f"mean_{variable}", f"max_{variable}")
    kind, period, low, mean, high = (read(ds[name], x) for name in names)
    colours = chosen.classes(kind, period) / 255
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


def _fill_gaps(ax: Axes, x: Side, kind: NDArray, empty: NDArray, chosen: palette.Palette) -> None:
    """Fill the full height wherever there is no attractor to draw."""
    for start, stop in x.stretches(kind == palette.MASKED):
        ax.axvspan(start, stop, facecolor=palette.MASKED_COLOUR, linewidth=0)
    for each in (*_WITHOUT_ATTRACTOR, Kind.UNRESOLVED):
        style: dict[str, Any] = {"facecolor": chosen.kinds[each], "linewidth": 0}
        for start, stop in x.stretches((kind == each) & empty):
            ax.axvspan(start, stop, **(palette.PENDING_STYLE if each == Kind.PENDING else style))
