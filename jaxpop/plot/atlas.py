"""The curves of `jp.boundaries`, alone or over a map."""

import json
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import ScaledTranslation
from numpy.typing import NDArray

from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.inputs.numbers import finite_number
from jaxpop.plot.canvas import SMALL_TEXT, axes_or_new, literal, name_axes
from jaxpop.plot.entries import Entries, keep_lines
from jaxpop.plot.key import is_narrow
from jaxpop.plot.labels import few_labels, label_lines
from jaxpop.plot.palette import Colors, chosen_colours
from jaxpop.plot.shared_key import draw_below
from jaxpop.plot.strokes import Events, is_wanted

#: Darker than any period's colour, and apart for colour-blind readers too.
_COLOURS = {
    Bifurcation.FOLD: "#000000",
    Bifurcation.FLIP: "#B8320A",
    Bifurcation.NEIMARK_SACKER: "#1238B5",
    Bifurcation.HOPF: "#1238B5",
    Bifurcation.TRANSCRITICAL: "#00694B",
    Bifurcation.PITCHFORK: "#8C2D8C",
    Bifurcation.BORDER_COLLISION: "#E0007A",
}
_DOTS = (0, (1.2, 1.8))
#: A point's marker, and its words in the legend. Any other is a square or a diamond.
_MARKS = {
    "cusp": ("^", "cusp"),
    "Bogdanov–Takens": ("*", "Bogdanov–Takens"),
    "Chenciner": ("p", "Chenciner"),
    "zero–Hopf": ("v", "zero–Hopf"),
    "fold–flip": ("v", "fold–flip"),
    "fold–Neimark–Sacker": ("<", "fold–Neimark–Sacker"),
    "flip–Neimark–Sacker": (">", "flip–Neimark–Sacker"),
    "criticality": ("s", "change of criticality"),
    "double": ("D", "two bifurcations meet"),
    "kink": ("X", "crosses a border"),
}
_TEXTS = ("event", "event_name")
#: Beyond those that a map has by default.
_MORE_LABELS = 3
_BELOW = 39  # points from the axes down to the legend


class _Curves(NamedTuple):
    """Arrays along curve and arc; `points` has x and y last."""

    points: NDArray
    is_shown: NDArray
    is_stable: NDArray
    event: NDArray
    name: NDArray


def boundaries(
    curves: xr.Dataset,
    ax: Axes | None = None,
    *,
    labels: bool | int = True,
    events: Events = True,
    unstable: bool = True,
    legend: bool = True,
    colors: Colors = None,
    linewidth: float = 0.8,
) -> Axes:
    """Draw a result of `jp.boundaries`, with a colour for each kind of bifurcation.

    Stretches on which a population goes below zero are left out.

    Args:
        curves: The curves.
        ax: Where to draw, such as over `jp.plot.tongues`; a new figure by default.
        labels: Whether to name a few of the tongues and resonances, shortest first; or the most
            labels that the Axes may have.
        events: Whether to mark the points of codimension two on stable stretches, or the names of
            those to mark. Corners at a border are marked only if they are named.
        unstable: Whether to draw, dotted, where the cycle is unstable already.
        legend: Whether to explain the lines and marks, below the axes.
        colors: Kind of bifurcation → its colour, as in `{"flip": "red"}`.
        linewidth: In points.

    Examples:
        >>> model = jp.models.consumer_resource()
        >>> ds = jp.scan(model, {"theta": [2, 6, 10], "delta": [0.4, 0.5]})
        >>> ax = jp.plot.boundaries(jp.boundaries(model, ds, max_denominator=1))
    """
    if not isinstance(curves, xr.Dataset) or curves.attrs.get("result") != "boundaries":
        raise TypeError(
            "expected a result of jp.boundaries; for one of jp.follow, use jp.plot.curve"
        )
    kinds = {kind.name.lower(): kind for kind in _COLOURS}
    chosen = chosen_colours(colors, kinds, "a kind of bifurcation")
    colours = _COLOURS | {kinds[str(name)]: colour for name, colour in chosen.items()}
    if not finite_number("linewidth", linewidth) > 0:
        raise ValueError(f"linewidth must be positive, not {linewidth}")
    names = json.loads(curves.attrs["axes"])
    ax = axes_or_new(ax)
    if (ax.get_xlabel(), ax.get_ylabel()) == tuple(map(literal, names[::-1])):
        names.reverse()
    if not ax.has_data():
        bounds, scales = (json.loads(curves.attrs[key]) for key in ("bounds", "scales"))
        ax.set(xscale=scales[names[0]], yscale=scales[names[1]])
        ax.set(xlim=bounds[names[0]], ylim=bounds[names[1]])
        name_axes(ax, curves, *names)
    if "curve" not in curves.dims:
        curves = curves.expand_dims("curve")
    x, y, is_stable, is_feasible = (curves[name].values for name in (*names, "stable", "feasible"))
    is_stable, is_feasible = is_stable.astype(bool), is_feasible.astype(bool)
    is_shown = is_feasible & np.isfinite(x) & (is_stable | unstable)
    # A result of an earlier release has no names.
    texts = (np.array(curves.get(n, curves["event"]).values.tolist(), str) for n in _TEXTS)
    arcs = _Curves(np.stack([x, y], axis=-1), is_shown, is_stable, *texts)

    entries = _draw_lines(ax, arcs, curves["kind"].values, colours, linewidth)
    named: list[tuple[str, NDArray]] = []
    entries |= _draw_events(ax, arcs, events, named)
    keep_lines(ax, entries)
    if legend and entries:
        _draw_legend(ax, entries)
    tongues = np.array(curves["tongue"].values.tolist(), str)
    for tongue in set(tongues) - {""}:
        is_own = arcs.is_shown & (tongues == tongue)[:, None]
        is_best = is_own & is_stable if np.any(is_own & is_stable) else is_own
        named.append((str(tongue), arcs.points[is_best]))
    named.sort(key=lambda each: (int(re.split("[/:]", each[0])[1]), each[0]))
    most = few_labels(ax) + _MORE_LABELS if labels is True else labels
    label_lines(ax, named, arcs.points[arcs.is_shown], most)
    return ax


