"""Resonance and Arnold tongues in the year map (4.7)."""

from typing import Any

import numpy as np
import xarray as xr
from common import Experiment
from common.words import describe
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy.interpolate import PchipInterpolator

import jaxpop as jp
from consumer_resource_parts.diagrams import BLUE, GREY, RED, draw_portrait, relabel
from consumer_resource_parts.year_map import MODEL, RHO, Q

# The tongues hug a hyperbola in (θ, δ). The axis load = θ(δ − q) straightens it.
BY_LOAD = {"theta": lambda p: p.load / (p.delta - p.q)}
LOADS, DELTAS = (7.6, 9.6), (0.15, 1.0)
#: A (load, δ) in each tongue, near where its cycle loses stability.
INSIDE = {"1/4": (9.1, 0.5), "2/9": (9.25, 0.2)}
OUTLINED = {"color": "white", "path_effects": [withStroke(linewidth=2.6, foreground="black")]}

LISTING = (
    "The thesis's first XPPAUT listing is not (4.7): its logarithm has the other sign, and q lacks "
    "a factor θ. Figure 4.4 fits (4.7) and not the listing. The listing's map does have its 1:4 "
    "point above δ = 1, which may be where that statement comes from."
)
CONDITION = (
    "The condition is enough to rule out the 1:4 resonance, so it must fail before (4.7) gets "
    "there, which is below δ = 1."
)
BEYOND = (
    "That picture holds near the Neimark–Sacker curve. At higher loads the cycles in the tongues "
    "bifurcate in turn, and there is chaos between them."
)


def listing_step(s: Any, p: Any) -> Any:
    """The map of the first XPPAUT listing, written as its difference from (4.7)."""
    right = MODEL.advance(s._asdict(), p._asdict())
    beta = p.delta * (1 - s.a / p.rho) - p.q
    # (4.7) has j ← μd a (β − ln D), and the listing j ← μd a (β + q − q/θ + ln D).
    return p.mu_d * s.a * (2 * beta + p.q - p.q / p.theta) - right["j"], right["a"]


def delta_at(curve: xr.Dataset, event: str) -> float:
    return curve.delta[curve.event == event].item()


def resonance(experiment: Experiment) -> None:
    """The 1:4 resonance."""
    onset = jp.threshold(MODEL, "theta", (10, 30))
    curve = jp.follow(onset, "delta", DELTAS).sortby("delta")
    delta = delta_at(curve, "1:4")
    experiment.statement("δ at the 1:4 resonance", "above 1", f"{delta:.6g}", delta > 1, LISTING)

    listing = jp.Map(listing_step, state=MODEL.state, params=MODEL.params, populations=("j", "a"))
    listed = jp.threshold(listing, "theta", (10, 30))
    experiment.statement(
        "The XPPAUT listing has the Neimark–Sacker point of (4.7)",
        "the same θ",
        f"{listed.value:.6g}, against {onset.value:.6g}",
        np.isclose(listed.value, onset.value, rtol=1e-3),
        LISTING,
    )
    listed_delta = delta_at(jp.follow(listed, "delta", (0.15, 3.6)), "1:4")
    what = "δ at the 1:4 resonance of the listing's map"
    experiment.statement(what, "above 1", f"{listed_delta:.6g}", listed_delta > 1)

    alpha = curve.delta / RHO
    beta, crowding = curve.delta - Q - alpha * curve.a, alpha * curve.j
    room = (curve.delta - Q - alpha * curve.a * np.exp(beta)) / (curve.theta * beta * np.exp(beta))
    holds = crowding * (1 + crowding / 2) < room
    experiment.statement(
        "The condition of Figure 4.9, along the Neimark–Sacker curve",
        "held wherever it was tried",
        f"holds up to δ = {curve.delta[holds].max():.2f}",
        holds.all(),
        CONDITION,
    )
    experiment.statement(
        "The rotation number along that curve, as δ falls",
        "falls",
        f"from {curve.rotation[-1]:.4f} at δ = 1 to {curve.rotation[0]:.4f} at 0.15",
        (curve.rotation.diff("arc") > 0).all(),
    )

    caption = (
        "Left, Figures 4.1 and 4.10: a complex multiplier of the steady state leaves the unit "
        "circle as θ grows; its conjugate is not shown. Right: the angle at which it leaves."
    )
    with experiment.figure("resonance", caption, 1, 2) as (left, right):
        circle = np.exp(1j * np.linspace(0, np.pi, 200))
        left.plot(circle.real, circle.imag, color=GREY, label="unit circle")
        for value, colour in ((0.2, BLUE), (delta, RED)):
            ds = jp.branch(MODEL, "load", (2, 11), params=BY_LOAD | {"delta": value})
            path = (ds.modulus * np.exp(2j * np.pi * ds.rotation))[ds.rotation > 0]
            left.plot(path.real, path.imag, color=colour, label=f"δ = {value:.4g}")
        left.axvline(0, color=GREY, linewidth=0.5)
        left.set(xlabel="real part", ylabel="imaginary part", aspect="equal", xlim=(-0.7, 1.1))
        left.legend(loc="lower left")
        jp.plot.curve(curve, right, x="delta", y="rotation", events="1:4")
        right.set_ylabel("rotation number at the Neimark–Sacker point")
        relabel(right)


