"""The paper's conjectures on late maturity, for every pair (n, i) of up to ten classes."""

import itertools
from collections.abc import Iterable

import numpy as np
from common import Experiment, Finding
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import jaxpop as jp
from life_histories_parts.leslie import (
    AGES,
    LESLIE,
    MOST_CLASSES,
    end_of_flips,
    flip_formula,
    radius,
    threshold,
)
from life_histories_parts.tools import (
    COLOURS,
    FLIP,
    HOPF,
    SURVIVAL,
    TOTAL,
    check_all,
    check_formula,
    check_own,
    draw,
    legend,
    values,
)

Pair = tuple[int, int]
#: The pairs with i = n are semelparous, and have a part of their own.
PAIRS = [(n, i) for n in range(2, MOST_CLASSES + 1) for i in range(1, n)]
SURVIVALS = np.linspace(0.025, 0.975, 20)

FLIPS_AFTER_ALL = (
    "The paper argues from P near 0 and near 1, where a complex pair does cross first. Between "
    "them the flip of (22a) or (23a) can come first. The roots of its own equation (19) agree."
)
DELAY_CAN_STABILISE = (
    "Above P = ½, a later first birth can raise the threshold of X*. The roots of the paper's "
    "equation (19) agree. It generalised from three classes, where this does not happen."
)
LATER_CHANGE = (
    "The flip stays first a little longer: the roots of (19) are all within the unit circle up to "
    "the flip at P = 0.75, as the next row shows."
)
SOME_SUBCRITICAL = (
    "The exceptions are at the highest survival tested, P = 0.975. A plain orbit confirms each: at "
    "the threshold a small oscillation grows, as our own checks below show."
)


def curve(n: int, i: int) -> list[jp.Threshold]:
    return [threshold(n, i, P) for P in SURVIVALS]


def check_pairs(
    experiment: Experiment,
    what: str,
    holds: dict[Pair, Iterable[bool]],
    finding: Finding | None = None,
) -> None:
    """`holds` has, for each pair, whether the conjecture is true at each survival."""
    failing = [str(pair) for pair, each in holds.items() if not all(each)]
    ours = f"fails for {', '.join(failing)}" if failing else f"in all {len(holds)} pairs"
    experiment.statement(what, "always", ours, holds and not failing, finding)


def is_formula_flip(n: int, i: int) -> np.ndarray:
    kinds = np.array([found.kind for found in curve(n, i)])
    matches = np.isclose(values(curve(n, i)), flip_formula(n, i, SURVIVALS), rtol=1e-7, atol=0)
    return (kinds == FLIP) & matches


def growth(found: jp.Threshold) -> float:
    """How a small oscillation changes in 50,000 years, once the other modes have died away."""
    params = {name: float(value) for name, value in found.params.items()}
    start = found.state["x"] * np.where(AGES == 1, 1.01, 1)
    path = jp.orbit(LESLIE, 55_000, params=params, initial={"x": start}, discard=5000)
    newborn = path.x.values[:, 0]
    return np.ptp(newborn[-5000:]) / np.ptp(newborn[:5000])


def cross_check(experiment: Experiment) -> None:
    """The one model for all pairs should be the catalogue's, and agree with the paper's algebra."""
    same, x = [], np.linspace(0.1, 0.5, MOST_CLASSES)
    for n, i in itertools.combinations_with_replacement(range(MOST_CLASSES, 0, -1), 2):
        params, start = {"F": 7.0, "P": 0.8}, np.where(np.arange(MOST_CLASSES) < n, x, 0)
        ours = LESLIE.advance({"x": start}, params | {"classes": n, "first_fertile": i})["x"]
        built_in = jp.models.leslie(n, i).advance({"x": x[:n]}, params)["x"]
        same.append(np.allclose(ours, np.pad(built_in, (0, MOST_CLASSES - n)), 1e-12, 0))
    check_own(experiment, "A year equals that of `jp.models.leslie(n, i)`", same)
    crosses = [
        radius(n, i, P, 0.9999 * found.value) < 1 < radius(n, i, P, 1.0001 * found.value)
        for n, i in PAIRS
        for P, found in zip(SURVIVALS, curve(n, i))
    ]
    check_own(experiment, "A root of (19) leaves the unit circle at the threshold", crosses)
    flips = [
        np.array([found.kind == FLIP for found in curve(*pair)]) == is_formula_flip(*pair)
        for pair in PAIRS
    ]
    check_all(experiment, "Where the threshold is a flip, it is (22) or (23)", flips)