def _draw_lines(
    ax: Axes, arcs: _Curves, kinds: NDArray, colours: Mapping[Bifurcation, str], width: float
) -> Entries:
    entries: Entries = {}
    is_drawn, is_dotted = arcs.is_shown[:, :-1] & arcs.is_shown[:, 1:], False
    is_solid = arcs.is_stable[:, :-1] & arcs.is_stable[:, 1:]
    halo = withStroke(linewidth=width + 0.8, foreground="white", alpha=0.75)  # for dark chaos
    for kind, colour in colours.items():
        pieces = is_drawn & (kinds == kind)[:, None]
        for is_own, style in ((pieces & ~is_solid, _DOTS), (pieces & is_solid, "-")):
            edges = np.argwhere(np.diff(np.pad(is_own, ((0, 0), (1, 1))), axis=1)).reshape(-1, 4)
            lines = [arcs.points[curve, first : last + 1] for curve, first, _, last in edges]
            drawn = LineCollection(lines, colors=colour, linewidths=width, linestyles=[style])
            ax.add_collection(drawn, autolim=False).set_path_effects([halo])
            is_dotted |= bool(lines) and style == _DOTS
        if pieces.any():
            entries[kind.label] = Line2D([], [], color=colour, linewidth=1.5 * width)
    if is_dotted:
        entries["of an unstable cycle"] = Line2D(
            [], [], color="black", linewidth=1, linestyle=_DOTS
        )
    return entries


def _draw_events(
    ax: Axes, arcs: _Curves, wanted: Events, named: list[tuple[str, NDArray]]
) -> Entries:
    """Mark the events, and add each resonance to those that may be `named`."""
    entries: Entries = {}
    # A curve that ends at a resonance may have a second multiplier just outside the circle there.
    is_stable = np.pad(arcs.is_stable, ((0, 0), (1, 1)))
    is_marked = arcs.is_shown & (arcs.is_stable | is_stable[:, 2:] | is_stable[:, :-2])
    is_marked &= is_wanted(arcs.event, wanted) | is_wanted(arcs.name, wanted)
    is_marked &= ~np.isin(arcs.event, ["", "tip"])
    if wanted is True:
        is_marked &= (arcs.event != "kink") & ~np.char.startswith(arcs.name, "border collision")
    names = np.where(np.isin(arcs.event, ["double", "criticality"]), arcs.name, arcs.event)
    for name, event in sorted(set(zip(names[is_marked], arcs.event[is_marked]))):
        points = arcs.points[is_marked & (names == name)]
        # Two curves that meet both have the point.
        places = ax.transLimits.transform(ax.transScale.transform(points))
        points = points[np.unique(places.round(3), axis=0, return_index=True)[1]]
        marker, text = _MARKS.get(name, ("D" if event == "double" else "s", name))
        if ":" in name:
            marker, text = "o", "resonance"
            named += [(str(name), point[None]) for point in points]
        (marks,) = ax.plot(*points.T, marker + "k", scalex=False, scaley=False, zorder=2.5)
        marks.set(markersize=3.2 if marker in "sDd" else 4, mfc="white", mew=0.7)
        entries[str(text)] = marks
    return entries


def _draw_legend(ax: Axes, entries: Entries) -> None:
    """Draw it below the axes, apart from the map's key, which is the Axes' own legend."""
    if is_narrow(ax):
        draw_below([ax])
        return
    below = ScaledTranslation(0, -_BELOW / 72, ax.figure.dpi_scale_trans)
    legend = Legend(
        ax,
        list(entries.values()),
        list(entries),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + below,
        ncols=int(np.clip(ax.bbox.width / ax.figure.dpi / 1.3, 1, 4)),
        frameon=False,
        fontsize=SMALL_TEXT,
        borderaxespad=0,
        borderpad=0,
        columnspacing=1.2,
    )
    ax.add_artist(legend).set_clip_on(False)
    if (engine := ax.figure.figure.get_layout_engine()) is not None:
        engine.execute(ax.figure.figure)
