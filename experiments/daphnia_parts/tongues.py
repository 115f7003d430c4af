"""Sweeps in the forcing's amplitude at every period: the paper's figures 5 and 9."""

import numpy as np
import xarray as xr
from common import Experiment

import jaxpop as jp
from daphnia_parts import CAPACITY, NATURAL_PERIOD

#: The values of T_f and of a_f. Each map takes one core about an hour.
GRIDS = {"A": (192, 96), "B": (96, 41)}
#: Much of case B is aperiodic, and a point of it costs fifteen of case A's. A third of the cells
#: cost a quarter as much.
CELLS = {"A": 300, "B": 100}


def tongues_a(experiment: Experiment) -> None:
    """Case A at every period of the forcing."""
    ds = swept(experiment, "A", "figure 5")
    step = float(ds.a_f[1])
    doubled = (ds.period > 1).any("direction")
    weak = ds.period.sel(a_f=slice(step, 0.3))
    ours = f"{int((weak == 1).sum()):,} of {weak.size:,} points"
    experiment.statement("Weak forcing (a_f ≤ 0.3) gives period 1", "all", ours, (weak == 1).all())
    lowest, shortest = ds.a_f[doubled.any("T_f")].min(), ds.theta[doubled.any("a_f")].min()
    experiment.statement(
        "No period doubling below",
        "a_f = 0.37 or θ = 0.37",
        f"none below a_f = {lowest:.2f} or θ = {shortest:.2f}",
        lowest >= 0.37 and shortest >= 0.37,
    )
    multiplier = np.exp(ds.lyapunov * ds.period).sel(direction="forward")
    slow = (
        f"Just below it, at a_f = {lowest - step:.2f}, the yearly cycle's multiplier reaches "
        f"{multiplier.sel(a_f=lowest - step, method='nearest').max():.3f} in modulus. The paper's "
        "3,000 days would leave a transient there that looks like period 2."
    )
    experiment.number("The least a_f with one", "0.37", lowest, within=step, finding=slow)
    misprint = (
        "Slow convergence does not explain this: near θ = 0.37 the multiplier stays below "
        f"{multiplier.sel(T_f=0.37 * NATURAL_PERIOD['A'], method='nearest').max():.2f}. The paper "
        "prints 0.37 for both limits, so this one may be a slip."
    )
    experiment.number("The least θ with one", "0.37", shortest, within=0.04, finding=misprint)

    four = (ds.period == 4).any("direction")
    near = four.sel(T_f=slice(25, 35))
    last = multiplier.sel(T_f=30, a_f=1, method="nearest")
    experiment.statement(
        "Period 4 near T_f = 30",
        "from a_f = 0.97",
        f"for T_f from 25 to 35: {extent(near)}. Anywhere: {extent(four)}",
        near.any(),
        "Period 4 needs a slower forcing. At T_f = 30 and a_f = 1 the 2-cycle is far from "
        f"doubling: its multiplier has modulus {last:.2f}.",
    )
    strong = ds.hysteresis & (ds.a_f > 0.5) & (ds.theta > 2)
    experiment.statement(
        "Two attractors at large a_f and θ", "an area", extent(strong), strong.sum() > 4
    )


def tongues_b(experiment: Experiment) -> None:
    """Case B at every period of the forcing."""
    ds = swept(experiment, "B", "figure 9")
    experiment.statement(
        "Two attractors", "larger areas", extent(ds.hysteresis), ds.hysteresis.sum() > 4
    )


def extent(points: xr.DataArray) -> str:
    """How many points there are, and the box that holds them."""
    if not points.any():
        return "none"
    T_f, a_f = points.T_f[points.any("a_f")], points.a_f[points.any("T_f")]
    return (
        f"{int(points.sum())} points, within T_f {T_f.min():.0f}–{T_f.max():.0f} "
        f"and a_f {a_f.min():.2f}–{a_f.max():.2f}"
    )


def swept(experiment: Experiment, case: str, source: str) -> xr.Dataset:
    columns, rows = experiment.size(GRIDS[case], (8, 6))
    axes = {"T_f": np.linspace(5, 100, columns), "a_f": np.linspace(0, 1, rows)}
    name, natural = f"tongues-{case}", NATURAL_PERIOD[case]
    model = jp.models.daphnia(CELLS[case])
    ds = jp.sweep(model, axes, "a_f", params={"K": CAPACITY[case]}, store=experiment.store(name))
    ds = ds[["kind", "period", "hysteresis", "rotation", "lyapunov", "pulse_interval_births"]]
    ds = ds.compute().assign_coords(theta=ds.T_f / natural)
    lost = int(ds.kind.isin([jp.Kind.DIVERGENT, jp.Kind.INFEASIBLE, jp.Kind.FAILED]).sum())
    experiment.statement("Orbits that go negative or unbounded", "none", str(lost), lost == 0)

    caption = (
        f"Case {case} ({source}), on {columns} × {rows} points. Periods are in units of T_f. The "
        "colours are those of the sweep towards stronger forcing."
    )
    with experiment.figure(name, caption, panel=(9, 5.6), gallery=True) as ax:
        jp.plot.tongues(ds, ax)
        ax.set(xlabel="forcing period T_f (days)", ylabel="forcing amplitude a_f", title="")
        scale = ax.secondary_xaxis("top", (lambda T_f: T_f / natural, lambda θ: θ * natural))
        scale.set_xlabel(f"θ = T_f / {natural} days")
    return ds
