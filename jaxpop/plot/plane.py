"""The map of attractors over two axes."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from numpy.typing import NDArray

from jaxpop.analyses.kinds import Kind
from jaxpop.plot import palette
from jaxpop.plot.cells import Shaded, hatch, paint
from jaxpop.plot.entries import Entries, Key, kind_entries, kind_name, shades_swatch
from jaxpop.plot.key import add_key
from jaxpop.plot.labels import label_tongues
from jaxpop.plot.raster import layers, read, scan_sides

VARIABLES = ("kind", "period", "rotation", "lyapunov")


def tongues(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    labels: int | None = None,
    legend: bool = True,
    colors: palette.Colors = None,
    rotation_range: tuple[float, float] | None = None,
    lyapunov_range: tuple[float, float] | None = None,
) -> Axes:
    """Draw a two-axis scan: a colour per period, with the other kinds of attractor between.

    The first axis is horizontal, and a geometrically spaced axis is drawn on a log scale. Of an
    axis with more than 2048 values, every n-th is drawn. Of a sweep this draws the forward
    direction, with hysteresis hatched; of `jp.attractors`, the attractor with the largest share.

    Args:
        ds: A result of `jp.scan` or `jp.load`.
        ax: Where to draw; a new figure by default.
        labels: The most tongues to label p/q, widest first; 0 for none. By default, only the few
            that are large on the page.
        legend: Whether to draw the legend and scales, to the right of the axes.
        colors: Period or kind → its colour, as in `{2: "gold", "chaotic": "grey"}`. A kind that is
            given one is not shaded.
        rotation_range: The rotation numbers at the ends of the quasi-periodic shading.
        lyapunov_range: The exponents at the ends of the chaotic shading. Both ranges follow the
            data by default; give them to make several panels comparable.

    Examples:
        >>> axes = {"theta": np.linspace(1, 17, 5), "delta": [0.4, 0.5]}
        >>> ax = jp.plot.tongues(jp.scan(jp.models.consumer_resource(), axes))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('theta', 'delta')
    """
    if labels is not None and labels < 0:
        raise ValueError(f"labels is the most tongues to label, so 0 or more, not {labels}")
    ds, (x, y) = scan_sides(layers(ds)[0], 2, VARIABLES)
    kind, period, rotation, lyapunov = (read(ds[name], x, y) for name in VARIABLES)

    chosen = palette.Palette.of(colors)
    entries, scales, parts = kind_entries(kind, chosen.kinds), [], []
    for shaded, values, shades, limits, title in (
        (Kind.QUASIPERIODIC, rotation, palette.ROTATION_SHADES, rotation_range, "rotation number"),
        (Kind.CHAOTIC, lyapunov, palette.LYAPUNOV_SHADES, lyapunov_range, "Lyapunov exponent"),
    ):
        known = (kind == shaded) & np.isfinite(values)
        if not known.any() or chosen.kinds[shaded] != palette.KIND_COLOURS[shaded]:
            continue
        shading = _shading(values[known], shades, limits, title)
        parts.append(Shaded(known, values[known], shading))
        scales.append((title, shading))
        unknown = f"  no {title}" if known.sum() < (kind == shaded).sum() else None
        entries = _with_shades(entries, shaded, shades, unknown)

    ax = paint(ax, ds, x, y, chosen.classes(kind, period), parts)
    if "hysteresis" in ds.data_vars and (marked := read(ds["hysteresis"], x, y)).any():
        entries["hysteresis"] = hatch(ax, x, y, marked)
    add_key(ax, Key(entries, scales).with_periods(kind, period, chosen), legend)
    if labels != 0:
        # A steady state is a tongue, 0/1, only where something turns.
        shortest = 1 if json.loads(ds.attrs.get("angles", "{}")) else 2
        locked = (kind == Kind.PERIODIC) & (period >= shortest)
        detail = (period > 1) | (kind == Kind.CHAOTIC)
        label_tongues(ax, x, y, np.where(locked, period, 0), rotation, detail, labels, chosen)
    return ax


def _shading(
    values: NDArray, shades: Colormap, limits: tuple[float, float] | None, title: str
) -> ScalarMappable:
    if limits is None:
        # A few stray points must not flatten the shading of all the others.
        low, high = np.quantile(values, [0.002, 0.998], method="nearest")
        if high - low < 1e-3:
            low, high = low - 5e-4, high + 5e-4
    else:
        low, high = limits
        if not -np.inf < low < high < np.inf:
            raise ValueError(f"the range of the {title} must be (low, high), not {limits}")
    return ScalarMappable(Normalize(low, high), shades)


def _with_shades(entries: Entries, kind: Kind, shades: Colormap, unknown: str | None) -> Entries:
    """Show the shading in the entry of `kind`, and its plain colour as `unknown` if given."""
    changed = {}
    for text, handle in entries.items():
        if text == kind_name(kind):
            changed[text] = shades_swatch(shades)
            if unknown:
                changed[unknown] = handle
        else:
            changed[text] = handle
    return changed
