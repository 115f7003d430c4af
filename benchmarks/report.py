"""One line of the benchmark's table, and the chart of them all."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure


class Row(NamedTuple):
    work: str
    against: str
    #: How many times as fast jaxpop is; or, for a `cost`, how many times as long it takes.
    ratio: float
    details: str
    is_cost: bool = False
    #: Whether the chart shows it.
    is_headline: bool = False

    def __str__(self) -> str:
        ratio = f"{self.ratio:.3g}× as {'much' if self.is_cost else 'fast'}"
        return f"| {' | '.join((self.work, self.against, ratio, self.details))} |"


def chart(rows: Sequence[Row], path: Path) -> None:
    """The headline speeds, as bars on a log scale. A bar to the left is a loss."""
    rows = [
        row._replace(ratio=row.ratio ** (-1 if row.is_cost else 1))
        for row in rows
        if row.is_headline
    ]
    figure = Figure((7.2, 0.9 + 0.42 * len(rows)), layout="constrained")
    ax, places = figure.subplots(), range(len(rows))
    colours = ["#0072B2" if row.ratio >= 1 else "#D55E00" for row in rows]
    ax.barh(places, [row.ratio - 1 for row in rows], left=1, color=colours)
    ratios = ax.secondary_yaxis("right")
    ratios.set_ticks(places, [f"{row.ratio:.3g}×" for row in rows])
    ratios.tick_params(length=0)
    labels = [f"{row.work}\nagainst {row.against}".replace("`", "") for row in rows]
    ax.set_yticks(places, labels, fontsize=8)
    ax.set(xscale="log", xlabel="jaxpop's speed over the baseline's")
    ax.set_xlim(0.3, 1.5 * max(row.ratio for row in rows))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.axvline(1, color="black", linewidth=0.6)
    ax.invert_yaxis()
    figure.savefig(path, dpi=110)
