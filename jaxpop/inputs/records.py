"""Checks on a record of measurements, with errors that name the row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

#: A series is regular if this share of its spacings is within a fifth of their median.
_REGULAR_SHARE, _SPREAD = 0.8, 0.2
#: In usual spacings: a longer one has lost a row.
_GAP = 1.5
#: In years: times that were written with a few decimals.
_ROUNDING = 1e-6


class Measurements(NamedTuple):
    #: A row for each year, or for each time.
    values: np.ndarray
    times: np.ndarray | None = None
    #: Whether the times are calendar years, whatever the model's own unit.
    is_in_years: bool = False
    #: What errors call each row; by default, its number from 0.
    rows: Sequence[str] | None = None

    def row(self, k: int) -> str:
        return self.rows[k] if self.rows else f"row {k}"


class Curve(NamedTuple):
    """A record over whole years, with times in years from 0, and one more knot beyond each end."""

    times: np.ndarray
    values: np.ndarray
    years: int


def measurements_of(values: ArrayLike | Measurements, times: ArrayLike | None) -> Measurements:
    """Return a `Record`'s arguments as arrays, once they have passed every check."""
    if isinstance(values, Measurements):
        return _checked(values)
    numbers = _numbers("values", values)
    if times is not None:
        return _checked(_timed(numbers, times))
    index = getattr(values, "index", None)
    if index is None or callable(index):
        return _checked(Measurements(numbers))
    rows = [f"row {k} ({label})" for k, label in enumerate(index)]
    return _checked(labelled(numbers, _plain(index), rows))


def labelled(values: np.ndarray, labels: np.ndarray, rows: Sequence[str]) -> Measurements:
    """Return rows that have dates, times, or the numbers of successive years."""
    if labels.dtype.kind in "OUS":
        raise TypeError(
            f"the record's rows are labelled with text, such as {labels[0]!r}; give dates or "
            "numbers, or only the values"
        )
    measured = _timed(values, labels)._replace(rows=rows)
    assert measured.times is not None
    _check_times(measured._replace(values=np.zeros(len(labels))))
    years = np.floor(measured.times)
    is_yearly = measured.is_in_years and len(np.unique(years)) == len(years)
    if not (is_yearly or labels.dtype.kind in "iu"):
        return measured
    if len(gaps := np.flatnonzero(np.diff(years) != 1)):
        raise ValueError(
            f"the record has a gap before {rows[gaps[0] + 1]}, so it does not have a row for each "
            "year; fill the gap, or give these numbers as `times`"
        )
    return Measurements(values, rows=rows)


def curve_of(measured: Measurements, year_length: float) -> Curve:
    """Return the curve of a record with times, or say why it does not span whole years."""
    assert measured.times is not None
    times = measured.times / (1.0 if measured.is_in_years else year_length)
    times = times - np.floor(times[0] + _ROUNDING)
    span = times[-1] - times[0]
    years = max(int(np.ceil(span - _ROUNDING)), 1)
    if years - span > _GAP * np.diff(times).max(initial=0) + _ROUNDING:
        raise ValueError(
            f"the record covers {span + np.median(np.diff(times)):.4g} years of length "
            f"{year_length:g}, up to {measured.row(len(times) - 1)}; it repeats, so cut or extend "
            "it to whole years"
        )
    # A last row that lies whole years after the first only ends the record.
    times[-1] = min(times[-1], times[0] + years - _ROUNDING)
    knots = np.concatenate([times - years, times, times + years])
    kept = slice(np.searchsorted(knots, 0, "right") - 1, np.searchsorted(knots, years) + 1)
    return Curve(knots[kept], np.concatenate([measured.values] * 3)[kept], years)


def _checked(measured: Measurements) -> Measurements:
    values = measured.values
    if not values.ndim or not values.size:
        raise ValueError("a record needs a row of values for each year or time, and this has none")
    if len(bad := np.flatnonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))):
        raise ValueError(
            f"the record has {values[bad[0]]} in {measured.row(bad[0])}; fill each gap with a "
            "finite number"
        )
    if measured.times is not None:
        _check_times(measured)
        if len(values) < 2:
            raise ValueError("a record with times needs at least two rows")
    return measured


def _check_times(measured: Measurements) -> None:
    times = measured.times
    assert times is not None
    if times.shape != measured.values.shape[:1]:
        raise ValueError(
            f"the record has {len(measured.values)} rows and times of shape {times.shape}; give "
            "one time for each row"
        )
    if len(bad := np.flatnonzero(~np.isfinite(times))):
        raise ValueError(f"the record has no time in {measured.row(bad[0])}; give it one")
    spacings = np.diff(times)
    if len(bad := np.flatnonzero(spacings <= 0)):
        fault, remedy = (
            ("the same time as", "keep one of them")
            if spacings[bad[0]] == 0
            else ("an earlier time than", "sort the rows by time")
        )
        raise ValueError(
            f"the record's {measured.row(bad[0] + 1)} has {fault} {measured.row(bad[0])}; {remedy}"
        )
    usual = np.median(spacings) if len(spacings) else 1
    is_regular = np.sum(np.abs(spacings / usual - 1) < _SPREAD) >= _REGULAR_SHARE * len(spacings)
    if is_regular and len(bad := np.flatnonzero(spacings > _GAP * usual)):
        raise ValueError(
            f"the record has a gap before {measured.row(bad[0] + 1)}, of "
            f"{spacings[bad[0]] / usual:.3g} times its usual spacing; add the missing rows"
        )


def _timed(values: np.ndarray, times: ArrayLike) -> Measurements:
    given = _plain(times)
    if given.dtype.kind != "M":
        return Measurements(values, _numbers("times", given))
    dates = given.astype("datetime64[s]")
    years = dates.astype("datetime64[Y]")
    first, following = (each.astype("datetime64[s]") for each in (years, years + 1))
    whole = np.where(np.isnat(dates), np.nan, years.astype(np.int64))
    return Measurements(values, whole + (dates - first) / (following - first), is_in_years=True)


def _plain(times: object) -> np.ndarray:
    """Return an array, with pandas's periods and zoned times as NumPy's dates."""
    if hasattr(times, "to_timestamp") and str(getattr(times, "dtype", "")).startswith("period"):
        times = times.to_timestamp()
    if getattr(times, "tz", None) is not None and hasattr(times, "tz_localize"):
        times = times.tz_localize(None)
    array = np.asarray(times)
    is_dates = array.dtype == object and array.size and hasattr(array.flat[0], "timetuple")
    return array.astype("datetime64[s]") if is_dates else array


def _numbers(what: str, given: object) -> np.ndarray:
    """Return a copy in float64, in which what is missing is NaN."""
    try:
        array = np.ma.filled(given, np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
        if array.dtype.kind in "biufO":
            return np.array(array, np.float64)
    except (TypeError, ValueError):
        pass
    rows = enumerate(given) if hasattr(given, "__iter__") and not isinstance(given, str) else ()
    bad = next((f", and row {k} is {v!r}" for k, v in rows if not _is_numeric(v)), "")
    raise TypeError(f"a record's {what} must be numbers in rows of equal length{bad}")


def _is_numeric(value: object) -> bool:
    return np.asarray(value).dtype.kind in "biuf"
