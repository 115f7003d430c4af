"""What a scan found, as plain data and as a few lines of text."""

import json
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.analyses.kinds import Kind
from jaxpop.scans.drawn import DRAW, drawn_names, has_draws
from jaxpop.scans.grid import Regions, chunk_shape
from jaxpop.scans.variables import LAYERS, check_is_scan

if TYPE_CHECKING:
    import xarray as xr

_POINTS_PER_READ = 2**22
_MAX_PERIODS_LISTED = 6
_WIDTH = 100  # characters


class ScanSummary(TypedDict):
    """How a scan was made and what it found, as `--json` prints it."""

    model: str | None
    fingerprint: str | None
    device: str | None
    #: What a failed point means for this model.
    failure: str | None
    #: Name → its first value, its last value and its count.
    axes: dict[str, dict[str, float]]
    fixed: dict[str, object]
    derived: dict[str, object]
    initial: dict[str, object]
    criteria: dict[str, object]
    versions: dict[str, str]
    variables: list[str]
    points: int
    #: The number of points of each kind, with each period, and with each count of attractors.
    kinds: dict[str, int]
    periods: dict[str, int]
    count: NotRequired[dict[str, int]]
    #: The number of points where the two directions of a sweep differ.
    hysteresis: NotRequired[int]
    #: Name → what it is; and the seed of those that are random.
    drivers: NotRequired[dict[str, str]]
    seed: NotRequired[int]
    #: The names whose values are drawn. The draws are counted among the `axes`.
    draws: NotRequired[list[str]]


def summarise(ds: "xr.Dataset") -> ScanSummary:
    """Count the points of each kind and period. A lazy store is read a block at a time.

    Kinds and periods are those of a sweep's forward direction, or of the largest basin.
    """
    check_is_scan(ds)
    first = ds.isel(dict.fromkeys(LAYERS, 0), missing_dims="ignore")
    kinds = np.zeros(len(Kind), np.int64)
    periods: Counter[int] = Counter()
    counts: Counter[int] = Counter()
    hysteresis = 0
    shape = first["kind"].shape
    for block in Regions(shape, chunk_shape(shape, _POINTS_PER_READ)):
        kind, period = (first[name].variable[block].values for name in ("kind", "period"))
        kinds += np.bincount(kind.ravel(), minlength=len(Kind))
        periods += _tally(period[kind == Kind.PERIODIC])
        if "count" in ds.data_vars:
            counts += _tally(ds["count"].variable[block].values[kind != Kind.PENDING])
        if "hysteresis" in ds.data_vars:
            hysteresis += int(ds["hysteresis"].variable[block].values.sum())
    summary: ScanSummary = {
        "model": ds.attrs.get("model"),
        "fingerprint": ds.attrs.get("fingerprint"),
        "device": ds.attrs.get("device"),
        "failure": ds.attrs.get("failure"),
        "axes": {
            str(name): {"first": float(ds[name][0]), "last": float(ds[name][-1]), "count": count}
            for name, count in first["kind"].sizes.items()
        },
        "fixed": json.loads(ds.attrs.get("fixed", "{}")),
        "derived": json.loads(ds.attrs.get("derived", "{}")),
        "initial": json.loads(ds.attrs.get("initial", "{}")),
        "criteria": json.loads(ds.attrs.get("criteria", "{}")),
        "versions": json.loads(ds.attrs.get("versions", "{}")),
        "variables": sorted(map(str, ds.data_vars)),
        "points": first["kind"].size,
        "kinds": {kind.name.lower(): int(kinds[kind]) for kind in Kind},
        "periods": _by_number(periods),
    }
    if "count" in ds.data_vars:
        summary["count"] = _by_number(counts)
    if "hysteresis" in ds.data_vars:
        summary["hysteresis"] = hysteresis
    if "drivers" in ds.attrs:
        summary["drivers"] = json.loads(ds.attrs["drivers"])
    if "seed" in ds.attrs:
        summary["seed"] = json.loads(ds.attrs["seed"])
    if drawn := drawn_names(ds):
        summary["draws"] = drawn
    return summary


