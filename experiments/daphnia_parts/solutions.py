"""Single solutions in time: the paper's figures 2, 3, 6 and 7."""

import numpy as np
import xarray as xr
from common import Experiment
from matplotlib.axes import Axes

import jaxpop as jp
from daphnia_parts import BIRTHS, CAPACITY, MODEL

YEARS, MOMENTS = 12, 240


def solutions(experiment: Experiment) -> None:
    """Solutions in time."""
    cycle = path("B", 0, 60)
    experiment.number("Case B unforced: period, days", "27.6", period(cycle))
    experiment.number("Case B: T_f = 60 over that period", "2.2", 60 / period(cycle))
    forced = {"A": path("A", 0.4, 30), "B": path("B", 0.4, 60)}
    for case, orbit in forced.items():
        yearly = orbit.births[::MOMENTS]
        spread = float((yearly.max() - yearly.min()) / yearly.mean())
        what = f"Case {case} at a_f = 0.4 follows the forcing"
        experiment.statement(what, "period T_f", f"repeats to {spread:.0e}", spread < 1e-3)

    caption = "The size distribution through time, without forcing and with it (figures 2 and 6)."
    with experiment.figure("distributions", caption, 2, 2, panel=(5.6, 3)) as axes:
        for ax, orbit in zip(axes.flat, (path("A", 0, 30), forced["A"], cycle, forced["B"])):
            draw_distribution(ax, orbit)

    series = [
        ("A", 30, (0.1, 0.3, 0.45, 0.55, 0.7, 0.9)),
        ("B", 60, (0, 0.1, 0.25, 0.4, 0.6, 0.75)),
    ]
    caption = "Births as the forcing grows (figures 3 and 7)."
    shared = {"sharex": "col", "sharey": "col"}
    with experiment.figure("births", caption, 6, 2, panel=(5.6, 1.2), **shared) as axes:
        for column, (case, T_f, amplitudes) in zip(axes.T, series):
            for ax, a_f in zip(column, amplitudes):
                orbit = path(case, a_f, T_f)
                ax.plot(orbit.time - orbit.time[0], orbit.births, color="black", linewidth=1)
                ax.set_title(f"case {case}, T_f = {T_f}, a_f = {a_f}", fontsize="small", pad=2)
            column[-1].set(xlabel="days", ylim=(0, None))
        axes[0, 0].figure.supylabel(BIRTHS, fontsize="medium")


def path(case: str, a_f: float, T_f: float) -> xr.Dataset:
    params = {"K": CAPACITY[case], "a_f": a_f, "T_f": T_f}
    orbit = jp.orbit(MODEL, YEARS, params=params, discard=100, within=MOMENTS)
    return orbit.assign_attrs(title=f"case {case}, a_f = {a_f}" + f", T_f = {T_f}" * (a_f > 0))


def period(orbit: xr.Dataset) -> float:
    """The mean time between peaks of the births, each placed where its slope crosses zero."""
    time, slope = orbit.time.values, np.gradient(orbit.births.values)
    before = np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0))
    share = slope[before] / (slope[before] - slope[before + 1])
    return float(np.diff(time[before] + share * np.diff(time)[before]).mean())


def draw_distribution(ax: Axes, orbit: xr.Dataset) -> None:
    days = orbit.time - orbit.time[0]
    shown = orbit.n[days <= 120]
    extent = (0, 120, MODEL.params["x0"], MODEL.params["xm"])
    image = ax.imshow(shown.T, origin="lower", extent=extent, aspect="auto", vmin=0)
    ax.set(xlabel="days", ylabel="length (mm)", ylim=(None, 2.6), title=orbit.title)
    ax.figure.colorbar(image, label="density (per litre and mm)")
