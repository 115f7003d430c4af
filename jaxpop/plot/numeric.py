"""Any numeric variable of a result: shades over two axes, or a line along one."""

import json
from collections.abc import Callable
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch
from numpy.typing import NDArray

from jaxpop.analyses.kinds import Kind
from jaxpop.inputs.names import unknown_name
from jaxpop.plot import palette
from jaxpop.plot.canvas import axes_or_new, literal, name_axes
from jaxpop.plot.cells import Shaded, paint
from jaxpop.plot.entries import Entries, Key, kind_name, swatch
from jaxpop.plot.key import add_key
from jaxpop.plot.raster import Side, layers, one_draw, read, read_values, side
from jaxpop.scans.drawn import DRAW
from jaxpop.scans.variables import LAYERS

#: Variables whose names begin so are shaded by their sign.
_SIGNED = ("lyapunov", "invasion", "exponents", "gradient_", "sensitivity_", "elasticity_")
#: So many of the points at each end may lie beyond a colour scale, lest they flatten the rest.
_OUTLIERS = 0.01
#: Periods whose ends differ by a greater factor get a logarithmic scale.
_WIDE = 20
_FEW_POINTS = 60


class Scale(NamedTuple):
    """How a variable is shown. What is None follows the data."""

    title: str
    limits: tuple[float, float] | None = None
    log: bool | None = None
    #: What the key calls NaN.
    missing: str = "no value"
    #: Draws more on top, and returns its entries for the key.
    overlay: Callable[[Axes], Entries] = lambda ax: {}


def variable(
    ds: xr.Dataset,
    name: str,
    ax: Axes | None = None,
    *,
    limits: tuple[float, float] | None = None,
    log: bool | None = None,
    legend: bool = True,
) -> Axes:
    """Draw one variable of a result, as a map over two axes or as a line along one.

    A line has a band of two standard errors if the result has `error_<name>`. Exponents and
    gradients are blue below zero and orange above. NaN is grey. Of a sweep, a map shows the forward
    direction and a line both; of `jp.attractors`, the attractor with the largest share is drawn.

    Args:
        ds: A result over one or two axes.
        name: A numeric variable of it, such as `damped_period` or `mean_x`.
        ax: Where to draw; a new figure by default.
        limits: The ends of the colour scale, or of the vertical axis. They follow the data by
            default; give them to make several panels comparable.
        log: Whether that scale is logarithmic. By default it is for periods that range widely.
        legend: Whether to draw the key, to the right of the axes.

    Examples:
        >>> ds = jp.scan(jp.models.henon(), {"a": [0.1, 0.2, 0.3], "b": [-0.5, -0.3]})
        >>> ax = jp.plot.variable(ds, "damped_period")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('a', 'b')
    """
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"expected the Dataset of a result, not {type(ds).__name__}; see jp.load")
    name = variable_named(ds, name)
    title = name
    if name.startswith("gradient_") and "parameter" in ds.coords and ds["parameter"].size == 1:
        title = f"d {name.removeprefix('gradient_')} / d {ds['parameter'].item()}"
    return draw_variable(ds, name, ax, Scale(title, limits, log), legend)


def risk(
    ds: xr.Dataset, ax: Axes | None = None, *, name: str = "probability", legend: bool = True
) -> Axes:
    """Draw the chance of falling below a level, over one or two axes.

    Along one axis it has a band of two standard errors.

    Args:
        ds: A result of `jp.risk`.
        ax: Where to draw; a new figure by default.
        name: `probability`, or `median_time` for how soon it happens.
        legend: Whether to draw the key, to the right of the axes.

    Examples:
        >>> model = jp.Map(
        ...     lambda s, p: s.x * jnp.exp(p.sigma * p.z),
        ...     state={"x": 1.0},
        ...     params={"sigma": 0.1},
        ...     drivers={"z": jp.Noise()},
        ... )
        >>> ds = jp.risk(model, {"sigma": [0.1, 0.5]}, below={"x": 0.01})
        >>> jp.plot.risk(ds).get_ylabel()
        'probability of x < 0.01 within 100 years'
    """
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"expected the Dataset of jp.risk, not {type(ds).__name__}; see jp.load")
    if ds.attrs.get("result") != "risk":
        raise ValueError("this Dataset is no result of jp.risk; see jp.plot.variable")
    count, below = json.loads(ds.attrs["years"]), json.loads(ds.attrs["below"])
    years = f"{count:,} year{'s' * (count != 1)}"
    event = " or ".join(f"{each} < {level:g}" for each, level in below.items())
    scales = {
        "probability": Scale(f"probability of\n{event}\nwithin {years}", (0, 1)),
        "median_time": Scale(f"median years until\n{event}", missing=f"no fall in\n{years}"),
    }
    if name not in scales:
        raise ValueError(f"name must be 'probability' or 'median_time', not {name!r}")
    return draw_variable(ds, variable_named(ds, name), ax, scales[name], legend)


