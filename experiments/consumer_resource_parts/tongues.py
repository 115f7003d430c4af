"""Resonance and Arnold tongues in the year map (4.7)."""

from typing import Any

import numpy as np
import xarray as xr
from common import Experiment, Finding
from common.words import describe
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

import jaxpop as jp
from consumer_resource_parts.diagrams import BLUE, GREY, RED, draw_portrait, relabel
from consumer_resource_parts.year_map import MODEL, RHO, Q

Span = tuple[float, float]

# The tongues hug a hyperbola in (θ, δ). The axis load = θ(δ − q) straightens it.
BY_LOAD = {"theta": lambda p: p.load / (p.delta - p.q)}
LOADS, DELTAS = (7.6, 9.6), (0.15, 1.0)
#: The tongues that the thesis sketches, and the share of each that is not locked.
UNLOCKED = {"1/4": "11%", "2/9": "9%"}
DETAILS = {"upper": (0.36, 0.55), "lower": (0.16, 0.26)}  # ranges of δ, at loads from 8.9
LONGEST = 20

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
    finding = Finding(LISTING, "0.6895")
    experiment.statement("δ at the 1:4 resonance", "above 1", f"{delta:.6g}", delta > 1, finding)

    listing = jp.Map(listing_step, state=MODEL.state, params=MODEL.params, populations=("j", "a"))
    listed = jp.threshold(listing, "theta", (10, 30))
    experiment.statement(
        "The XPPAUT listing has the Neimark–Sacker point of (4.7)",
        "the same θ",
        f"{listed.value:.6g}, against {onset.value:.6g}",
        np.isclose(listed.value, onset.value, rtol=1e-3),
        Finding(LISTING, "13.7535, against 16.0232"),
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
        Finding(CONDITION, "holds up to δ = 0.65"),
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
    count = experiment.size(1024, 256)
    ds = scanned(experiment, "tongues", LOADS, DELTAS, count)
    curves = jp.boundaries(MODEL, ds, LONGEST, params=BY_LOAD)
    for ratio in UNLOCKED:
        check_tongue(experiment, ds, ratio, curves)

    oscillating = ds.kind.isin([jp.Kind.QUASIPERIODIC, jp.Kind.CHAOTIC]) | (ds.period > 1)
    locked, chaotic = (
        float(points.sum() / oscillating.sum())
        for points in (ds.period > 1, ds.kind == jp.Kind.CHAOTIC)
    )
    what = "Share of the oscillating points in the map that are"
    paper = "substantial, read as over 10%"
    experiment.statement(f"{what} periodic", paper, f"{locked:.1%}", locked > 0.1)
    finding = Finding(BEYOND, "0.7%")
    experiment.statement(f"{what} chaotic", "none", f"{chaotic:.1%}", chaotic == 0, finding)

    caption = (
        f"Figure 4.12, which the thesis sketches. The colours are a scan of {count} × {count} "
        "points from (j, a) = (1, 1). The lines are `jp.boundaries` of that scan, for cycles of up "
        f"to {LONGEST} years. In the grey area j goes negative, if only on the way to an attractor."
    )
    with experiment.figure("tongues", caption, panel=(10, 7.5)) as ax:
        draw(ax, ds, curves)
    caption = (
        "Two details. Above: tongues crowd towards the 1:4 edge and overlap into chaos, and the "
        "4-cycle doubles. Below: the 9-cycle has a Neimark–Sacker bifurcation of its own, so the "
        "far end of its tongue is not locked."
    )
    with experiment.figure("details", caption, 2, 1, panel=(10, 5.2)) as panels:
        for ax, (name, deltas) in zip(panels, DETAILS.items()):
            window = scanned(experiment, f"tongues-{name}", (8.9, LOADS[1]), deltas, count // 2)
            draw(ax, window, jp.boundaries(MODEL, window, LONGEST, params=BY_LOAD))
    cycles(experiment)


def scanned(experiment: Experiment, name: str, loads: Span, deltas: Span, count: int) -> xr.Dataset:
    axes = {"load": np.linspace(*loads, count), "delta": np.linspace(*deltas, count)}
    return jp.scan(MODEL, axes, params=BY_LOAD, store=experiment.store(name)).compute()


def draw(ax: Axes, ds: xr.Dataset, curves: xr.Dataset) -> None:
    jp.plot.boundaries(curves, jp.plot.tongues(ds, ax, labels=10), labels=30)
    relabel(ax)


def check_tongue(experiment: Experiment, ds: xr.Dataset, ratio: str, curves: xr.Dataset) -> None:
    """Compare the scan with the tongue's edges, and with the curve where its cycle is lost."""
    period, load, delta = int(ratio[-1]), ds["load"], ds.delta
    own, is_fold = curves.period == period, curves.kind == jp.Bifurcation.FOLD
    edges, loss = curves.isel(curve=own & is_fold), curves.isel(curve=own & ~is_fold).squeeze()
    sides = [_interpolated(edges.isel(curve=k), "delta", load) for k in (0, 1)]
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
        f"{float(unlocked.sum() / inside.sum()):.0%} of the feasible ones do not",
        not unlocked.any(),
        Finding(BEYOND, f"{UNLOCKED[ratio]} of the feasible ones do not"),
    )
    onset = _interpolated(loss.isel(arc=loss.stable), "load", delta)
    past = (load - onset) / float(load[1] - load[0])
    early, late = int((unlocked & (past < -1)).sum()), int((locked & (past > 1)).sum())
    beyond = int((unlocked & (past >= -1)).sum())
    experiment.check(
        f"The {period}-cycle's {jp.Bifurcation(int(loss.kind)).label} curve parts the locked "
        "points of its tongue from the others",
        f"{beyond:,} others lie past it and {early} before it; {late} locked points lie past it",
        beyond > 0 and early == late == 0,
    )


def _interpolated(curve: xr.Dataset, name: str, values: xr.DataArray) -> xr.DataArray:
    """One parameter along a curve, at these values of the other; constant past its ends."""
    curve = curve.dropna("arc", subset=[name])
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
