"""One orbit, year by year or in the plane of two variables."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from jaxpop.inputs.names import unknown_name
from jaxpop.plot.canvas import axes_or_new, literal, name_axes
from jaxpop.plot.entries import Entries, Key
from jaxpop.plot.key import add_key
from jaxpop.plot.palette import LINE_COLOURS

_MARKERS = "os^Dv"
_FEW_YEARS = 300  # beyond this, lines between years merge into a block


def orbit(
    ds: xr.Dataset,
    variables: str | Sequence[str] | None = None,
    *,
    against: str | None = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw an orbit as a time series, or as a phase portrait. A vector is drawn as its total.

    Args:
        ds: A result of `jp.orbit`.
        variables: The state variables or observables to draw; all by default.
        against: A variable for the horizontal axis, in place of the year.
        ax: Where to draw; a new figure by default.
        style: Keywords of `Axes.plot`, such as `color` and `label`, to tell several orbits apart.

    Examples:
        >>> path = jp.orbit(jp.models.consumer_resource(), 50)
        >>> ax = jp.plot.orbit(path, "a", against="j")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('j', 'a')
    """
    along = dimension_of(ds)
    if variables is None:
        variables = [str(name) for name in ds.data_vars if name != against]
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names:
        raise ValueError(f"there is no variable to draw against {against or 'the year'}")
    unit = ds[along].attrs.get("long_name", along)
    across, x = (unit, ds[along].values) if against is None else total(ds, against)
    curves = dict(total(ds, name) for name in names)

    ax = axes_or_new(ax)
    few, is_path = x.size <= _FEW_YEARS, along == "time"
    entries: Entries = {}
    for index, (text, y) in enumerate(curves.items()):
        marker = _MARKERS[index % len(_MARKERS)]
        usual: dict[str, Any] = {
            "color": LINE_COLOURS[index % len(LINE_COLOURS)],
            "marker": "none" if is_path and not few else marker,
            "markersize": 3.5 if few else 1.5,
            "markeredgewidth": 0,
            "linestyle": "-" if is_path or (few and against is None) else "none",
            "linewidth": 0.7,
            "label": literal(text),
            "rasterized": x.size > 10_000,
        }
        given = normalize_kwargs(style, Line2D)
        if "label" in given and len(curves) > 1:
            given["label"] = f"{given['label']}: {literal(text)}"
        (line,) = ax.plot(x, y, **usual | given)
        is_bare = line.get_marker() == "none"
        entries[str(line.get_label())] = Line2D(
            [], [], color=line.get_color(), marker=line.get_marker(), markersize=4, lw=1 * is_bare
        )
    if against is None:
        # Keep every year in view, so that an orbit that ends in NaN is seen to end.
        ax.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    name_axes(ax, ds, across, ", ".join(curves) if len(curves) <= 4 else "value")
    if len(curves) > 1:
        add_key(ax, Key(entries))
    return ax


def dimension_of(ds: xr.Dataset) -> str:
    """Return the dimension along which an orbit runs, after checking that this is one."""
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"expected the Dataset of an orbit, not {type(ds).__name__}; see jp.orbit")
    along = "time" if "time" in ds.dims else "year"
    if along not in ds.dims:
        raise ValueError("this Dataset is not an orbit: it has no years; see jp.orbit")
    return along


def total(ds: xr.Dataset, name: str) -> tuple[str, NDArray]:
    """Return the label and yearly values of one variable."""
    if name not in ds.data_vars:
        raise ValueError(unknown_name("variable", name, map(str, ds.data_vars), "the orbit"))
    classes = [dimension for dimension in ds[name].dims if dimension not in ("year", "time")]
    if classes:
        return f"total {name}", ds[name].sum(classes, skipna=False).values
    return name, ds[name].values
