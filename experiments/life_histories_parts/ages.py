"""Age classes that are all fertile."""

import numpy as np
from common import Experiment, Finding
from common.words import route
from matplotlib.patheffects import withStroke

import jaxpop as jp
from life_histories_parts.leslie import end_of_flips, flip_formula, threshold
from life_histories_parts.tools import (
    COLOURS,
    FLIP,
    HOPF,
    SURVIVAL,
    TOTAL,
    along,
    check_all,
    check_formula,
    draw,
    legend,
    values,
)

SLIGHT_FALL = (
    "Very nearly. With eight classes X* peaks at about 9.008 near P = 0.985, and falls to 9 at "
    "P = 1. No figure would show it."
)


def cubic_formula(P: float) -> float:
    """The paper's (13) and (14) for four classes, with P + P² where it prints P² + P²."""
    cubic = [P**3 * (1 - P**2) * (1 + P**4), -(P**2) * (1 + P**2 - P**4), P * (1 + P**2), -1]
    roots = np.roots(cubic)
    return 1 + roots[np.isreal(roots)].real.min() * (1 + P + P**2 + P**3)


def age_classes(experiment: Experiment) -> None:
    """Stability by the number of age classes."""
    survivals = np.linspace(0.01, 0.99, experiment.size(50, 8))
    curves = {n: [threshold(n, 1, P) for P in survivals] for n in (2, 3, 4, 8, 9)}

    low = [found for found in curves[2] if found.params["P"] < 0.5]
    high = [found for found in curves[2] if found.params["P"] > 0.5]
    check_formula(experiment, "n = 2, P < ½: (12)", low, FLIP, 2 / (1 - along(low)))
    check_formula(experiment, "n = 2, P > ½: (12)", high, HOPF, 2 + 1 / along(high))
    check_all(experiment, "n = 2: supercritical", [found.supercritical for found in curves[2]])
    experiment.number("n = 2: X* at P = ½, its greatest", 4.0, threshold(2, 1, 0.5).value)
    formula = 2 * (1 + survivals**2) / (1 - survivals + survivals**2)
    check_formula(experiment, "n = 3", curves[3], FLIP, formula)
    check_formula(experiment, "n = 9: (16)", curves[9], FLIP, flip_formula(9, 1, survivals))

    change = end_of_flips(4, 1)
    experiment.number("n = 4: the P at which the flip gives way", "0.61", change)
    low = [found for found in curves[4] if found.params["P"] < change]
    high = [found for found in curves[4] if found.params["P"] > change]
    check_formula(experiment, "n = 4, below that: (13)", low, FLIP, 2 / (1 - along(low)))
    formula = [cubic_formula(P) for P in along(high)]
    check_formula(experiment, "n = 4, above it: (14)", high, HOPF, formula)

    for n in (3, 8, 9):
        slopes = np.array([found.sensitivity["P"] for found in curves[n]])
        at_the_end = np.array_equal(slopes <= 0, survivals > 0.985)
        finding = Finding(SLIGHT_FALL, "it falls only above P = 0.985", at_the_end)
        check_all(experiment, f"n = {n}: X* rises with P", slopes > 0, finding if n == 8 else None)
    check_all(experiment, "Stable while X* < 2", [values(curve) > 2 for curve in curves.values()])
    for n in curves:
        experiment.number(f"n = {n}, P = 1: X* = n + 1", n + 1.0, threshold(n, 1, 1.0).value)

    caption = (
        "Figures 1 and 2, with four classes added. All classes are fertile, and the steady state "
        "is stable below each curve. The curves for two and four classes coincide up to P = ½."
    )
    with experiment.figure("age-classes", caption, 1, 2) as axes:
        for ax, counts in zip(axes, ((2, 3, 4), (8, 9))):
            for n, colour in zip(counts, COLOURS):
                draw(ax, curves[n], colour, f"{n} classes")
            ax.set(xlabel=SURVIVAL, ylabel=TOTAL, xlim=(0, 1))
            legend(ax)


def three_cycle(experiment: Experiment) -> None:
    """Two age classes beyond the threshold."""
    model, params = jp.models.leslie(2), {"F": lambda p: np.e**p.X / (1 + p.P)}
    fold = jp.threshold(model, "X", (3.25, 2), params=params | {"P": 0.9}, period=3)
    onset = threshold(2, 1, 0.9)
    ours = f"{fold.kind.label} at X* = {fold.value:.4f}, against {onset.value:.4f}"
    agrees = fold.kind == jp.Bifurcation.FOLD and fold.value < onset.value
    experiment.statement("P = 0.9: the 3-cycle's birth", "fold, below the threshold", ours, agrees)
    folds = jp.follow(fold, "P", (0.3, 0.99), within=(2, 6))
    is_early = (folds.stable & (folds.X < 2 + 1 / folds.P))[folds.P > 0.5]
    check_all(experiment, "The same along the curve of that fold, for P > ½", is_early.values)

    for P, totals, paper in (
        (0.3, np.linspace(2.5, 5, 251), ["steady state", "2-cycle", "4-cycle", "8-cycle"]),
        (0.9, np.linspace(3.2, 4, 161), ["3-cycle", "6-cycle", "12-cycle"]),
    ):
        steps = route(jp.scan(model, {"X": totals}, params=params | {"P": P}))
        ours = [*steps[: len(paper)], "…", steps[-1]]
        agrees = ours[:-2] == paper and ours[-1].startswith("chaos")
        what = f"P = {P}, as X* rises from {totals[0]} to {totals[-1]}"
        experiment.statement(what, ", ".join([*paper, "…", "chaos"]), ", ".join(ours), agrees)

    axes = {"P": np.linspace(0.01, 0.99, 300), "X": np.linspace(1.8, 5.2, 240)}
    ds = jp.scan(model, axes, params=params, store=experiment.store("two-classes"))
    caption = (
        "Two fertile classes, from one start. Where the dashed line is below the solid one, the "
        "3-cycle coexists with the steady state."
    )
    with experiment.figure("two-classes", caption, panel=(8, 5.2)) as ax:
        jp.plot.tongues(ds, ax, labels=0)
        P = axes["P"]
        style = {
            "color": "black",
            "lw": 1,
            "path_effects": [withStroke(linewidth=2.4, foreground="w")],
        }
        ax.plot(P, np.minimum(2 / (1 - P), 2 + 1 / P), label="threshold (12)", **style)
        ax.plot(folds.P, folds.X, "--", label="fold of the 3-cycle", **style)
        ax.set(xlabel=SURVIVAL, ylabel="X*", title="Two age classes")
        jp.plot.legend(ax)