def tongue_map(experiment: Experiment) -> None:
    """The Arnold tongues."""
    count = experiment.size(4096, 256)
    axes = {"load": np.linspace(*LOADS, count), "delta": np.linspace(*DELTAS, count)}
    ds = jp.scan(MODEL, axes, params=BY_LOAD, store=experiment.store("tongues"))
    ds = ds[["kind", "period", "rotation", "lyapunov"]].compute()

    onset = jp.threshold(MODEL, "load", LOADS, params=BY_LOAD)
    birth = jp.follow(onset, "delta", DELTAS)
    edges, losses = {}, {}
    for ratio, (load, delta) in INSIDE.items():
        period = int(ratio[-1])
        edges[ratio] = jp.tongue(onset, ratio, "delta", DELTAS, within=LOADS, steps=600)
        params = BY_LOAD | {"delta": delta}
        loss = jp.threshold(MODEL, "load", (load, LOADS[1]), params=params, period=period)
        curve = jp.follow(loss, "delta", DELTAS, within=LOADS, steps=600)
        losses[ratio] = curve.isel(arc=curve.stable)
        check_tongue(experiment, ds, ratio, edges[ratio], losses[ratio])

    oscillating = ds.kind.isin([jp.Kind.QUASIPERIODIC, jp.Kind.CHAOTIC]) | (ds.period > 1)
    locked, chaotic = (
        float(points.sum() / oscillating.sum())
        for points in (ds.period > 1, ds.kind == jp.Kind.CHAOTIC)
    )
    what = "Share of the oscillating points in the map that are"
    experiment.statement(f"{what} periodic", "substantial", f"{locked:.1%}", locked > 0.1)
    experiment.statement(f"{what} chaotic", "none", f"{chaotic:.1%}", chaotic == 0, BEYOND)

    def draw(ax: Axes, window: xr.Dataset, labels: int) -> None:
        jp.plot.tongues(window, ax, labels=labels)
        if birth["load"].min() > window["load"].min():
            jp.plot.curve(birth, ax, events=False, color=BLUE, label="Neimark–Sacker")
        names = ("computed edge", "cycle turns unstable"), (None, None)
        for ratio, (edge_name, loss_name) in zip(INSIDE, names):
            jp.plot.curve(edges[ratio], ax, events=False, linewidth=0.8, label=edge_name)
            jp.plot.curve(losses[ratio], ax, events=False, label=loss_name, **OUTLINED)
        jp.plot.legend(ax)
        relabel(ax)

    caption = (
        f"The tongues that Figure 4.12 sketches, at {count} × {count} points from (j, a) = (1, 1). "
        "The lines are computed apart from the scan. An edge is dashed where the cycle that it "
        "creates is unstable. In the grey area j goes negative, if only on the way to an attractor."
    )
    with experiment.figure("tongues", caption, panel=(11, 7.5), gallery=True) as ax:
        draw(ax, ds, 12)
    caption = (
        "Two details of that map. Above: tongues crowd towards the 1:4 edge and overlap into "
        "chaos, and the 4-cycle doubles. Below: the 9-cycle has a Neimark–Sacker bifurcation of "
        "its own, so the far end of its tongue is not locked."
    )
    with experiment.figure("details", caption, 2, 1, panel=(11, 5.2), gallery=True) as panels:
        draw(panels[0], ds.sel(load=slice(8.9, 9.6), delta=slice(0.36, 0.55)), 10)
        draw(panels[1], ds.sel(load=slice(8.9, 9.6), delta=slice(0.16, 0.26)), 6)
    cycles(experiment)


