"""The comparisons and the curves that every part needs."""

from collections.abc import Collection, Sequence

import numpy as np
from common import Experiment, Finding
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

import jaxpop as jp

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito
FLIP, HOPF = jp.Bifurcation.FLIP, jp.Bifurcation.NEIMARK_SACKER
SURVIVAL, TOTAL = "survival P", "X* at the threshold"
Curve = Sequence[jp.Threshold]


def values(curve: Curve) -> np.ndarray:
    return np.array([found.value for found in curve])


def along(curve: Curve, name: str = "P") -> np.ndarray:
    return np.array([found.params[name] for found in curve])


def check_formula(
    experiment: Experiment, what: str, curve: Curve, kind: jp.Bifurcation, formula: ArrayLike
) -> None:
    """Every threshold should be of that kind, and have the formula's value."""
    error = np.abs(values(curve) / formula - 1).max()
    kinds = {found.kind for found in curve}
    names = " and ".join(sorted(each.label for each in kinds))
    ours = f"{names}, within {error:.0e} of it at {len(curve)} points"
    experiment.statement(what, f"{kind.label}, by formula", ours, error < 1e-7 and kinds == {kind})


def check_all(
    experiment: Experiment, what: str, holds: ArrayLike, finding: Finding | None = None
) -> None:
    holds = np.ravel(holds)
    ours = f"at {holds.sum()} of {holds.size} points"
    experiment.statement(what, "always", ours, holds.size and holds.all(), finding)


def check_own(experiment: Experiment, what: str, holds: ArrayLike) -> None:
    """As `check_all`, for what the paper does not claim."""
    holds = np.ravel(holds)
    experiment.check(what, f"at {holds.sum()} of {holds.size} points", holds.size and holds.all())


def draw(ax: Axes, curve: Curve, colour: str, label: str, name: str = "P") -> None:
    """A line of thresholds, with a filled square at each flip and a ring at each complex pair."""
    x, y = along(curve, name), values(curve)
    is_flip = np.array([found.kind == FLIP for found in curve])
    ax.plot(x, y, color=colour, linewidth=1, label=label)
    ax.plot(x[is_flip], y[is_flip], "s", color=colour, markersize=3)
    ax.plot(x[~is_flip], y[~is_flip], "o", color=colour, markersize=4, markerfacecolor="white")


def legend(ax: Axes, kinds: Collection[jp.Bifurcation] = (FLIP, HOPF)) -> None:
    """Name the lines and the markers of `draw`."""
    if FLIP in kinds:
        ax.plot([], [], "s", color="black", markersize=3, label=FLIP.label)
    if HOPF in kinds:
        ax.plot([], [], "o", color="black", markersize=4, markerfacecolor="white", label=HOPF.label)
    ax.legend(frameon=False, fontsize="small")
