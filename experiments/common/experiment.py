"""What one part of a script is given: where to put things, and how much to do."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

from common.claims import NOT_CHECKED, Check, Claim, Finding, judge, last_digit
from common.report import Picture, Section

Size = TypeVar("Size")


@dataclass(frozen=True)
class Experiment:
    out: Path
    quick: bool
    section: Section

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def store(self, name: str) -> Path:
        """Where a scan keeps its chunks, so that a second run goes on from the first."""
        return self.out / f"{name}{'-quick' if self.quick else ''}.zarr"

    def number(
        self,
        what: str,
        paper: str | float,
        ours: float,
        *,
        within: float = 0,
        finding: Finding | None = None,
    ) -> None:
        """Compare with a number as printed, to its last digit, or with a formula, to 1e-7 of it.

        `within` replaces either tolerance, for a value that was read from a figure. A finding's
        number is held to its last digit.
        """
        ours = float(ours)
        if isinstance(paper, str):
            shown, digits, tolerance = paper, 6, last_digit(paper)
        else:
            shown, digits, tolerance = f"{paper:.9g}", 9, 1e-7 * abs(paper)
        agrees = abs(ours - float(paper)) <= (within or tolerance)
        if within:
            shown += f" ± {within:.2g}"
        if finding and finding.holds is None:
            holds = abs(ours - float(finding.pinned)) <= last_digit(finding.pinned)
            finding = replace(finding, holds=holds)
        self.statement(what, shown, f"{ours:.{digits}g}", agrees, finding)

    def statement(
        self, what: str, paper: str, ours: str, agrees: object, finding: Finding | None = None
    ) -> None:
        self.section.claims.append(judge(what, paper, ours, bool(agrees), finding))

    def not_checked(self, what: str, paper: str, why: str) -> None:
        self.section.claims.append(Claim(what, paper, "", NOT_CHECKED, why))

    def check(self, what: str, ours: str, holds: object) -> None:
        """Test a result of ours on which the paper is silent."""
        self.section.checks.append(Check(what, ours, bool(holds)))

    def note(self, text: str) -> None:
        """Add a block of Markdown, for facts that are neither a claim nor a check."""
        self.section.notes.append(text)

    @contextmanager
    def figure(
        self,
        name: str,
        caption: str,
        rows: int = 1,
        columns: int = 1,
        *,
        panel: tuple[float, float] = (5.6, 4.0),
        **options: Any,
    ) -> Iterator[Any]:
        """Yield the axes of a new figure, of `panel` inches each, and save it afterwards."""
        figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
        yield figure.subplots(rows, columns, **options)
        figure.savefig(self.out / f"{name}.png", dpi=120)
        self.section.pictures.append(Picture(name, caption))
