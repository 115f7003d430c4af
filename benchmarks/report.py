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
    target: float | None
    details: str
    is_cost: bool = False

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        met = self.ratio <= self.target if self.is_cost else self.ratio >= self.target
        return f"{'at most ' * self.is_cost}{self.target:g}×: {'met' if met else 'MISSED'}"

    def __str__(self) -> str:
        cells = (self.work, self.against, f"{self.ratio:.3g}×", self.verdict, self.details)
        return f"| {' | '.join(cells)} |"


def chart(rows: Sequence[Row], path: Path) -> None:
    """The speed-ups that have targets, as bars on a log scale."""
    rows = [row for row in rows if row.target and not row.is_cost]
    figure = Figure((7.2, 0.9 + 0.42 * len(rows)), layout="constrained")
    ax, places = figure.subplots(), range(len(rows))
    ax.barh(places, [row.ratio - 1 for row in rows], left=1, color="#0072B2")
    ax.plot(
        [row.target for row in rows], places, "|", color="#D55E00", ms=18, mew=2, label="target"
    )
    ratios = ax.secondary_yaxis("right")
    ratios.set_ticks(places, [f"{row.ratio:.3g}×" for row in rows])
    ratios.tick_params(length=0)
    labels = [f"{row.work}\nagainst {row.against}".replace("`", "") for row in rows]
    ax.set_yticks(places, labels, fontsize=8)
    ax.set(xscale="log", xlabel="jaxpop's speed over the baseline's")
    ax.set_xlim(0.3, 1.5 * max(max(row.ratio, row.target or 0) for row in rows))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.axvline(1, color="black", linewidth=0.6)
    ax.invert_yaxis()
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path, dpi=110)