def check_tongue(
    experiment: Experiment, ds: xr.Dataset, ratio: str, edges: xr.Dataset, loss: xr.Dataset
) -> None:
    """Compare the scan with the tongue's edges, and with the curve where its cycle is lost."""
    period, load, delta = int(ratio[-1]), ds["load"], ds.delta
    sides = [_interpolated(edges.isel(edge=k), "delta", load) for k in (0, 1)]
    # Positive between the edges, and in rows of the grid. One row either way is left undecided.
    depth = np.minimum(delta - np.minimum(*sides), np.maximum(*sides) - delta)
    depth = depth / float(delta[1] - delta[0])
    locked = ds.period == period
    outside = int((locked & (depth < -1)).sum())
    experiment.statement(
        f"Cycles of {period} years lie in the {ratio} tongue",
        "all",
        f"{outside} of {int(locked.sum()):,} points lie outside its computed edges",
        locked.any() and outside == 0,
    )

    inside = (depth > 1) & (ds.kind != jp.Kind.INFEASIBLE)
    unlocked = inside & ~locked
    experiment.statement(
        f"Points in the {ratio} tongue have period {period}",
        "all",
        f"{int(unlocked.sum()):,} of {int(inside.sum()):,} feasible points do not",
        not unlocked.any(),
        BEYOND,
    )
    past = (load - _interpolated(loss, "load", delta)) / float(load[1] - load[0])
    early, late = unlocked & (past < -1), int((locked & (past > 1)).sum())
    count, beside = int(early.sum()), _count_with_cycle(early, locked, period)
    experiment.statement(
        f"Those points lie past the {loss.attrs['kind']} curve of the {period}-cycle, or reach "
        "another attractor beside it",
        "not treated",
        f"{count} lie before the curve, and {beside} of those have the stable cycle too; "
        f"{late} points of period {period} lie past it",
        count == beside and late == 0,
    )


def _count_with_cycle(points: xr.DataArray, locked: xr.DataArray, period: int) -> int:
    """How many of the points keep the cycle of their nearest locked neighbour in δ."""
    columns, rows = np.nonzero(points.transpose("load", "delta").values)
    if not len(rows):
        return 0
    load, deltas = points["load"].values[columns], points.delta.values
    gaps = np.abs(deltas - deltas[rows, None])
    nearest = np.where(locked.transpose("load", "delta").values[columns], gaps, np.inf).argmin(1)
    cycle = jp.classify(MODEL, params=BY_LOAD | {"load": load, "delta": deltas[nearest]})
    start = {"j": cycle.final_j.values, "a": cycle.final_a.values}
    again = jp.classify(
        MODEL, params=BY_LOAD | {"load": load, "delta": deltas[rows]}, initial=start
    )
    return int((again.period == period).sum())


def _interpolated(curve: xr.Dataset, name: str, values: xr.DataArray) -> xr.DataArray:
    """One parameter along a curve, at these values of the other; constant past its ends."""
    known, first = np.unique(curve[values.name], return_index=True)
    spline = PchipInterpolator(known, curve[name].values[first])
    return values.copy(data=spline(np.clip(values, known[0], known[-1])))


def cycles(experiment: Experiment) -> None:
    caption = (
        "Figure 4.11: a cycle in each tongue, with its years numbered. The 4-cycle goes round "
        "once, and the 9-cycle twice."
    )
    with experiment.figure("cycles", caption, 1, 2) as panels:
        for ax, (ratio, theta, delta) in zip(panels, (("1/4", 12.5, 0.68), ("2/9", 43, 0.218))):
            params, title = {"theta": theta, "delta": delta}, f"θ = {theta}, δ = {delta}"
            start = {"j": 3.3 * delta, "a": 28}
            point = draw_portrait(ax, MODEL, params, start, title)
            turns, period = map(int, ratio.split("/"))
            experiment.statement(
                f"The attractor at {title}",
                f"{period}-cycle, rotation {ratio}",
                f"{describe(point)}, rotation {point.rotation:.6g}",
                point.period == period and np.isclose(point.rotation, turns / period),
            )
            end = {"j": point.final_j.item(), "a": point.final_a.item()}
            lap = jp.orbit(MODEL, period + 1, params=params, initial=end)
            ax.plot(lap.j, lap.a, color=RED, linewidth=0.5)
            middle = np.array([lap.j.mean(), lap.a.mean()])
            for year, place in enumerate(zip(lap.j.values[:-1], lap.a.values[:-1]), 1):
                offset = 8 * np.sign(place - middle)
                ax.annotate(
                    str(year), place, offset, textcoords="offset points", ha="center", va="center"
                )
            ax.get_legend().remove()
        ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
