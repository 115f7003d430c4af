"""Maps over the forcing's period and amplitude: the paper's figures 5 and 9."""

import numpy as np
import xarray as xr
from common import Experiment, Finding
from matplotlib.axes import Axes
from scipy.ndimage import binary_opening

import jaxpop as jp
from daphnia_parts import CAPACITY, NATURAL_PERIOD
from daphnia_parts.edges import check_against_scan, draw_edges, main_tongues

#: The values of T_f and of a_f. Map A takes one core an hour, and map B five.
GRID = (192, 96)
#: In a full run and in a quick one.
CELLS = (300, 140)
#: Case B has long cycles, weak chaos and curves that slip slowly, which need more than the model's
#: own budget. A short first round lets strong chaos go once the model's `chaos_steps` are over.
BUDGETS_B = {"max_steps": 16_384, "max_period": 256, "first_round": 4}
SWEPT_PERIODS = [40.0, 60.0, 80.0]
WIDE = (9, 5.6)
AN_AREA = "read as whole blocks of 3 × 3 points"


def tongues_a(experiment: Experiment) -> None:
    """Case A at every period of the forcing."""
    ds = swept(experiment)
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
    model, params = jp.models.daphnia(experiment.size(*CELLS)), {"K": CAPACITY["B"]}
    store = experiment.store("tongues-B")
    budgets = BUDGETS_B | experiment.size({}, {"max_steps": 4096})
    ds = jp.scan(model, grid(experiment), params=params, criteria=budgets, store=store)
    ds = checked(experiment, ds, "B", "each from the model's default start")
    experiment.note(
        f"A point is given up to {budgets['max_steps']:,} periods of the forcing, and cycles are "
        f"sought up to period {budgets['max_period']}."
    )
    left, most = float((ds.kind == jp.Kind.UNRESOLVED).mean()), experiment.size(0.01, 0.1)
    experiment.check(f"Under {most:.0%} of the orbits are unresolved", f"{left:.2%}", left < most)
    tongues = main_tongues(experiment, model)
    check_against_scan(experiment, model, tongues, ds)
    caption = (
        "Case B (figure 9). Periods are in units of T_f. The dots are thresholds on the edges of "
        "the main tongues, and the lines between them follow their sensitivities."
    )
    with experiment.figure("tongues-B", caption, panel=WIDE) as ax:
        jp.plot.tongues(ds, ax, labels=0)
        draw_edges(ax, tongues)
        jp.plot.legend(ax)
        label_periods(ax, "B")

    is_irregular = ds.kind.isin([jp.Kind.QUASIPERIODIC, jp.Kind.CHAOTIC]) | (ds.period > 4)
    shares = [float(is_irregular.where(abs(ds.theta - theta) < 0.5).mean()) for theta in (1, 2, 3)]
    experiment.statement(
        "The share of points with no period up to 4, within 0.5 of θ = 1, 2 and 3",
        "grows away from θ = 1",
        ", ".join(f"{share:.0%}" for share in shares),
        shares[0] < shares[1] < shares[2],
    )

    if experiment.quick:  # Its amplitudes are too far apart to show an area.
        return
    # A sweep of the whole plane takes days, so coexistence is sought on a few lines.
    axes = {"T_f": SWEPT_PERIODS, "a_f": ds.a_f.values}
    lines = jp.sweep(model, axes, "a_f", params=params, store=experiment.store("lines-B")).load()
    points = bistable(lines)
    what = f"Two attractors, on the lines T_f = {', '.join(f'{T_f:.0f}' for T_f in axes['T_f'])}"
    is_run = points & points.shift(a_f=1, fill_value=False)
    experiment.statement(what, "areas, read as adjacent amplitudes", extent(points), is_run.any())


def bistable(ds: xr.Dataset) -> xr.DataArray:
    """Both directions are resolved, and one is a cycle: two chaotic orbits prove little."""
    is_resolved = (ds.kind != jp.Kind.UNRESOLVED).all("direction")
    return ds.hysteresis & is_resolved & (ds.period > 0).any("direction")


def bistable_areas(ds: xr.Dataset) -> xr.DataArray:
    """Hysteresis in whole blocks, unlike the thin lines that slow convergence would leave."""
    points = bistable(ds)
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


def grid(experiment: Experiment) -> dict[str, np.ndarray]:
    columns, rows = experiment.size(GRID, (8, 6))
    return {"T_f": np.linspace(5, 100, columns), "a_f": np.linspace(0, 1, rows)}


def checked(experiment: Experiment, ds: xr.Dataset, case: str, method: str) -> xr.Dataset:
    """What the claims read, after a count of the orbits that were lost or left unresolved."""
    wanted = ("kind", "period", "hysteresis", "rotation", "lyapunov")
    ds = ds[[name for name in wanted if name in ds]].compute()
    lost = int(ds.kind.isin([jp.Kind.DIVERGENT, jp.Kind.INFEASIBLE, jp.Kind.FAILED]).sum())
    experiment.check("No orbit goes negative or unbounded", f"{lost} do", lost == 0)
    unresolved = ds.kind == jp.Kind.UNRESOLVED
    cells = experiment.size(*CELLS)
    experiment.note(
        f"The map has {ds.T_f.size} × {ds.a_f.size} points on {cells} cells, {method}. Of "
        f"its {unresolved.size:,} orbits, {int(unresolved.sum()):,} are unresolved: "
        f"{float(unresolved.mean()):.2%}."
    )
    return ds.assign_coords(theta=ds.T_f / NATURAL_PERIOD[case])


def swept(experiment: Experiment) -> xr.Dataset:
    model, axes = jp.models.daphnia(experiment.size(*CELLS)), grid(experiment)
    store = experiment.store("tongues-A")
    ds = jp.sweep(model, axes, "a_f", params={"K": CAPACITY["A"]}, store=store)
    ds = checked(experiment, ds, "A", "each swept both ways")
    caption = (
        "Case A (figure 5). Periods are in units of T_f. The colours are those of the sweep "
        "towards stronger forcing. A dot marks where the sweep back finds another attractor."
    )
    with experiment.figure("tongues-A", caption, panel=WIDE) as ax:
        # Hatching and labels would hide features that are one or two points wide.
        jp.plot.tongues(ds.drop_vars("hysteresis").sel(direction="forward"), ax, labels=0)
        column, row = np.nonzero(ds.hysteresis.transpose("T_f", "a_f").values)
        dots = {"ms": 330 / ds.T_f.size + 0.8, "mfc": "white", "mew": 0.5, "label": "hysteresis"}
        ax.plot(ds.T_f[column], ds.a_f[row], "ko", scalex=False, scaley=False, **dots)
        jp.plot.legend(ax)
        label_periods(ax, "A")
    return ds


def label_periods(ax: Axes, case: str) -> None:
    natural = NATURAL_PERIOD[case]
    ax.set(xlabel="forcing period T_f (days)", ylabel="forcing amplitude a_f", title="")
    scale = ax.secondary_xaxis("top", (lambda T_f: T_f / natural, lambda θ: θ * natural))
    scale.set_xlabel(f"θ = T_f / {natural} days")
