"""Who lives with whom over two parameters, and where the absent could invade."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.plot import palette
from jaxpop.plot.canvas import literal
from jaxpop.plot.cells import Shaded, paint
from jaxpop.plot.entries import Key, kind_entries, swatch
from jaxpop.plot.key import add_key
from jaxpop.plot.raster import layers, read, scan_sides

#: Beyond this many, the rarest communities share a colour, and a name lists no more members.
_MOST_COMMUNITIES, _MOST_NAMED = 15, 5
#: Each side starts from a tint of its own, so that the sign shows however small the rate.
_FITNESS = LinearSegmentedColormap.from_list(
    "fitness", [(0, "#1F5C99"), (0.5, "#DCE9F5"), (0.5, "#FBD3A8"), (1, "#B34700")]
)


def communities(ds: xr.Dataset, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Draw a two-axis scan with a colour for each set of populations that persist together.

    Of a sweep this draws the forward direction; of `jp.attractors`, the largest share.

    Examples:
        >>> ds = jp.scan(jp.models.consumer_resource(), {"theta": [1, 10], "delta": [0.4, 0.5]})
        >>> [text.get_text() for text in jp.plot.communities(ds).get_legend().get_texts()]
        ['j + a', 'extinct']
    """
    names = _populations(ds)
    presences = [_stored_name(ds, f"present_{name}") for name in names]
    ds, (x, y) = scan_sides(layers(ds)[0], 2, ("kind", *presences))
    kind = read(ds["kind"], x, y)
    known = np.isin(kind, ATTRACTORS[1:])
    present = np.stack([read(ds[name], x, y)[known] for name in presences], axis=1)
    found, which, counts = np.unique(present, axis=0, return_inverse=True, return_counts=True)
    shown = sorted(
        np.argsort(-counts, kind="stable")[:_MOST_COMMUNITIES],
        key=lambda k: (-found[k].sum(), *~found[k].astype(bool)),
    )
    shades, entries = ["black"] * len(found), {}
    for place, k in enumerate(shown):
        shades[k] = palette.period_colour(place + 1)
        title = _title(names, found[k].astype(bool))
        entries[f"{title} ({place + 1})" if title in entries else title] = swatch(shades[k])
    if len(found) > len(shown):
        entries["other communities"] = swatch("black")
    colours = palette.Palette().classes(kind, 0 * kind)
    colours[known] = palette.as_bytes(shades)[which.ravel()]
    ax = paint(ax, ds, x, y, colours)
    add_key(ax, Key(entries | kind_entries(kind[~known])), legend)
    return ax


def invasion(ds: xr.Dataset, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Draw the growth rate when rare of the absent populations, over a scan's two axes.

    With a resident's trait along one and a mutant's along the other, and the mutant started at
    exactly 0, this is a pairwise invasibility plot.

    Examples:
        >>> axes = {"theta": [1, 10], "delta": [0.4, 0.5]}
        >>> ds = jp.scan(jp.models.consumer_resource(), axes, initial={"j": 0, "a": 0})
        >>> [text.get_text() for text in jp.plot.invasion(ds).get_legend().get_texts()]
        ['can invade', 'cannot invade']
    """
    _populations(ds)
    name = _stored_name(ds, "invasion")
    ds, (x, y) = scan_sides(layers(ds)[0], 2, ("kind", name))
    kind, rate = read(ds["kind"], x, y), read(ds[name], x, y)
    known, settled = ~np.isnan(rate), np.isin(kind, ATTRACTORS)
    if settled.any() and not known.any():
        raise ValueError(
            "no population is absent anywhere in this scan, so none can invade; start the "
            "invader at exactly 0, as in initial={'mutant': 0}"
        )
    # The scale follows the gains, which are what matters and often far smaller than the losses.
    gains = rate[known & (rate > 0) & np.isfinite(rate)]
    sizes = gains if len(gains) else np.abs(rate[np.isfinite(rate)])
    reach = (float(np.quantile(sizes, 0.98)) if len(sizes) else 0) or 1
    shading = ScalarMappable(Normalize(-reach, reach), _FITNESS)
    colours = palette.Palette().classes(np.where(settled, Kind.EXTINCT, kind), 0 * kind)
    colours[settled] = palette.as_bytes([palette.NO_VALUE])
    signed = np.where(rate > 0, rate, np.minimum(rate, -reach / 200))
    entries = {
        text: swatch(colour)
        for text, colour, where in (
            ("can invade", _FITNESS(0.75), rate > 0),
            ("cannot invade", _FITNESS(0.25), rate <= 0),
            ("none is absent", palette.NO_VALUE, settled & ~known),
        )
        if where.any()
    }
    ax = paint(ax, ds, x, y, colours, [Shaded(known, signed[known], shading)])
    entries |= kind_entries(kind[~settled])
    add_key(ax, Key(entries, [("growth rate when rare", shading)]), legend)
    return ax


def _populations(ds: xr.Dataset) -> list[str]:
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"expected the Dataset of a scan, not {type(ds).__name__}; see jp.load")
    if ds.attrs.get("jaxpop_format") == 1:
        raise ValueError("this result has format 1, which does not say who is present; scan again")
    if not (names := json.loads(ds.attrs.get("populations", "[]"))):
        raise ValueError(
            "this scan's model has no populations; name them with populations= (--populations)"
        )
    return names


def _stored_name(ds: xr.Dataset, name: str) -> str:
    """Return a variable's name in `ds`, which ends in `_` if an axis has the plain one."""
    return name + "_" * (name in ds.coords)


def _title(names: list[str], present: np.ndarray) -> str:
    members, missing = ([literal(n) for n in np.array(names)[each]] for each in (present, ~present))
    if len(members) <= _MOST_NAMED:
        return " + ".join(members) if len(members) > 1 else f"{members[0]} alone"
    if len(missing) < _MOST_NAMED:
        return f"all but {', '.join(missing)}" if missing else "all"
    return f"{len(members)} populations"
