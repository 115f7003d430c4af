"""Reading a record of measurements from a column of a CSV file."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxpop.cli.points import Points, read_points
from jaxpop.inputs.records import Measurements, labelled

#: A column with one of these titles gives the times, unless the user names another.
_TIME_TITLES = ("date", "datetime", "time", "t", "year", "yr")
#: A number under one of these is a year, with or without a fraction.
_CALENDAR_TITLES, _LAST_YEAR = ("date", "datetime", "year", "yr"), 9999
_DAYS = [
    *(mark.join(order) for mark in "-/." for order in (("%Y", "%m", "%d"), ("%Y", "%m"))),
    *(
        mark.join(order)
        for mark, year in itertools.product("-/.", ("%Y", "%y"))
        for order in (("%d", "%m", year), ("%m", "%d", year))
    ),
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"),
    *("%b-%y", "%m/%Y", "%Y%m%d"),
]
_FORMATS = ["ISO8601", *(day + hour for day in _DAYS for hour in ("", " %H:%M", " %H:%M:%S"))]
#: A whole number in this range is a date such as 20240131.
_PACKED_DATES = range(10_000_101, 30_000_101)


def read_record(path: Path, column: str, times: str | None, decimal: str | None) -> Measurements:
    """Read a column, and the column of its times, dates or years if there is one."""
    table = read_points(path, [column], decimal, f"no column of {path} is named {column!r}")
    rows = [f"line {number} of {path}" for number in table.line_numbers]
    values, titles = table.values[column], {title.casefold(): title for title in table.columns}
    titles.pop(column.casefold(), None)
    if times is not None and times.casefold() not in titles:
        raise ValueError(
            f"no column of {path} is named {times!r}; it has {', '.join(table.columns)}"
        )
    title = next(
        (titles[t] for t in ([times.casefold()] if times else _TIME_TITLES) if t in titles), None
    )
    if title is None:
        _check_for_empty_rows(path, column, table)
        return Measurements(values, rows=rows)
    return labelled(values, _labels(path, title, titles, table, decimal), rows)


def _check_for_empty_rows(path: Path, column: str, table: Points) -> None:
    """In a lone column, a missing value is an empty line. Double spacing is no gap."""
    steps = np.diff(table.line_numbers)
    if len(table.columns) == 1 and len(gaps := np.flatnonzero(steps > steps.min(initial=1 << 62))):
        raise ValueError(
            f"{path}, line {table.line_numbers[gaps[0]] + 1}: {column} is empty; fill the gap, or "
            "remove the line"
        )


def _labels(
    path: Path, title: str, titles: Mapping[str, str], table: Points, decimal: str | None
) -> np.ndarray:
    """Return dates, whole numbers for years, or else times."""

    def numbers(title: str) -> np.ndarray:
        return read_points(path, [title], decimal).values[title]

    cells = [str(cell).strip() for cell in table.columns[title]]
    is_packed = cells[0].isdecimal() and int(cells[0]) in _PACKED_DATES
    if is_packed or not _is_number(cells[0]):
        return _dates(path, title, cells, table.line_numbers)
    found = numbers(title)
    if title.casefold() not in _CALENDAR_TITLES:
        return found
    if len(late := np.flatnonzero(found > _LAST_YEAR)):
        raise ValueError(
            f"{path}, line {table.line_numbers[late[0]]}: {title} is {cells[late[0]]}, which may "
            "be a spreadsheet's count of days; save the dates as 2024-01-31"
        )
    if "month" in titles:
        days = table.columns[titles["day"]] if "day" in titles else ["1"] * len(cells)
        parts = zip(found, table.columns[titles["month"]], days)
        cells = [f"{day.strip()} {month.strip()} {year:.0f}" for year, month, day in parts]
        formats = ("%d %m %Y", "%d %b %Y", "%d %B %Y")
        return _dates(path, "the day, month and year", cells, table.line_numbers, formats)
    if np.all(found == np.floor(found)):
        return found.astype(int)
    years = (np.floor(found) - 1970).astype("datetime64[Y]")
    first, following = (each.astype("datetime64[s]") for each in (years, years + 1))
    return first + (following - first) * (found % 1)


def _is_number(cell: str) -> bool:
    with contextlib.suppress(ValueError):
        float(cell.replace(",", ".").replace("\u2212", "-"))
        return True
    return False


def _dates(
    path: Path, title: str, cells: list[str], lines: np.ndarray, formats: Sequence[str] = _FORMATS
) -> np.ndarray:
    """Return the dates in the one format that reads them all."""

    def parsed(cells: list[str], form: str) -> np.ndarray:
        dates = pd.to_datetime(cells, format=form, errors="coerce", utc=True)
        return dates.tz_localize(None).to_numpy("datetime64[s]")

    readings = [parsed(cells, form) for form in formats if not np.isnat(parsed(cells[:1], form))]
    whole = [dates for dates in readings if not np.isnat(dates).any()]
    if not whole:
        bad = max((int(np.isnat(dates).argmax()) for dates in readings), default=0)
        shown = repr(cells[bad][:40]) if cells[bad] else "empty"
        raise ValueError(
            f"{path}, line {lines[bad]}: {title} is {shown}; give a date as 2024-01-31"
        )
    if len(differing := np.flatnonzero(np.any(np.array(whole) != whole[0], axis=0))):
        raise ValueError(
            f"{path}, line {lines[differing[0]]}: {cells[differing[0]]} may have the day or the "
            "month first; write the dates as 2024-01-31"
        )
    return whole[0]
