"""The power spectrum of an orbit."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from jaxpop.inputs.numbers import whole_number
from jaxpop.plot import palette
from jaxpop.plot.canvas import axes_or_new, name_axes
from jaxpop.plot.entries import Key
from jaxpop.plot.key import add_key
from jaxpop.plot.series import dimension_of, total

_LEAST_SEGMENT = 16
#: Frequencies for each that a segment resolves, so that a peak is not rounded to the nearest.
_PADDING = 16
#: Of the greatest power: the least that is drawn. Between the lines of a cycle lies only leakage.
_DEPTH = 1e-8


def power_spectrum(
    orbit: xr.Dataset,
    name: str | None = None,
    ax: Axes | None = None,
    *,
    segment: int | None = None,
    legend: bool = True,
) -> Axes:
    """Draw an orbit's power against the period, by Welch's method, and mark the highest peak.

    The period is in years or loops; or in the model's time, if the orbit lies along `time`.
    No peak is marked if the power is greatest at the longest periods.

    Args:
        orbit: A result of `jp.orbit`. Leave out its transient with `discard`.
        name: A state variable (a vector's total) or observable; the first by default.
        ax: Where to draw; a new figure by default.
        segment: The samples in each of the overlapping segments whose spectra are averaged. More
            give sharper peaks and more scatter. By default a segment lasts 4√n of n years.
        legend: Whether to draw the legend, to the right of the axes.

    Examples:
        >>> path = jp.orbit(jp.models.logistic(), 512, params={"r": 3.835}, discard=500)
        >>> jp.plot.power_spectrum(path).get_legend().get_texts()[0].get_text()
        'peak at 3 years'
    """
    along = dimension_of(orbit)
    if name is None:
        name = str(next(iter(orbit.data_vars), ""))
    if orbit.sizes.get("point", 1) > 1:
        raise ValueError("a spectrum is of one orbit; choose it, as in orbit.isel(point=0)")
    label, values = total(orbit, name)
    step, values = _evenly_sampled(orbit[along].values, values, label, along)
    if segment is None:
        years = len(np.unique(orbit["year"])) if "year" in orbit.coords else len(values)
        segment = min(2 * int(2 * len(values) / years**0.5), len(values))
    elif whole_number("segment", segment, least=_LEAST_SEGMENT) > len(values):
        raise ValueError(
            f"segment must be at most the orbit's {len(values)} samples, not {segment}"
        )
    frequencies, power = _welch(values, step, segment)
    peak = int(np.argmax(power))
    # A segment cannot tell a period of over half its length from a trend. Only the frequencies that
    # it resolves are drawn, since between them the window's side lobes would look like peaks.
    shown = slice(2 * _PADDING + peak % _PADDING, None, _PADDING)

    ax = axes_or_new(ax)
    floor = _DEPTH * power[peak]
    periods, colours = 1 / frequencies[shown], palette.LINE_COLOURS
    ax.loglog(periods, np.maximum(power[shown], floor), color=colours[0], linewidth=1)
    unit = "time units" if along == "time" else f"{orbit[along].attrs.get('long_name', along)}s"
    if peak >= shown.start:
        period = 1 / frequencies[peak]
        (mark,) = ax.plot(period, power[peak], "o", color=colours[1], markersize=5)
        if legend:
            add_key(ax, Key({f"peak at {float(f'{period:.3g}'):g} {unit}": mark}))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if segment < 4000 else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    name_axes(ax, orbit, f"period in {unit}", f"power spectral density of {label}")
    return ax


def _evenly_sampled(
    times: NDArray, values: NDArray, label: str, along: str
) -> tuple[float, NDArray]:
    """Return a step, and the values at that step. Loops differ in length, and events take none."""
    if len(np.unique(times)) < _LEAST_SEGMENT:
        raise ValueError(
            f"a spectrum needs at least {_LEAST_SEGMENT} samples, not {len(np.unique(times))}; "
            "run a longer orbit"
        )
    if not np.isfinite(values).all():
        first = int(np.argmin(np.isfinite(values)))
        raise ValueError(
            f"{label} is {values[first]} at {along} {times[first]:g}; select the part before that"
        )
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise ValueError(f"{label} is constant along this orbit, so it has no spectrum")
    order = np.argsort(times, kind="stable")
    even, step = np.linspace(times.min(), times.max(), len(np.unique(times)), retstep=True)
    return float(step), np.interp(even, times[order], values[order])


def _welch(values: NDArray, step: float, segment: int) -> tuple[NDArray, NDArray]:
    """Return frequencies and the one-sided density, whose integral is the variance."""
    from scipy.signal import welch  # It takes a second to import.

    # Taking out each segment's own mean would make a peak of a spectrum that only falls.
    frequencies, power = welch(
        values - values.mean(), 1 / step, nperseg=segment, nfft=_PADDING * segment, detrend=False
    )
    # SciPy halves the density at both ends, which would move a peak off the period 2.
    power[[0, -1]] *= 2
    return frequencies, power