def all_fertile(experiment: Experiment) -> None:
    odd = {(n, i): is_formula_flip(n, i) for n, i in PAIRS if i == 1 and n % 2 == 1}
    check_pairs(experiment, "i = 1, n odd: the flip (16) at every P", odd)
    changes = {n: end_of_flips(n, 1) for n in (4, 6, 8, 10)}
    even = {(n, 1): is_formula_flip(n, 1) == (P > SURVIVALS) for n, P in changes.items()}
    check_pairs(experiment, "i = 1, n even: the flip (16) below some P, and a pair above", even)
    ours = ", ".join(f"{P:.4f}" for P in changes.values())
    rises = (np.diff(list(changes.values())) > 0).all()
    experiment.statement("That P, for n = 4, 6, 8 and 10", "rises", ours, rises)
    full = [threshold(n, 1, 1.0).value / (n + 1) for n in range(2, MOST_CLASSES + 1)]
    check_all(experiment, "i = 1, P = 1: X* = n + 1", np.isclose(full, 1, rtol=1e-7, atol=0))


def late_maturity(experiment: Experiment) -> None:
    P = SURVIVALS
    formula = 2 * P * (1 + P + P**2) / ((1 + P) * (1 - P + P**2))
    check_formula(experiment, "(n, i) = (3, 2)", curve(3, 2), FLIP, formula)
    check_all(experiment, "(4, 3): a complex pair", [found.kind == HOPF for found in curve(4, 3)])
    what = "(4, 2): the P at which the flip gives way"
    experiment.number(what, "0.73", end_of_flips(4, 2), finding=Finding(LATER_CHANGE, "0.75361"))
    largest = radius(4, 2, 0.75, 0.9999 * flip_formula(4, 2, 0.75))
    what, ours = "(4, 2), P = 0.75: the roots of (19) just below (22b)", f"within {largest:.4f}"
    experiment.statement(
        what, "outside the unit circle", ours, largest > 1, Finding(LATER_CHANGE, "within 0.9979")
    )

    late = [(n, i) for n, i in PAIRS if i > 1]
    flipping = {"even": "(8, 3), (10, 3)", "odd": "(5, 3), (7, 3), (7, 5), (9, 3), (9, 5), (9, 7)"}
    for parity, (name, pinned) in enumerate(flipping.items()):
        pairs = [(n, i) for n, i in late if n % 2 == parity and i % 2 == 1]
        holds = {pair: [found.kind == HOPF for found in curve(*pair)] for pair in pairs}
        check_pairs(
            experiment,
            f"n {name}, i odd: never a flip",
            holds,
            Finding(FLIPS_AFTER_ALL, f"fails for {pinned}"),
        )
    holds = {(n, i): is_formula_flip(n, i)[P < 0.7] for n, i in late if n % 2 == i % 2 == 0}
    check_pairs(experiment, "n even, i even: the flip (22b) unless P is large (P < 0.7)", holds)
    pairs = [(n, i) for n, i in late if n % 2 == 1 and i % 2 == 0]
    holds = {pair: is_formula_flip(*pair) for pair in pairs}
    check_pairs(experiment, "n odd, i even: the flip (23b) at every P", holds)
    # At small P the two thresholds differ by less than their accuracy.
    holds = {
        (n, i): values(curve(n + 2, i))[P > 0.3] > values(curve(n, i))[P > 0.3]
        for n, i in pairs
        if n + 2 <= MOST_CLASSES
    }
    check_pairs(experiment, "n odd, i even: two more classes stabilise (P > 0.3)", holds)
    holds = {(n, i): values(curve(n, i)) < values(curve(n, 1)) * (1 + 1e-7) for n, i in late}
    raised = "(5, 3), (6, 4), (7, 3), (7, 5), (8, 6), (9, 3), (9, 5), (9, 7), (10, 6), (10, 8)"
    finding = Finding(DELAY_CAN_STABILISE, f"fails for {raised}")
    check_pairs(experiment, "Late maturity never raises X*", holds, finding)
    holds = {
        (n, i): [found.supercritical for found in curve(n, i) if found.kind == HOPF]
        for n, i in late
        if n > 4
    }
    finding = Finding(SOME_SUBCRITICAL, "fails for (6, 4), (9, 7)")
    check_pairs(experiment, "n > 4, i > 1: a complex pair is supercritical", holds, finding)
    for (n, i), P in itertools.product(holds, SURVIVALS):
        if (found := threshold(n, i, P)).kind == HOPF and not found.supercritical:
            ratio = growth(found)
            what = f"({n}, {i}), P = {P:.3f}: a small oscillation at the threshold grows"
            ours = f"{ratio:.3f} times its size after 50,000 years"
            experiment.check(what, ours, ratio > 1)


