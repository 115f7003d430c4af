"""The diagrams and checks that every variant of the model gets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from common import Experiment
from common.words import describe
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

import jaxpop as jp

Values = Mapping[str, Any] | None

BLUE, RED, GREEN, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#999999"
MARKERS = {"transcritical": "s", "Neimark–Sacker": "o", "flip": "^"}
LABELS = {
    "j": "juveniles j",
    "a": "adults a",
    "theta": "intake ratio θ",
    "delta": "intake δ",
    "mu_d": "winter survival μd",
    "eta": "adults' share η of time on the juveniles' resource",
    "rho": "resource growth rate ρ",
    "load": "load θ(δ − q)",
}


def relabel(ax: Axes, title: str = "") -> None:
    """Put words in place of the names in the code."""
    x, y = ax.get_xlabel(), ax.get_ylabel()
    ax.set(xlabel=LABELS.get(x, x), ylabel=LABELS.get(y, y))
    ax.set_title(title, fontsize="medium")


def in_words(found: jp.Threshold) -> str:
    """Such as "supercritical Neimark–Sacker at 16.0232"."""
    return f"{str(found).partition(': ')[2]} at {found.value:.6g}"


def claim_onset(experiment: Experiment, what: str, found: jp.Threshold) -> None:
    """A stable invariant curve is born only if the bifurcation is supercritical."""
    is_born = found.kind == jp.Bifurcation.NEIMARK_SACKER and found.supercritical
    experiment.statement(what, "Neimark–Sacker, to a stable curve", in_words(found), is_born)


def claim_extinction(experiment: Experiment, what: str, found: jp.Threshold) -> None:
    is_exchange = found.kind == jp.Bifurcation.TRANSCRITICAL and found.supercritical
    experiment.statement(what, "transcritical", in_words(found), is_exchange)


def draw_branches(
    ax: Axes,
    model: jp.Model,
    name: str,
    values: tuple[float, float, float],
    params: Values = None,
    title: str = "",
) -> None:
    """Both steady states. Of the three `values`, the first is extinct and the second steady."""
    low, middle, high = values
    jp.plot.branch(jp.branch(model, name, (low, high), params=params), "j", ax, events=False)
    for stop in (low, high):
        ds = jp.branch(model, name, (middle, stop), params=params)
        jp.plot.branch(ds, "j", ax, color=BLUE, linewidth=1.6, events=False)
        for event in set(ds.event.values) - {""}:
            points = ds.isel(arc=ds.event == event)
            total = points.j.sum(set(points.j.dims) - {"arc"})
            ax.plot(points[name], total, MARKERS[event], color="black", mfc="white", label=event)
    ax.get_legend().remove()
    relabel(ax, title)


def branch_key(ax: Axes) -> None:
    """One key for a whole figure of `draw_branches`."""
    events = {line.get_label(): line for panel in ax.figure.axes for line in panel.lines}
    handles = [
        Line2D([], [], color=BLUE, label="positive steady state"),
        Line2D([], [], color="black", linewidth=1, label="extinction"),
        Line2D([], [], color=GREY, linestyle="--", label="dashed: unstable"),
        *(events[event] for event in MARKERS if event in events),
    ]
    ax.figure.legend(handles=handles, loc="outside upper center", ncols=6, frameon=False)


def draw_plane(
    experiment: Experiment,
    ax: Axes,
    name: str,
    model: jp.Model,
    axes: Mapping[str, np.ndarray],
    thresholds: tuple[jp.Threshold, jp.Threshold],
    **options: Any,
) -> xr.Dataset:
    """Scan θ and a second parameter, draw both thresholds on top, and check one by the other.

    `name` is that of the store, and `options` go to `jp.scan`.
    """
    _, other = axes
    span = (axes[other][0], axes[other][-1])
    curves = [jp.follow(found, other, span) for found in thresholds]
    ds = jp.scan(model, axes, store=experiment.store(name), **options).compute()

    jp.plot.tongues(ds, ax, labels=0)
    for curve, colour in zip(curves, (RED, "black")):
        jp.plot.curve(curve, ax, events=False, color=colour, label=curve.attrs["kind"])
    jp.plot.legend(ax)
    relabel(ax)

    low, high = (theta_along(curve, ds[other]) for curve in curves)
    expected = 1 + (ds.theta > low).astype(int) + (ds.theta > high)
    found = xr.where(ds.kind == jp.Kind.EXTINCT, 1, xr.where(ds.period == 1, 2, 3))
    # An orbit that goes negative on its way, or is too slow to classify, shows no attractor.
    settled = ~ds.kind.isin([jp.Kind.INFEASIBLE, jp.Kind.UNRESOLVED])
    clear = (abs(ds.theta / low - 1) > 1e-3) & (abs(ds.theta / high - 1) > 1e-3)
    counted = settled & clear
    wrong = int((counted & (found != expected)).sum())
    experiment.statement(
        "The two threshold curves part extinction, a steady state and oscillation",
        "three areas",
        f"{wrong} of {int(counted.sum()):,} scanned attractors lie in another area",
        wrong == 0 and all((counted & (found == area)).any() for area in (1, 2, 3)),
    )
    return ds


def theta_along(curve: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """The critical θ at these values of the curve's second parameter."""
    ordered = curve.sortby(values.name)
    return values.copy(data=np.exp(np.interp(values, ordered[values.name], np.log(ordered.theta))))


def draw_portrait(
    ax: Axes, model: jp.Model, params: Values, initial: Values = None, title: str = ""
) -> xr.Dataset:
    """The way from a start to its attractor. Returns the classification of that attractor."""
    point = jp.classify(model, params=params, initial=initial)
    way = jp.orbit(model, 400, params=params, initial=initial)
    end = jp.orbit(model, 2000, params=params, initial=initial, discard=20_000)
    size = 7 if point.kind == jp.Kind.PERIODIC else 2
    jp.plot.orbit(way, "a", against="j", ax=ax, color=GREY, ms=2.5, label="first 400 years")
    jp.plot.orbit(end, "a", against="j", ax=ax, color=RED, ms=size, label="attractor")
    ax.margins(0.1, 0.2)
    ax.legend(loc="best", fontsize="small")
    ax.set(xlabel="j", ylabel="a")
    relabel(ax, title)
    return point


def claim_portraits(
    experiment: Experiment,
    panels: Any,
    model: jp.Model,
    thetas: tuple[float, float],
    params: Values = None,
    initial: Values = None,
) -> None:
    """A spiral into the steady state at the first θ, and an invariant curve at the second."""
    for ax, theta, expected in zip(panels, thetas, ("steady state", "invariant curve")):
        values = {**(params or {}), "theta": theta}
        found = describe(draw_portrait(ax, model, values, initial, f"θ = {theta:g}"))
        experiment.statement(f"The attractor at θ = {theta:g}", expected, found, found == expected)