def axes_of(ds: "xr.Dataset") -> list[str]:
    """Return the axes of the grid, without draws, a sweep's direction or the attractors."""
    others = (*LAYERS, DRAW) if has_draws(ds) else LAYERS
    return [str(name) for name in ds["kind"].dims if name not in others]


def free_axes(ds: "xr.Dataset") -> list[str]:
    """Return the axes that have more than one value."""
    return [name for name in axes_of(ds) if ds.sizes[name] > 1]


def heading(summary: ScanSummary) -> str:
    axes = {
        name: f"{name} {axis['first']:g} to {axis['last']:g} ({axis['count']})"
        for name, axis in summary["axes"].items()
    }
    if "draws" in summary and DRAW in axes:
        axes[DRAW] = f"draws of {', '.join(summary['draws'])} ({summary['axes'][DRAW]['count']})"
    return f"{summary['model']}: {' × '.join(axes.values())}"


def findings(summary: ScanSummary) -> list[str]:
    """Return lines that count each kind that occurs, and name the commonest periods."""
    points, kinds = summary["points"], summary["kinds"]
    width = len(f"{points:,}")
    lines = [
        f"  {name:<14}{count:>{width},} {_percentage(count, points):>7}"
        for name, count in Counter(kinds).most_common()
        if count
    ]
    if ranked := Counter(summary["periods"]).most_common():
        listed = [
            f"{period} ({_percentage(n, points)})" for period, n in ranked[:_MAX_PERIODS_LISTED]
        ]
        if rest := ranked[_MAX_PERIODS_LISTED:]:
            listed.append(f"and {len(rest)} more")
        lines.append(f"Periods: {', '.join(listed)}")
    if "hysteresis" in summary:
        marked = summary["hysteresis"]
        where = f"{marked:,} points ({_percentage(marked, points)})" if marked else "no point"
        lines = ["Forward:", *lines, f"Hysteresis at {where}"]
    if "count" in summary:
        listed = [f"{count} ({_percentage(n, points)})" for count, n in summary["count"].items()]
        lines = [f"Attractors at a point: {', '.join(listed)}", "With the largest share:", *lines]
    return lines


def advice(summary: ScanSummary) -> Iterator[str]:
    """Yield what to do about any unresolved, failed or pending points."""
    kinds, criteria = summary["kinds"], summary["criteria"]
    if kinds["unresolved"]:
        yield (
            "Unresolved points settle slowly or have long cycles; raise --max-steps "
            f"(now {criteria.get('max_steps')}) or --max-period (now {criteria.get('max_period')})."
        )
    if kinds["failed"]:
        yield f"At failed points {summary['failure']}. Follow one with `jaxpop orbit`."
    if kinds["pending"]:
        yield "This scan is not finished: pending points have not been computed."


def assignments(values: Iterable[tuple[str, object]]) -> str:
    """Return `name=value, ...`, with numbers and vectors kept short."""
    return ", ".join(f"{name}={_abbreviate(value)}" for name, value in values)


def table(rows: Mapping[str, str | None]) -> str:
    """Lay out titles and wrapped text in two columns, leaving out the empty rows."""
    indent = max(map(len, rows)) + 2
    return "\n".join(
        textwrap.fill(
            text, _WIDTH, initial_indent=title.ljust(indent), subsequent_indent=" " * indent
        )
        for title, text in rows.items()
        if text
    )


def json_numbers(values: ArrayLike) -> object:
    """Return a number or nested lists, with None for NaN and infinity, which JSON lacks."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _tally(values: np.ndarray) -> Counter[int]:
    return Counter(dict(zip(*(part.tolist() for part in np.unique(values, return_counts=True)))))


def _by_number(tally: Counter[int]) -> dict[str, int]:
    return {str(number): tally[number] for number in sorted(tally)}


def _abbreviate(value: object) -> str:
    if isinstance(value, list | np.ndarray):
        shown = ", ".join(map(_abbreviate, value[:6]))
        return f"[{shown}]" if len(value) <= 6 else f"[{shown}, ... {len(value)} values]"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _percentage(count: int, total: int) -> str:
    return f"{count / total:.1%}" if count >= total / 1000 else "<0.1%"