def draw_kinds(experiment: Experiment) -> None:
    caption = (
        "How the steady state first loses stability, for n classes that are fertile from the i-th "
        "on, at the 20 survivals that the table tests. The paper conjectures no flips in the right "
        "panel. Dots mark where X* at the threshold is greater than with all classes fertile, "
        "which it does not expect either."
    )
    groups = {
        "All fertile": [(n, i) for n, i in PAIRS if i == 1],
        "i even": [(n, i) for n, i in PAIRS if i % 2 == 0],
        "i odd, from 3": [(n, i) for n, i in PAIRS if i % 2 == 1 and i > 1],
    }
    colours = {FLIP.label: "#A9C8E8", HOPF.label: "#E69F00"}
    with experiment.figure("conjectures", caption, 1, 3, panel=(3.7, 5)) as axes:
        for ax, (title, pairs) in zip(axes, groups.items()):
            is_pair = [[found.kind == HOPF for found in curve(*pair)] for pair in pairs]
            rows, shades = np.arange(len(pairs)), ListedColormap(list(colours.values()))
            ax.pcolormesh(SURVIVALS, rows, is_pair, cmap=shades, vmin=0, vmax=1, ec="white", lw=0.3)
            gain = np.array([values(curve(n, i)) / values(curve(n, 1)) for n, i in pairs])
            row, column = np.nonzero(gain > 1 + 1e-7)
            (dots,) = ax.plot(SURVIVALS[column], row, "k.", label="late maturity raises X*")
            ax.set_yticks(rows, map(str, pairs), fontsize="small")
            ax.set(xlabel=SURVIVAL, ylabel="(n, i)", title=title, ylim=(len(pairs) - 0.5, -0.5))
        handles = [*(Patch(color=c, label=label) for label, c in colours.items()), dots]
        ax.figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)


def conjectures(experiment: Experiment) -> None:
    """The conjectures, for all pairs (n, i) of up to ten classes."""
    cross_check(experiment)
    all_fertile(experiment)
    late_maturity(experiment)
    draw_kinds(experiment)
    caption = "Thresholds by the first fertile class i. The steady state is stable below a curve."
    with experiment.figure("late-maturity", caption, 1, 3, panel=(4, 4), sharey=True) as axes:
        for ax, n in zip(axes, (4, 5, 6)):
            for i, colour in zip(range(1, n), COLOURS):
                # With five classes, i = 2 and i = 4 have the same formula (23b).
                if (n, i) != (5, 4):
                    draw(ax, curve(n, i), colour, "i = 2 and 4" if (n, i) == (5, 2) else f"i = {i}")
            ax.set(xlabel=SURVIVAL, ylabel=TOTAL, title=f"{n} classes", xlim=(0, 1))
            legend(ax)
