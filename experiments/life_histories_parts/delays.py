"""Adults, and recruits that were born T years before."""

import numpy as np
from common import Experiment
from common.words import describe

import jaxpop as jp
from life_histories_parts.tools import (
    COLOURS,
    FLIP,
    HOPF,
    SURVIVAL,
    TOTAL,
    check_all,
    check_formula,
    draw,
    legend,
    values,
)

MODELS = {delay: jp.models.delayed_recruitment(delay) for delay in range(6)}
#: The F whose steady state is X, from the paper's (28).
BY_TOTAL = {"F": lambda p: (1 - p.P) * np.e**p.X}


def threshold(delay: int, P: float) -> jp.Threshold:
    return jp.threshold(MODELS[delay], "X", (1, 3 / (1 - P)), params=BY_TOTAL | {"P": P})


def check_close(experiment: Experiment, what: str, ours: np.ndarray, formula: np.ndarray) -> None:
    check_all(experiment, f"{what}, to 1e-7", np.abs(ours - formula) < 1e-7)


def delays(experiment: Experiment) -> None:
    """Stability by delay."""
    P = np.linspace(0.025, 0.9, 36)
    curves = {delay: [threshold(delay, each) for each in P] for delay in MODELS}
    X = np.array([values(curve) for curve in curves.values()])
    angles = 2 * np.pi * np.array([[found.rotation for found in c] for c in curves.values()])

    check_formula(experiment, "T = 0", curves[0], FLIP, 2 / (1 - P))
    # The paper's a is −2 times the c of u ← −u (1 + c u²).
    a = np.array([-2 * found.coefficient for found in curves[0]])
    check_close(experiment, "T = 0: the coefficient (30b)", a, P * (2 * P - 1) + 1 / 3)
    check_formula(experiment, "T = 1", curves[1], HOPF, (2 - P) / (1 - P))
    check_close(experiment, "T = 1: the multiplier (32)", np.cos(angles[1]), P / 2)
    check_all(experiment, "T = 1: supercritical", [found.supercritical for found in curves[1]])
    root = np.sqrt(P**2 + 4)
    check_formula(experiment, "T = 2: (38)", curves[2], HOPF, (2 - 3 * P + root) / (2 * (1 - P)))
    check_close(experiment, "T = 2: the multiplier (39)", np.cos(angles[2]), (P + root) / 4)
    for T in (3, 4, 5):
        formula = (1 + P - (1 - P) * (1 - X[T]) ** 2) / (2 * P * (1 - X[T]))
        check_close(experiment, f"T = {T}: the relation (43)", np.cos(T * angles[T]), formula)
    check_all(experiment, "Each year of delay lowers X*", np.diff(X, axis=0) < 0)
    check_all(experiment, "Each year of delay lengthens the cycle", np.diff(angles, axis=0) < 0)
    check_all(experiment, "X* rises with P", np.diff(X, axis=1) > 0)
    check_all(experiment, "Stable while X* < 2", X > 2)
    years = 1 / threshold(1, 0.98).rotation
    experiment.number("T = 1, P = 0.98: years in a turn", "6", years, within=0.1)

    caption = "Delays of 0 to 2 years, and Figure 5. The steady state is stable below each curve."
    with experiment.figure("delays", caption, 1, 2) as axes:
        for ax, shown in zip(axes, ((0, 1, 2), (3, 4, 5))):
            for delay, colour in zip(shown, COLOURS):
                draw(ax, curves[delay], colour, f"T = {delay}")
            ax.set(xlabel=SURVIVAL, ylabel=TOTAL)
            legend(ax, {found.kind for delay in shown for found in curves[delay]})
    attractors(experiment)


def attractors(experiment: Experiment) -> None:
    model = MODELS[1]
    line = jp.scan(model, {"F": np.arange(14, 100.1, 0.5)})
    ours = describe(line.sel(F=14))
    experiment.statement("Figure 3: F = 14", "invariant curve", ours, ours == "invariant curve")
    onset = line.F[line.kind == jp.Kind.CHAOTIC].min().item()
    experiment.number("Figure 4: the F at which chaos sets in", "80", onset)

    caption = "Figures 3 and 4, and the first chaos beyond: a delay of one year, at P = 0.5."
    with experiment.figure("delay-attractors", caption, 1, 3, panel=(3.7, 3.7)) as axes:
        for ax, F in zip(axes, (14, 80, onset)):
            point = line.sel(F=F)
            years = int(point.period) or 10_000
            path = jp.orbit(model, years, params={"F": F}, initial={"x": point.final_x.values})
            path = path.assign(before=path.x.isel(x_index=1))
            jp.plot.orbit(path, "adults", against="before", ax=ax)
            ax.set(xlabel="adults last year", ylabel="adults this year")
            ax.set_title(f"F = {F:g}: {describe(point)}")
