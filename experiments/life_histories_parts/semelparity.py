"""Age classes of which only the last is fertile."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import Experiment, Finding
from common.words import describe

import jaxpop as jp
from life_histories_parts.leslie import AGES, LESLIE, MOST_CLASSES, radius
from life_histories_parts.tools import COLOURS, SURVIVAL, check_all

STABLE_WINDOW = (
    "With three classes and P > (1 + √13)/6 ≈ 0.768, the steady state is stable in a window of "
    "X*. The Jury criteria for the paper's (25) give its ends: K(1 + 2P)/(P²(1 + P)) and "
    "2K/(1 − P + P²), with K = 1 + P + P². Five, seven and nine classes have such windows nearer "
    "to P = 1. The paper had only simulations for this range, and most starts miss it."
)


def semelparous(p: Any) -> Any:
    return p.classes


def uneven_start(p: Any) -> Any:
    return jnp.where(p.classes >= AGES, 0.6**AGES, 0)


def single_year_classes(experiment: Experiment) -> None:
    counts, totals = np.arange(2, MOST_CLASSES + 1), [0.5, 1.5, 2.3, 2.6, 2.9]
    params = {"first_fertile": semelparous, "P": 0.5}
    ds = jp.scan(
        LESLIE, {"classes": counts, "X": totals}, params=params, initial={"x": uneven_start}
    )
    alone = ds.final_x.max("x_index") / ds.final_x.sum("x_index") > 1 - 1e-6
    check_all(experiment, "n = 2 to 10, P = 0.5: one year class at a time", alone)
    small = ds.sel(X=[0.5, 1.5])
    # The total is greatest when the class is newborn, and least when it breeds.
    is_27 = (abs(small.min_x / small.X - 1) < 1e-7) & (
        abs(small.max_x * 0.5 ** (small.classes - 1) / small.X - 1) < 1e-7
    )
    check_all(experiment, "Small X*: the n-cycle (27)", is_27 & (small.period == small.classes))
    for X, times in ((2.3, 2), (2.6, 4)):
        check_all(experiment, f"X* = {X}: a {times}n-cycle", ds.period.sel(X=X) == times * counts)
    check_all(experiment, "X* = 2.9: chaos", ds.kind.sel(X=2.9) == jp.Kind.CHAOTIC)

    caption = (
        "Three classes, of which the last is fertile, at P = 0.5. Left: one year class displaces "
        "the others. Right: its 3-cycle doubles as X* grows."
    )
    with experiment.figure("single-year-class", caption, 1, 2, panel=(6, 3.8)) as (left, right):
        setting = {"params": params | {"classes": 3}, "initial": {"x": uneven_start}}
        path = jp.orbit(
            LESLIE, 54, params=setting["params"] | {"X": 1.0}, initial=setting["initial"]
        )
        below = np.zeros(path.sizes["year"])
        for age, colour in enumerate(COLOURS[:3]):
            size = path.x.isel(x_index=age).values
            left.bar(path.year, size, bottom=below, color=colour, label=f"class {age + 1}")
            below = below + size
        left.set(xlabel="year", ylabel="population", title="X* = 1", ylim=(0, 4.2))
        jp.plot.legend(left)
        jp.plot.bifurcation(LESLIE, {"X": np.linspace(1, 3.2, 600)}, ax=right, **setting)
        right.set(xlabel="X*", ylabel="total population", title="The attractor")


def steady_states(experiment: Experiment) -> None:
    grid = list(itertools.product(np.linspace(0.05, 0.99, 48), np.linspace(0.05, 25, 250)))
    for name, least in (("even", 2), ("odd", 3)):
        counts = range(least, MOST_CLASSES + 1, 2)
        stable = [str(n) for n in counts if any(radius(n, n, P, X) < 1 for P, X in grid)]
        ours = f"for n = {', '.join(stable)}" if stable else f"at none of {len(grid):,} points each"
        what = f"n {name}: a stable steady state, by (25)"
        finding = Finding(STABLE_WINDOW, "for n = 3, 5, 7, 9") if name == "odd" else None
        experiment.statement(what, "never", ours, not stable, finding)


def near_steady_state(p: Any) -> Any:
    return p.X * p.P ** np.arange(3) / (1 + p.P + p.P**2) * np.array([1.002, 1, 1])


def stable_window(experiment: Experiment) -> None:
    model, params = jp.models.leslie(3, 3), {"F": lambda p: np.e**p.X / p.P**2}
    P, near = 0.9, {"x": near_steady_state}
    found = jp.attractors(
        model, {"X": [5.5]}, {"x": (0.1, 4)}, samples=256, params=params | {"P": P}
    )
    each = [found.isel(X=0, attractor=k) for k in range(found["count"].item())]
    ours = ", ".join(f"{describe(one)} ({one.share.item():.0%})" for one in each)
    what = f"n = 3, P = {P}, X* = 5.5: attractors of 256 starts"
    share = found.share.where(found.period == 1).sum().item()
    finding = Finding(STABLE_WINDOW, "5% to 10% of starts reach it", 0.05 < share < 0.1)
    experiment.statement(what, "no steady state", ours, share == 0, finding)

    K = 1 + P + P**2
    formulas = (K * (1 + 2 * P) / (P**2 * (1 + P)), 2 * K / (1 - P + P**2))
    ends = [
        jp.threshold(model, "X", (5.5, stop), params=params | {"P": P}, initial=near)
        for stop in (3, 8)
    ]
    for end, formula in zip(ends, formulas):
        what = f"That window's {end.kind.label} end, against the Jury criteria for (25)"
        ours = f"X* = {end.value:.9g}, against {formula:.9g}"
        experiment.check(what, ours, abs(end.value / formula - 1) < 1e-7)

    axes = {"P": np.linspace(0.74, 0.99, 200), "X": np.linspace(4.3, 6.3, 160)}
    # Chaos this violent has a noisy exponent, which takes longer to call.
    criteria, store = {"max_steps": 2**21}, experiment.store("stable-window")
    ds = jp.scan(model, axes, params=params, initial=near, criteria=criteria, store=store)
    caption = (
        "Three classes, of which the last is fertile, started 0.2% from the steady state. The "
        "paper expects it to be unstable everywhere. The lines are its computed thresholds."
    )
    with experiment.figure("stable-window", caption, panel=(8, 5)) as ax:
        jp.plot.tongues(ds, ax, labels=0)
        for end, colour in zip(ends, ("#EEDD22", "#D55E00")):
            edge = jp.follow(end, "P", (0.74, 0.99), within=(4.3, 6.3))
            edge = edge.isel(arc=edge.stable.values)
            jp.plot.curve(edge, ax, events=False, color=colour, lw=2, label=end.kind.label)
        ax.set(xlabel=SURVIVAL, ylabel="X*", title="A stable steady state of a semelparous species")
        jp.plot.legend(ax)


def semelparity(experiment: Experiment) -> None:
    """Semelparous species."""
    single_year_classes(experiment)
    steady_states(experiment)
    stable_window(experiment)
