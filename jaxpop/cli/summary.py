"""What a scan found, as plain data and as a few lines of text."""

import itertools
import json
import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.analyses.kinds import Kind
from jaxpop.scans.variables import LAYERS, check_is_scan

if TYPE_CHECKING:
    import xarray as xr

_RECORDS = ("fixed", "derived", "initial", "criteria", "versions")
_POINTS_PER_READ = 2**22
_MOST_PERIODS = 6
_WIDTH = 100  # characters


def summarise(ds: "xr.Dataset") -> dict[str, Any]:
    """Plain data, fit for JSON. A lazy store is read a block at a time.

    Kinds and periods are those of a sweep's forward direction, or of the largest basin.
    """
    check_is_scan(ds)
    first = ds.isel(dict.fromkeys(LAYERS, 0), missing_dims="ignore")
    kinds = np.zeros(len(Kind), np.int64)
    periods: Counter[int] = Counter()
    counts: Counter[int] = Counter()
    hysteresis = 0
    for block in _blocks(first["kind"].shape):
        kind, period = (first[name].variable[block].values for name in ("kind", "period"))
        kinds += np.bincount(kind.ravel(), minlength=len(Kind))
        periods += _tally(period[kind == Kind.PERIODIC])
        if "count" in ds.data_vars:
            counts += _tally(ds["count"].variable[block].values[kind != Kind.PENDING])
        if "hysteresis" in ds.data_vars:
            hysteresis += int(ds["hysteresis"].variable[block].values.sum())
    coexistence = {"count": _by_number(counts), "hysteresis": hysteresis}
    return {
        **{name: ds.attrs.get(name) for name in ("model", "fingerprint", "device", "failure")},
        "axes": {
            name: {"first": float(ds[name][0]), "last": float(ds[name][-1]), "count": count}
            for name, count in first["kind"].sizes.items()
        },
        **{name: json.loads(ds.attrs.get(name, "{}")) for name in _RECORDS},
        "variables": sorted(map(str, ds.data_vars)),
        "points": first["kind"].size,
        "kinds": {kind.name.lower(): int(kinds[kind]) for kind in Kind},
        "periods": _by_number(periods),
        **{name: value for name, value in coexistence.items() if name in ds.data_vars},
    }


def axes_of(ds: "xr.Dataset") -> list[str]:
    return [str(name) for name in ds["kind"].dims if name not in LAYERS]


def heading(summary: dict[str, Any]) -> str:
    axes = " × ".join(
        f"{name} {axis['first']:g} to {axis['last']:g} ({axis['count']})"
        for name, axis in summary["axes"].items()
    )
    return f"{summary['model']}: {axes}"


def findings(summary: dict[str, Any]) -> list[str]:
    """Lines that count each kind that occurs, and name the commonest periods."""
    points, kinds = summary["points"], summary["kinds"]
    width = len(f"{points:,}")
    lines = [
        f"  {name:<14}{count:>{width},} {_share(count, points):>7}"
        for name, count in Counter(kinds).most_common()
        if count
    ]
    if ranked := Counter(summary["periods"]).most_common():
        listed = [f"{period} ({_share(n, points)})" for period, n in ranked[:_MOST_PERIODS]]
        if rest := ranked[_MOST_PERIODS:]:
            listed.append(f"and {len(rest)} more")
        lines.append(f"Periods: {', '.join(listed)}")
    if "hysteresis" in summary:
        marked = summary["hysteresis"]
        where = f"{marked:,} points ({_share(marked, points)})" if marked else "no point"
        lines = ["Forward:", *lines, f"Hysteresis at {where}"]
    if "count" in summary:
        listed = [f"{count} ({_share(n, points)})" for count, n in summary["count"].items()]
        lines = [f"Attractors at a point: {', '.join(listed)}", "With the largest share:", *lines]
    return lines


def advice(summary: dict[str, Any]) -> Iterator[str]:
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


def assignments(values: Iterable[tuple[str, Any]]) -> str:
    """`name=value, ...` with numbers and vectors kept short."""
    return ", ".join(f"{name}={_short(value)}" for name, value in values)


def table(rows: dict[str, str]) -> str:
    """Titles and wrapped text in two columns, without the empty rows."""
    indent = max(map(len, rows)) + 2
    return "\n".join(
        textwrap.fill(
            text, _WIDTH, initial_indent=title.ljust(indent), subsequent_indent=" " * indent
        )
        for title, text in rows.items()
        if text
    )


def _tally(values: np.ndarray) -> Counter[int]:
    return Counter(dict(zip(*(part.tolist() for part in np.unique(values, return_counts=True)))))


def _by_number(tally: Counter[int]) -> dict[str, int]:
    return {str(number): tally[number] for number in sorted(tally)}


def _short(value: Any) -> str:
    if isinstance(value, list | np.ndarray):
        shown = ", ".join(map(_short, value[:6]))
        return f"[{shown}]" if len(value) <= 6 else f"[{shown}, ... {len(value)} values]"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _share(count: int, total: int) -> str:
    return f"{count / total:.1%}" if count >= total / 1000 else "<0.1%"


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Slices that tile `shape`. Halving the longest side keeps them near square, like chunks."""
    sides = [1 << (size - 1).bit_length() for size in shape]
    while math.prod(sides) > _POINTS_PER_READ:
        sides[sides.index(max(sides))] //= 2
    return itertools.product(
        *(
            [slice(start, start + side) for start in range(0, size, side)]
            for size, side in zip(shape, sides, strict=True)
        )
    )
