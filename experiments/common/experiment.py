"""What one part of a script is given: where to put things, and how much to do."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

from common.claims import Claim, last_digit

Size = TypeVar("Size")


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    gallery: bool


@dataclass
class Experiment:
    out: Path
    quick: bool
    claims: list[Claim] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def store(self, name: str) -> Path:
        """Where a scan keeps its chunks, so that a second run goes on from the first."""
        return self.out / f"{name}{'-quick' if self.quick else ''}.zarr"

    def number(
        self, what: str, paper: str | float, ours: float, *, within: float = 0, finding: str = ""
    ) -> None:
        """Compare with a number as printed, to its last digit, or with a formula, to 1e-7 of it.

        `within` replaces either tolerance, for a value that was read from a figure.
        """
        if isinstance(paper, str):
            shown, digits, tolerance = paper, 6, last_digit(paper)
        else:
            shown, digits, tolerance = f"{paper:.9g}", 9, 1e-7 * abs(paper)
        agrees = abs(float(ours) - float(paper)) <= (within or tolerance)
        if within:
            shown += f" ± {within:g}"
        self.statement(what, shown, f"{float(ours):.{digits}g}", agrees, finding=finding)

    def statement(self, what: str, paper: str, ours: str, agrees: Any, finding: str = "") -> None:
        self.claims.append(Claim(what, paper, ours, bool(agrees), finding))

    @contextmanager
    def figure(
        self,
        name: str,
        caption: str,
        rows: int = 1,
        columns: int = 1,
        *,
        panel: tuple[float, float] = (5.6, 4.0),
        gallery: bool = False,
        **options: Any,
    ) -> Iterator[Any]:
        """Yield the axes of a new figure, of `panel` inches each, and save it afterwards."""
        figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
        yield figure.subplots(rows, columns, **options)
        figure.savefig(self.out / f"{name}.png", dpi=130)
        self.pictures.append(Picture(name, caption, gallery))
