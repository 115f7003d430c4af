"""Sweeps in the forcing's amplitude at every period: the paper's figures 5 and 9."""

import numpy as np
import xarray as xr
from common import Experiment, Finding
from scipy.ndimage import binary_opening

import jaxpop as jp
from daphnia_parts import CAPACITY, NATURAL_PERIOD

#: The values of T_f and of a_f. Each map takes one core an hour or more.
GRIDS = {"A": (192, 96), "B": (96, 41)}
#: Much of case B is aperiodic, and a point of it costs fifteen of case A's. A third of the cells
#: cost a quarter as much.
CELLS = {"A": 300, "B": 100}
AN_AREA = "read as whole blocks of 3 × 3 points"


def tongues_a(experiment: Experiment) -> None:
    """Case A at every period of the forcing."""
    ds = swept(experiment, "A", "figure 5")
    step = float(ds.a_f[1])
    doubled = (ds.period > 1).any("direction")
    weak = ds.period.sel(a_f=slice(step, 0.3))
    ours = f"{int((weak == 1).sum()):,} of {weak.size:,} points"
    experiment.statement("Weak forcing (a_f ≤ 0.3) gives period 1", "all", ours, (weak == 1).all())
    lowest, shortest = ds.a_f[doubled.any("T_f")].min(), ds.theta[doubled.any("a_f")].min()
    multiplier = np.exp(ds.lyapunov * ds.period).sel(direction="forward")
    slow = (
        "At a_f = 0.37 the yearly cycle's multiplier reaches "
        f"{multiplier.sel(a_f=0.37, method='nearest').max():.3f} in modulus. The paper's 3,000 "
        "days may leave a transient there that looks like period 2."
    )
    what = "The least a_f with a period doubling"
    experiment.number(what, "0.37", lowest, within=step, finding=Finding(slow, "0.400"))
    misprint = (
        "Slow convergence does not explain this: near θ = 0.37 the multiplier stays below "
        f"{multiplier.sel(T_f=0.37 * NATURAL_PERIOD['A'], method='nearest').max():.2f}. The paper "
        "prints 0.37 for both limits, so this one may be a slip."
    )
    # The paper's periods are one day apart.
    within, finding = 1 / NATURAL_PERIOD["A"], Finding(misprint, "0.45")
    experiment.number("The least θ with one", "0.37", shortest, within=within, finding=finding)

    areas = bistable_areas(ds.sel(a_f=slice(0.5, 1), T_f=slice(52.5, 100)))
    what = "Two attractors in the upper halves of a_f and T_f"
    experiment.statement(what, f"an area, {AN_AREA}", extent(areas), areas.any())
    four = extent((ds.period == 4).any("direction"))
    experiment.note(f"Period 4 needs a slower forcing than T_f = 30. It occurs at {four}.")


def tongues_b(experiment: Experiment) -> None:
    """Case B at every period of the forcing."""
    ds = swept(experiment, "B", "figure 9")
    areas = bistable_areas(ds)
    experiment.statement("Two attractors", f"areas, {AN_AREA}", extent(areas), areas.any())

    forward = ds.sel(direction="forward")
    is_irregular = forward.kind.isin([jp.Kind.QUASIPERIODIC, jp.Kind.CHAOTIC]) | (
        forward.period > 4
    )
    shares = [float(is_irregular.where(abs(ds.theta - theta) < 0.5).mean()) for theta in (1, 2, 3)]
    experiment.statement(
        "The share of points with no period up to 4, within 0.5 of θ = 1, 2 and 3",
        "grows away from θ = 1",
        ", ".join(f"{share:.0%}" for share in shares),
        shares[0] < shares[1] < shares[2],
    )


def bistable_areas(ds: xr.Dataset) -> xr.DataArray:
    """Hysteresis in whole blocks, unlike the thin lines that slow convergence would leave.

    Both directions must be resolved, and one must be a cycle: two chaotic orbits prove little.
    """
    is_resolved = (ds.kind != jp.Kind.UNRESOLVED).all("direction")
    points = ds.hysteresis & is_resolved & (ds.period > 0).any("direction")
    return points.copy(data=binary_opening(points.values, np.ones((3, 3))))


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
    experiment.check("No orbit goes negative or unbounded", f"{lost} do", lost == 0)
    unresolved = ds.kind == jp.Kind.UNRESOLVED
    share = float(unresolved.mean())
    experiment.note(
        f"The map has {columns} × {rows} points on {CELLS[case]} cells, each swept both ways. Of "
        f"its {unresolved.size:,} orbits, {int(unresolved.sum()):,} are unresolved: {share:.2%}."
        + " That is more than the 2% that we aim for."
        * (share > 0.02)
    )

    caption = (
        f"Case {case} ({source}). Periods are in units of T_f. The "
        "colours are those of the sweep towards stronger forcing. A dot marks where the sweep back "
        "finds another attractor."
    )
    with experiment.figure(name, caption, panel=(9, 5.6)) as ax:
        # Hatching and labels would hide features that are one or two points wide.
        jp.plot.tongues(ds.drop_vars("hysteresis").sel(direction="forward"), ax, labels=0)
        column, row = np.nonzero(ds.hysteresis.transpose("T_f", "a_f").values)
        dots = {"ms": 330 / columns + 0.8, "mfc": "white", "mew": 0.5, "label": "hysteresis"}
        ax.plot(ds.T_f[column], ds.a_f[row], "ko", scalex=False, scaley=False, **dots)
        jp.plot.legend(ax)
        ax.set(xlabel="forcing period T_f (days)", ylabel="forcing amplitude a_f", title="")
        scale = ax.secondary_xaxis("top", (lambda T_f: T_f / natural, lambda θ: θ * natural))
        scale.set_xlabel(f"θ = T_f / {natural} days")
    return ds