def variable_named(ds: xr.Dataset, name: str) -> str:
    """Return a numeric variable's name in `ds`, which ends in `_` if an axis has the plain one."""
    numeric = [str(each) for each, array in ds.data_vars.items() if array.dtype.kind in "biuf"]
    if name in ds.coords and f"{name}_" in numeric:
        return f"{name}_"
    if name not in numeric:
        raise ValueError(unknown_name("variable", name, sorted(numeric), "the result"))
    return name


def draw_variable(ds: xr.Dataset, name: str, ax: Axes | None, scale: Scale, legend: bool) -> Axes:
    """Draw a map of a variable over two axes, or a line along one."""
    if scale.limits is not None:
        low, high = scale.limits
        if not (0 if scale.log else -np.inf) < low < high < np.inf:
            positive = ", above 0 on a log scale" * bool(scale.log)
            raise ValueError(f"limits must be (low, high){positive}, not {scale.limits}")
    ds, sides = sides_of(ds, name)
    if len(sides) == 2:
        return _map(layers(ds)[0], name, ax, sides, scale, legend)
    parts = layers(ds) if "direction" in ds[name].dims else layers(ds)[:1]
    return _lines(parts, name, ax, sides[0], scale, legend)


def sides_of(ds: xr.Dataset, name: str) -> tuple[xr.Dataset, list[Side]]:
    """Return the result without its axes of one value, and the one or two that are left."""
    ds = one_draw(ds) if DRAW in ds[name].dims else ds
    axes = [each for each in ds[name].dims if each not in LAYERS]
    free = [each for each in axes if ds.sizes[each] > 1] or axes[:1]
    if not 1 <= len(free) <= 2:
        remedy = f"choose a slice, as in ds.isel({free[-1]}=0)" if free else "select fewer values"
        raise ValueError(
            f"this figure needs one or two axes, and {name} has "
            f"{', '.join(map(str, free)) or 'none'}; {remedy}"
        )
    ds = ds.squeeze([each for each in axes if each not in free])
    return ds, [side(each, ds[each].values) for each in free]


def _values(ds: xr.Dataset, name: str, *sides: Side) -> tuple[NDArray, NDArray]:
    """Return the variable as floats, NaN where it is pending, and those places."""
    values = read_values(ds[name], *sides).astype(float)
    is_pending = np.zeros(values.shape, bool)
    if "kind" in ds.data_vars and set(ds["kind"].dims) == set(ds[name].dims):
        is_pending = read(ds["kind"], *sides) == Kind.PENDING
    return np.where(is_pending, np.nan, values), is_pending


def _is_log(name: str, values: NDArray, scale: Scale) -> bool:
    values = values[np.isfinite(values)]
    if scale.log and (values <= 0).any():
        raise ValueError(
            f"{name} goes down to {values.min():g}, which a log scale cannot show; "
            f"leave out log, or draw ds.where(ds[{name!r}] > 0)"
        )
    if scale.log is not None or not values.size:
        return bool(scale.log)
    low, high = scale.limits or (values.min(), values.max())
    return name.startswith(("damped_period", "peak_period_")) and 0 < _WIDE * low < high


def _map(
    ds: xr.Dataset, name: str, ax: Axes | None, sides: list[Side], scale: Scale, legend: bool
) -> Axes:
    x, y = sides
    values, is_pending = _values(ds, name, x, y)
    known = ~np.isnan(values)
    colours = palette.as_bytes([palette.NO_VALUE, "none"])[is_pending.astype(int)]
    shaded = (
        [Shaded(known, values[known], _shading(name, values[known], scale))] if known.any() else []
    )
    ax = paint(ax, ds, x, y, colours, shaded)
    entries = scale.overlay(ax) | _gap_entries(values, is_pending, scale)
    add_key(ax, Key(entries, [(literal(scale.title), each.shading) for each in shaded]), legend)
    return ax


