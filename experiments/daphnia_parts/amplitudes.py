"""Sweeps in the forcing's amplitude at one period: the paper's figures 4 and 8."""

import numpy as np
import xarray as xr
from common import Experiment, Finding
from scipy.signal import find_peaks

import jaxpop as jp
from daphnia_parts import BIRTHS, CAPACITY, MODEL, final_state

#: A point of case B, which is often aperiodic, costs fifteen of case A's.
AMPLITUDES = {"A": 101, "B": 51}
STAYS_DOUBLED = "The 2-cycle is stable up to a_f = 1, on every grid of the next section."


def amplitude_a(experiment: Experiment) -> None:
    """Case A, forced every 30 days."""
    ds = swept(experiment, "A", 30, "figure 4")
    line = ds.sel(direction="forward")
    longest = int(line.period.max())
    experiment.statement(
        "Second period doubling",
        "period 4 from a_f = 0.97",
        f"the longest period is {longest}",
        longest == 4,
        Finding(STAYS_DOUBLED, "the longest period is 2"),
    )
    interval = line.pulse_interval_births / 30
    experiment.number("Pulse interval over T_f at a_f = 0.3", "1.00", at(interval, 0.3))
    experiment.number("The same at a_f = 0.9", "2.0", at(interval, 0.9))
    count = int(ds.hysteresis.sum())
    experiment.statement("True hysteresis on this line", "none", f"{count} points", count == 0)
    twice_the_cells(experiment, line)


def twice_the_cells(experiment: Experiment, line: xr.Dataset) -> None:
    """The paper holds that 300 sizes are enough."""
    coarse, params = line.isel(a_f=slice(None, None, 5)), {"K": CAPACITY["A"], "T_f": 30}
    axes, store = {"a_f": coarse.a_f.values}, experiment.store("amplitude-A-600")
    fine = jp.sweep(jp.models.daphnia(600), axes, params=params, store=store).load()
    fine = fine.sel(direction="forward")
    same, change = fine.period == coarse.period, abs(fine.max_births / coarse.max_births - 1).max()
    experiment.statement(
        "300 sizes are enough: this sweep on 600 cells",
        "read as the same periods, and peaks within 5%",
        f"the same period at {int(same.sum())} of {same.size} amplitudes, and the highest peak "
        f"within {change:.1%}",
        same.all() and change < 0.05,
    )


def amplitude_b(experiment: Experiment) -> None:
    """Case B, forced every 60 days."""
    line = swept(experiment, "B", 60, "figure 8").sel(direction="forward")
    is_locked = line.period == 1
    firsts = line.a_f[is_locked & ~is_locked.shift(a_f=1, fill_value=False)].values
    experiment.statement("Windows of period T_f", "2", str(len(firsts)), len(firsts) == 2)
    for name, paper, first in zip(("first", "second"), ("0.30", "0.70"), firsts):
        experiment.number(f"The {name} begins at a_f", paper, first, within=0.015)
        after = line.period.sel(a_f=slice(first, None))
        following = int(after[after != 1][0])
        experiment.statement("It ends in", "period 2", f"period {following}", following == 2)
    interval = line.pulse_interval_births / 60
    early, late = at(interval, 0.35), at(interval, 0.75)
    experiment.statement(
        "Pulse interval over T_f in the first", "< 1", f"{early:.3f}", early < 0.95
    )
    experiment.number("The same in the second", "1.00", late)


def at(values: xr.DataArray, a_f: float) -> float:
    return float(values.sel(a_f=a_f, method="nearest"))


def swept(experiment: Experiment, case: str, T_f: float, source: str) -> xr.Dataset:
    params, name = {"K": CAPACITY[case], "T_f": T_f}, f"amplitude-{case}"
    axes = {"a_f": np.linspace(0, 1, experiment.size(AMPLITUDES[case], 21))}
    ds = jp.sweep(MODEL, axes, params=params, store=experiment.store(name)).load()

    caption = f"Case {case} at T_f = {T_f} days, as the forcing grows and falls again ({source})."
    with experiment.figure(name, caption, 1, 2) as (left, right):
        for direction, colour, size in (("forward", "black", 5), ("backward", "#E69F00", 1.5)):
            line = ds.sel(direction=direction)
            style = {"color": colour, "linestyle": "", "markersize": size, "markeredgewidth": 0}
            left.plot(*birth_peaks(line, params), marker=".", label=direction, **style)
            periodic = line.where(line.period > 0)
            right.plot(line.a_f, periodic.period, marker="s", label=f"period, {direction}", **style)
        interval = ds.pulse_interval_births.sel(direction="forward") / T_f
        right.plot(ds.a_f, interval, ".-", color="#0072B2", label="pulse interval", linewidth=0.7)
        left.set(xlabel="forcing amplitude a_f", ylabel=f"peaks of {BIRTHS}")
        right.set(xlabel="forcing amplitude a_f", ylabel="time over T_f", ylim=(0, 4.5))
        left.legend(markerscale=2)
        right.legend(loc="upper left")
    return ds


def birth_peaks(line: xr.Dataset, params: dict[str, float]) -> np.ndarray:
    """The amplitude and height of every peak in twelve more forcing periods."""
    dots = []
    for a_f in line.a_f.values:
        start = final_state(line.sel(a_f=a_f))
        orbit = jp.orbit(MODEL, 12, params=params | {"a_f": a_f}, initial=start, within=240)
        births = orbit.births.values
        dots += [(a_f, births[k]) for k in find_peaks(births, prominence=1e-3)[0]]
    return np.transpose(dots)