def _shading(name: str, values: NDArray, scale: Scale) -> ScalarMappable:
    """Return the colour scale, with an arrow at each end that values go beyond."""
    is_log, finite = _is_log(name, values, scale), values[np.isfinite(values)]
    is_signed = name.startswith(_SIGNED) and not is_log
    low, high = scale.limits or _range(finite if finite.size else np.ones(1), is_signed)
    shades = mpl.colormaps["viridis"]
    if is_signed:
        # Zero stays white, and equal sizes equally dark, however the ends are set.
        places = 0.5 + np.linspace(low, high, 511) / (2 * max(-low, high))
        shades = ListedColormap(palette.SIGNED_SHADES(places))
    beyond = (values < low).any() + 2 * (values > high).any()
    shades.colorbar_extend = ("neither", "min", "max", "both")[beyond]  # type: ignore[assignment]
    return ScalarMappable((LogNorm if is_log else Normalize)(low, high), shades)


def _range(values: NDArray, is_signed: bool) -> tuple[float, float]:
    if is_signed:
        reach = np.quantile(np.abs(values), 1 - 2 * _OUTLIERS, method="nearest")
        reach = reach or np.abs(values).max() or 1.0
        return -reach, reach
    for share in (_OUTLIERS, 0):
        low, high = np.quantile(values, [share, 1 - share], method="nearest")
        # Anything narrower would shade rounding errors.
        if high - low > 1e-6 * abs(high):
            return low, high
    slack = 0.05 * abs(high) or 1.0
    return low - slack, high + slack


def _lines(
    parts: list[xr.Dataset], name: str, ax: Axes | None, x: Side, scale: Scale, legend: bool
) -> Axes:
    rows, pending = map(np.array, zip(*(_values(part, name, x) for part in parts)))
    is_log, is_pending = _is_log(name, rows, scale), pending[0]
    ax = axes_or_new(ax)
    ax.set(xscale=x.scale, yscale="log" if is_log else "linear")
    entries: Entries = {}
    for part, values, colour, dashes in zip(parts, rows, palette.LINE_COLOURS, ("-", "--")):
        # A value between two gaps has no line to show it.
        known = np.pad(np.isfinite(values), 1)
        is_marked = (~known[:-2] & ~known[2:]) | (values.size <= _FEW_POINTS)
        (line,) = ax.plot(x.values, values, color=colour, linestyle=dashes, linewidth=1.2)
        line.set(marker="o", markersize=3, markeredgewidth=0, markevery=is_marked.tolist())
        if len(parts) > 1:
            entries[str(part["direction"].item())] = line
        if f"error_{name}" in part.data_vars:
            reach = 2 * read(part[f"error_{name}"], x)
            band = ax.fill_between(x.values, values - reach, values + reach, color=colour)
            band.set(alpha=0.25, linewidth=0)
            entries.setdefault("± 2 standard errors", band)
    if name.startswith(_SIGNED) and not is_log:
        ax.axhline(0, color="black", linewidth=0.6, zorder=1)
    best = np.fmax.reduce(rows)
    for start, stop in x.stretches(np.isnan(best) & ~is_pending):
        ax.axvspan(start, stop, facecolor=palette.NO_VALUE, linewidth=0, zorder=0)
    for start, stop in x.stretches(is_pending):
        ax.axvspan(start, stop, zorder=0, **palette.PENDING_STYLE)
    for end, height, marker in ((-np.inf, 0, "v"), (np.inf, 1, "^")):
        if len(at := x.values[(rows == end).any(axis=0)]):
            (marks,) = ax.plot(at, 0 * at + height, marker, transform=ax.get_xaxis_transform())
            marks.set(color=palette.LINE_COLOURS[0], markersize=4, clip_on=False)
            entries["−∞" if end < 0 else "∞"] = marks
    ax.set_xlim(x.edges[0], x.edges[-1])
    if scale.limits:
        ax.set_ylim(scale.limits)
    shown = parts[0].drop_vars(LAYERS, errors="ignore") if len(parts) > 1 else parts[0]
    name_axes(ax, shown, x.name, scale.title.replace("\n", " "))
    entries |= scale.overlay(ax)
    add_key(ax, Key(entries | _gap_entries(best, is_pending, scale)), legend)
    return ax


def _gap_entries(values: NDArray, is_pending: NDArray, scale: Scale) -> Entries:
    entries: Entries = {}
    if (np.isnan(values) & ~is_pending).any():
        entries[scale.missing] = swatch(palette.NO_VALUE)
    if is_pending.any():
        entries[kind_name(Kind.PENDING)] = Patch(**palette.PENDING_STYLE)
    return entries
